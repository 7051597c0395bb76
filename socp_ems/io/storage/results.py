"""Saved results: one archive that holds everything, and CSV copies of its tables for other programs."""

import json
from os import PathLike
from pathlib import Path

from socp_ems.io.networks.opendss.circuit import Circuit
from socp_ems.io.networks.pandapower_files.stored import net_from_stored, net_to_stored
from socp_ems.io.storage.archive import read_archive, write_archive
from socp_ems.io.storage.atomic import write_text
from socp_ems.io.storage.csv_files import write_csv
from socp_ems.io.storage.upgrades import upgraded_summary
from socp_ems.results.result import Result
from socp_ems.results.tables import FINE, split_fine

FORMAT = 2
BALANCED_FORMAT = 1  # which earlier releases can read too. Format 2 adds phases, circuits and islands
ARCHIVE = "result.zip"
NET_PREFIX = "net."
INTERNAL_TABLES = ("elements", "devices", "positioned", "ports", "islands")


def save_result(result: Result, folder: str | PathLike[str], csv: bool = True) -> None:
    """Write a result to a folder: `result.zip`, which `load_result` reads back whole, and `summary.json`.

    Args:
        result: From `optimize` or `simulate`.
        folder: It is made if need be. Files of the same names in it are replaced.
        csv: Whether to write each table as CSV too, in the units of `Result`, for other programs.
    """
    folder = Path(folder)
    is_circuit = isinstance(result.net, Circuit)
    net, numbers = (result.net.to_json(), {}) if is_circuit else net_to_stored(result.net)
    header = {"summary": result.summary, "circuit" if is_circuit else "net": net}
    version = FORMAT if {"ports", "islands"} & result.tables.keys() else BALANCED_FORMAT
    exact = {NET_PREFIX + name: table for name, table in numbers.items()}
    fine = {FINE + name: table for name, table in result.fine.items()}
    write_archive(folder / ARCHIVE, "result", version, header, result.tables | exact | fine)
    write_text(folder / "summary.json", json.dumps({"format": version, **result.summary}, indent=2))
    derived = {"soc": result.soc, "incentives": result.incentives}
    derived |= {"positions": result.positions} if "positioned" in result.tables else {}
    for name, table in (result.tables | derived | fine).items():
        if csv and name not in INTERNAL_TABLES:
            write_csv(table, folder / f"{name}.csv")


def load_result(path: str | PathLike[str]) -> Result:
    """Read a saved result, also one of an earlier release. No code from the file is run.

    Args:
        path: A folder written by `save_result` or `--out`, or its `result.zip`.

    Returns:
        The result with all its tables and its net, so that `plot` and `to_pandapower` work.

    Raises:
        InputError: If the file is missing, damaged or of a later format.
    """
    path = Path(path)
    header, tables = read_archive(path / ARCHIVE if path.is_dir() else path, "result", FORMAT)
    names = [name for name in tables if name.startswith(NET_PREFIX)]
    numbers = {name.removeprefix(NET_PREFIX): tables.pop(name) for name in names}
    net = (
        Circuit.from_json(header["circuit"])
        if "circuit" in header
        else net_from_stored(header["net"], numbers)
    )
    tables, fine = split_fine(tables)
    return Result(upgraded_summary(header["summary"]), tables, net, fine)
