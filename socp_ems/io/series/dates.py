"""Dates and times of day as people and spreadsheets spell them."""

import re
import unicodedata
from collections.abc import Callable
from datetime import UTC, date, tzinfo
from typing import NamedTuple

import numpy as np
import pandas as pd

from socp_ems.errors import InputError

HOUR, DAY = 3600, 86_400
FIRST_YEAR, LAST_YEAR = 1900, 2199

# How month names start in the languages of western and northern Europe.
_MONTHS = (
    "jan ene gen", "feb fev", "mar mrz mrt maa maer", "apr avr abr", "may mai mei maj mag", "jun juin giu",
    "jul juil lug", "aug aou ago", "sep set", "oct okt ott out", "nov", "dec dez dic des",
)  # fmt: skip
_WORD = r"[^\W\d_]{3,10}\.?"
_WEEKDAY = r"[^\W\d_]{2,3}|[^\W\d_]{3,6}(?:day|tag|dag|di|woch|che)"
_DATE = (
    r"\d{4}(?:[-/.]|年) ?\d{1,2}(?:[-/.]|月) ?\d{1,2}[.日]?"
    r"|\d{1,2}(?:/\d{1,2}/|-\d{1,2}-|\. ?\d{1,2}\. ?)(?:\d{4}|\d\d)(?!\d)"
    rf"|\d{{1,2}}(?:st|nd|rd|th)?[-./ ]{{0,2}}{_WORD}[-,/ ]{{0,2}}(?:\d{{4}}|\d\d)(?!\d)"
    rf"|{_WORD}[- ]\d{{1,2}}(?:st|nd|rd|th)?[-, ]{{1,2}}\d{{4}}|\d{{4}}[- ]{_WORD}[- ]\d{{1,2}}"
    r"|(?:19|20)\d\d[01]\d[0-3]\d"
)
_TIME = (
    r"\d{1,2}[AB]?[:.h]\d\d(?:[:.]\d\d(?:[.,]\d+)?)?(?: ?[ap]\.?m\b\.?)?|\d{1,2} ?[ap]m\b|\d{6}|\d{4}|\d{1,2}"
)
_AFTER_TIME = (
    r"(?: ?(?P<offset>Z\b|(?:UTC|GMT)? ?[-+]\d{1,2}(?::?\d\d)?(?![\d:./])|UTC|GMT))?"
    r"(?: ?[(\[]?(?P<label>[A-Z]+/[A-Z_]+|(?!to\b|bis\b)[A-Z]{1,4}\b|\*)[)\]]?)?"
    r"(?: ?(?:[-–—/]|to|bis) ?(?P<end>\w(?:[\w .:/()+-]|, )*))?"
)
_STAMP = re.compile(
    rf"(?:(?:{_WEEKDAY})\.?,? )??(?P<date>{_DATE})"
    rf"(?:(?:[T_:]|,? (?:- |at )?|(?<=\d{{8}}))(?P<time>{_TIME}))?{_AFTER_TIME}",
    re.IGNORECASE,
)
_CLOCK = re.compile(rf"(?P<time>{_TIME}){_AFTER_TIME}", re.IGNORECASE)


class Times(NamedTuple):
    """Times of day in seconds, and what the cells say besides."""

    seconds: np.ndarray
    offsets: np.ndarray | None
    labels: str
    are_intervals: bool


def is_date(cell: str) -> bool:
    """Whether a cell starts with a date. Bare digits could be a number, and do not count."""
    match = len(cell) < 100 and not cell.replace(".", "", 1).isdigit() and _STAMP.fullmatch(cell)
    return bool(match and (not re.search(r"[^\W\d_]{3}", match["date"]) or _month(match["date"])))


def is_time(cell: str) -> bool:
    """Whether a cell is a time of day or a range of hours, and cannot be a number."""
    if len(cell) > 60 or not _CLOCK.fullmatch(cell) or re.match(_DATE, cell):
        return False
    return re.search(r"(?i):|\dh\d|\d ?[-–] ?\d|[ap]m", cell) is not None


def mostly(cells: pd.Series, test: Callable[[str], bool]) -> bool:
    sample = cells.iloc[:: len(cells) // 25 + 1]
    return 2 * sum(map(test, sample)) > len(sample)


def usual_step(seconds: np.ndarray) -> int:
    steps, counts = np.unique(np.diff(np.unique(seconds)), return_counts=True)
    return int(steps[counts.argmax()]) if len(steps) else 0


def as_index(seconds: np.ndarray, zone: tzinfo | None = None) -> pd.DatetimeIndex:
    """Seconds since 1970 as a clock's times, or as true times in `zone`."""
    index = pd.DatetimeIndex(seconds.astype("datetime64[s]")).as_unit("ns")
    return index if zone is None else index.tz_localize(UTC).tz_convert(zone)


def parse_stamps(
    cells: pd.Series, day_first: bool | None, notes: list[str]
) -> tuple[np.ndarray, Times | None]:
    """Each cell's midnight in seconds since 1970, and the times if the cells have any."""
    matches = _match_all(cells, _STAMP, "a date")
    dates = pd.Series([match["date"] for match in matches], index=cells.index)
    has_times = any(match["time"] for match in matches)
    return _midnights(dates, day_first, notes), _times(matches, cells) if has_times else None


def parse_times(cells: pd.Series) -> Times:
    return _times(_match_all(cells, _CLOCK, "a time of day"), cells)


def offset_seconds(text: str) -> int:
    """The seconds by which 'UTC+1', '-05:00' or 'Z' is ahead of UTC."""
    match = re.search(r"([-+]) ?(\d{1,2}?):?(\d\d)?$", text)
    return int(match[1] + "1") * (int(match[2]) * 3600 + int(match[3] or 0) * 60) if match else 0


def _match_all(cells: pd.Series, pattern: re.Pattern[str], wanted: str) -> list[re.Match[str]]:
    codes, spellings = pd.factorize(cells.to_numpy())
    matches: list[re.Match[str]] = []
    for cell in spellings:
        match = pattern.fullmatch(cell) if len(cell) < 100 else None
        if match is None:
            line = cells.index[(codes == len(matches)).argmax()]
            raise InputError(f"line {line}: {cell[:60]!r} is not {wanted}. Correct it, or delete the line.")
        matches.append(match)
    return [matches[code] for code in codes]


def _times(matches: list[re.Match[str]], cells: pd.Series) -> Times:
    codes, spellings = pd.factorize(np.array([match["time"] or "0" for match in matches], dtype=object))
    seconds = np.array([_time_of_day(text) for text in spellings])[codes]
    if (seconds < 0).any():
        row = seconds.argmin()
        raise InputError(
            f"line {cells.index[row]}: {cells.iloc[row]!r} has no valid time of day. Correct it."
        )
    labels = " ".join(sorted({match["label"] or "" for match in matches}))
    are_intervals = any(match["end"] for match in matches)
    texts = [match["offset"] for match in matches]
    offsets = {text: offset_seconds(text) for text in set(texts) if text}
    if not offsets:
        return Times(seconds, None, labels, are_intervals)
    # In "00:00-01:00" the second part is an end, which changes from row to row; an offset does not.
    if all(text.strip().startswith("-") for text in offsets) and len(offsets) > min(2, len(matches) - 1):
        return Times(seconds, None, labels, True)
    for line, cell, text in zip(cells.index, cells, texts, strict=True):
        if not text or abs(offsets[text]) > 14 * 3600:
            raise InputError(
                f"line {line}: {cell!r} has no valid UTC offset, unlike other lines. Give it one."
            )
    return Times(seconds, np.array([offsets[text] for text in texts]), labels, are_intervals)


def _time_of_day(text: str) -> int:
    """Seconds since midnight, or -1 for a time that no clock shows."""
    parts = re.findall(r"\d\d?", text)
    hour, minute, second = (int(part) for part in [*parts, "0", "0"][:3])
    if half := re.search(r"(?i)([ap])\.?m", text):
        if hour > 12:
            return -1
        hour = hour % 12 + (12 if half[1] in "pP" else 0)
    seconds = hour * 3600 + minute * 60 + second
    # Spreadsheets store times as fractions of a day, so that 01:00 can come back as 00:59:59.997.
    seconds += re.search(r"[:.]\d\d[:.]\d\d[.,]9[5-9]", text) is not None
    return seconds if minute < 60 and second < 60 and seconds <= DAY else -1


def _month(text: str) -> int:
    word = re.findall(r"[^\W\d_]{3,}", re.sub(r"(?i)(?<=\d)(st|nd|rd|th)", "", text) + " xxx")[0]
    word = unicodedata.normalize("NFKD", word.lower()).encode("ascii", "ignore").decode()
    return next(
        (number for number, names in enumerate(_MONTHS, 1) if word.startswith(tuple(names.split()))), 0
    )


def _midnight(text: str, day_first: bool) -> float:
    parts = re.findall(r"\d+", text)
    if len(parts) == 1:
        parts = [text[:4], text[4:6], text[6:]]
    elif len(parts) == 2:
        year, day = parts if len(parts[0]) == 4 else parts[::-1]
        parts = [year, str(_month(text)), day]
    elif len(parts[0]) < 4:
        parts = parts[::-1] if day_first else [parts[2], parts[0], parts[1]]
    try:
        year_number = int(parts[0])
        if len(parts[0]) == 2:
            year_number += 2000 if year_number < 70 else 1900
        days = (date(year_number, int(parts[1]), int(parts[2])) - date(1970, 1, 1)).days
    except ValueError:
        return np.nan
    return days * DAY if FIRST_YEAR <= year_number <= LAST_YEAR else np.nan


def _midnights(dates: pd.Series, day_first: bool | None, notes: list[str]) -> np.ndarray:
    codes, spellings = pd.factorize(dates)
    readings = {first: np.array([_midnight(text, first) for text in spellings]) for first in (True, False)}
    if not np.array_equal(readings[True], readings[False], equal_nan=True):
        if day_first is None:
            day_first = _shown_order(readings, dates)
        notes.append(f"Dates have the {'day' if day_first else 'month'} first.")
    midnights = readings[bool(day_first)][codes]
    if np.isnan(midnights).any():
        row = np.isnan(midnights).argmax()
        raise InputError(
            f"line {dates.index[row]}: {dates.iloc[row]!r} is not a date. Correct it, or check `day_first`."
        )
    return midnights.astype(np.int64)


def _shown_order(readings: dict[bool, np.ndarray], dates: pd.Series) -> bool:
    """Whether the day comes first, if the dates themselves show it."""
    invalid = {first: np.isnan(days).sum() for first, days in readings.items()}
    if invalid[True] or invalid[False]:
        return bool(invalid[True] <= invalid[False])
    if dates.str.contains(".", regex=False).all():  # no country writes month.day.year
        return True
    # Several rows a day run on from day to day; read the wrong way round, they jump by months.
    unbroken = [
        first for first, days in readings.items() if np.ptp(days) < 2 * DAY * (len(np.unique(days)) - 1)
    ]
    if len(unbroken) == 1 and dates.duplicated().any():
        return unbroken[0]
    row = pd.factorize(dates)[0].tolist().index((readings[True] != readings[False]).argmax())
    raise InputError(
        f"line {dates.index[row]}: {dates.iloc[row]!r} can have the day or the month first. "
        "Set `day_first` to true or false."
    )
