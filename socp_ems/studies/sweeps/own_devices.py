"""Device classes from outside the package in a sweep: they travel to the workers, and count in its digests."""

import hashlib
import inspect
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cache
from importlib.metadata import entry_points
from types import CodeType
from typing import Any

from socp_ems.errors import InputError

DEVICES = "socp_ems.devices"  # the module, and the group of entry points


def named_own_types(keys: Mapping[str, Any]) -> tuple[Any, ...]:
    """The classes from outside that the tables of a case file name."""
    if DEVICES not in sys.modules and not _has_entry_points():  # there are none, and the import is slow
        return ()
    from socp_ems.devices import BUILT_IN_TYPES, DEVICE_TYPES

    tables = keys["devices"].values() if isinstance(keys.get("devices"), dict) else ()
    kinds = {str(table.get("type")) for table in tables if isinstance(table, dict)}
    found = []
    for kind in sorted(kinds - BUILT_IN_TYPES.keys()):
        with suppress(KeyError, InputError):  # its scenario reports that
            found.append(DEVICE_TYPES[kind])
    return tuple(found)


@cache
def _has_entry_points() -> bool:
    return bool(entry_points(group=DEVICES))


def own_types_of(devices: Iterable[Any]) -> list[Any]:
    from socp_ems.devices.registry import is_built_in

    return [cls for cls in dict.fromkeys(map(type, devices)) if not is_built_in(cls)]


def fingerprint(cls: Any) -> str:
    """A digest of a class's methods, constants and defaults, so that an edit outdates stored scenarios.

    It reads compiled code, since a class from a notebook has no source file.
    """
    from socp_ems.devices.registry import is_built_in

    parts = [f"{name}={_text(field.default)}" for name, field in cls.model_fields.items()]
    for base in cls.__mro__:
        if is_built_in(base) or base.__module__.startswith(("pydantic.", "builtins")):
            continue
        for name, member in sorted(vars(base).items()):
            function = inspect.unwrap(member.fget if isinstance(member, property) else member)  # type: ignore[arg-type]
            if inspect.isfunction(function):
                parts += [name, *_code(function.__code__)]
            elif not name.startswith("__") and isinstance(member, str | int | float | tuple):
                parts += [name, _text(member)]
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _code(code: CodeType) -> Iterator[str]:
    yield from (code.co_code.hex(), *code.co_names)
    for constant in code.co_consts:
        yield from _code(constant) if isinstance(constant, CodeType) else [_text(constant)]


def _text(value: Any) -> str:
    """The order of a set differs from process to process."""
    return repr(sorted(map(repr, value)) if isinstance(value, set | frozenset) else value)
