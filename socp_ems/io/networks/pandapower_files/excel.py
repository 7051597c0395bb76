"""Workbooks from `pandapower.to_excel`, also after they were edited in a spreadsheet program.

Each sheet holds one table: the names of its columns in a header row, and the index in the first column.
"""

import json
import re
from contextlib import suppress
from typing import Any

import pandas as pd
from pandapower import pandapowerNet
from pandapower.std_types import basic_std_types

from socp_ems.errors import InputError, some
from socp_ems.io.input_files import failing_with, float_or_nan, open_archive, read_sheets
from socp_ems.io.networks.pandapower_files.json_data import (
    OBJECT_COLUMNS,
    decode_cell,
    finish,
    restore_dtypes,
)
from socp_ems.io.networks.pandapower_files.versions import standard_dtypes
from socp_ems.io.networks.pandapower_net.format import ENTRIES

Rows = list[tuple[Any, ...]]

_SETTINGS = ("name", "f_hz", "sn_mva", "sn_kva", "version", "format_version", "converged", "OPF_converged")


def net_from_excel(data: bytes) -> pandapowerNet:
    _check_container(data)
    sheets = _sheets_by_name(data)
    if "bus" not in sheets:
        raise InputError(
            f"has no sheet `bus`, so it is no pandapower net. Its sheets are {some(sheets)}. Save a net with "
            "pandapower.to_excel."
        )
    dtypes = _saved_dtypes(sheets.pop("dtypes", []))
    saved = _parameters(sheets.pop("parameters", []))
    notes = []
    if "f_hz" not in saved:
        notes.append("The workbook has no f_hz on a sheet `parameters`, so 50 Hz is assumed.")
    if "sn_mva" not in saved and "sn_kva" not in saved:
        notes.append("The workbook has no sn_mva on a sheet `parameters`, so per-unit values refer to 1 MVA.")
    unused = []
    for name, rows in sheets.items():
        with failing_with(
            f"sheet `{name}` is not a table as pandapower.to_excel writes it. Correct or delete it."
        ):
            if not _add_sheet(saved, name, rows, dtypes):
                unused.append(name)
    if unused:
        notes.append(f"Sheets that are no table of a pandapower net are left out: {some(unused)}.")
    return finish(saved, notes)


def _check_container(data: bytes) -> None:
    """Tell a sound file of another format from a damaged workbook."""
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("is an old (.xls) or encrypted workbook. Save it as .xlsx, without a password.")
    if not data.startswith(b"PK") or "xl/workbook.xml" not in open_archive(data).namelist():
        raise InputError(
            "is not an .xlsx workbook, despite its name. Give it its right suffix, or save it as .xlsx."
        )


def _sheets_by_name(data: bytes) -> dict[str, Rows]:
    sheets = {}
    for title, rows in read_sheets(data).items():
        plain = title.strip().lower()
        name = plain if plain in (*standard_dtypes(), "parameters", "dtypes") else title
        if name in sheets:
            raise InputError(f"has two sheets for the table `{name}`. Rename or delete one.")
        if not name.startswith("_"):
            sheets[name] = [tuple(map(_without_blanks, row)) for row in rows]
    return sheets


def _without_blanks(cell: Any) -> Any:
    return None if isinstance(cell, str) and not cell.strip() else cell


def _add_sheet(saved: dict[str, Any], name: str, rows: Rows, dtypes: dict[str, dict[str, str]]) -> bool:
    """Returns whether the sheet is a part of the net."""
    if name.endswith("_std_types"):
        types = _frame(name, rows).T.to_dict()
        saved.setdefault("std_types", basic_std_types())[name.removesuffix("_std_types")] = {
            label: {key: _list_or_cell(cell) for key, cell in values.items() if pd.notna(cell)}
            for label, values in types.items()
        }
    elif name.endswith("_profiles"):
        saved.setdefault("profiles", {})[name.removesuffix("_profiles")] = _frame(name, rows).infer_objects()
    elif name == "user_pf_options":
        saved[name] = _parameters(rows)
    elif name.startswith("res_") or name.endswith("_geodata"):
        with suppress(InputError):  # no schedule depends on a past result or a position
            saved[name] = _frame(name, rows).infer_objects()
    elif name in (*_SETTINGS, "std_types", "profiles") or name not in (*standard_dtypes(), *dtypes, *ENTRIES):
        return not any(cell is not None for row in rows for cell in row)
    elif len((table := _table(name, rows, dtypes.get(name, {}))).columns):
        saved[name] = table
    return True


def _table(name: str, rows: Rows, dtypes: dict[str, str]) -> pd.DataFrame:
    table = _frame(name, rows)
    restore_dtypes(table, standard_dtypes().get(name, {}) | dtypes, f"sheet `{name}`")
    for column in table.columns.intersection([*OBJECT_COLUMNS, "controller", "geo"]):
        table[column] = pd.Series([decode_cell(cell) for cell in table[column]], table.index, object)
    for column in table.columns.intersection(["points", "element_index", "c", "p", "f"]):
        table[column] = pd.Series([_list_or_cell(cell) for cell in table[column]], table.index, object)
    return table


def _list_or_cell(cell: Any) -> Any:
    """A list, such as the points of a cost, is written as Python prints it."""
    if isinstance(cell, str) and cell.startswith("["):
        with suppress(ValueError, RecursionError):
            plain = re.sub(r"np\.\w+\(([^()]*)\)", r"\1", cell)
            return json.loads(plain.replace("(", "[").replace(")", "]"))
    return cell


def _frame(name: str, rows: Rows) -> pd.DataFrame:
    """The table on a sheet, without titles above it, empty rows, or remarks in columns that have no name."""
    cells = pd.DataFrame(rows, index=range(1, len(rows) + 1), dtype=object).dropna(how="all")
    if cells.empty:
        return pd.DataFrame()
    known = standard_dtypes().get(name, {})
    header = next((row for row in cells.index[:20] if cells.loc[row].isin(known).sum() > 1), cells.index[0])
    cells = cells.loc[header:].dropna(axis=1, how="all")
    if len(cells) == 1:
        return pd.DataFrame()
    labels = cells.loc[header].map(lambda label: _column_name(label, known))
    if labels.iloc[0] in known:
        raise InputError(
            f"sheet `{name}` starts with the column `{labels.iloc[0]}`. Put the index before it: a column with a "
            "whole number for each row, as pandapower.to_excel writes it."
        )
    labels = labels.iloc[1:].dropna()
    if len(twice := labels[labels.duplicated()]):
        raise InputError(f"sheet `{name}` has two columns `{twice.iloc[0]}`. Rename or delete one.")
    body = cells.iloc[1:]
    if known:  # a row that was cleared may have kept its index
        body = body.dropna(how="all", subset=labels.index)
    index = _index(name, body.iloc[:, 0], must_be_whole=bool(known))
    return pd.DataFrame(body[labels.index].to_numpy(), index, labels.tolist())


def _column_name(label: Any, known: dict[str, str]) -> Any:
    if not isinstance(label, str):
        return label
    return label.strip().lower() if label.strip().lower() in known else label.strip()


def _index(name: str, cells: pd.Series, must_be_whole: bool) -> pd.Index:
    numbers = cells.map(float_or_nan).astype(float)
    is_whole = (numbers % 1 == 0) & (numbers.abs() < 2**53)
    if must_be_whole and len(bad := cells.index[~is_whole]):
        raise InputError(
            f"sheet `{name}`, row {some(bad)} as Excel counts: the first column needs a whole number that no "
            "other row has. Fill it in, or delete the row."
        )
    is_numbered = is_whole.all() and not name.endswith("_std_types")
    return pd.Index(numbers.to_numpy("int64") if is_numbered else cells.tolist())


def _saved_dtypes(rows: Rows) -> dict[str, dict[str, str]]:
    dtypes: dict[str, dict[str, str]] = {}
    for row in rows:
        if len(words := [cell for cell in row if isinstance(cell, str)]) == 3:
            table, column, dtype = words
            dtypes.setdefault(table, {})[column] = dtype
    return dtypes


def _parameters(rows: Rows) -> dict[str, Any]:
    """Early versions write a name and its value in each row, later ones a column for each name."""
    for number, row in enumerate(rows):
        if "parameter" in row[1:]:
            at = row.index("parameter", 1)
            pairs = [(below[at - 1], below[at]) for below in rows[number + 1 :] if len(below) > at]
            break
    else:
        filled = [row for row in rows if any(cell is not None for cell in row)]
        start = next((number for number, row in enumerate(filled) if "f_hz" in row), 0)
        pairs = list(zip(*filled[start : start + 2], strict=False)) if len(filled) > start + 1 else []
    named = {name.strip(): value for name, value in pairs if isinstance(name, str) and value is not None}
    return {name: value for name, value in named.items() if name not in standard_dtypes() and name[0] != "_"}
