"""Our stored format: a zip of one JSON header and Parquet tables. It holds no pickle."""

import datetime as dt
import io
import json
import zipfile
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import pandas as pd

from socp_ems.errors import InputError
from socp_ems.io.storage.atomic import replacing

HEADER = "header.json"


def write_archive(
    path: Path, kind: str, version: int, header: dict[str, Any], tables: dict[str, pd.DataFrame]
) -> None:
    # Parquet wants text for column labels, and buses are numbers.
    labels = {name: table.columns.tolist() for name, table in tables.items()}
    levels = {name: table.columns.names for name, table in tables.items() if table.columns.nlevels > 1}
    clocks = {name: _clock_of(table) for name, table in tables.items()}
    header = {
        "kind": kind,
        "format": version,
        "columns": labels,
        "levels": levels,
        "clocks": clocks,
        **header,
    }
    with (
        replacing(path) as draft,
        zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(HEADER, json.dumps(header))
        for name, table in tables.items():
            numbered = table.set_axis([str(number) for number in range(table.shape[1])], axis=1)
            if clock := clocks[name]:
                numbered = _on_clock(numbered, pd.DatetimeTZDtype(clock["unit"], "UTC"))
            archive.writestr(f"{name}.parquet", numbered.to_parquet(index=True))


def read_archive(path: Path, kind: str, newest: int) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
    try:
        with zipfile.ZipFile(path) as archive:
            header = json.loads(archive.read(HEADER))
            if header["kind"] != kind:
                raise InputError(f"{path}: holds a {header['kind']}, not a {kind}. Check the path.")
            if header["format"] > newest:
                raise InputError(
                    f"{path}: has format {header['format']}, newer than {newest}. Upgrade socp-ems."
                )
            tables = {}
            for name, labels in header["columns"].items():
                table = pd.read_parquet(io.BytesIO(archive.read(f"{name}.parquet")))
                if clock := header["clocks"][name]:
                    table = _on_clock(table, _time_type(clock))
                if levels := header.get("levels", {}).get(name):
                    labels = pd.MultiIndex.from_tuples(map(tuple, labels), names=levels)
                tables[name] = table.set_axis(labels, axis=1)
            return header, tables
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check the path.") from None
    except Exception as error:  # zip, JSON and Parquet each have their own errors for a damaged file
        raise InputError(f"{path}: is not a whole {kind} of socp-ems. Restore it, or run again.") from error


def _on_clock(table: pd.DataFrame, time_type: pd.DatetimeTZDtype) -> pd.DataFrame:
    """The same instants in another zone, in the index and in any column of times."""
    if isinstance(table.index.dtype, pd.DatetimeTZDtype):
        table = table.set_axis(table.index.astype(time_type))
    times = table.select_dtypes("datetimetz").columns
    return table.astype(dict.fromkeys(times, time_type)) if len(times) else table


def _clock_of(table: pd.DataFrame) -> dict[str, Any] | None:
    """Parquet gives back another class of zone and another unit, which pandas takes for another type."""
    types = [kind for kind in (table.index.dtype, *table.dtypes) if isinstance(kind, pd.DatetimeTZDtype)]
    if not types:
        return None
    unit, zone = types[0].unit, types[0].tz
    if isinstance(zone, ZoneInfo) and zone.key:
        return {"unit": unit, "zoneinfo": zone.key}
    if name := getattr(zone, "zone", None):
        return {"unit": unit, "zone": name}
    if (offset := zone.utcoffset(None)) is not None:
        return {"unit": unit, "offset_seconds": offset.total_seconds()}
    # dateutil knows its zones only by their files.
    return {"unit": unit, "zoneinfo": getattr(zone, "_filename", "UTC").rpartition("zoneinfo/")[2]}


def _time_type(clock: dict[str, Any]) -> pd.DatetimeTZDtype:
    if "offset_seconds" in clock:
        return pd.DatetimeTZDtype(clock["unit"], dt.timezone(dt.timedelta(seconds=clock["offset_seconds"])))
    return pd.DatetimeTZDtype(clock["unit"], clock.get("zone") or ZoneInfo(clock["zoneinfo"]))
