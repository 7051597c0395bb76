"""A net's voltage and loading limits, and whether a pandapower result keeps them."""

import pandas as pd
from pandapower import pandapowerNet

VOLTAGE_TOLERANCE_PU = 1e-4
LOADING_TOLERANCE_PERCENT = 0.1
RATED_BRANCHES = ("line", "trafo", "trafo3w")


def voltage_limits(net: pandapowerNet) -> tuple[pd.Series, pd.Series]:
    return _column(net.bus, "min_vm_pu", 0.9), _column(net.bus, "max_vm_pu", 1.1)


def loading_limit(net: pandapowerNet, table: str) -> pd.Series:
    return _column(net[table], "max_loading_percent", 100.0)


def worst_loading(net: pandapowerNet) -> float:
    return max([0.0, *(net[f"res_{table}"].loading_percent.fillna(0).max() for table in _rated(net))])


def keeps_limits(net: pandapowerNet) -> bool:
    """Judge the last power flow. Unsupplied elements have no result, and so break nothing."""
    lowest, highest = voltage_limits(net)
    vm_pu = net.res_bus.vm_pu
    if ((lowest - vm_pu > VOLTAGE_TOLERANCE_PU) | (vm_pu - highest > VOLTAGE_TOLERANCE_PU)).any():
        return False
    return not any(
        (net[f"res_{table}"].loading_percent - loading_limit(net, table) > LOADING_TOLERANCE_PERCENT).any()
        for table in _rated(net)
    )


def _rated(net: pandapowerNet) -> list[str]:
    return [table for table in RATED_BRANCHES if len(net[table])]


def _column(table: pd.DataFrame, name: str, default: float) -> pd.Series:
    return table.reindex(columns=[name])[name].astype(float).fillna(default)
