"""Network files to pandapower nets. Opening a file runs no code from it."""

import math
from os import PathLike
from pathlib import Path

import pandas as pd
from pandapower import pandapowerNet
from pandapower.toolbox import pp_elements

from socp_ems.errors import InputError, some
from socp_ems.io.input_files import decode, float_or_nan, naming, parsing, read_bytes
from socp_ems.io.matlab_binary import read_mat
from socp_ems.io.matlab_script import read_script
from socp_ems.io.matpower import net_from_matpower
from socp_ems.io.pandapower_files import net_from_excel, net_from_json

__all__ = ["NETWORK_SUFFIXES", "read_network"]

_FORMATS = {
    ".json": ("a pandapower JSON file", lambda data: net_from_json(decode(data)[0])),
    ".xlsx": ("a pandapower Excel file", net_from_excel),
    ".m": ("a MATPOWER case", lambda data: net_from_matpower(read_script(decode(data)[0]))),
    ".mat": ("a MATPOWER case", lambda data: net_from_matpower(read_mat(data))),
}
NETWORK_SUFFIXES = tuple(_FORMATS)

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


def read_network(path: str | PathLike[str]) -> pandapowerNet:
    """Read a pandapower (.json, .xlsx) or MATPOWER (.m, .mat) file.

    `net["reader_notes"]` lists, in sentences, what was left out or assumed.
    """
    path = Path(path)
    suffix = path.suffix.lower()
    with naming(path):
        if suffix in (".p", ".pkl", ".pickle"):
            raise InputError(
                "is a pickle, which can run code when opened. If you trust it, convert it with "
                "pandapower.to_json(pandapower.from_pickle(path), 'feeder.json')."
            )
        if suffix not in _FORMATS:
            raise InputError(f"is not a network file. Use one that ends in {some(NETWORK_SUFFIXES)}.")
        kind, reader = _FORMATS[suffix]
        with parsing(kind):
            net = reader(read_bytes(path))
            _check_tables(net)
    if not isinstance(net.name, str) or not net.name:
        net.name = path.stem
    return net


def _check_tables(net: pandapowerNet) -> None:
    """Refuse what an edit by hand can break, while the message can still name the file."""
    for name in ("f_hz", "sn_mva"):
        value = float_or_nan(net.get(name))
        if not 0 < value < math.inf:
            raise InputError(f"`{name}` is {net.get(name)!r}. Set it to a positive number.")
        net[name] = value
    for name in _ESSENTIAL_COLUMNS:
        if not isinstance(net.get(name), pd.DataFrame):
            raise InputError(f"`{name}` is not a table. Save the net again with pandapower.")
        if len(net[name]):
            _check_values(name, net[name])
    for name in sorted(pp_elements(bus=False, other_elements=False) | {"switch"}):
        table = net[name]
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
    if table.index.has_duplicates or table.index.dtype.kind not in "iu":
        raise InputError(f"table `{name}`: give each row its own whole number as an index.")
    for column in _ESSENTIAL_COLUMNS[name].split():
        if column not in table:
            raise InputError(f"table `{name}` has no column `{column}`. Add it.")
        bad = table.index[table[column].map(float_or_nan).isna()]
        if len(bad):
            raise InputError(f"{name} {some(bad)}: {column} is empty or not a number. Fill it in.")
