"""A pandapower net as a `SingleLine`."""

import json
import math
from typing import Any

import pandapower as pp
from pandapower.topology import create_nxgraph

from socp_ems.io.networks.pandapower_net.injections import solar_rows
from socp_ems.network.single_line import Branch, Plant, Point, SingleLine


def single_line_of(net: pp.pandapowerNet) -> SingleLine:
    slacks = {"ext_grid": net.ext_grid, "gen": net.gen[net.gen.slack.astype(bool)]}
    branches = _closed_branches(net)
    return SingleLine(
        bus_names={bus: name if isinstance(name, str) else "" for bus, name in net.bus.name.items()},
        places={bus: point for bus, geo in net.bus.get("geo", {}).items() if (point := _point(geo))},
        branches=branches,
        sources={
            f"{name} {index}": int(bus)
            for name, table in slacks.items()
            for index, bus in table.bus[table.in_service.astype(bool)].items()
        },
        plants=_plants(net),
        transformers=frozenset(name for *_, name in branches if name.startswith("trafo")),
    )


def _plants(net: pp.pandapowerNet) -> list[Plant]:
    tables = {name: net[name] for name in ("sgen", "asymmetric_sgen")}
    tables["gen"] = net.gen[~net.gen.slack.astype(bool)]
    plants = []
    for table, rows in tables.items():
        solar = solar_rows(rows)
        for row in rows[rows.in_service.astype(bool)].reindex(columns=["name", "bus"]).itertuples():
            label = f"{table} {row.Index} {row.name if isinstance(row.name, str) else ''}".strip()
            plants.append(Plant((table, row.Index), label, int(row.bus), row.Index in solar))
    return plants


def _closed_branches(net: pp.pandapowerNet) -> list[Branch]:
    graph = create_nxgraph(net, include_out_of_service=False)
    # pandapower joins three windings in a triangle, which would look like a loop.
    for row in net.trafo3w.itertuples():
        key = ("trafo3w", row.Index)
        if graph.has_edge(row.hv_bus, row.mv_bus, key) and graph.has_edge(row.mv_bus, row.lv_bus, key):
            graph.remove_edge(row.mv_bus, row.lv_bus, key)
    return [(int(a), int(b), f"{table} {element}") for a, b, (table, element) in graph.edges(keys=True)]


def _point(geo: Any) -> Point | None:
    try:
        x, y = map(float, (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"][:2])
    except (TypeError, ValueError, KeyError):
        return None
    return (x, y) if math.isfinite(x + y) else None
