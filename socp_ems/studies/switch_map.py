"""What the map in a study's report shows of a state of the switches."""

from dataclasses import replace

import numpy as np

from socp_ems.io.networks.pandapower_net.single_line import single_line_of
from socp_ems.network.single_line import Branch, SingleLine
from socp_ems.network.switching import Configuration, label
from socp_ems.system.switched import SwitchedSystem


def drawing_of(system: SwitchedSystem) -> tuple[SingleLine, list[Branch]]:
    """The normal state, and the ties that are open in it."""
    normal, closed = single_line_of(system.case.net), single_line_of(system.closed_case.net)
    names = {name for _, _, name in normal.branches}
    holders = {source.name: source.bus for source in system.case.network.sources if source.former}
    normal = replace(normal, sources=normal.sources | holders)
    return normal, [branch for branch in closed.branches if branch[2] not in names]


def picture_of(system: SwitchedSystem, state: Configuration) -> dict[str, list]:
    """The branches that differ from the normal state, and the dark buses."""
    flow, usual = system.flow(state), system.flow(system.gear.normal)

    def branches(chosen: np.ndarray) -> list[str]:
        return [label(key) for key in system.gear.network.branches[chosen].itertuples(index=False, name=None)]

    return {
        "dark": buses_at(system, ~flow.supplied),
        "lost": [label(key) for key in state.lost],
        "closed": branches(flow.closed & ~usual.closed),
        "opened": branches(usual.closed & ~flow.closed),
    }


def buses_at(system: SwitchedSystem, chosen: np.ndarray) -> list:
    """`chosen` is by node."""
    nodes = system.gear.network.buses.node
    return nodes.index[(nodes >= 0) & chosen[nodes]].tolist()
