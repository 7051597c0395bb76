"""Moving a series to another year."""

import re
from datetime import timezone, tzinfo
from typing import Literal, TypeVar

import numpy as np
import pandas as pd

from socp_ems.errors import InputError

Keep = Literal["weekday", "date"]
Values = TypeVar("Values", pd.Series, pd.DataFrame)

KEPT = {"weekday": "weekdays and the local clock", "date": "the date and the sun's time"}
NIGHT_HOURS = (23, 0, 1, 2)
_DAY = pd.Timedelta(days=1)
_WEATHER_NAME = re.compile(
    r"(?i)temp(?!o|s)|°[cf]|wind|irradi|radiat|strahl|solar|photovolt|humid|w/m\W?[2²]"
    r"|(?<![a-z])(pv|sun|[gd][hn]i|poa|t2m)(?![a-z])"
)


def move_to_year(values: Values, year: int, keep: Keep | None = None) -> Values:
    """The values on the same dates of another year. They need even steps and a time zone.

    `year` is the one in which the result starts. `keep` says what each value keeps:

    - "weekday", for loads and prices: the weekday and the local clock. Each day takes the nearest day of its
      weekday. Less than a week of data moves as a whole, by up to three days.
    - "date", for sun and weather: the date and standard time. 29 February repeats the 28th, or is dropped.

    Without `keep`, each column keeps the date if its name or its shape shows sun or weather.
    """
    index = values.index
    if not isinstance(index, pd.DatetimeIndex) or index.tz is None or len(index) < 2:
        raise InputError(
            "Only a series with two or more time stamps and a time zone can move to another year."
        )
    if keep not in (None, *KEPT):
        raise InputError(f"`keep` is '{keep}'. Set it to 'weekday' or 'date'.")
    if not isinstance(year, int) or not 1900 <= year < 2200:
        raise InputError(f"`year` is {year!r}. Give a whole number such as 2024.")
    frame = pd.DataFrame(values)
    moved = move_columns(frame, year, {name: keep or what_to_keep(frame[name]) for name in frame})
    moved = moved.iloc[:, 0].rename(values.name) if isinstance(values, pd.Series) else moved
    moved.attrs = values.attrs
    return moved


def first_year(index: pd.DatetimeIndex) -> int:
    """A year of data may start some hours early, because it was cut in another zone."""
    return min(index[0] + _DAY, index[-1]).year


def what_to_keep(series: pd.Series) -> Keep:
    is_weather = _WEATHER_NAME.search(str(series.name)) or (is_dark_at_night(series) and fades(series))
    return "date" if is_weather else "weekday"


def is_dark_at_night(series: pd.Series) -> bool:
    """Whether it has power around noon and none, or no values, around midnight."""
    trickle, hours = 0.02 * series.max(), series.index.hour
    at_night, at_noon = series[hours.isin(NIGHT_HOURS)], series[hours.isin((11, 12, 13))]
    return bool(at_noon.max() > 10 * trickle > 0 and not (at_night.abs() > trickle).any())


def fades(series: pd.Series) -> bool:
    """Whether its days begin and end faintly, as the sun's do and a shop's do not."""
    lit = series[series > 0]
    days = lit.groupby(lit.index.normalize())
    return bool((np.maximum(days.first(), days.last()) / days.max()).median() < 0.35)


def move_columns(frame: pd.DataFrame, year: int, keeps: dict[str, Keep]) -> pd.DataFrame:
    """`keeps` has an entry for each column."""
    index = frame.index
    years = year - first_year(index)
    if years == 0:
        return frame
    step, zone = index[1] - index[0], index.tz
    first, end = index[0].tz_localize(None), (index[-1] + step).tz_localize(None)
    start = first + pd.DateOffset(years=years)
    weeks = 7 * _DAY * round((start - first) / (7 * _DAY))
    if end - first >= 7 * _DAY:
        stop = (end - step) + pd.DateOffset(years=years) + step
    else:
        start = first + weeks if "weekday" in keeps.values() else start
        stop = start + (end - first)
    bounds = _localize(pd.DatetimeIndex([start, stop]), zone)
    target = pd.date_range(*bounds, freq="D" if step >= 23 * _DAY / 24 else step, inclusive="left")

    sources = {}
    if "weekday" in keeps.values():
        wall = _within(target.tz_localize(None) - weeks, first, end, 7 * _DAY)
        sources["weekday"] = _localize(wall, zone)
    if "date" in keeps.values():
        # On a clock that never changes. The middle of a daily row is safe from the hour that it moves by.
        middles = target.tz_convert(timezone(index[0].utcoffset())) + step / 2
        dates = middles - pd.DateOffset(years=years)
        sources["date"] = _within(dates, index[0], index[-1] + step, _DAY)
    rows = {
        keep: np.maximum(index.searchsorted(times, side="right") - 1, 0) for keep, times in sources.items()
    }
    return pd.DataFrame({name: frame[name].to_numpy()[rows[keep]] for name, keep in keeps.items()}, target)


def _localize(wall: pd.DatetimeIndex, zone: tzinfo) -> pd.DatetimeIndex:
    """A time in the hour that clocks skip takes the hour after it."""
    return wall.tz_localize(zone, ambiguous=np.ones(len(wall), bool), nonexistent=pd.Timedelta(hours=1))


def _within(
    times: pd.DatetimeIndex, first: pd.Timestamp, end: pd.Timestamp, period: pd.Timedelta
) -> pd.DatetimeIndex:
    """Times before `first` or from `end` on, moved inside by whole periods."""
    early = np.maximum(np.ceil((first - times) / period), 0)
    late = np.maximum(np.floor((times - end) / period) + 1, 0)
    return times + pd.to_timedelta((early - late) * period.days, unit="D")
