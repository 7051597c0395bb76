"""Where to draw each bus: at its geodata, or on a diagram of the tree."""

import json
import math
from dataclasses import dataclass
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from pandapower.topology import create_nxgraph

Point = tuple[float, float]
MIN_PLACED_SHARE = 0.8  # with less geodata than this, a map would mislead


@dataclass(frozen=True)
class Layout:
    branches: list[tuple[int, int, str]]  # upper bus, lower bus, and a name such as "line 3"
    tree: dict[int, Point]
    map: dict[int, Point] | None


def lay_out(net: Any) -> Layout:
    graph = create_nxgraph(net, include_out_of_service=False)
    graph.add_nodes_from(net.bus.index)
    parents = _parents(graph, [*net.ext_grid.bus[net.ext_grid.in_service.astype(bool)], *net.bus.index])
    branches = [
        (parent, bus, f"{table} {element}")
        for bus, parent in parents.items()
        if parent is not None
        for table, element in graph[parent][bus]
    ]
    return Layout(branches, _tree(parents), _map(net.bus, parents))


def _parents(graph: nx.MultiGraph, slacks: list[int]) -> dict[int, int | None]:
    """Each bus comes after its parent. Parts without supply get roots of their own."""
    parents: dict[int, int | None] = {}
    for root in slacks:
        if root not in parents:
            parents[root] = None
            parents.update(nx.bfs_predecessors(graph, root))
    return parents


def _tree(parents: dict[int, int | None]) -> dict[int, Point]:
    """The longest path runs straight on, and each lateral hangs in the highest row that is free."""
    children: dict[int | None, list[int]] = {bus: [] for bus in (None, *parents)}
    reach = dict.fromkeys(parents, 1)
    for bus, parent in reversed(parents.items()):
        children[parent].append(bus)
        if parent is not None:
            reach[parent] = max(reach[parent], reach[bus] + 1)
    lowest_row = np.full(max(reach.values()), -1)
    places: dict[int, Point] = {}
    pending = [(root, 0) for root in children[None]]
    # Far laterals go first, so that none crosses the drop of another.
    while pending:
        bus, column = pending.pop()
        span = slice(max(column - 1, 0), column + reach[bus])
        row = int(lowest_row[span].max()) + 1
        lowest_row[span] = row
        while True:
            places[bus] = (column, -row)
            if not children[bus]:
                break
            *laterals, bus = sorted(children[bus], key=reach.__getitem__)
            column += 1
            pending += [(lateral, column) for lateral in reversed(laterals)]
    return places


def _map(buses: pd.DataFrame, parents: dict[int, int | None]) -> dict[int, Point] | None:
    places = {bus: point for bus, geo in buses.get("geo", {}).items() if (point := _point(geo))}
    if len(places) < MIN_PLACED_SHARE * len(buses) or len(set(places.values())) < 2:
        return None
    x, y = np.array(list(places.values())).T
    in_degrees = np.abs(x).max() <= 180 and np.abs(y).max() < 85 and max(np.ptp(x), np.ptp(y)) < 2
    squeeze = math.cos(math.radians(y.mean())) if in_degrees else 1.0
    for bus, parent in reversed(parents.items()):
        if parent is not None and bus in places:
            places.setdefault(parent, places[bus])
    for bus, parent in parents.items():
        places.setdefault(bus, (x.min(), y.min()) if parent is None else places[parent])
    # From the corner, so that single precision is enough.
    return {bus: (squeeze * (east - x.min()), north - y.min()) for bus, (east, north) in places.items()}


def _point(geo: Any) -> Point | None:
    try:
        x, y = map(float, (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"][:2])
    except (TypeError, ValueError, KeyError):
        return None
    return (x, y) if math.isfinite(x + y) else None
