"""A net that another version of pandapower saved, brought to the installed version.

pandapower's `convert_format` does the work. This module guards the places where it fails or changes a value.
"""

import copy
import re
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from pandapower import __format_version__, __version__, convert_format, create_empty_network, pandapowerNet

from socp_ems.errors import InputError
from socp_ems.io.networks.checks import check_tables
from socp_ems.io.networks.pandapower_files.geodata import take_geodata

# Columns that betray the version of a file that does not state it, the oldest first.
_OLD_COLUMNS = {"1.6.0": {"p_kw", "sn_kva"}, "2.14.0": {"const_z_percent", "tap_phase_shifter"}}
# convert_format reads these, though a net works without them.
_EXPECTED_COLUMNS = {
    "trafo": ("tap_step_percent", "tap_step_degree"),
    "trafo3w": ("tap_step_percent", "tap_step_degree"),
    "sgen": ("type",),
}


@cache
def standard_dtypes() -> dict[str, dict[str, str]]:
    """The installed version's tables, and the type of each of their columns."""
    tables = create_empty_network().items()
    return {name: t.dtypes.astype(str).to_dict() for name, t in tables if isinstance(t, pd.DataFrame)}


def upgrade(net: pandapowerNet, saved: dict[str, Any]) -> list[str]:
    """`saved` holds the entries that came from the file. Returns notes."""
    version = _saved_version(saved)
    if version > _numbers(__format_version__):
        raise InputError(
            f"has pandapower's format {_text(version)}, and the installed pandapower {__version__} reads up to "
            f"{__format_version__}. Upgrade pandapower."
        )
    positions, notes = take_geodata(net)
    if version >= (2,):  # before the conversion turns an empty in_service into true, or bus 1.5 into 1
        check_tables(net)
    if version < _numbers(__format_version__):
        net.version = net.format_version = _text(version)
        _convert(net, version, [name for name in saved if name in standard_dtypes()])
    for name, texts in positions.items():
        net[name]["geo"] = pd.Series([texts.get(index) for index in net[name].index], net[name].index, object)
    return notes


def _numbers(version: Any) -> tuple[int, ...]:
    """Empty if it is no version. A spreadsheet may have made a number of it."""
    found = re.match(r"(\d{1,3})(?:\.(\d{1,3}))?(?:\.(\d{1,3}))?(?![\d-])", str(version))
    return tuple(int(part or 0) for part in found.groups()) if found else ()


def _text(version: tuple[int, ...]) -> str:
    return ".".join(map(str, version))


def _saved_version(saved: dict[str, Any]) -> tuple[int, ...]:
    if stated := [found for name in ("version", "format_version") if (found := _numbers(saved.get(name)))]:
        return min(stated)
    columns = {column for table in saved.values() if isinstance(table, pd.DataFrame) for column in table}
    if "tap_pos" in columns and "tap_changer_type" not in columns:  # version 3 would ignore these taps
        columns.add("tap_phase_shifter")
    return _numbers(next((old for old, marks in _OLD_COLUMNS.items() if marks & columns), __format_version__))


def _convert(net: pandapowerNet, version: tuple[int, ...], tables: list[str]) -> None:
    for name in tables:
        if not isinstance(net.get(name), pd.DataFrame) or net[name].empty:
            net[name] = _empty_table(name)
        _fill_gaps(name, net[name], version)
    for name in ("gen", "sgen"):
        if version < (2,) and net[name].empty:  # convert_format expects these even in an empty table
            net[name] = _empty_table(name).rename(columns={"p_mw": "p_kw", "q_mvar": "q_kvar"})
    ideal = net.trafo.index[net.trafo.get("tap_phase_shifter", pd.Series(0, net.trafo.index)).eq(True)]
    original = {name: net[name].copy() for name in tables if len(net[name])}
    if not _converts(net):
        culprit = _first_to_fail(original, _text(version))
        raise InputError(
            f"{f'table `{culprit}`' if culprit else 'the net'} cannot be converted from the format of pandapower "
            f"{_text(version)}. Compare its columns and values with those that this version writes, or save the "
            "net from that version with pandapower.to_json."
        )
    if version < (3,) and len(ideal):  # convert_format guesses the type from the steps, and ignores the flag
        net.trafo.loc[ideal, "tap_changer_type"] = "Ideal"


def _empty_table(name: str) -> pd.DataFrame:
    return pd.DataFrame({column: pd.array([], dtype) for column, dtype in standard_dtypes()[name].items()})


def _fill_gaps(name: str, table: pd.DataFrame, version: tuple[int, ...]) -> None:
    if version >= (2,):
        for column in _EXPECTED_COLUMNS.get(name, ()):
            if column not in table:
                table[column] = np.nan
    for column, dtype in standard_dtypes()[name].items():
        if column in table and table[column].hasnans:
            if dtype == "bool":  # the conversion would read an empty cell as true
                table[column] = table[column].notna() & table[column].map(lambda cell: cell in (1, True))
            elif "int" in dtype:  # it lets NaN pass, but fails on None
                table[column] = table[column].where(table[column].notna(), np.nan)


def _converts(net: pandapowerNet) -> bool:
    try:
        convert_format(net)
    except Exception:  # it checks nothing, so an odd table can raise almost anything
        return False
    return True


def _first_to_fail(tables: dict[str, pd.DataFrame], version: str) -> str | None:
    """Convert each table alone with the buses, to name the one that is at fault."""
    blank = create_empty_network()
    blank.version = blank.format_version = version
    if not _converts(copy.deepcopy(blank)):
        return None
    for name in sorted(tables, key=lambda name: name != "bus"):
        trial = copy.deepcopy(blank)
        trial.update({key: tables[key].copy() for key in {"bus", name} & set(tables)})
        if not _converts(trial):
            return name
    return None
