"""A net in which devices form the grid, each as a slack `gen`."""

from collections.abc import Iterable
from typing import NamedTuple

import networkx as nx
import pandapower as pp
import pandas as pd
from pandapower.topology import create_nxgraph

from socp_ems.io.networks.pandapower_net.copies import copy_net
from socp_ems.io.networks.pandapower_net.elements import in_service, refuse_unsupported_elements


class Slack(NamedTuple):
    name: str
    bus: int
    vm_pu: float


def _grids(net: pp.pandapowerNet) -> dict[str, pd.DataFrame]:
    tables = {"ext_grid": net.ext_grid, "gen": net.gen[net.gen.slack.astype(bool)]}
    return {name: table[in_service(table)] for name, table in tables.items()}


def _parts(net: pp.pandapowerNet) -> dict[int, int]:
    """For each bus in service, the number of its connected part."""
    parts = nx.connected_components(create_nxgraph(net, multi=False))
    return {bus: number for number, buses in enumerate(parts) for bus in buses}


def first_without_a_grid(net: pp.pandapowerNet, candidates: Iterable[Slack]) -> list[Slack]:
    """The first of the `candidates` in each part of the net that no grid supplies."""
    refuse_unsupported_elements(net)
    part_of, chosen = _parts(net), []
    supplied = {None, *(part_of.get(bus) for table in _grids(net).values() for bus in table.bus)}
    for candidate in candidates:
        if (part := part_of.get(candidate.bus)) not in supplied:
            supplied.add(part)
            chosen.append(candidate)
    return chosen


def with_slacks(net: pp.pandapowerNet, slacks: Iterable[Slack]) -> tuple[pp.pandapowerNet, dict[str, int]]:
    """A copy in which these take the place of the grids that they are connected with, and their rows of `gen`."""
    net, part_of, rows = copy_net(net), _parts(net), {}
    for slack in slacks:
        for name, table in _grids(net).items():
            net[name].loc[table.index[table.bus.map(part_of) == part_of[slack.bus]], "in_service"] = False
        rows[slack.name] = int(pp.create_gen(net, slack.bus, 0.0, slack.vm_pu, name=slack.name, slack=True))
    return net, rows
