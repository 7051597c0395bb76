"""Where a case file uses its series."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

NOT_SERIES = (
    "type",
    "name",
    "select",
    "loads",
    "sgens",
    "devices",
    "currency",
    "match",
    "form",
    "bus",
    "buses",
    "kind",
    "phases",
    "trafo",
    "shunt",
    "measured_bus",
)


@dataclass(frozen=True)
class Use:
    key: str  # dotted
    series: str
    scale: float | None


def series_uses(keys: dict[str, Any]) -> Iterator[Use]:
    """Each key that may name a series."""

    def walk(table: Any, path: str) -> Iterator[Use]:
        if isinstance(table, str):
            yield Use(path, table, None)
        elif isinstance(table, dict) and isinstance(table.get("series"), str):
            scale = table.get("scale")
            yield Use(path, table["series"], scale if isinstance(scale, int | float) else None)
        elif isinstance(table, dict | list):
            for key, value in table.items() if isinstance(table, dict) else enumerate(table):
                if (
                    key not in NOT_SERIES
                    or isinstance(value, dict)
                    or (key == "phases" and isinstance(value, list))
                ):
                    yield from walk(value, f"{path}.{key}")

    for section in keys:
        if section not in ("description", "network", "run", "series", "scenarios"):
            yield from walk(keys[section], section)
