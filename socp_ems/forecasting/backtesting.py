"""Replay forecasts over a series, each from the history before it, and score them."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from math import gcd
from typing import Any

import numpy as np
import pandas as pd

from socp_ems.errors import InputError
from socp_ems.forecasting.base import Forecaster, Kind
from socp_ems.forecasting.registry import FORECASTERS, make_forecaster
from socp_ems.forecasting.window import HOUR, clock_of, read_window

REFERENCE = "persistence"


@dataclass(frozen=True)
class Backtest:
    """Forecasts and outcomes as arrays of issue time x lead time. Errors are in the series' own unit."""

    issued: pd.DatetimeIndex
    step: pd.Timedelta
    level: float
    truth: np.ndarray
    forecasts: dict[str, np.ndarray]  # (mean, low, high) x issue time x lead time

    @property
    def rmse_by_lead(self) -> pd.DataFrame:
        """A column for each method. The lead time runs from the issue to the end of the step."""
        hours = np.arange(1, self.truth.shape[1] + 1) * self.step.value / HOUR
        squares = {name: pd.DataFrame((bands[0] - self.truth) ** 2) for name, bands in self.forecasts.items()}
        table = pd.DataFrame({name: square.mean() ** 0.5 for name, square in squares.items()})
        return table.set_axis(pd.Index(hours, name="lead_hours"))

    @property
    def scores(self) -> pd.DataFrame:
        """A row for each method. `rmse_ratio` is the RMSE as a share of that of "same time yesterday"."""
        seen = ~np.isnan(self.truth)
        truth, rows = self.truth[seen], {}
        for name, bands in self.forecasts.items():
            mean, low, high = bands[:, seen]
            covered = (low <= truth) & (truth <= high)
            uncertain = (high > low) | ~covered
            rows[name] = {
                "rmse": np.sqrt(np.mean((mean - truth) ** 2)),
                "mae": np.mean(np.abs(mean - truth)),
                "bias": np.mean(mean - truth),
                "coverage": covered.mean(),
                # Without the steps that are certain, such as solar at night.
                "uncertain_coverage": covered[uncertain].mean() if uncertain.any() else np.nan,
                "interval_width": np.mean(high - low),
            }
        table = pd.DataFrame.from_dict(rows, orient="index")
        table.insert(1, "rmse_ratio", table["rmse"] / (table.loc[REFERENCE, "rmse"] or np.nan))
        return table


def backtest(
    series: pd.Series,
    kind: Kind = "load",
    methods: Iterable[str] | Mapping[str, Forecaster] = FORECASTERS,
    *,
    horizon_hours: float = 24,
    training_days: float = 28,
    most_forecasts: int = 1500,
    level: float = 0.9,
    known: pd.DataFrame | None = None,
    progress: Callable[[list[Any]], Iterable[Any]] = iter,
) -> Backtest:
    """Score methods, given by name or as {label: forecaster}, beside "persistence".

    Forecasts start after `training_days`, or after half of a shorter series, and are spread evenly over the
    rest and over the times of day. `progress` wraps the list of issue times, as rich's `track` does.
    """
    if not isinstance(series, pd.Series):
        raise InputError("A backtest takes one pandas Series. Select a column.")
    limits = {
        "horizon_hours": horizon_hours,
        "training_days": training_days,
        "most_forecasts": most_forecasts,
    }
    for field, value in limits.items():
        if not 0 < value < np.inf:
            raise InputError(f"{field} must be above 0, not {value}.")
    start, end, step = clock_of(series)
    window = read_window(series, end, step, (end - start) // step + 1)
    values = window.values[:, 0]
    regular = pd.Series(values, window.index(start, len(values)), name=series.name)
    steps = max(round(horizon_hours * HOUR / step), 1)
    first = max(min(round(training_days * window.per_day), len(values) // 2), 1)
    rows = _issue_rows(first, len(values) - steps, most_forecasts, window.per_day)
    # After a gap of more than a day there is nothing for "same time yesterday" to go by.
    rows = [row for row in rows if not np.isnan(values[max(row - window.per_day, 0) : row]).all()]
    truth = np.array([values[row : row + steps] for row in rows])
    if np.isnan(truth).all():
        raise InputError(
            f"The series has {regular.count()} values, too few to test forecasts of {horizon_hours:g} hours. "
            "Give at least twice that span, or shorten the horizon."
        )

    if isinstance(methods, Mapping):
        forecasters = dict(methods)
    else:
        forecasters = {name: make_forecaster(name, kind) for name in methods}
    forecasters.setdefault(REFERENCE, make_forecaster(REFERENCE, kind))
    forecasts = {name: np.empty((3, len(rows), steps)) for name in forecasters}
    for forecaster in forecasters.values():
        forecaster.fit(regular.iloc[: rows[0]], known)
    for number, row in progress(list(enumerate(rows))):
        history = regular.iloc[:row]
        for name, forecaster in forecasters.items():
            forecasts[name][:, number] = [
                band.to_numpy() for band in forecaster.forecast(history, steps, level, known)
            ]
    return Backtest(regular.index[rows], pd.Timedelta(step), level, truth, forecasts)


def _issue_rows(first: int, last: int, most: int, per_day: int) -> list[int]:
    stride = max(-((first - last - 1) // most), 1)
    while gcd(stride, per_day) > 1:  # A stride that shares no factor with the day visits all its steps.
        stride += 1
    return list(range(first, last + 1, stride))
