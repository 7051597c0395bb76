"""The checks that every net from a file must pass."""

import math

import pandas as pd
from pandapower import pandapowerNet
from pandapower.toolbox import pp_elements

from socp_ems.errors import InputError, some
from socp_ems.io.input_files import float_or_nan

_BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
_ESSENTIAL_COLUMNS = {
    "bus": "vn_kv in_service",
    "line": "from_bus to_bus length_km r_ohm_per_km x_ohm_per_km c_nf_per_km in_service",
    "trafo": "hv_bus lv_bus sn_mva vn_hv_kv vn_lv_kv vk_percent vkr_percent in_service",
    "load": "bus p_mw q_mvar in_service",
    "sgen": "bus p_mw in_service",
    "ext_grid": "bus vm_pu in_service",
    "storage": "bus p_mw in_service",
    "switch": "bus element closed",
}


def check_tables(net: pandapowerNet) -> None:
    """Refuse what an edit by hand can break, while the message can still name the file."""
    for name in ("f_hz", "sn_mva"):
        value = float_or_nan(net.get(name))
        if not 0 < value < math.inf:
            raise InputError(f"`{name}` is {net.get(name)!r}. Set it to a positive number.")
        net[name] = value
    for name in sorted(pp_elements(other_elements=False) | {"switch"}):
        if not isinstance(table := net.get(name), pd.DataFrame):
            raise InputError(f"`{name}` is not a table. Save the net again with pandapower.")
        if len(table):
            _check_values(name, table)
        for column in table.columns.intersection(_BUS_COLUMNS):
            unknown = table[column][~table[column].isin(net.bus.index)]
            if len(unknown):
                raise InputError(
                    f"{name} {unknown.index[0]}: {column} is {unknown.iloc[0]}, but there is no such bus. "
                    "Correct it or add the bus."
                )
    if net.bus.empty:
        raise InputError("holds no buses. Save the net with pandapower.to_json or pandapower.to_excel.")


def _check_values(name: str, table: pd.DataFrame) -> None:
    if table.index.has_duplicates:
        twice = some(table.index[table.index.duplicated()].unique())
        raise InputError(f"table `{name}` has several rows with the index {twice}. Give each row its own.")
    if table.index.dtype.kind not in "iu":
        raise InputError(f"table `{name}`: give each row its own whole number as an index.")
    for column in _ESSENTIAL_COLUMNS.get(name, "in_service" if "in_service" in table else "").split():
        if column not in table:
            raise InputError(f"table `{name}` has no column `{column}`. Add it.")
        bad = table.index[table[column].map(float_or_nan).isna()]
        if len(bad):
            raise InputError(f"{name} {some(bad)}: {column} is empty or not a number. Fill it in.")
