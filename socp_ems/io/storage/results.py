"""Saved results: one archive that holds everything, and CSV copies of its tables for other programs."""

import json
from os import PathLike
from pathlib import Path

import pandapower as pp
import pandas as pd

from socp_ems.io.networks.pandapower_files.json_data import net_from_json
from socp_ems.io.storage.archive import read_archive, write_archive
from socp_ems.io.storage.atomic import write_text
from socp_ems.io.storage.csv_files import write_csv
from socp_ems.io.storage.upgrades import upgraded_summary
from socp_ems.results.result import Result
from socp_ems.results.tables import FINE, split_fine

FORMAT = 1
ARCHIVE = "result.zip"
NET_PREFIX = "net."
INTERNAL_TABLES = ("elements", "devices")


def save_result(result: Result, folder: str | PathLike[str], csv: bool = True) -> None:
    """Write `result.zip`, which `load_result` reads back whole, `summary.json`, and each table as CSV."""
    folder = Path(folder)
    header = {"summary": result.summary, "net": pp.to_json(result.net)}
    # pandapower's JSON rounds numbers, and drops infinite ones.
    exact = {
        NET_PREFIX + name: table.select_dtypes("float")
        for name, table in result.net.items()
        if isinstance(table, pd.DataFrame) and "in_service" in table and len(table)
    }
    fine = {FINE + name: table for name, table in result.fine.items()}
    write_archive(folder / ARCHIVE, "result", FORMAT, header, result.tables | exact | fine)
    write_text(folder / "summary.json", json.dumps({"format": FORMAT, **result.summary}, indent=2))
    for name, table in {**result.tables, "soc": result.soc, "incentives": result.incentives, **fine}.items():
        if csv and name not in INTERNAL_TABLES:
            write_csv(table, folder / f"{name}.csv")


def load_result(path: str | PathLike[str]) -> Result:
    """From a folder written by `save_result` or `--out`, or from its `result.zip`."""
    path = Path(path)
    header, tables = read_archive(path / ARCHIVE if path.is_dir() else path, "result", FORMAT)
    net = net_from_json(header["net"])
    for name in [name for name in tables if name.startswith(NET_PREFIX)]:
        for column, values in tables.pop(name).items():
            net[name.removeprefix(NET_PREFIX)][column] = values
    tables, fine = split_fine(tables)
    return Result(upgraded_summary(header["summary"]), tables, net, fine)
