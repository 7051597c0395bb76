"""The element tables of a pandapower net: what they inject, and what cannot be modelled."""

from numbers import Real

import numpy as np
import pandapower as pp
import pandas as pd

from socp_ems.errors import InputError, some
from socp_ems.io.networks.pandapower_net.decisions import Treatment
from socp_ems.io.networks.pandapower_net.format import COLUMNS, ENTRIES, OPTIONS, UNKNOWN_ELEMENT

BRANCH_BUSES = {
    "line": ("from_bus", "to_bus"),
    "impedance": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
}
# +1 where a positive p_mw draws from the grid.
DRAW_SIGN = {
    "load": 1, "storage": 1, "motor": 1, "ward": 1, "xward": 1, "asymmetric_load": 1,
    "sgen": -1, "gen": -1, "asymmetric_sgen": -1,
}  # fmt: skip
CONSUMERS = ("load", "motor", "ward", "xward", "asymmetric_load")
PER_PHASE = ("asymmetric_load", "asymmetric_sgen")
MODELLED = {"bus", "switch", "shunt", "ext_grid", *BRANCH_BUSES, *DRAW_SIGN}


def column(table: pd.DataFrame, name: str, default: float, table_name: str = "The net") -> pd.Series:
    """An optional numeric column, with `default` where it is absent or empty."""
    if name not in table:
        return pd.Series(default, table.index, float)
    try:
        values = table[name].to_numpy(float, na_value=np.nan)
        return pd.Series(np.where(np.isnan(values), default, values), table.index)
    except (TypeError, ValueError):
        text = table[name][table[name].map(lambda cell: not isinstance(cell, Real | np.bool_))].dropna()
        cells = some((f"{cell!r:.40} in row {row}" for row, cell in text.items()), most=3)
        raise InputError(
            f"{table_name}'s column {name} holds something that is not a number: {cells}. Correct it."
        ) from None


def in_service(table: pd.DataFrame) -> pd.Series:
    if "in_service" in table and (flags := table["in_service"]).dtype == bool:  # as it nearly always is
        return pd.Series(flags.to_numpy(copy=True), table.index)
    return column(table, "in_service", 1.0) != 0


def require_net(net: object) -> None:
    if not isinstance(net, pp.pandapowerNet):
        raise InputError(f"The network must be a pandapower net, not {type(net).__name__}.")


def refuse_unsupported(net: pp.pandapowerNet) -> None:
    """Raise an error that names whatever would make our model differ from pandapower's."""
    refuse_unsupported_elements(net)
    slack = net.gen.slack.astype(bool) & net.gen.in_service.astype(bool)
    if not (net.ext_grid.in_service.any() or slack.any()):
        raise InputError(
            "The net has no external grid in service, and no unit forms its grid. Add one with "
            "pandapower.create_ext_grid, or set grid_forming on a battery or a generator."
        )


def refuse_unsupported_elements(net: pp.pandapowerNet) -> None:
    require_net(net)
    for name, table in net.items():
        is_element = isinstance(table, pd.DataFrame) and "in_service" in table and not name.startswith("_")
        decision = ENTRIES.get(name, UNKNOWN_ELEMENT)
        is_refused = is_element and name not in COLUMNS and decision.treatment is Treatment.REFUSED
        if is_refused and len(table) and len(active := table.index[in_service(table)]):
            raise InputError(f"{name} {some(active)} cannot be modelled. {decision.text}")
    for name, value in net.get("user_pf_options", {}).items():
        option = OPTIONS.get(name)
        if option and option.treatment is Treatment.REFUSED and (option.is_set or bool)(value):
            raise InputError(f"The power flow option {name}={value!r} cannot be modelled. {option.text}")
    for name in sorted(MODELLED - {"bus"}):
        for field in BRANCH_BUSES.get(name, ("bus",)):
            if len(net[name]) and len(lost := net[name].index[~net[name][field].isin(net.bus.index)]):
                raise InputError(f"{name} {some(lost)}: {field} is not a bus of the net. Correct or drop it.")


def voltage_limits(net: pp.pandapowerNet) -> pd.DataFrame:
    """min_vm_pu and max_vm_pu of each bus, narrowed by those of its gens."""
    limits, gens = {}, net.gen[in_service(net.gen)]
    # pandapower writes 0 and 2 for a limit that was not given.
    for name, absent, default, tightest in (("min_vm_pu", 0.0, 0.9, "max"), ("max_vm_pu", 2.0, 1.1, "min")):
        of_buses = column(net.bus, name, absent).replace(absent, default)
        of_gens = column(gens, name, absent).set_axis(gens.bus.astype(int))
        limits[name] = pd.concat([of_buses, of_gens[of_gens != absent]]).groupby(level=0).agg(tightest)
    return pd.DataFrame(limits).reindex(net.bus.index)


def buses_with_default_limits(net: pp.pandapowerNet) -> list[int]:
    """Those for which `voltage_limits` fills in a limit."""
    unstated = (column(net.bus, "min_vm_pu", 0.0) == 0.0) | (column(net.bus, "max_vm_pu", 2.0) == 2.0)
    return net.bus.index[unstated].tolist()
