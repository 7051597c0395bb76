"""Likely mistakes in what a case says of its series: their units, their use and their clock."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd

from socp_ems.errors import InputError, some
from socp_ems.io.case_series import target_unit
from socp_ems.io.units import convert

NOT_SERIES = ("type", "name", "select", "loads", "match", "form")
UNIT_OF_KEY = {
    "kvar": r".*_kvar|q_table",
    "per kWh": r"buy|sell|price|.*_per_kwh",
    "kW": r"(?!.*_per_).*_kw|table",
}
KINDS = {"kW": "a power", "kvar": "a reactive power", "per kWh": "a price", None: "a plain number"}
UNIT_IN_LABEL = re.compile(
    r"(?:EUR|USD|GBP|ct|c|p|€|\$|£)[/_ ](?:per[_ ])?[kM]Wh|(?<![A-Za-z/])[kMG]?(?:Wh?|varh?)(?![A-Za-z/])"
)
MOST_SHAPE_PEAK = 5.0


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
                if key not in NOT_SERIES or isinstance(value, dict):
                    yield from walk(value, f"{path}.{key}")

    for section in keys:
        if section not in ("description", "network", "run", "series", "scenarios"):
            yield from walk(keys[section], section)


def series_warnings(name: str, unit: str, values: pd.Series | pd.DataFrame, uses: list[Use]) -> Iterator[str]:
    """`values` are as the case sees them: converted from `unit`."""
    table = values.to_frame() if isinstance(values, pd.Series) else values
    if not uses:
        yield f"series.{name} is not used. Name it in a key, or remove it."
    for use in uses:
        yield from _misuse(use, unit, table.abs().max().max())
    labels = sorted({found for column in table for found in UNIT_IN_LABEL.findall(str(column))})
    if labels and not any(_same_unit(label, unit, table.index) for label in labels):
        yield f"series.{name}.unit is '{unit}', but the file's header says {some(labels)}. Check it."
    changes = table.diff().iloc[1:]
    rising = table.columns[(changes >= 0).all() & ((changes > 0).mean() > 0.3)]
    if len(table) > 24 and len(rising) and target_unit(unit) == "kW":
        yield (
            f"series.{name}: {some(map(repr, rising))} never falls, like a meter's running total. "
            "Export the energy of each interval, or the power."
        )


def _misuse(use: Use, unit: str, peak: float) -> Iterator[str]:
    key, given = use.key.rpartition(".")[2], target_unit(unit)
    wanted = next((to for to, pattern in UNIT_OF_KEY.items() if re.fullmatch(pattern, key)), None)
    # A scale makes anything of a plain number, and one power of another.
    converted = use.scale is not None and (given is None or "per kWh" not in (given, wanted))
    if key == "shape" and given == "per kWh":
        yield f"{use.key} follows '{use.series}', which is a price. Check the name."
    elif key == "shape" and (factor := peak * abs(use.scale or 1.0)) > MOST_SHAPE_PEAK:
        yield (
            f"{use.key} multiplies the net's p_mw by up to {factor:,.0f}. If '{use.series}' is the power "
            f'itself, use p_kw or table; else write {{ series = "{use.series}", scale = {1 / peak:.3g} }}.'
        )
    elif wanted and given != wanted and not converted:
        yield (
            f"{use.key} is {KINDS[wanted]}, but '{use.series}' in {unit} is {KINDS[given]}. "
            "Check the name and the unit."
        )


def _same_unit(label: str, unit: str, times: pd.Index) -> bool:
    if (target := target_unit(unit)) is None:
        return True
    one = pd.Series(1.0, times[:3])
    try:
        return bool(
            (convert(one, re.sub("[_ ](per[_ ])?", "/", label), target) == convert(one, unit, target)).all()
        )
    except InputError:
        return False
