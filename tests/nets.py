"""Shortcuts past fixed costs of pandapower. None touches its equations, and test_nets.py holds each to the original."""

import copy
import sys
from functools import cache

import pandas as pd
from pandapower import create_empty_network as made_by_pandapower

parsed_query = pd.DataFrame.query
# Parsing these queries of `runpp` is a third of a small power flow.
MASKS = {
    "in_service": lambda table: table.in_service,
    "in_service & (control_mode_ac == 'slack')": lambda table: (
        table.in_service & (table.control_mode_ac == "slack")
    ),
}


@cache
def _template(add_stdtypes):
    return copy.deepcopy(made_by_pandapower(add_stdtypes=add_stdtypes))  # which packs its tables


def copied_empty_network(name="", f_hz=50.0, sn_mva=1, add_stdtypes=True):
    """pandapower needs twenty times as long to make a new one."""
    net = copy.copy(_template(add_stdtypes))
    for key, value in net.items():
        if not key.startswith("_empty_res_"):  # pandapower only reads those
            net[key] = value.copy() if isinstance(value, pd.DataFrame) else copy.deepcopy(value)
    net.update(name=name, f_hz=f_hz, sn_mva=sn_mva)
    return net


def empty_net():
    return copied_empty_network(add_stdtypes=False)


def masked_query(table, expr, **keywords):
    if not keywords and expr in MASKS and "in_service" in table and table.in_service.dtype == bool:
        return table.loc[MASKS[expr](table)]
    return parsed_query(table, expr, **keywords | {"level": keywords.get("level", 0) + 1})


def take_shortcuts(patch):
    """`create_empty_network` is replaced in every module that has imported it, pandapower's own too."""
    patch.setattr(pd.DataFrame, "query", masked_query)
    for module in list(sys.modules.values()):
        if getattr(module, "__dict__", {}).get("create_empty_network") is made_by_pandapower:
            patch.setattr(module, "create_empty_network", copied_empty_network)
