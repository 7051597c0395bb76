"""A first case file: a copy of a built-in case, or a commented one for a network file."""

import json
import os
from pathlib import Path
from typing import Any

from socp_ems.errors import EmsError, InputError, some
from socp_ems.io.cases.builder import Draft, default_keys, draft_of
from socp_ems.io.cases.document import Document
from socp_ems.io.cases.named_files import named_files
from socp_ems.io.cases.schema import FORMAT
from socp_ems.io.networks.opendss.draft import CircuitDraft
from socp_ems.io.storage.atomic import make_folder

TEMPLATE = """\
# This case runs as it is, on built-in profiles. Put your own files in their place, and run
# `socp-ems check` after each change. Paths are relative to this file.
format = {format}

# {contents}
[network]
file = {file}
# min_vm_pu = 0.95  # these replace the limits in the net
# max_vm_pu = 1.05
# max_loading_percent = 100
# max_unbalance_percent = 2  # where the phases differ

[run]
start = {start}  # the built-in profiles cover 2016; without this key, a run starts after four weeks of data
days = 1
step_minutes = {step_minutes}
# tz = "Europe/Berlin"  # the local clock, and that of files which state no zone

# Your series: CSV, Excel or Parquet, as they were saved.
# [series.meters]
# file = "meters.csv"
# unit = "kW"  # or W, MW, or kWh for the energy of each interval

# [series.prices]
# file = "prices.csv"
# unit = "EUR/MWh"  # or per kWh, ct/kWh and the like
# column = 2  # its name or position, if there are several
{elements}
# Per kWh: a number, values by the local clock, a series such as "prices", or a series with a surcharge,
# such as {{ series = "prices", offset = 0.15 }}. Add currency = "EUR", say, to show it with each cost.
{tariff}

# Devices stand at a bus of the net, given by its {bus_id}.
# [devices.battery]
# type = "battery"
# bus = {bus}
# power_kw = {kw:g}
# capacity_kwh = {kwh:g}
# wear_per_kwh = 0.03

# [devices.roof]
# type = "solar"
# bus = {bus}
{phases}# available_kw = {{ series = "pv", scale = {kw:g} }}  # the built-in sun, times the peak power
"""
LOADS = """
# Each load follows a shape, times its p_mw in the net. For measured loads, replace `shape` by
# table = "meters", a series with one column for each load, labelled with its name or index.
# Loads are called: {names}.
"""
NET_TARIFF = """\
# Without this table, the poly_cost of the net's external grid sets the price.
# [tariff]
# buy = 0.25"""
BY_PHASE = "\n# Per-phase rows likewise. Their phases keep the proportions that they have in the net.\n"
SGENS = "\n# Static generators likewise. Those left out keep their p_mw.\n"


def write_case(source: Document, target: Path) -> list[Path]:
    """The files that were written. None that exists is changed."""
    if os.path.lexists(target):
        raise InputError(f"{target}: exists already, and is never overwritten. Choose another --out.")
    if source.bare_network:
        contents = {target: _template(source.path, target.parent).encode()}
    else:
        if str(source.keys.get("network", {}).get("file", "")).lower().endswith(".dss"):
            raise InputError(
                f"{source.path}: its circuit may span many files. Copy its folder, or start from the .dss file."
            )
        contents = _companions(source, target.parent) | {target: source.path.read_bytes()}
    written: list[Path] = []
    try:
        for path, data in contents.items():
            make_folder(path.parent)
            with path.open("xb") as file:
                written.append(path)
                file.write(data)
    except OSError as error:
        for unfinished in written:
            unfinished.unlink()
        raise EmsError(f"{path}: cannot be written ({error.strerror}). Choose another --out.") from None
    return written


def _companions(source: Document, folder: Path) -> dict[Path, bytes]:
    """The files that a case names, unless the folder has them already."""
    contents = {}
    for table, key in named_files(source.keys):
        original, copy = source.path.parent / table[key], folder / table[key]
        if not original.is_file():
            raise InputError(f"{source.path}: {original} does not exist. Correct the path.")
        if copy.is_file() and copy.read_bytes() == original.read_bytes():
            continue
        if os.path.lexists(copy) or ".." in Path(table[key]).parts:
            raise InputError(f"{copy}: cannot take the copy of {original}. Choose another folder with --out.")
        contents[copy] = original.read_bytes()
    return contents


def _template(network: Path, folder: Path) -> str:
    draft = draft_of(network)
    keys, loads = default_keys(draft), draft.rows("load")
    elements = ""
    if "loads" in keys:
        names = [name if isinstance(name, str) else index for index, name in loads.name.items()]
        elements += LOADS.format(names=some(map(_toml, names), 5)) + _tables("loads", keys["loads"])
    if "sgens" in keys:
        elements += SGENS + _tables("sgens", keys["sgens"])
    if len(draft.rows("asymmetric_load")):
        elements += BY_PHASE + _tables("asymmetric_loads", {"all": {"shape": "residential"}})
    tariff = _table("tariff", keys["tariff"]).rstrip() if "tariff" in keys else NET_TARIFF
    counts = [f"{count} {table}" for table, count in draft.row_counts.items() if table != "ext_grid"]
    kw = max(
        float(f"{100 * (loads.p_mw.sum() + draft.rows('asymmetric_load').p_mw.sum()):.1g}"), 1.0
    )  # a tenth of the load
    return TEMPLATE.format(
        format=FORMAT,
        contents=f"Rows in the net: {', '.join(counts)}.",
        file=_toml(_relative(network, folder).as_posix()),
        **keys["run"],
        elements=elements,
        tariff=tariff,
        bus=_toml(_busiest_bus(draft)),
        bus_id="name" if isinstance(draft, CircuitDraft) else "index",
        phases='# # phases = "a"  # all of its bus if left out\n' * isinstance(draft, CircuitDraft),
        kw=kw,
        kwh=2 * kw,
    )


def _relative(path: Path, folder: Path) -> Path:
    try:
        return Path(os.path.relpath(path.parent.resolve() / path.name, folder.resolve()))
    except ValueError:  # another drive
        return path.resolve()


def _busiest_bus(draft: Draft) -> int | str:
    loads = max(draft.rows("load"), draft.rows("asymmetric_load"), key=len)
    loads = loads[loads.in_service.astype(bool)]
    return (loads.bus[[loads.p_mw.idxmax()]] if len(loads) else draft.buses).tolist()[0]


def _tables(prefix: str, tables: dict[str, dict[str, Any]]) -> str:
    return "\n".join(_table(f"{prefix}.{name}", table) for name, table in tables.items())


def _table(name: str, keys: dict[str, Any]) -> str:
    return f"[{name}]\n" + "".join(f"{key} = {_toml(value)}\n" for key, value in keys.items())


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_toml(key)} = {_toml(item)}" for key, item in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
