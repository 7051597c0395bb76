"""Forecasts that the user supplies."""

from typing import Self

import numpy as np
import pandas as pd

from socp_ems.errors import InputError, some
from socp_ems.forecasting.base import Forecaster
from socp_ems.forecasting.intervals import ErrorQuantiles
from socp_ems.forecasting.window import DAY, HOUR, History, Window, clock_of, nanoseconds, read_window

_SCORED_DAYS = 28
_SCORED_ISSUES = 60


class TableForecaster(Forecaster):
    """Looks forecasts up in a Series, or in a DataFrame with a column for each series.

    The index is the target time, or (issue time, target time); then each step takes the newest forecast
    issued by the end of history. A value holds until the table's next step, and finer ones are averaged.
    Intervals come from the table's own errors in the last four weeks, and have no width until there are some.
    """

    def __init__(self, table: History) -> None:
        if not isinstance(table, pd.Series | pd.DataFrame) or table.empty:
            raise InputError("The forecast table must be a pandas Series or DataFrame with at least one row.")
        levels = [table.index.get_level_values(level) for level in range(table.index.nlevels)]
        if len(levels) > 2 or not all(isinstance(level, pd.DatetimeIndex) and level.tz for level in levels):
            raise InputError(
                "The forecast table must be indexed by target time, or by (issue time, target time), "
                "with a time zone. Use pd.to_datetime and tz_localize."
            )
        if table.index.has_duplicates:
            raise InputError(
                f"The forecast table repeats {table.index[table.index.duplicated()][0]}. Keep one."
            )
        target = nanoseconds(levels[-1])
        issue = nanoseconds(levels[0]) if len(levels) == 2 else np.full(len(target), np.iinfo(np.int64).min)
        order = np.lexsort((issue, target))
        self._columns = pd.DataFrame(table).columns
        try:
            self._values = pd.DataFrame(table).to_numpy(dtype=float, na_value=np.nan)[order]
        except (TypeError, ValueError) as error:
            raise InputError(f"The forecast table must hold numbers only ({error}).") from None
        self._issue, self._target = issue[order], target[order]
        gaps = np.diff(np.unique(target))
        self._step = int(gaps.min()) if len(gaps) else None
        self._lone_step = self._step or HOUR
        self._errors: tuple[tuple, list[ErrorQuantiles | None]] | None = None

    def fit(self, history: History, known: pd.DataFrame | None = None) -> Self:
        """Check that the table has these series; there is nothing to learn."""
        self._lone_step = clock_of(history, self._lone_step)[2]
        self._columns_for(history)
        self._errors = None
        return self

    def _forecast(
        self, history: History, steps: int, level: float, known: pd.DataFrame | None
    ) -> tuple[pd.DatetimeIndex, np.ndarray]:
        _, end, step = clock_of(history, self._lone_step)
        columns = self._columns_for(history)
        index = read_window(history, end, step, 1).index(end, steps)
        mean = self._look_up(end, step, steps, columns)
        missing = np.isnan(mean).any(axis=1)
        if missing.any():
            raise InputError(
                f"The forecast table has no value for {index[missing][0]} that was issued by {index[0]}. "
                "Extend the table, or shorten the horizon."
            )
        anchor = end - end % DAY // step * step
        key = (anchor, step, tuple(columns))
        if self._errors is None or self._errors[0] != key:
            past = read_window(history, anchor, step, _SCORED_DAYS * DAY // step)
            self._errors = key, self._measure(past, columns)
        bands = np.array([mean, mean, mean])
        for column, errors in enumerate(self._errors[1]):
            if errors is not None:
                bands[1:, :, column] += errors.margins(np.arange(1, steps + 1), level)
        recent = read_window(history, end, step, _SCORED_DAYS * DAY // step).values
        never_negative = ~(recent < 0).any(axis=0) & (mean >= 0)
        return index, np.maximum(bands, np.where(never_negative, 0.0, -np.inf))

    def _columns_for(self, history: History) -> np.ndarray:
        names = pd.Index([history.name]) if isinstance(history, pd.Series) else history.columns
        if len(names) == len(self._columns) == 1:
            return np.array([0])
        positions = self._columns.get_indexer(names)
        if (positions < 0).any():
            raise InputError(
                f"The forecast table has no column {some(names[positions < 0])}. "
                f"It has: {some(self._columns)}."
            )
        return positions

    def _look_up(self, now: int, step: int, steps: int, columns: np.ndarray) -> np.ndarray:
        """Time x series, NaN where nothing was issued by `now`."""
        own_step = self._step or step
        parts = max(step // own_step, 1)
        times = now + np.arange(steps * parts) * (step // parts)
        first, last = np.searchsorted(self._target, [now - own_step, times[-1]], side="right")
        rows = first + np.flatnonzero(self._issue[first:last] <= now)
        found = np.full((len(times), len(columns)), np.nan)
        for values, column in zip(found.T, columns, strict=True):
            given = rows[np.isfinite(self._values[rows, column])]
            if len(given):
                newest = given[np.maximum(np.searchsorted(self._target[given], times, side="right") - 1, 0)]
                age = times - self._target[newest]
                values[:] = np.where((age >= 0) & (age < own_step), self._values[newest, column], np.nan)
        return found.reshape(steps, parts, -1).mean(axis=1)

    def _measure(self, past: Window, columns: np.ndarray) -> list[ErrorQuantiles | None]:
        if not len(past.values):
            return [None] * len(columns)
        starts = np.unique(np.linspace(0, len(past.values) - 1, _SCORED_ISSUES).astype(int))
        leads, errors = [], []
        for start in starts:
            truth = past.values[start : start + past.per_day]
            leads.append(np.arange(1, len(truth) + 1))
            errors.append(
                truth - self._look_up(past.start + start * past.step, past.step, len(truth), columns)
            )
        lead = np.concatenate(leads)
        return [ErrorQuantiles.measure(lead, error, np.ones(len(lead))) for error in np.vstack(errors).T]
