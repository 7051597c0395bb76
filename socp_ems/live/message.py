"""A live message, and the record of what could not be used in it."""

import hashlib
import json
import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from socp_ems.errors import InputError, some, suggest

SECTIONS = ("series", "devices", "prices")
KEYS = ("time", *SECTIONS)


class Message:
    def __init__(self, content: Mapping[str, Any]) -> None:
        if not isinstance(content, Mapping):
            raise InputError(f"A message is a JSON object with the keys {some(KEYS)}.")
        self.content = content
        self.warnings: list[str] = []
        self.assumed: list[str] = []  # listed beside the verdict
        self.discarded: list[str] = []  # no answer is secure while this holds anything
        self.lacking: dict[str, str] = {}  # those of them that a further call can make good, by "series.pv"
        for key, value in content.items():
            if key not in KEYS:  # a sender's own remark does no harm, but a misplaced measurement would
                holds_values = hasattr(value, "items") or "." in str(key)
                (self.discard if holds_values else self.warn)(f"'{key}' was ignored. {suggest(key, KEYS)}")
        values = {key: value for key, value in content.items() if key in SECTIONS or hasattr(value, "items")}
        self._values = plain = {
            key: value for key, value in _plain(values).items() if value not in (None, {})
        }
        # Tells a repeated call from one with other values. Empty if the message holds none.
        self.digest = hashlib.sha256(json.dumps(plain, sort_keys=True).encode()).hexdigest() if plain else ""

    def repeats(self, call: Mapping[str, Any]) -> bool:
        """Whether it holds the same values as an earlier call."""
        if "digest" in call:
            return self.digest == call["digest"]
        series = self._values.get("series", {})  # a state of format 1 knows only the series of its last call
        same = isinstance(series, dict) and all(call.get("series", {}).get(k) == v for k, v in series.items())
        return same and self._values.keys() <= {"series"}

    def warn(self, text: str) -> None:
        self.warnings.append(text)

    def assume(self, text: str) -> None:
        self.warn(text)
        self.assumed.append(text)

    def discard(self, text: str, entry: str = "") -> None:
        self.warn(text)
        self.discarded.append(text)
        if entry:
            self.lacking[entry] = text

    def inherit(self, lacking: Mapping[str, str]) -> None:
        """What an earlier call for this step had discarded stays so, unless this one sends it anew."""
        for entry, text in lacking.items():
            section, _, name = entry.partition(".")
            table = self._values.get(section)
            if not isinstance(table, dict) or table.get(name) is None:
                self.discard(text, entry)

    def names(self) -> set[str]:
        """Of all the series and prices in it."""
        tables = (self.content.get(key) for key in ("series", "prices"))
        return {name for table in tables if hasattr(table, "items") for name, _ in table.items()}  # type: ignore[union-attr]

    def section(self, key: str, known: Collection[str]) -> dict[str, Any]:
        return self.entries(self.content.get(key), key, known)

    def entries(self, table: Any, label: str, known: Collection[str]) -> dict[str, Any]:
        """Those with a known name. A null says that there is no value."""
        if table is None:
            return {}
        if not hasattr(table, "items"):
            self.discard(f"{label} is not a table of values by name, and was ignored.")
            return {}
        given = {name: value for name, value in table.items() if value is not None}
        for name in given:
            if name not in known:
                self.discard(f"{label}: '{name}' was ignored. {suggest(name, known)}")
        return {name: value for name, value in given.items() if name in known}


def number(value: Any) -> float:
    """NaN if it is none."""
    try:
        return float(value) if not isinstance(value, bool | np.bool_ | str) else math.nan
    except (TypeError, ValueError, OverflowError):
        return math.nan


def _plain(value: Any, depth: int = 4) -> Any:
    """As JSON can hold it, down to the depth of the values of a price."""
    if depth and hasattr(value, "items"):
        return {str(key): _plain(item, depth - 1) for key, item in value.items()}
    if depth and isinstance(value, list | tuple | np.ndarray) and getattr(value, "ndim", 1):
        return [_plain(item, depth - 1) for item in value]
    return None if value is None else str(value) if math.isnan(number(value)) else number(value)
