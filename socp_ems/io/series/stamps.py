"""Which columns of a table tell the time, and one row for each time."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from socp_ems.errors import InputError, some
from socp_ems.io.input_files import MAX_CELLS, check_size, float_or_nan
from socp_ems.io.series.dates import DAY, Times, is_date, is_time, parse_stamps, parse_times
from socp_ems.io.series.layout import find_column
from socp_ems.io.series.numbers import holds_numbers
from socp_ems.io.series.settings import ReadSettings

_TIME_NAME = re.compile(r"(?i)time|date|datum|zeit|stamp|epoch|unix|utc|fecha|^ts?$")
_END_NAME = re.compile(
    r"(?i:(?<![a-z])(end(ing|e|time|date)?|to|bis|until|fin|slut|he)(?![a-z]))|[a-z]End|^End"
)
_PERIOD_NAME = re.compile(
    r"(?i)hour|period|interval|stunde|hora|heure|time|zeit|quarter|^(hr?|he|sp|hh|ora|uur)$"
)
_KEY_NAME = re.compile(r"(?i)(?<![a-z])(id|no|nr|index|meter|customer|bus|node|zone|area|load|site|name)$")
_CALENDAR_NAMES = (
    "year|yr|yyyy|jahr|año|année",
    "month|mo|mm|monat|mes|mois",
    "day|dy|dd|tag|d[ií]a|jour",
    "minutes?|min",
)
_PERIODS_A_DAY = (24, 48, 96, 144, 288)
_EXCEL_DAYS_TO_1970 = 25_569
_TIME_OF_DAY = "time of day"
# With this share of repeated stamps, a table lists several meters or areas, told apart by a few columns.
_MANY_REPEATS = 0.25
_MAX_KEYS = 3


@dataclass(frozen=True)
class Stamps:
    """The time of each row on the file's own clock, in seconds since 1970."""

    wall: np.ndarray
    offsets: np.ndarray | None = None
    label: str = ""  # what the time columns say about their zone
    are_ends: bool = False
    # Numbered periods count from midnight, so a day can have 23 or 25 hours of them.
    period_days: np.ndarray | None = None

    def take(self, rows: np.ndarray) -> "Stamps":
        offsets, days = (None if part is None else part[rows] for part in (self.offsets, self.period_days))
        return replace(self, wall=self.wall[rows], offsets=offsets, period_days=days)


def find_stamps(
    cells: pd.DataFrame, settings: ReadSettings, notes: list[str]
) -> tuple[Stamps | None, pd.DataFrame]:
    """The stamps, oldest first, and the cells of the other columns; no stamps if the table has no dates."""
    dated = [name for name in cells if _mostly(cells[name], is_date)]
    if settings.time_column is not None:
        name = find_column(settings.time_column, list(cells), list(cells))
    elif dated:
        name = min(dated, key=lambda name: _rank_as_time(cells[name]))
    elif settings.start is not None:
        return None, cells
    else:
        cells, name = _join_calendar_columns(cells)
        name = name or next((n for n in cells if _is_numeric_time(cells[n], n == cells.columns[0])), "")
        if not name:
            return None, cells

    counters = [other for other in cells.columns[:3] if dated and _counts_rows(cells[other])]
    dates, cells = cells[name], cells.drop(columns=list({name, *dated, *counters}))
    stamps = None if name in dated else _counted_time(dates)
    if stamps is None:
        stamps, cells = _spelt_time(dates, cells, settings, notes)
    elif stamps.offsets is None and not (stamps.wall % DAY).any():  # whole days: the hour has its own column
        days = np.datetime_as_string(stamps.wall.astype("datetime64[s]"), "D")
        stamps, cells = _spelt_time(pd.Series(days, dates.index, name=name), cells, settings, notes)
    else:
        notes.append(f"Times are counted in column '{name}'.")
    if settings.stamps is not None and stamps.period_days is None:
        stamps = replace(stamps, are_ends=settings.stamps == "end")
    stamps, cells = _spread_groups(stamps, cells, notes)
    steps = np.diff(stamps.wall)
    if (steps < 0).sum() > (steps > 0).sum():
        notes.append("The rows run from newest to oldest.")
        stamps, cells = stamps.take(np.arange(len(cells))[::-1]), cells.iloc[::-1]
    return stamps, cells


def _mostly(cells: pd.Series, test: Callable[[str], bool]) -> bool:
    sample = cells.iloc[:: len(cells) // 25 + 1]
    return 2 * sum(map(test, sample)) > len(sample)


def _rank_as_time(cells: pd.Series) -> tuple[bool, bool, bool]:
    """Prefer a column that changes (not a date of export), that starts intervals, and that is in UTC."""
    name = str(cells.name)
    exact = "utc" in name.lower() or re.search(r"(Z|:\d\d[-+]\d\d:?\d\d)$", cells.iloc[0])
    return cells.nunique() == 1, bool(_END_NAME.search(name)), not exact


def _counts_rows(cells: pd.Series) -> bool:
    """Whether a column only repeats the dates as Unix time, or holds the row numbers that pandas saves."""
    if _TIME_NAME.search(str(cells.name)):
        counted = _counted_time(cells)
        return counted is not None and counted.offsets is not None
    return cells.name == "1" and cells.tolist() == list(map(str, range(len(cells))))


def _integers(cells: pd.Series) -> np.ndarray | None:
    if (
        not re.fullmatch(r"\d{1,9}(\.0)?", cells.iloc[0])
        or not cells.str.fullmatch(r"[0-9]{1,9}(\.0)?").all()
    ):
        return None
    return cells.astype(float).to_numpy().astype(np.int64)


def _join_calendar_columns(cells: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """Make one column of dates from those for year, month and day."""
    names = [_named(cells, pattern) for pattern in _CALENDAR_NAMES[:3]]
    unnamed = list(cells.columns[:3]) == ["1", "2", "3"]
    if unnamed and re.fullmatch(r"(19|20)\d\d [01]?\d [0-3]?\d", " ".join(cells.iloc[0, :3])):
        names = ["1", "2", "3"]
    if None in names:
        return cells, ""
    year, month, day = (cells[name] for name in names)
    name = ", ".join(map(str, names))
    return cells.drop(columns=names).assign(**{name: year + "-" + month + "-" + day}), name


def _named(cells: pd.DataFrame, pattern: str) -> str | None:
    return next((name for name in cells if re.fullmatch(pattern, name, re.IGNORECASE)), None)


def _is_numeric_time(cells: pd.Series, is_first: bool) -> bool:
    is_named = _TIME_NAME.search(str(cells.name)) is not None
    is_compact = _mostly(cells, lambda cell: bool(re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d(\d\d){0,3}", cell)))
    if is_compact or not (is_named or is_first):
        return is_compact and (is_named or is_first or cells.nunique() > 1)
    counted = _counted_time(cells)
    return counted is not None and (is_named or (counted.offsets is not None and str(cells.name) == "1"))


def _counted_time(cells: pd.Series) -> Stamps | None:
    """Unix time in seconds down to nanoseconds, or a spreadsheet's days since 1900."""
    numbers = np.array([float_or_nan(cell.replace(",", ".")) for cell in cells])
    if ((numbers > 30_000) & (numbers < 70_000)).all():
        return Stamps(np.round((numbers - _EXCEL_DAYS_TO_1970) * DAY).astype(np.int64), label=str(cells.name))
    for per_second in (1, 1e3, 1e6, 1e9):
        # Larger counts would be mistaken for dates such as 1999123123.
        if ((numbers > 3e8 * per_second) & (numbers < 1.99e9 * per_second)).all():
            return Stamps(
                np.round(numbers / per_second).astype(np.int64), np.zeros(len(cells), dtype=np.int64)
            )
    return None


def _spelt_time(
    dates: pd.Series, cells: pd.DataFrame, settings: ReadSettings, notes: list[str]
) -> tuple[Stamps, pd.DataFrame]:
    midnights, times = parse_stamps(dates, settings.day_first, notes)
    names = [str(dates.name)]
    clocks = [name for name in cells if _mostly(cells[name], is_time)]
    if times is None or not times.seconds.any():
        if not clocks and (slots := _time_slots(list(cells))):
            notes.append(f"Each row is a day, with {len(slots)} columns from '{slots[0]}' to '{slots[-1]}'.")
            cells, midnights = _stack_slots(cells, slots), np.repeat(midnights, len(slots))
            clocks = [_TIME_OF_DAY] if is_time(cells[_TIME_OF_DAY].iloc[0]) else []
        if clocks:
            names.append(min(clocks, key=lambda name: bool(_END_NAME.search(name))))
            times = parse_times(cells[names[-1]])
        elif len(np.unique(midnights)) < len(midnights) and (period := _period_column(cells)):
            notes.append(f"Times are in columns '{names[0]}' and '{period}'.")
            return _numbered_time(midnights, cells, period, names[0], settings, notes)
    notes.append(f"Times are in column{'s' * (len(names) - 1)} {' and '.join(map(repr, names))}.")
    times = times or Times(np.zeros_like(midnights), None, "", False)
    seconds = times.seconds.copy()
    counts_to_24 = seconds.max() == DAY and seconds.min() > 0
    if len(names) > 1 and not times.are_intervals:
        # A day whose rows run 00:30, ..., 23:30, 00:00 under one date ends at that last stamp.
        closes_day = (seconds[1:] == 0) & (seconds[:-1] >= DAY - 3600) & (np.diff(midnights) == 0)
        seconds[1:][closes_day] = DAY
        counts_to_24 = counts_to_24 or bool(closes_day.any())
    are_ends = not times.are_intervals and (counts_to_24 or _END_NAME.search(names[-1]) is not None)
    zones = [cells[name].iloc[0] for name in cells if re.search(r"(?i)time.?zone|zeitzone|^tz$", name)]
    label = " ".join([*names, times.labels, *zones])
    return Stamps(midnights + seconds, times.offsets, label, bool(are_ends)), cells.drop(columns=clocks)


def _time_slots(names: list[str]) -> list[str]:
    """The columns of a table that has a row for each day and a column for each time."""
    slots = [name for name in names if is_time(name)]
    if len(slots) >= 23:
        return slots
    slots = [
        name for name in names if re.fullmatch(r"(?i)(h|he|hr|hour|p|period|stunde)?[ _]?\d{1,3}[ab]?", name)
    ]
    has_prefix = bool(slots) and not slots[0].isdecimal()
    return (
        slots
        if any(len(slots) - count in ((0, 1, 2, 4) if has_prefix else (0, 1)) for count in (24, 48, 96))
        else []
    )


def _stack_slots(cells: pd.DataFrame, slots: list[str]) -> pd.DataFrame:
    others = [
        name for name in cells if name not in slots and cells[name].nunique() > 1 and _is_key(cells[name])
    ]
    check_size(len(cells) * len(slots) * (len(others) + 2), MAX_CELLS, "cells")
    stacked = cells[others].iloc[np.repeat(np.arange(len(cells)), len(slots))]
    times = [slot if is_time(slot) else re.sub(r"\D", "", slot) for slot in slots]
    return stacked.assign(**{_TIME_OF_DAY: times * len(cells), "value": cells[slots].to_numpy().ravel()})


def _period_column(cells: pd.DataFrame) -> str | None:
    named = [name for name in cells if _PERIOD_NAME.search(name) and not _END_NAME.search(name)]
    named += [name for name in cells if _PERIOD_NAME.search(name)]
    for name in named + list(cells.columns[:1]):
        numbers = _integers(cells[name])
        if numbers is not None and (name in named or (numbers.min() <= 1 and 23 <= numbers.max() <= 300)):
            return name
    return None


def _numbered_time(
    midnights: np.ndarray,
    cells: pd.DataFrame,
    name: str,
    date_name: str,
    settings: ReadSettings,
    notes: list[str],
) -> tuple[Stamps, pd.DataFrame]:
    """Times from hours 0 to 23, from 0015 for a quarter past midnight, or from periods that count from 1."""
    numbers, label = cells[name].astype(float).to_numpy().astype(np.int64), f"{date_name} {name}"
    if numbers.max() > 300:
        seconds = parse_times(pd.Series(numbers, index=cells.index).map("{:04}".format)).seconds
        return Stamps(midnights + seconds, label=label, are_ends=bool(seconds.max() == DAY)), cells.drop(
            columns=name
        )
    minute_name = _named(cells, _CALENDAR_NAMES[3])
    minutes = _integers(cells[minute_name]) if minute_name else None
    if minutes is not None and numbers.max() < 24:
        wall = midnights + numbers * 3600 + minutes * 60
        return Stamps(wall, label=label), cells.drop(columns=[name, minute_name])
    if numbers.min() == 0 and numbers.max() < 24 and settings.step_minutes in (None, 60):
        return Stamps(midnights + numbers * 3600, label=label), cells.drop(columns=name)

    first = min(numbers.min(), 1)
    last = numbers.max() - first + 1
    steps = [DAY // count for count in _PERIODS_A_DAY if count * 23 <= last * 24 <= count * 25]
    if settings.step_minutes is None and not steps:
        raise InputError(
            f"column '{name}' counts to {numbers.max()}, which is no whole day. Set `step_minutes`."
        )
    step = round(60 * settings.step_minutes) if settings.step_minutes else steps[0]
    notes.append(f"Period {first} is the first {step / 60:g} minutes of its day.")
    return Stamps(midnights + (numbers - first) * step, label=label, period_days=midnights), cells.drop(
        columns=name
    )


def _is_key(cells: pd.Series) -> bool:
    """Whether a column can name the meter or area that a row belongs to."""
    return not holds_numbers(cells) or (
        _KEY_NAME.search(str(cells.name)) is not None and cells.str.isdecimal().all()
    )


def _spread_groups(stamps: Stamps, cells: pd.DataFrame, notes: list[str]) -> tuple[Stamps, pd.DataFrame]:
    """Give each meter or area its own columns where the table lists them one under the other."""
    instants = pd.Series(stamps.wall - (0 if stamps.offsets is None else stamps.offsets), index=cells.index)

    def repeats(keys: list[str]) -> float:
        return pd.MultiIndex.from_arrays([instants, *(cells[key] for key in keys)]).duplicated().mean()

    if repeats([]) < _MANY_REPEATS:
        return stamps, cells
    keys: list[str] = []
    unused = [name for name in cells if _is_key(cells[name]) and 1 < cells[name].nunique() <= len(cells) / 2]
    while repeats(keys) >= _MANY_REPEATS:
        if not unused or len(keys) == _MAX_KEYS:
            return stamps, cells
        keys.append(min(unused, key=lambda name: repeats([*keys, name])))
        unused.remove(keys[-1])
    keys.sort(key=cells.columns.get_loc)

    # The doubled hour of autumn stays two rows.
    occurrence = instants.groupby([part.to_numpy() for part in (instants, *map(cells.get, keys))]).cumcount()
    row_of, _ = pd.factorize(pd.MultiIndex.from_arrays([instants, occurrence]))
    group_of, groups = pd.factorize(cells[keys].agg(" ".join, axis=1) if len(keys) > 1 else cells[keys[0]])
    values = [name for name in cells if name not in keys and holds_numbers(cells[name])]
    check_size((row_of.max() + 1) * len(groups) * len(values), MAX_CELLS, "cells")
    columns: dict[str, np.ndarray] = {}
    for name in values:
        spread = np.full((row_of.max() + 1, len(groups)), "", dtype=object)
        spread[row_of, group_of] = cells[name].to_numpy()
        columns |= {
            f"{group} {name}" if len(values) > 1 else group: spread[:, at] for at, group in enumerate(groups)
        }
    notes.append(f"The rows of each {' and '.join(map(repr, keys))} form their own columns: {some(columns)}.")
    first_rows = np.unique(row_of, return_index=True)[1]
    return stamps.take(first_rows), pd.DataFrame(columns, index=cells.index[first_rows])
