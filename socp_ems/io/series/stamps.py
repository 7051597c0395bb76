"""Which columns of a table tell the time."""

import re
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from socp_ems.io.input_files import float_or_nan
from socp_ems.io.series.across import TIME_OF_DAY, stack_slots, time_slots
from socp_ems.io.series.columns import Columns
from socp_ems.io.series.dates import DAY, HOUR, Times, is_date, is_time, mostly, parse_stamps, parse_times
from socp_ems.io.series.periods import END_NAME, numbered_time, numbers_the_ends, period_column, within_hours
from socp_ems.io.series.settings import ReadSettings

_TIME_NAME = re.compile(r"(?i)time|date|datum|zeit|stamp|epoch|unix|utc|fecha|^ts?$")
_START_NAME = re.compile(r"(?i)start|begin|d[ée]but|inici?o|(?<![a-z])(from|von|van|fra|ab)(?![a-z])")
_CALENDAR_NAMES = ("year|yr|yyyy|jahr|año|année", "month|mo|mm|monat|mes|mois", "day|dy|dd|tag|d[ií]a|jour")
_EXCEL_DAYS_TO_1970 = 25_569


@dataclass(frozen=True)
class Stamps:
    """The time of each row on the file's own clock, in seconds since 1970."""

    wall: np.ndarray
    offsets: np.ndarray | None = None
    label: str = ""  # what the time columns say about their zone
    mark: Literal["start", "end"] | None = None  # which side of its interval a stamp is, if that is known
    # Numbered periods count from midnight, so a day can have 23 or 25 hours of them.
    period_days: np.ndarray | None = None

    @property
    def are_ends(self) -> bool:
        return self.mark == "end"

    def take(self, rows: np.ndarray) -> "Stamps":
        offsets, days = (None if part is None else part[rows] for part in (self.offsets, self.period_days))
        return replace(self, wall=self.wall[rows], offsets=offsets, period_days=days)


def find_stamps(
    cells: pd.DataFrame, settings: ReadSettings, notes: list[str]
) -> tuple[Stamps | None, pd.DataFrame]:
    """The stamps, and the cells of the other columns; no stamps if the table has no dates."""
    dated = [name for name in cells if mostly(cells[name], is_date)]
    if settings.time_column is not None:
        name = Columns(cells, list(cells)).find(settings.time_column, "time_column")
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
    if stamps.mark is None and (_START_NAME.search(stamps.label) or any(map(END_NAME.search, dated))):
        stamps = replace(stamps, mark="start")
    if settings.stamps is not None and stamps.period_days is None:
        stamps = replace(stamps, mark=settings.stamps)
    return stamps, cells


def _rank_as_time(cells: pd.Series) -> tuple[bool, bool, bool]:
    """Prefer a column that changes (not a date of export), that starts intervals, and that is in UTC."""
    name = str(cells.name)
    exact = "utc" in name.lower() or re.search(r"(Z|:\d\d[-+]\d\d:?\d\d)$", cells.iloc[0])
    return cells.nunique() == 1, bool(END_NAME.search(name)), not exact


def _counts_rows(cells: pd.Series) -> bool:
    """Whether a column only repeats the dates as Unix time, or holds the row numbers that pandas saves."""
    if _TIME_NAME.search(str(cells.name)):
        counted = _counted_time(cells)
        return counted is not None and counted.offsets is not None
    return cells.name == "1" and cells.tolist() == list(map(str, range(len(cells))))


def _join_calendar_columns(cells: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """Make one column of dates from those for year, month and day."""
    names = [_named(cells, pattern) for pattern in _CALENDAR_NAMES]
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
    is_compact = mostly(cells, lambda cell: bool(re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d(\d\d){0,3}", cell)))
    if is_compact or not (is_named or is_first):
        return is_compact and (is_named or is_first or cells.nunique() > 1)
    counted = _counted_time(cells)
    return counted is not None and (is_named or (counted.offsets is not None and str(cells.name) == "1"))


def _counted_time(cells: pd.Series) -> Stamps | None:
    """Unix time in seconds down to nanoseconds, or a spreadsheet's days since 1900."""
    if np.isnan(float_or_nan(cells.iloc[0].replace(",", "."))):
        return None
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
    clocks = [name for name in cells if mostly(cells[name], is_time)]
    if times is None or not times.seconds.any():
        if not clocks and (slots := time_slots(list(cells))):
            cells, midnights = stack_slots(cells, slots, notes), np.repeat(midnights, len(slots))
            clocks, times = [TIME_OF_DAY] if is_time(cells[TIME_OF_DAY].iloc[0]) else [], None
        if clocks:
            names.append(min(clocks, key=lambda name: bool(END_NAME.search(name))))
            times = parse_times(cells[names[-1]])
        elif len(np.unique(midnights)) < len(midnights) and (period := period_column(cells)):
            notes.append(f"Times are in columns '{names[0]}' and '{period}'.")
            seconds, are_periods, used = numbered_time(cells, period, settings.step_minutes, notes)
            stamps = Stamps(midnights + seconds, label=f"{names[0]} {period}")
            if are_periods:
                stamps = replace(stamps, mark="start", period_days=midnights)
            elif seconds.max() == DAY:
                stamps = replace(stamps, mark="end")
            return stamps, cells.drop(columns=used)
    notes.append(f"Times are in column{'s' * (len(names) - 1)} {' and '.join(map(repr, names))}.")
    times = times or Times(np.zeros_like(midnights), None, "", False)
    seconds = times.seconds.copy()
    counts_to_24 = seconds.max() == DAY and seconds.min() > 0
    if len(names) > 1 and not times.are_intervals:
        # A day whose rows run 00:30, ..., 23:30, 00:00 under one date ends at that last stamp.
        closes_day = (seconds[1:] == 0) & (seconds[:-1] >= DAY - HOUR) & (np.diff(midnights) == 0)
        seconds[1:][closes_day] = DAY
        counts_to_24 = counts_to_24 or bool(closes_day.any())
    zones = [cells[name].iloc[0] for name in cells if re.search(r"(?i)time.?zone|zeitzone|^tz$", name)]
    stamps = Stamps(midnights + seconds, times.offsets, " ".join([*names, times.labels, *zones]))
    if times.are_intervals:
        stamps = replace(stamps, mark="start")
    elif counts_to_24 or END_NAME.search(names[-1]) or numbers_the_ends(stamps.wall, cells):
        stamps = replace(stamps, mark="end")
    return _with_intervals(stamps, cells.drop(columns=clocks), notes)


def _with_intervals(stamps: Stamps, cells: pd.DataFrame, notes: list[str]) -> tuple[Stamps, pd.DataFrame]:
    """Stamps of whole hours, moved on by the column that numbers the intervals within each."""
    is_hourly = (stamps.wall % DAY).any() and not (stamps.wall % HOUR).any()
    if not is_hourly or (within := within_hours(cells)) is None or pd.Index(stamps.wall).is_unique:
        return stamps, cells
    name, seconds = within
    notes.append(f"Column '{name}' divides each hour.")
    wall = stamps.wall - HOUR * stamps.are_ends + seconds
    return replace(stamps, wall=wall, mark="start"), cells.drop(columns=name)
