"""Likely mistakes in what a case says of its series: their units, their use and their clock."""

import re
from collections.abc import Iterator

import pandas as pd

from socp_ems.errors import InputError, some
from socp_ems.io.cases.series import target_unit
from socp_ems.io.cases.series_uses import Use
from socp_ems.io.units import convert

UNIT_OF_KEY = {
    "kvar": r".*_kvar|q_table",
    "per kWh": r"buy|sell|price|.*_per_kwh",
    "kW": r"(?!.*_per_).*_kw|table",
}
KINDS = {"kW": "a power", "kvar": "a reactive power", "per kWh": "a price", None: "a plain number"}
UNIT_IN_LABEL = re.compile(
    r"(?:EUR|USD|GBP|ct|c|p|€|\$|£)[/_ ](?:per[_ ])?[kM]Wh|(?<![A-Za-z/])[kMG]?(?:Wh?|varh?)(?![A-Za-z/])"
)
MAX_SHAPE_PEAK = 5.0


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


def _misuse(use: Use, unit: str, peak: float) -> Iterator[str]:
    key, given = use.key.rpartition(".")[2], target_unit(unit)
    wanted = next((to for to, pattern in UNIT_OF_KEY.items() if re.fullmatch(pattern, key)), None)
    # A scale makes anything of a plain number, and one power of another.
    converted = use.scale is not None and (given is None or "per kWh" not in (given, wanted))
    if key == "shape" and given == "per kWh":
        yield f"{use.key} follows '{use.series}', which is a price. Check the name."
    elif key == "shape" and (factor := peak * abs(use.scale or 1.0)) > MAX_SHAPE_PEAK:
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
