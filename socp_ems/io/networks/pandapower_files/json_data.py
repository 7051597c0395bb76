"""pandapower's JSON, in a file or in a cell of a workbook, read as plain data.

pandapower's own decoder imports the modules and builds the objects that a file names, also inside
strings, and follows paths to other files. No text from a file reaches it here.
"""

import json
import re
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandapower import create_empty_network, pandapowerNet

from socp_ems.errors import InputError, some
from socp_ems.io.input_files import MAX_CELLS, check_size, failing_with, float_or_nan
from socp_ems.io.networks.pandapower_files.versions import upgrade
from socp_ems.io.networks.pandapower_net.controllers import Described, take_controllers

_PLAIN_DTYPE = re.compile(r"bool(ean)?|(u?int|U?Int|[fF]loat)(8|16|32|64)")
OBJECT_COLUMNS = ("object", "q_max_characteristic", "q_min_characteristic")
_FLAGS = ("in_service", "closed", "controllable", "slack", "tap_phase_shifter", "tap_at_star_point")
_TRUTH = {
    "true": True,
    "wahr": True,
    "yes": True,
    "1": True,
    "false": False,
    "falsch": False,
    "no": False,
    "0": False,
}


@dataclass(frozen=True)
class _Unbuilt:
    """Stands where the file names a Python object."""

    class_name: str
    saved: Any = None  # the JSON of its attributes, if the class is pandapower's


def net_from_json(text: str) -> pandapowerNet:
    try:
        content = _decode(json.loads(text))
    except json.JSONDecodeError as error:
        raise InputError(
            f"line {error.lineno}, column {error.colno} is not valid JSON. Correct it, or save the net with "
            "pandapower.to_json."
        ) from None
    if not isinstance(content, dict) or not isinstance(content.get("bus"), pd.DataFrame):
        raise InputError("holds no pandapower net. Save one with pandapower.to_json.")
    return finish({key: value for key, value in content.items() if not key.startswith("_")}, [])


def decode_cell(cell: Any) -> Any:
    """A cell of a workbook that holds JSON. Excel cuts long text short, and early versions wrote only a name."""
    if not isinstance(cell, str):
        return None
    try:
        with failing_with("is not JSON"):
            return _decode(json.loads(cell))
    except InputError:
        named = re.search(r'(?:^|"_class": ")([A-Z]\w{1,60})', cell)
        return _Unbuilt(named[1] if named else "unreadable object")


def _decode_entry(key: str, value: Any) -> Any:
    with failing_with(
        f"`{key[:60]}` is not valid JSON of the form that pandapower writes. Save the net with pandapower.to_json."
    ):
        return _decode(value, f"table `{key[:60]}`")


def _is_no_result(key: str, value: Any) -> bool:
    """Most tables of a net are empty ones for results, which every new net has anyway."""
    text = value.get("_object") if key.startswith("res_") and isinstance(value, dict) else None
    return isinstance(text, str) and text.endswith('"index":[],"data":[]}')


def _decode(value: Any, where: str = "a table") -> Any:
    """Turn pandapower's tagged JSON into tables and plain values. The tags are compared, never imported."""
    if isinstance(value, list):
        return [_decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "_module" not in value or "_class" not in value:
        return {key: _decode_entry(key, item) for key, item in value.items() if not _is_no_result(key, item)}
    package, kind, content = (
        str(value["_module"]).split(".")[0],
        str(value["_class"]),
        value.get("_object", ""),
    )
    if (package, kind) == ("pandapower", "pandapowerNet"):
        return _decode(json.loads(content) if isinstance(content, str) else content)
    if (package, kind) == ("pandas", "DataFrame"):
        return _decode_frame(json.loads(content), value, where)
    if (package, kind) == ("pandas", "Series") and value.get("orient") == "split":
        series = json.loads(content)
        return pd.Series(_decode(series["data"]), index=series["index"])
    if package == "numpy" and kind.startswith("bool"):
        return content in ("true", True)
    if package == "numpy" and _PLAIN_DTYPE.fullmatch(kind):
        return float(content) if kind.startswith("float") else int(content)
    if package in ("numpy", "builtins", "pandas") and isinstance(content, list):
        return _decode(content)
    return _Unbuilt(kind[:60], content if package == "pandapower" else None)


def _described(cell: Any) -> Described | None:
    """A controller's attributes as plain data."""
    if not isinstance(cell, _Unbuilt) or not cell.saved:
        return None
    try:
        with failing_with("is not JSON"):
            return cell.class_name, _decode(
                json.loads(cell.saved) if isinstance(cell.saved, str) else cell.saved
            )
    except InputError:
        return None


def _decode_frame(content: dict[str, Any], tags: dict[str, Any], where: str) -> pd.DataFrame:
    if tags.get("orient", "split" if "data" in content else "columns") == "split":
        check_size(len(content["index"]) * len(content["columns"]), MAX_CELLS, "cells")
        table = pd.DataFrame(
            content["data"], index=content["index"], columns=content["columns"], dtype=object
        )
    else:
        check_size(len(content) * len(set().union(*content.values())), MAX_CELLS, "cells")
        table = pd.DataFrame(content, dtype=object)
    if all(str(label).isdecimal() for label in table.index):
        table.index = table.index.astype(np.int64)
    table.index.name = tags.get("index_name")
    dtypes = tags["dtype"] if isinstance(tags.get("dtype"), dict) else {}
    if table.empty:  # as most tables of a net are; going through their columns would take seconds
        kinds = {column: str(dtypes.get(column, "")) for column in table}
        columns = {c: pd.array([], k if _PLAIN_DTYPE.fullmatch(k) else object) for c, k in kinds.items()}
        return pd.DataFrame(columns, table.index, copy=False) if columns else table
    for column in table:
        if any(isinstance(cell, dict | list) for cell in table[column]):
            table[column] = pd.Series(_decode(table[column].tolist()), index=table.index, dtype=object)
    restore_dtypes(table, dtypes, where)
    return table


def restore_dtypes(table: pd.DataFrame, dtypes: dict[str, str], where: str) -> None:
    for column in table:
        dtype, cells = str(dtypes.get(column, "")), table[column]
        if column in _FLAGS and not dtype.startswith("bool"):  # pandapower keeps a flag with gaps as objects
            cells = cells.map(_as_flag)
        if not dtype:
            table[column] = cells.infer_objects()
            continue
        if not _PLAIN_DTYPE.fullmatch(dtype):
            table[column] = cells.astype(object).where(cells.notna(), None)
            continue
        is_flag = dtype.startswith("bool")
        # astype(bool) would read the text "FALSE" as true.
        readable = cells.map(_as_flag) if is_flag else cells
        numbers = readable.map(float_or_nan).astype(float)
        bad = cells[numbers.isna() & cells.notna() & ~cells.isin(["", "nan", "NaN"])]
        if len(bad):
            wanted = "TRUE or FALSE" if is_flag else "a number"
            raise InputError(f"{where}, row {bad.index[0]}: {column} is {bad.iloc[0]!r}. Write {wanted}.")
        lossless = numbers.notna().all() and (numbers == numbers.clip(-1e15, 1e15).astype(dtype)).all()
        table[column] = numbers.astype(dtype) if lossless else numbers


def _as_flag(cell: Any) -> Any:
    return _TRUTH.get(str(cell).strip().lower(), cell)


def finish(saved: dict[str, Any], notes: list[str]) -> pandapowerNet:
    """A net of the installed version, from the entries of a file."""
    net = create_empty_network()
    net.update(saved)
    if "q_capability_curve_table" in net:  # its objects only repeat that table, which is read
        net.pop("q_capability_characteristic", None)
    notes += [f"{reason} It is left out." for reason in take_controllers(net, _described)]
    for key in list(net):
        found: Counter[str] = Counter()
        net[key] = _without_objects(net[key], found)
        if found:
            kinds = some(f"{count} {name}" for name, count in found.items())
            notes.append(
                f"Left out of `{key}`: {kinds}. Python objects in a file are not built, so they do not act."
            )
            if net[key] is None:
                del net[key]
    notes += upgrade(net, saved)
    earlier = net.get("reader_notes")
    net["reader_notes"] = [*map(str, earlier), *notes] if isinstance(earlier, list) else notes
    return net


def _without_objects(value: Any, found: Counter[str]) -> Any:
    """The value with each unbuilt object removed and counted."""
    if isinstance(value, _Unbuilt):
        found[value.class_name] += 1
        return None
    if isinstance(value, list):
        return [_without_objects(item, found) for item in value]
    if isinstance(value, dict):
        return {key: _without_objects(item, found) for key, item in value.items()}
    if isinstance(value, pd.Series) and value.dtype == object:
        return pd.Series(_without_objects(value.tolist(), found), index=value.index, dtype=object)
    if isinstance(value, pd.DataFrame) and len(value):
        for column in value.columns[value.dtypes == np.dtype(object)]:
            value[column] = _without_objects(value[column], found)
        # A row that exists to hold an object means nothing without it.
        holders = [column for column in (*OBJECT_COLUMNS, "controller") if column in value]
        if found and holders:
            return value.dropna(subset=holders, how="all")
    return value
