"""Our stored format: a zip of one JSON header and Parquet tables. It holds no pickle."""

import io
import json
import zipfile
from pathlib import Path
from typing import Any

import pandas as pd

from socp_ems.errors import InputError
from socp_ems.io.atomic import replacing

HEADER = "header.json"


def write_archive(
    path: Path, kind: str, version: int, header: dict[str, Any], tables: dict[str, pd.DataFrame]
) -> None:
    # Parquet wants text for column labels, and buses are numbers.
    labels = {name: table.columns.tolist() for name, table in tables.items()}
    with (
        replacing(path) as draft,
        zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(HEADER, json.dumps({"kind": kind, "format": version, "columns": labels, **header}))
        for name, table in tables.items():
            numbered = table.set_axis([str(number) for number in range(table.shape[1])], axis=1)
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
            return header, {
                name: pd.read_parquet(io.BytesIO(archive.read(f"{name}.parquet"))).set_axis(labels, axis=1)
                for name, labels in header["columns"].items()
            }
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check the path.") from None
    except Exception as error:  # zip, JSON and Parquet each have their own errors for a damaged file
        raise InputError(
            f"{path}: is not a whole {kind} of socp-ems ({error}). Restore it, or run again."
        ) from None
