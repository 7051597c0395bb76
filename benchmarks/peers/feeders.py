"""The pandapower nets that the days are set on."""

import pandapower as pp

METER_LIMITS = ["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]


def prepared(net: pp.pandapowerNet, *, keep_sgen: bool = False, max_vm_pu: float = 1.05) -> pp.pandapowerNet:
    """Set uniform limits, and strip in place all that would be read as a device or a meter limit."""
    for table in ("storage", "poly_cost", "pwl_cost", *(() if keep_sgen else ("sgen",))):
        net[table] = net[table].iloc[:0].copy()
    net.ext_grid = net.ext_grid.drop(columns=METER_LIMITS, errors="ignore")
    for table in ("ext_grid", "load", "sgen", "gen", "storage"):
        net[table] = net[table].drop(columns="controllable", errors="ignore")
    net.bus["min_vm_pu"] = 0.9
    net.bus["max_vm_pu"] = max_vm_pu
    net.line["max_loading_percent"] = 100.0
    net.trafo["max_loading_percent"] = 100.0
    return net
