"""Times of day that are numbers: hours, periods of the day, and intervals within an hour."""

import re

import numpy as np
import pandas as pd

from socp_ems.errors import InputError
from socp_ems.io.series.dates import DAY, HOUR, parse_times

END_NAME = re.compile(
    r"(?i:(?<![a-z])(end(ing|e|time|date)?|to|bis|until|fin|slut|he)(?![a-z]))|[a-z]End|^End"
)
_PERIOD_NAME = re.compile(
    r"(?i)hour|period|interval|stunde|hora|heure|time|zeit|quarter|^(hr?|he|sp|hh|ora|uur)$"
)
_INTERVAL_NAME = re.compile(r"(?i)interval|period|quart|viertel|cuarto|^(qh?|int)$")
_MINUTE_NAME = re.compile(r"(?i)minutes?|min")
_PERIODS_A_DAY = (24, 48, 96, 144, 288)
_INTERVALS_AN_HOUR = (2, 3, 4, 6, 12)


def period_column(cells: pd.DataFrame) -> str | None:
    """The column that numbers the hours or periods of each day."""
    named = [name for name in cells if _PERIOD_NAME.search(name)]
    counts = {name: numbers for name in named if (numbers := _integers(cells[name])) is not None}
    if counts:
        # Of an hour and a period of the day, the period says more.
        return max(counts, key=lambda name: (len(np.unique(counts[name])), not END_NAME.search(name)))
    for name in cells.columns[:1]:
        numbers = _integers(cells[name])
        if numbers is not None and numbers.min() <= 1 and 23 <= numbers.max() <= 300:
            return name
    return None


def numbered_time(
    cells: pd.DataFrame, name: str, step_minutes: float | None, notes: list[str]
) -> tuple[np.ndarray, bool, list[str]]:
    """Seconds since midnight, whether they count whole periods, and the columns that gave them.

    The numbers are hours 0 to 23, 0015 for a quarter past midnight, or periods that count from 1.
    """
    numbers = _integers(cells[name])
    assert numbers is not None  # `period_column` chose it
    if numbers.max() > 300:
        return parse_times(pd.Series(numbers, index=cells.index).map("{:04}".format)).seconds, False, [name]
    minute_name = next((other for other in cells if _MINUTE_NAME.fullmatch(other)), "")
    minutes = _integers(cells[minute_name]) if minute_name else None
    # Hours that run to 24:00 are a clock's. With any later minute, hour 1 is the first of the day.
    if minutes is not None and (numbers.max() < 24 or numbers.min() == 0):
        return numbers * HOUR + minutes * 60, False, [name, minute_name]

    first = min(numbers.min(), 1)
    if (within := within_hours(cells.drop(columns=name))) and numbers.max() <= 25:
        notes.append(f"Hour {first} is the first of its day, and column '{within[0]}' divides it.")
        return (numbers - first) * HOUR + within[1], True, [name, within[0]]
    if first == 0 and numbers.max() < 24 and step_minutes in (None, 60):
        return numbers * HOUR, False, [name]

    last = numbers.max() - first + 1
    steps = [DAY // count for count in _PERIODS_A_DAY if count * 23 <= last * 24 <= count * 25]
    if step_minutes is None and not steps:
        raise InputError(
            f"column '{name}' counts to {numbers.max()}, which is no whole day. Set `step_minutes`."
        )
    step = round(60 * step_minutes) if step_minutes else steps[0]
    notes.append(f"Period {first} is the first {step / 60:g} minutes of its day.")
    return (numbers - first) * step, True, [name]


def within_hours(cells: pd.DataFrame) -> tuple[str, np.ndarray] | None:
    """The column that numbers the intervals of each hour, and the seconds from the hour's start to theirs."""
    for name in cells:
        is_minute = _MINUTE_NAME.fullmatch(name)
        if (is_minute or _INTERVAL_NAME.search(name)) and (numbers := _integers(cells[name])) is not None:
            distinct, rank = np.unique(numbers, return_inverse=True)
            count = len(distinct)
            size = 60 // count if distinct[-1] > 12 else 1
            is_even = distinct[0] in (0, size) and (np.diff(distinct) == size).all()
            if count in _INTERVALS_AN_HOUR and is_even:
                return name, rank * (HOUR // count)
    return None


def numbers_the_ends(wall: np.ndarray, cells: pd.DataFrame) -> bool:
    """Whether a column numbers the periods of the day so that the last one is stamped with midnight."""
    seconds = (wall - 1) % DAY + 1
    for name in filter(_PERIOD_NAME.search, cells):
        numbers = _integers(cells[name])
        if numbers is not None and numbers.max() in _PERIODS_A_DAY:
            return bool((numbers * (DAY // numbers.max()) == seconds).all())
    return False


def _integers(cells: pd.Series) -> np.ndarray | None:
    if not re.fullmatch(r"\d{1,9}(\.0)?", cells.iloc[0]):
        return None
    codes, spellings = pd.factorize(cells)
    spellings = spellings.str.replace(
        r"(?<=^\d)[ABabX*]$|(?<=^0\d)[ABabX*]$", "", regex=True
    )  # the doubled hour
    if not spellings.str.fullmatch(r"[0-9]{1,9}(\.0)?").all():
        return None
    return spellings.astype(float).to_numpy().astype(np.int64)[codes]
