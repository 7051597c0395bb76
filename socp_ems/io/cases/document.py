"""Finds a case by name or path, and reads its keys without building it."""

import copy
import fnmatch
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

from socp_ems.errors import InputError, suggest
from socp_ems.shipped import shipped_folder

MAX_BYTES = 10_000_000
NETWORK_SUFFIXES = (".json", ".xlsx", ".xls", ".m", ".mat", ".dss", ".p", ".pkl", ".pickle")


@dataclass(frozen=True)
class Document:
    path: Path
    keys: dict[str, Any]
    bare_network: bool = False  # `path` is a network file, which gets default profiles

    def changed(self, changes: Mapping[str, Any]) -> "Document":
        """With dotted keys set, such as {"devices.b9.power_kw": 200}. A table's name may be a pattern."""
        keys = copy.deepcopy(self.keys)
        for key, value in changes.items():
            _assign(keys, key.split("."), value, key)
        return replace(self, keys=keys)

    def without(self, patterns: Iterable[str]) -> "Document":
        devices = dict(self.keys.get("devices", {}))
        for pattern in patterns:
            if not (names := fnmatch.filter(devices, pattern)):
                raise InputError(f"{self.path}: there is no device '{pattern}'. {suggest(pattern, devices)}")
            devices = {name: device for name, device in devices.items() if name not in names}
        gone = [name for name in self.keys.get("devices", {}) if name not in devices]
        for name, table in devices.items():
            if (
                isinstance(table, dict)
                and table.get("type") == "meter"
                and isinstance(table.get("devices"), list)
            ):
                devices[name] = table | {"devices": [own for own in table["devices"] if own not in gone]}
        return replace(self, keys={**self.keys, "devices": devices})


def builtin_cases() -> dict[str, Path]:
    return {path.stem: path for path in sorted(shipped_folder("networks").glob("*.toml"))}


def read_document(source: str | PathLike[str]) -> Document:
    if not isinstance(source, str | PathLike):
        raise InputError(f"A case is a name or a path, not {type(source).__name__}.")
    builtin = builtin_cases()
    path = builtin.get(str(source), Path(source).expanduser())
    if path.is_dir() and (path / "case.toml").is_file():
        path = path / "case.toml"
    if not path.is_file():
        if path.suffix or len(path.parts) > 1:
            raise InputError(f"{path}: there is no such file. Check the path.")
        raise InputError(f"There is no built-in case or file '{source}'. {suggest(source, builtin)}")
    if path.suffix.lower() in NETWORK_SUFFIXES:
        return Document(path, {"network": {"file": path.name}}, bare_network=True)
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(
                f"{path}: is above {MAX_BYTES:,} bytes, too large for a case file. Check the path."
            )
        return Document(path, tomllib.loads(_text(path.read_bytes())))
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check its permissions.") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{path}: is not valid TOML: {error}. Text needs quotes, and paths need / or single quotes."
        ) from None


def _text(data: bytes) -> str:
    """TOML is UTF-8, but Windows editors also save with a mark, in UTF-16, or in their own code page."""
    if data[:2] in (b"\xff\xfe", b"\xfe\xff"):
        text = data.decode("utf-16", errors="replace")
    else:
        try:
            text = data.decode("utf-8-sig")
        except UnicodeDecodeError:
            text = data.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\N{NO-BREAK SPACE}", " ")


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    """KEY=VALUE texts from the command line. A value is TOML, or else plain text."""
    changes = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not (key and equals):
            raise InputError(f"'{assignment}': write KEY=VALUE, such as run.horizon_hours=12.")
        try:
            changes[key] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            changes[key] = text
    return changes


def _assign(table: Any, path: list[str], value: Any, key: str, depth: int = 0) -> None:
    if not isinstance(table, dict):
        raise InputError(f"Cannot set {key}: what comes before '{path[0]}' is a value, not a table.")
    if len(path) == 1:
        table[path[0]] = value
        return
    names = fnmatch.filter(table, path[0])
    if not names and depth == 1 and key.startswith("devices."):
        raise InputError(f"Cannot set {key}: there is no device '{path[0]}'. {suggest(path[0], table)}")
    for name in names or [path[0]]:
        _assign(table.setdefault(name, {}), path[1:], value, key, depth + 1)
