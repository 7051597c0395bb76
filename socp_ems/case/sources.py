"""A series or a calendar as it was given, and its value in each tick."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from socp_ems.case.timeline import REDUCERS, Timeline, seconds_of
from socp_ems.devices.parameters import Daily, Over
from socp_ems.errors import InputError


@dataclass(frozen=True)
class Source:
    label: str
    values: np.ndarray
    first_second: int
    step: int

    def on(self, timeline: Timeline, over: Over = Over.MEAN) -> tuple[np.ndarray, tuple[int, int]]:
        """Its values at each tick, and the ticks of the rows that it covers. Beyond them, its last day repeats."""
        known = timeline.resample(self.values, self.first_second, self.step, timeline.length, over)
        rows = np.flatnonzero(np.isfinite(known).reshape(-1, timeline.ticks_per_row).all(axis=1))
        if not len(rows):
            raise InputError(f"{self.label} is too short: it does not fill one step. Give a longer series.")
        first, end = int(rows[0]) * timeline.ticks_per_row, (int(rows[-1]) + 1) * timeline.ticks_per_row
        last_day = known[max(first, end - timeline.ticks_per_day) : end]
        return np.concatenate([known[:end], np.resize(last_day, len(timeline.seconds) - end)]), (first, end)


def daily_on_timeline(daily: Daily, timeline: Timeline, over: Over = Over.MEAN) -> np.ndarray:
    """Where it changes within ticks, each is read minute by minute."""
    origin, tick = timeline.first_second, timeline.tick_seconds
    step = math.gcd(tick, *(edge - origin for edge in daily.sample_edges(timeline.tz)))
    offsets = np.arange(0, tick, max(step, 60))
    seconds, hours = timeline.seconds[:, None] + offsets, timeline.hour_of_day[:, None] + offsets / 3600
    values = daily.at(seconds.ravel(), hours.ravel(), timeline.tz).reshape(seconds.shape)
    return values.mean(axis=1) if over == Over.MEAN else REDUCERS[over].reduce(values, axis=1)


def checked_series(series: pd.Series, field: str, tz: str | None) -> Source:
    label = series.attrs.get("label", field)
    index = series.index
    if not isinstance(index, pd.DatetimeIndex):
        raise InputError(f"{label} has no time index. Give it a DatetimeIndex with a time zone.")
    if index.tz is None:
        if tz is None:
            raise InputError(
                f"{label} has no time zone. Call tz_localize on it, or pass tz='Europe/Berlin', say."
            )
        try:
            index = index.tz_localize(tz, ambiguous="infer")
        except Exception as error:  # the type depends on the library that holds the zones
            raise InputError(
                f"{label} does not follow the clock of {tz} at {error}. Give it its own zone."
            ) from None
    if not len(index) or index.hasnans:
        raise InputError(f"{label} is empty, or lacks a time stamp. Give it one value for each step.")
    try:
        values = series.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{label} holds something that is not a number ({error}). Correct it.") from None
    if len(bad := np.flatnonzero(~np.isfinite(values))):
        raise InputError(
            f"{label} has {len(bad)} values that are NaN or not numbers, the first at {index[bad[0]]}. "
            "Fill or remove them."
        )
    seconds = seconds_of(index)
    steps = np.diff(seconds)
    lone_step = pd.Timedelta(index.freq).total_seconds() if isinstance(index.freq, pd.offsets.Tick) else 3600
    step = int(np.median(steps) if len(steps) else lone_step)
    if len(uneven := np.flatnonzero((steps != step) | (steps <= 0))):
        raise InputError(
            f"{label} goes from {index[uneven[0]]} to {index[uneven[0] + 1]}. Its stamps must rise in even "
            "steps: sort it, and fill the gap or drop the repeat."
        )
    return Source(label, values, int(seconds[0]), step)
