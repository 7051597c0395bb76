"""How much load or generation a net can bear, found by pandapower's power flow."""

import copy

import pandapower as pp
import pandas as pd

from .limits import keeps_limits

SEARCH_RANGE_OCTAVES = 6
BISECTIONS = 7


def allow_idle_voltage(net: pp.pandapowerNet) -> None:
    """Raise the upper limit where taps or capacitors alone would reach it on the unloaded net."""
    unloaded = copy.deepcopy(net)
    unloaded.load["scaling"] = 0.0
    pp.runpp(unloaded, numba=False)
    net.bus["max_vm_pu"] = net.bus.max_vm_pu.clip(lower=round(unloaded.res_bus.vm_pu.max() + 0.02, 2))


def largest_secure_scale(net: pp.pandapowerNet, table: str, p_mw: pd.Series, q_mvar: pd.Series) -> float:
    """The largest factor on these powers that keeps the limits, to within 7%.

    For "load" they replace the net's loads, by load index. For "sgen" they are added, by bus.
    """
    net = copy.deepcopy(net)
    rows = p_mw.index if table == "load" else pp.create_sgens(net, p_mw.index, p_mw=0.0)
    secure, insecure = -SEARCH_RANGE_OCTAVES, SEARCH_RANGE_OCTAVES
    for _ in range(BISECTIONS):
        middle = (secure + insecure) / 2
        net[table].loc[rows, "p_mw"] = 2**middle * p_mw.to_numpy()
        net[table].loc[rows, "q_mvar"] = 2**middle * q_mvar.to_numpy()
        if _is_secure(net):
            secure = middle
        else:
            insecure = middle
    if secure == -SEARCH_RANGE_OCTAVES:
        raise ValueError(f"The net breaks a limit at every scale of {table} that was tried")
    return 2**secure


def _is_secure(net: pp.pandapowerNet) -> bool:
    try:
        pp.runpp(net, numba=False)
    except pp.LoadflowNotConverged:
        return False
    return keeps_limits(net)
