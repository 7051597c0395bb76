"""Forecasters that learn from history: when they refit, on what, and how they reach past one day."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import numpy as np
import pandas as pd

from socp_ems.errors import InputError, some
from socp_ems.forecasting.base import Forecaster, Kind, check_kind
from socp_ems.forecasting.intervals import ErrorQuantiles, guessed_margins
from socp_ems.forecasting.samples import Samples, draw_samples, next_steps
from socp_ems.forecasting.site import Site
from socp_ems.forecasting.typical_day import LOOKBACK_DAYS, TypicalDay
from socp_ems.forecasting.window import DAY, HOUR, History, Window, clock_of, read_window

Model: TypeAlias = Callable[[TypicalDay, Samples], np.ndarray]

_MAX_TRAINING_DAYS = 371  # A year and a week, so that the coming week of last year is among them.
_MAX_TRAINING_VALUES = 40_000
_MAX_SEPARATE_MODELS = 8
_MAX_POOLED_SERIES = 32
_MAX_VALUES_AT_ONCE = 10_000
_HELD_OUT_DAYS = 28
# Nights are certain and lift solar coverage far above the level, so daylight aims at 88.5% for 90%.
_DAYLIGHT_LEVEL_POWER = 1.16


def usual_day_model(day: TypicalDay, samples: Samples) -> np.ndarray:
    """The method for short histories: the usual day, plus the latest deviation fading over three hours."""
    fading = np.exp(-samples.lead * day.step_hours / 3)
    return day.usual[samples.target, samples.column] + fading * day.deviation[samples.issue, samples.column]


@dataclass(frozen=True)
class Trained:
    model: Model
    errors: ErrorQuantiles | None
    site: Site | None = None


@dataclass(frozen=True)
class _Fit:
    """The models learnt from the history before `end`: one for each series, or one for all."""

    end: int
    layout: tuple[int, int, tuple]  # step, number of series, names of the known inputs
    trained: list[Trained]


class LearningForecaster(Forecaster):
    """Refits at fixed dates from the history before them, so the numbers do not depend on earlier calls."""

    _uses_known = False
    _uses_site = False
    _keeps_physical = True

    def __init__(self, kind: Kind = "load") -> None:
        check_kind(kind)
        self.kind = kind
        self._first_window: Window | None = None
        self._first_fit: _Fit | None = None
        self._refit: _Fit | None = None

    def fit(self, history: History, known: pd.DataFrame | None = None) -> Self:
        _, end, step = clock_of(history)
        window = read_window(history, end, step, _rows_to_keep(history, step))
        _check_not_blank(history, window)
        self._first_window, self._refit = window, None
        self._first_fit = self._fit_window(window, self._known_table(known))
        return self

    @abstractmethod
    def _train(self, day: TypicalDay, end: int) -> Model:
        """Learn from the rows before `end`."""

    def _train_and_measure(self, day: TypicalDay) -> Trained:
        """Measure the errors on the latest days with a model that has not seen them, then learn from all."""
        split = day.past - min(_HELD_OUT_DAYS * day.per_day, day.past // 3)
        samples = draw_samples(day, split, day.past, starts=min(300, 60_000 // day.per_day), leads=24)
        errors = None
        if len(samples.issue):
            error = samples.truth(day) - self._train(day, split)(day, samples)
            errors = ErrorQuantiles.measure(
                samples.lead, error, samples.width(day) * samples.calibrating(day)
            )
        return Trained(self._train(day, day.past), errors)

    def _forecast(
        self, history: History, steps: int, level: float, known: pd.DataFrame | None
    ) -> tuple[pd.DatetimeIndex, np.ndarray]:
        start, end, step = clock_of(history, self._first_window.step if self._first_window else HOUR)
        window = read_window(history, end, step, (LOOKBACK_DAYS + 2) * DAY // step)
        _check_not_blank(history, window)
        known = self._known_table(known)
        if known is not None:
            window = window.with_known(known, steps)
        trained = self._fit_in_force(history, start, window, known).trained
        series = window.values.shape[1]
        batch = 1 if len(trained) > 1 else max(_MAX_VALUES_AT_ONCE // window.per_day, 1)
        parts = [
            self._roll(
                trained[first % len(trained)], window.select(slice(first, first + batch)), steps, level
            )
            for first in range(0, series, batch)
        ]
        return window.index(end, steps), np.concatenate(parts, axis=2)

    def _roll(self, trained: Trained, window: Window, steps: int, level: float) -> np.ndarray:
        """Forecast a day at a time, each from the history extended by the days before."""
        per_day, solar = window.per_day, self.kind == "solar"
        never_negative = solar or (self.kind == "load") & ~(window.values < 0).any(axis=0)
        floor = np.where(never_negative, 0.0, -np.inf)
        days, extended = [], window
        for done in range(0, steps, per_day):
            day = TypicalDay(extended, per_day, min(per_day, steps - done), solar, trained.site)
            samples = next_steps(day)
            mean = trained.model(day, samples).T
            if solar and self._keeps_physical:
                mean = np.where(day.night[per_day:], 0.0, mean)
            mean = np.maximum(mean, floor)
            if trained.errors is None:
                margins = guessed_margins(day, samples, level)
            else:
                aim = level**_DAYLIGHT_LEVEL_POWER if solar else level
                margins = trained.errors.margins(samples.lead + done, aim) * samples.width(day)
            if done:
                margins = margins * _error_growth(window, done // per_day + 1)[:, None]
            days.append(np.maximum([mean, mean + margins[0].T, mean + margins[1].T], floor))
            extended = extended.followed_by(mean)
        return np.concatenate(days, axis=1)

    def _fit_in_force(self, history: History, start: int, window: Window, known: pd.DataFrame | None) -> _Fit:
        first, layout = self._first_fit, _layout(window, known)
        if first is not None and first.layout != layout:
            raise InputError(
                f"The forecaster was fitted on {_describe(first.layout)}, "
                f"but is now given {_describe(layout)}. Pass the same, or call fit again."
            )
        older = self._first_window
        age = window.end - (min(start, older.start) if older else start)
        period = DAY if age < LOOKBACK_DAYS * DAY else 7 * DAY
        anchor = window.end - window.end % period // window.step * window.step
        if first is not None and anchor <= first.end <= window.end:
            return first
        if self._refit is None or (self._refit.end, self._refit.layout) != (anchor, layout):
            rows = _rows_to_keep(history, window.step)
            before = read_window(history, anchor, window.step, rows)
            if older is not None and older.start < min(start, anchor):
                before = _preceded_by(before, older, rows)
            self._refit = self._fit_window(before, known)
        return self._refit

    def _fit_window(self, window: Window, known: pd.DataFrame | None) -> _Fit:
        if known is not None and len(window.values):
            window = window.with_known(known, 0)
        series = window.values.shape[1]
        if series <= _MAX_SEPARATE_MODELS:
            groups = [np.array([column]) for column in range(series)]
        else:
            count = np.clip(_MAX_TRAINING_VALUES // (14 * window.per_day), 2, min(series, _MAX_POOLED_SERIES))
            groups = [np.sort(np.random.default_rng(0).choice(series, count, replace=False))]
        return _Fit(window.end, _layout(window, known), [self._fit_group(window.select(g)) for g in groups])

    def _fit_group(self, window: Window) -> Trained:
        rows, series = window.values.shape
        past = min(rows, _training_rows(window.per_day, series))
        solar = self.kind == "solar"
        site = Site.estimate(window) if solar and self._uses_site else None
        day = TypicalDay(window, max(past, window.per_day), 0, solar, site)
        return replace(self._train_and_measure(day), site=site)

    def _known_table(self, known: pd.DataFrame | None) -> pd.DataFrame | None:
        if known is None or not self._uses_known:
            return None
        return known.to_frame() if isinstance(known, pd.Series) else known


def _training_rows(per_day: int, series: int) -> int:
    return min(_MAX_TRAINING_DAYS * per_day, max(_MAX_TRAINING_VALUES // series, 14 * per_day))


def _rows_to_keep(history: History, step: int) -> int:
    series = 1 if history.ndim == 1 else history.shape[1]
    pooled = min(series, _MAX_POOLED_SERIES) if series > _MAX_SEPARATE_MODELS else 1
    return _training_rows(DAY // step, pooled) + (LOOKBACK_DAYS + 1) * DAY // step


def _preceded_by(window: Window, older: Window, rows: int) -> Window:
    """Put the history given to `fit` in front, for callers who later pass only the last few days."""
    missing = min((window.start - older.start) // window.step, rows - len(window.values))
    if missing <= 0:
        return window
    front = np.full((missing, window.values.shape[1]), np.nan)
    kept = older.values[(window.start - older.start) // window.step - missing :][:missing]
    front[: len(kept)] = kept
    return replace(window, values=np.vstack([front, window.values]))


def _error_growth(window: Window, days: int) -> np.ndarray:
    """How much more each series changes over `days` days than over one; at least 1."""

    def change(lag: int) -> np.ndarray:
        differences = np.abs(window.values[lag:] - window.values[:-lag])
        return np.nansum(differences, axis=0) / np.maximum((~np.isnan(differences)).sum(axis=0), 1)

    one_day = change(window.per_day)
    # A weekly rhythm also separates days, yet is forecast well: the change over a week caps the growth.
    longer = np.minimum(change(min(days, 7) * window.per_day), change(7 * window.per_day))
    return np.maximum(longer / np.where(one_day > 0, one_day, np.inf), 1.0)


def _layout(window: Window, known: pd.DataFrame | None) -> tuple[int, int, tuple]:
    return window.step, window.values.shape[1], () if known is None else tuple(known.columns)


def _describe(layout: tuple[int, int, tuple]) -> str:
    step, series, inputs = layout
    return f"{series} series in steps of {step * 60 / HOUR:g} minutes with known inputs [{some(inputs)}]"


def _check_not_blank(history: History, window: Window) -> None:
    blank = np.isnan(window.values).all(axis=0)
    if blank.any():
        names = f" in {some(history.columns[blank])}" if history.ndim == 2 else ""
        raise InputError(
            f"history has only NaN{names} in its last weeks. A forecast needs at least one value."
        )
