"""Saved results: one archive that holds everything, and CSV copies of its tables for other programs."""

import json
from os import PathLike
from pathlib import Path

import pandapower as pp
import pandas as pd

from socp_ems.control.result import Result
from socp_ems.io.archive import read_archive, write_archive
from socp_ems.io.atomic import replacing, write_text
from socp_ems.io.pandapower_files import net_from_json

FORMAT = 1
ARCHIVE = "result.zip"
INTERNAL_TABLES = ("elements", "devices")


def save_result(result: Result, folder: str | PathLike[str], csv: bool = True) -> None:
    """Write `result.zip`, which `load_result` reads back whole, `summary.json`, and each table as CSV."""
    folder = Path(folder)
    header = {"summary": result.summary, "net": pp.to_json(result.net)}
    write_archive(folder / ARCHIVE, "result", FORMAT, header, result.tables)
    write_text(folder / "summary.json", json.dumps({"format": FORMAT, **result.summary}, indent=2))
    for name, table in {**result.tables, "soc": result.soc, "incentives": result.incentives}.items():
        if csv and name not in INTERNAL_TABLES:
            write_csv(table, folder / f"{name}.csv")


def load_result(path: str | PathLike[str]) -> Result:
    """From a folder written by `save_result` or `--out`, or from its `result.zip`."""
    path = Path(path)
    header, tables = read_archive(path / ARCHIVE if path.is_dir() else path, "result", FORMAT)
    return Result(header["summary"], tables, net_from_json(header["net"]))


def write_csv(table: pd.DataFrame, path: Path) -> None:
    table = table.rename(
        columns=_as_text, index=None if isinstance(table.index, pd.DatetimeIndex) else _as_text
    )
    for column in table.select_dtypes(object):
        table[column] = table[column].map(_as_text)
    with replacing(path) as draft:
        table.to_csv(draft, index=table.index.name is not None, float_format="%.10g")


def _as_text(value: object) -> object:
    """A spreadsheet would run a name that starts like a formula."""
    return (
        f"'{value}" if isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r")) else value
    )
