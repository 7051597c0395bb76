"""The tail of a history as plain arrays on a regular clock, so that forecasts need not call pandas."""

from dataclasses import dataclass, replace
from datetime import datetime, tzinfo
from typing import TypeAlias

import numpy as np
import pandas as pd

from socp_ems.errors import InputError, some

History: TypeAlias = pd.Series | pd.DataFrame

SECOND = 10**9
HOUR = 3600 * SECOND
DAY = 24 * HOUR
_NANOSECONDS = {"s": SECOND, "ms": 10**6, "us": 10**3, "ns": 1}


@dataclass(frozen=True)
class Window:
    """Regular samples up to `end`. Times are UTC nanoseconds; gaps are NaN."""

    values: np.ndarray  # time x series
    end: int  # the start of the first step to forecast
    step: int
    tz: tzinfo | None
    known: np.ndarray | None = None  # time x input; starts with `values` and runs on past `end`

    @property
    def per_day(self) -> int:
        return DAY // self.step

    @property
    def start(self) -> int:
        return self.end - len(self.values) * self.step

    def select(self, columns: slice | np.ndarray) -> "Window":
        return replace(self, values=self.values[:, columns])

    def last(self, rows: int) -> "Window":
        first = max(len(self.values) - rows, 0)
        return replace(
            self, values=self.values[first:], known=None if self.known is None else self.known[first:]
        )

    def followed_by(self, values: np.ndarray) -> "Window":
        return replace(self, values=np.vstack([self.values, values]), end=self.end + len(values) * self.step)

    def index(self, first: int, rows: int) -> pd.DatetimeIndex:
        """The stamps of `rows` steps from the time `first`."""
        stamps = pd.date_range(
            pd.Timestamp(first), periods=rows, freq=pd.Timedelta(self.step), tz="UTC" if self.tz else None
        )
        return stamps.tz_convert(self.tz) if self.tz else stamps

    def utc_offsets(self, first: int, rows: int) -> np.ndarray:
        """How far the local clock is ahead of UTC in each of `rows` steps from the time `first`."""
        if self.tz is None:
            return np.zeros(rows, dtype=np.int64)
        last = first + rows * self.step
        probes = (*range(first, last, 7 * DAY), last)
        offsets = {datetime.fromtimestamp(time // SECOND, self.tz).utcoffset() for time in probes}
        if len(offsets) == 1:
            return np.full(rows, pd.Timedelta(offsets.pop()).value)
        stamps = self.index(first, rows)
        return nanoseconds(stamps.tz_localize(None)) - nanoseconds(stamps)

    def with_known(self, known: pd.DataFrame, ahead: int) -> "Window":
        """Attach known-ahead inputs, interpolated to this clock, for the past and `ahead` further steps."""
        _check_index(known, "known")
        if (known.index.tz is None) != (self.tz is None):
            raise InputError(
                "known and history must both have a time zone. Use tz_localize on the one without."
            )
        times = self.start + self.step * np.arange(len(self.values) + ahead)
        first, last = _positions(known.index, times[0] - DAY, times[-1] + DAY)
        stamps, table = _read_rows(known, first, last, "known")
        columns = np.full((len(times), table.shape[1]), np.nan)
        for column, values in zip(columns.T, table.T, strict=True):
            seen = stamps[~np.isnan(values)]
            if len(seen):
                covered = (times >= seen[0]) & (times < seen[-1] + _usual_step(seen, self.step))
                column[covered] = np.interp(times[covered], seen, values[~np.isnan(values)])
        missing = np.isnan(columns[len(self.values) :]).any(axis=0)
        if missing.any():
            until = self.index(int(times[-1]), 1)[0]
            raise InputError(f"known: {some(known.columns[missing])} must cover every step up to {until}.")
        return replace(self, known=columns)


def nanoseconds(index: pd.DatetimeIndex) -> np.ndarray:
    return index.asi8 * _NANOSECONDS[index.unit]


def clock_of(history: History, lone_step: int = HOUR) -> tuple[int, int, int]:
    """The start, end and step of a history. A single sample without a frequency lasts `lone_step`."""
    _check_index(history, "history")
    index = history.index
    if len(index) == 1 and isinstance(index.freq, pd.offsets.Tick):
        lone_step = index.freq.nanos
    unit = _NANOSECONDS[index.unit]
    recent = index.asi8[-200:] * unit
    _check_order(recent, "history")
    step = _usual_step(recent, lone_step)
    if DAY % step:
        raise InputError(
            f"history has steps of {pd.Timedelta(step)}. Resample it to a step that divides a day."
        )
    return int(index.asi8[0]) * unit, int(recent[-1]) + step, step


def read_window(history: History, end: int, step: int, rows: int) -> Window:
    """At most `rows` steps of history before the time `end`. Missing rows become NaN."""
    stamps, table = _read_rows(history, *_positions(history.index, end - rows * step, end), "history")
    back, off_grid = np.divmod(end - stamps, step)
    if off_grid.any():
        raise InputError(f"history has stamps off its grid of {pd.Timedelta(step)}. Resample it to one step.")
    values = np.full((back[0] if len(back) else 0, table.shape[1]), np.nan)
    values[-back] = table
    return Window(values, end, step, history.index.tz)


def shaped_like(history: History, values: np.ndarray, index: pd.DatetimeIndex) -> History:
    if isinstance(history, pd.Series):
        return pd.Series(values[:, 0], index=index, name=history.name)
    return pd.DataFrame(values, index=index, columns=history.columns)


def _usual_step(stamps: np.ndarray, default: int) -> int:
    gaps = np.sort(np.diff(stamps))
    return int(gaps[(len(gaps) - 1) // 2]) if len(gaps) else default


def _positions(index: pd.DatetimeIndex, start: int, end: int) -> tuple[int, int]:
    unit = _NANOSECONDS[index.unit]
    first, last = np.searchsorted(index.asi8, [start // unit, end // unit])
    return first, last


def _read_rows(table: History, first: int, last: int, field: str) -> tuple[np.ndarray, np.ndarray]:
    stamps = table.index.asi8[first:last] * _NANOSECONDS[table.index.unit]
    _check_order(stamps, field)
    rows = table.array[first:last] if isinstance(table, pd.Series) else table.iloc[first:last]
    try:
        values = rows.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{field} must hold numbers only ({error}). Use NaN for gaps.") from None
    if np.isinf(values).any():
        raise InputError(f"{field} holds infinite values. Replace them by NaN.")
    return stamps, values[:, None] if values.ndim == 1 else values


def _check_index(table: History, field: str) -> None:
    if not isinstance(table, pd.Series | pd.DataFrame):
        raise InputError(f"{field} must be a pandas Series or DataFrame, not {type(table).__name__}.")
    if table.empty:
        raise InputError(f"{field} is empty. A forecast needs at least one sample.")
    if not isinstance(table.index, pd.DatetimeIndex):
        raise InputError(f"{field} must be indexed by time. Give it a DatetimeIndex.")


def _check_order(stamps: np.ndarray, field: str) -> None:
    if (stamps[1:] <= stamps[:-1]).any():
        raise InputError(f"{field} has repeated or unsorted time stamps. Sort it and drop the repeats.")
