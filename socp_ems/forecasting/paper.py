"""The two forecasters of He, Harlim, Huang and Li: equations (7) to (9)."""

import json
from dataclasses import dataclass
from functools import cache
from numbers import Integral

import numpy as np

from socp_ems.errors import InputError
from socp_ems.forecasting.base import Kind
from socp_ems.forecasting.kernel_ridge import KernelModel
from socp_ems.forecasting.learning import LearningForecaster, Model, usual_day_model
from socp_ems.forecasting.samples import Samples
from socp_ems.forecasting.typical_day import TypicalDay
from socp_ems.shipped import shipped_folder

_TRAINING_DAYS = 28
_FEWEST_DAYS = 2
_MAX_SAMPLES = 700
_CURVES = 5


@dataclass(frozen=True)
class PaperSettings:
    """The bandwidth σ and penalty λ of (8), and the lags N_L of (7). Power is a share of its recent peak."""

    bandwidth: float
    penalty: float
    lags: int = 3

    def __post_init__(self) -> None:
        if not (
            self.bandwidth > 0 and self.penalty > 0 and isinstance(self.lags, Integral) and self.lags > 0
        ):
            raise InputError(
                f"bandwidth and penalty must be above 0, and lags a whole number above 0: {self}."
            )


@cache
def tuned_settings(kind: Kind) -> PaperSettings:
    """The settings that MSMS tuning found on the built-in profiles."""
    tuned = json.loads((shipped_folder("forecasting") / "tuned.json").read_text(encoding="utf-8"))
    return PaperSettings(**tuned["solar" if kind == "solar" else "load"])


class AutoregressiveForecaster(LearningForecaster):
    """P[n+1] = P[n] + f(the last N_L values, time of day), with f a kernel ridge regression: (7) and (8)."""

    def __init__(self, kind: Kind = "load", settings: PaperSettings | None = None) -> None:
        super().__init__(kind)
        self.settings = settings or tuned_settings(kind)

    def _train(self, day: TypicalDay, end: int) -> Model:
        return train_autoregression(day, end, self.settings, with_dictionary=False)


class DictionaryForecaster(AutoregressiveForecaster):
    """For solar, each step is averaged with the nearest of a few daily curves learnt by k-means: (9)."""

    def _train(self, day: TypicalDay, end: int) -> Model:
        return train_autoregression(day, end, self.settings, with_dictionary=day.solar)


def train_autoregression(day: TypicalDay, end: int, settings: PaperSettings, with_dictionary: bool) -> Model:
    """Learn the increments from the four weeks before the row `end`."""
    from sklearn.kernel_ridge import KernelRidge

    first = max(end - _TRAINING_DAYS * day.per_day, 0)
    lags = min(settings.lags, day.per_day)
    if end - first < _FEWEST_DAYS * day.per_day:
        return usual_day_model
    power = day.actual[first:end] / _peak(
        day, np.full(day.actual.shape[1], end - 1), np.arange(day.actual.shape[1])
    )
    runs = np.lib.stride_tricks.sliding_window_view(power, lags + 1, axis=0)
    rows, columns = np.nonzero(~np.isnan(runs).any(axis=2))
    if not len(rows):
        return usual_day_model
    chosen = np.random.default_rng(0).permutation(len(rows))[:_MAX_SAMPLES]
    rows, runs = rows[chosen], runs[rows[chosen], columns[chosen]]
    inputs = np.column_stack([runs[:, :-1], day.day_share[first + rows + lags - 1]])
    stretch = np.full(lags + 1, 1 / (np.sqrt(2) * settings.bandwidth))
    ridge = KernelRidge(alpha=settings.penalty, kernel="rbf", gamma=1.0)
    ridge.fit(inputs * stretch, runs[:, -1] - runs[:, -2])
    increment = KernelModel(stretch, inputs * stretch, ridge.dual_coef_, np.zeros(lags + 1))
    curves = _learn_curves(power, _slots(day)[first], day.per_day) if with_dictionary else None
    return _Autoregression(increment, lags, curves)


@dataclass(frozen=True)
class _Autoregression:
    increment: KernelModel
    lags: int
    curves: np.ndarray | None  # step of the day x curve, from the most typical to the least

    def __call__(self, day: TypicalDay, samples: Samples) -> np.ndarray:
        issue, column = samples.issue[:, 0], samples.column[:, 0]
        peak, slots = _peak(day, issue, column)[:, None], _slots(day)
        steps = int(samples.lead.max())
        rows = samples.issue + np.arange(1 - self.lags, 1)
        power = np.empty((len(issue), self.lags + steps))
        power[:, : self.lags] = (day.usual + day.deviation)[rows, samples.column] / peak
        for step in range(steps):
            row = np.minimum(issue + step, len(slots) - 1)
            recent = power[:, step : step + self.lags]
            following = recent[:, -1] + self.increment.predict(np.column_stack([recent, day.day_share[row]]))
            if self.curves is not None:
                # Before sunrise all curves tie, and the first, the most typical, wins.
                nearest = np.abs(self.curves[slots[row]] - recent[:, -1:]).round(9).argmin(axis=1)
                following = (following + self.curves[(slots[row] + 1) % day.per_day, nearest]) / 2
            # Errors feed on themselves in a recursion; no forecast may run far outside what was seen.
            power[:, step + self.lags] = np.clip(following, 0 if day.solar else -2, 2)
        return np.take_along_axis(power, samples.lead + self.lags - 1, axis=1) * peak


def _peak(day: TypicalDay, issue: np.ndarray, column: np.ndarray) -> np.ndarray:
    """The unit of power: the recent peak of each series, as known at each issue time."""
    rows = np.maximum(issue[:, None] - np.arange(day.per_day), 0)
    magnitude = np.maximum(np.abs(day.ceiling), np.maximum(np.abs(day.usual), np.abs(day.latest)))
    peak = magnitude[rows, column[:, None]].max(axis=1)
    return np.where(peak > 0, peak, 1e-300)


def _slots(day: TypicalDay) -> np.ndarray:
    return (day.day_share * day.per_day + 1e-6).astype(int)


def _learn_curves(power: np.ndarray, first_slot: int, per_day: int) -> np.ndarray | None:
    """Cluster the complete days, each cut at the darkest step so that no zone splits its daylight."""
    from sklearn.cluster import KMeans

    whole = np.nan_to_num(power[: len(power) // per_day * per_day]).reshape(-1, per_day, power.shape[1])
    midnight = (int(whole.sum(axis=(0, 2)).argmax()) + per_day // 2) % per_day
    count = (len(power) - midnight) // per_day
    days = power[midnight : midnight + count * per_day].T.reshape(-1, per_day)
    days = np.unique(days[~np.isnan(days).any(axis=1)].round(9), axis=0)
    if not len(days):
        return None
    curves = KMeans(min(_CURVES, len(days)), n_init=3, random_state=0).fit(days).cluster_centers_
    order = np.argsort(((curves - days.mean(axis=0)) ** 2).sum(axis=1).round(9), kind="stable")
    return np.roll(curves[order].T, first_slot + midnight, axis=0)
