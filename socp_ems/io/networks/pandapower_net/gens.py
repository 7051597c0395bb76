"""The reactive power that the net's `gen` rows can feed to hold their voltage."""

import numpy as np
import pandapower as pp
import pandas as pd

from socp_ems.errors import InputError, some
from socp_ems.io.networks.pandapower_net.curves import capability_curve
from socp_ems.io.networks.pandapower_net.elements import column
from socp_ems.network.gens import Gen

UNLIMITED_MVAR = 1e6  # MATPOWER and pandapower's OPF write huge numbers for no limit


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


def limited_gens(net: pp.pandapowerNet, node_of: pd.Series, pv_vm: dict[int, float]) -> dict[int, list[Gen]]:
    """By PV bus, its gens, where any of them has a limit."""
    at_node: dict[int, list[Gen]] = {}
    for gen in voltage_gens(net):
        at_node.setdefault(int(node_of[gen.bus]), []).append(gen)
    return {node: gens for node, gens in at_node.items() if node in pv_vm and any(g.is_limited for g in gens)}
