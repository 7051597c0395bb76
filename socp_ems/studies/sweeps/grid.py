"""The settings to vary, and their combinations."""

import datetime as dt
import itertools
import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

from socp_ems.errors import InputError
from socp_ems.io.cases.document import parse_assignments

Grid = Mapping[Any, Iterable[Any]]  # by key, or by a tuple of keys that change together
MAX_SCENARIOS = 100_000
DATE = r"\d{4}-\d\d-\d\d"


def combinations(grid: Grid) -> list[dict[str, Any]]:
    """The last key changes fastest."""
    if not isinstance(grid, Mapping) or not grid:
        raise InputError('The grid must be a dict like {"devices.battery.power_kw": [100, 200]}.')
    axes = [_axis(keys, values) for keys, values in grid.items()]
    if len(keys := [key for axis in axes for key in axis[0]]) > len(set(keys)):
        raise InputError(f"{max(keys, key=keys.count)} is varied twice. List all its values at once.")
    _check_count(math.prod(map(len, axes)))
    return [{k: v for part in parts for k, v in part.items()} for parts in itertools.product(*axes)]


def _axis(keys: str | tuple[str, ...], values: Iterable[Any]) -> list[dict[str, Any]]:
    listed = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
    rows = [_plain(value) for value in itertools.islice(values, MAX_SCENARIOS + 1)] if listed else []
    if not rows:
        raise InputError(f"{keys}: give a list of one or more values.")
    if isinstance(keys, str):
        return [{keys: value} for value in rows]
    if not isinstance(keys, tuple) or not all(
        isinstance(row, list) and len(row) == len(keys) for row in rows
    ):
        raise InputError(f"{keys}: keys that change together need a list for each scenario, one value a key.")
    return [dict(zip(keys, row, strict=True)) for row in rows]


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.tolist() if type(value).__module__ == "numpy" else value


def _check_count(count: int) -> None:
    if count > MAX_SCENARIOS:
        raise InputError(f"The grid has more than {MAX_SCENARIOS:,} scenarios. Vary fewer values.")


def parse_grid(texts: Iterable[str]) -> Grid:
    """From `KEY=A,B,C`, `KEY=1..5` and `KEY1,KEY2=[A1,A2],[B1,B2]`."""
    grid = {}
    for text in texts:
        names, _, values = (part.strip() for part in text.partition("="))
        if not (names and values):
            raise InputError(f"--vary {text}: write KEY=A,B,C, such as run.horizon_hours=12,24.")
        key = tuple(name.strip() for name in names.split(",")) if "," in names else names
        if key in grid:
            raise InputError(f"--vary {names}: is given twice. List all its values at once.")
        parsed = _value(f"[{values}]")
        if not isinstance(parsed, list):  # bare words, or ranges
            parsed = [value for part in values.strip("[]").split(",") for value in _expand(part)]
        elif isinstance(key, str) and len(parsed) == 1 and isinstance(parsed[0], list):
            parsed = parsed[0]
        grid[key] = parsed
    return grid


def _value(text: str) -> Any:
    return parse_assignments([f"value={text}"])["value"]


def _expand(text: str) -> list[Any]:
    """A range includes both its ends."""
    if numbers := re.fullmatch(r"(-?\d+)\.\.(-?\d+)", text := text.strip()):
        _check_count(int(numbers[2]) - int(numbers[1]))
        return list(range(int(numbers[1]), int(numbers[2]) + 1))
    if dates := re.fullmatch(rf"({DATE})\.\.({DATE})", text):
        try:
            first, last = map(dt.date.fromisoformat, dates.groups())
        except ValueError as error:
            raise InputError(f"--vary: {text} is not a range of dates ({error}). Correct it.") from None
        return [first + dt.timedelta(days) for days in range((last - first).days + 1)]
    return [_value(text)]
