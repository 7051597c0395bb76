"""The reactive power that the net's `gen` rows can feed to hold their voltage."""

from dataclasses import dataclass

import numpy as np
import pandapower as pp
import pandas as pd

from socp_ems.errors import InputError, some
from socp_ems.io.networks.pandapower_net.curves import capability_curve
from socp_ems.io.networks.pandapower_net.elements import column

UNLIMITED_MVAR = 1e6  # MATPOWER and pandapower's OPF write huge numbers for no limit


@dataclass(frozen=True)
class Gen:
    """A gen that holds a voltage."""

    index: int
    bus: int
    scaling: float
    sn_mva: float  # inf if it has no rating
    curve: np.ndarray  # (p_mw, least Mvar, most Mvar) x point; one point without a capability curve

    @property
    def is_limited(self) -> bool:
        return bool(np.isfinite([self.sn_mva, *self.curve[1:].ravel()]).any())

    def range_mvar(self, output_mw: np.ndarray) -> np.ndarray:
        """(least, most) x column, within its curve and Q² <= sn² - P².

        As in pandapower, the curve is read at `p_mw` before scaling.
        """
        p_mw = output_mw / (self.scaling or 1.0)
        stated = np.array([np.interp(p_mw, self.curve[0], side) for side in self.curve[1:]])
        rated = np.sqrt(np.maximum(self.sn_mva**2 - output_mw**2, 0.0))
        return np.clip(stated, -rated, rated)


def voltage_gens(net: pp.pandapowerNet) -> list[Gen]:
    """Those in service that are no slack."""
    table = net.gen[net.gen.in_service.astype(bool) & ~net.gen.slack.astype(bool)]
    least, most = column(table, "min_q_mvar", -np.inf), column(table, "max_q_mvar", np.inf)
    least, most = least.where(least > -UNLIMITED_MVAR, -np.inf), most.where(most < UNLIMITED_MVAR, np.inf)
    rating, scaling = column(table, "sn_mva", 0.0), column(table, "scaling", 1.0)
    curved, gens = column(table, "reactive_capability_curve", 0.0) > 0, []
    for index, bus in table.bus.items():
        curve = np.array([[0.0], [least[index]], [most[index]]])
        if curved[index]:
            curve = capability_curve(net, "gen", index).T
        gens.append(
            Gen(index, int(bus), scaling[index], rating[index] if rating[index] > 0 else np.inf, curve)
        )
    if crossed := [gen.index for gen in gens if (gen.curve[1] > gen.curve[2]).any()]:
        raise InputError(f"gen {some(crossed)}: min_q_mvar is above max_q_mvar. Swap them.")
    return gens


def limited_gens(net: pp.pandapowerNet, node_of: pd.Series, held: dict[int, float]) -> dict[int, list[Gen]]:
    """By held node, its gens, where any of them has a limit."""
    at_node: dict[int, list[Gen]] = {}
    for gen in voltage_gens(net):
        at_node.setdefault(int(node_of[gen.bus]), []).append(gen)
    return {node: gens for node, gens in at_node.items() if node in held and any(g.is_limited for g in gens)}


def node_ranges(
    gens: dict[int, list[Gen]], held: dict[int, float], output_mw: dict[int, np.ndarray], columns: int
) -> np.ndarray:
    """(least, most) x held node x column, in Mvar. The ranges of a node's gens add up."""
    ranges = np.empty((2, len(held), columns))
    ranges[0], ranges[1] = -np.inf, np.inf
    for number, node in enumerate(held):
        if node in gens:
            ranges[:, number] = sum(gen.range_mvar(output_mw[gen.index]) for gen in gens[node])
    return ranges
