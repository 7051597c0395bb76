"""Where to draw each bus and branch: on a map from geodata, or on a schematic diagram."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import networkx as nx
import numpy as np

from socp_ems.network.single_line import Branch, Bus, Point, SingleLine

MIN_PLACED_SHARE = 0.8  # with less geodata than this, a map would mislead
UPSTREAM = ("upstream",)  # joins the sources
Bends = tuple[Point, Point, Point]
Parents = dict[Bus, Bus | None]


@dataclass(frozen=True)
class Drawing:
    buses: dict[Bus, Point]
    bends: list[
        Bends
    ]  # by branch, on the way from its first bus. Up to the first bend, others may overlap it.


@dataclass(frozen=True)
class Layout:
    branches: list[Branch]  # outward from the sources, and then the ties, which close loops
    diagram: Drawing
    map: Drawing | None


def lay_out(network: SingleLine, open_ties: Iterable[Branch] = ()) -> Layout:
    """The diagram is that of a radial net, in which each bus hangs on its nearest source, plus the ties."""
    parents = _parents(network)
    order = {bus: position for position, bus in enumerate(parents)}
    branches = sorted(
        (
            (a, b, name) if order[a] <= order[b] else (b, a, name)
            for a, b, name in (*network.branches, *open_ties)
        ),
        key=lambda branch: (parents[branch[1]] != branch[0], order[branch[1]]),
    )
    grid, places = _diagram(parents), _map(network.places, parents)
    return Layout(
        branches,
        Drawing(grid, _diagram_bends(branches, grid, parents)),
        None if places is None else Drawing(places, _map_bends(branches, places)),
    )


def _parents(network: SingleLine) -> Parents:
    """Each bus comes after its parent. Sources have none, nor has the first bus of a part without supply."""
    graph = nx.Graph([(UPSTREAM, bus) for bus in network.sources.values()])
    graph.add_nodes_from([UPSTREAM, *network.bus_names])
    graph.add_edges_from(branch[:2] for branch in network.branches)
    parents = {
        bus: None if parent == UPSTREAM else parent for bus, parent in nx.bfs_predecessors(graph, UPSTREAM)
    }
    for first in network.bus_names:
        if first not in parents:
            parents[first] = None
            parents.update(nx.bfs_predecessors(graph, first))
    return parents


def _diagram(parents: Parents) -> dict[Bus, Point]:
    """The longest path runs straight on, and each lateral hangs in the highest row that is free."""
    children: dict[Bus | None, list[Bus]] = {bus: [] for bus in (None, *parents)}
    reach = dict.fromkeys(parents, 1)
    for bus, parent in reversed(parents.items()):
        children[parent].append(bus)
        if parent is not None:
            reach[parent] = max(reach[parent], reach[bus] + 1)
    lowest_row = np.full(max(reach.values()), -1)
    places: dict[Bus, Point] = {}
    pending = [(bus, 0) for bus in children[None]]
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


def _diagram_bends(branches: list[Branch], grid: dict[Bus, Point], parents: Parents) -> list[Bends]:
    """A lateral drops from its bus and then runs on. A tie runs between two columns, where no bus is."""
    ties = {number: (grid[a], grid[b]) for number, (a, b, _) in enumerate(branches) if parents[b] != a}
    lanes, bends = _lanes(ties), []
    for number, ((a, b, _), side) in enumerate(zip(branches, _sides(branches), strict=True)):
        (x, top), (_, row) = grid[a], grid[b]
        if number in ties:
            slant = 0.3 if row > top else -0.3  # keeps it off the branches in the rows of its ends
            bends.append(((x, top), (lanes[number], top + slant), (lanes[number], row - slant)))
        else:
            bends.append(((x, row), (x + 0.25, row + 0.3 * side), (x + 0.75, row + 0.3 * side)))
    return bends


def _lanes(ties: dict[int, tuple[Point, Point]]) -> dict[int, float]:
    """The x at which each tie runs. Ties that pass the same rows of a gap between columns lie side by side."""
    gaps: dict[float, list[tuple[float, float, int]]] = defaultdict(list)
    for number, ((x0, y0), (x1, y1)) in ties.items():
        gaps[min(x0, x1)].append((min(y0, y1), max(y0, y1), number))
    places: dict[int, float] = {}
    for column, spans in gaps.items():
        taken_up_to: dict[int, float] = {}
        lanes = {}
        for low, high, number in sorted(spans):
            lanes[number] = next((lane for lane, end in taken_up_to.items() if end < low), len(taken_up_to))
            taken_up_to[lanes[number]] = high
        places |= {number: column + (lane + 1) / (len(taken_up_to) + 1) for number, lane in lanes.items()}
    return places


def _map_bends(branches: list[Branch], places: dict[Bus, Point]) -> list[Bends]:
    """Branches are straight, and parallel ones bow apart."""
    bends = []
    for (a, b, _), side in zip(branches, _sides(branches), strict=True):
        start, end = complex(*places[a]), complex(*places[b])
        near, far = (start + (end - start) * (along + 0.08j * side) for along in (0.25, 0.75))
        bends.append((places[a], (near.real, near.imag), (far.real, far.imag)))
    return bends


def _sides(branches: list[Branch]) -> list[float]:
    """Spreads the branches between the same two buses evenly from -1 to 1. A single one is at 0."""
    counts, seen, sides = Counter(branch[:2] for branch in branches), Counter[tuple[Bus, Bus]](), []
    for a, b, _ in branches:
        others = counts[a, b] - 1
        sides.append(2 * seen[a, b] / others - 1 if others else 0.0)
        seen[a, b] += 1
    return sides


def _map(geodata: dict[Bus, Point], parents: Parents) -> dict[Bus, Point] | None:
    places = dict(geodata)
    if len(places) < MIN_PLACED_SHARE * len(parents) or len(set(places.values())) < 2:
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
