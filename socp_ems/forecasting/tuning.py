"""Multi-start multi-step (MSMS) cross-validation of the paper's forecasters: its supplement I."""

import numpy as np
import pandas as pd

from socp_ems.errors import InputError
from socp_ems.forecasting.base import Kind, check_kind
from socp_ems.forecasting.paper import PaperSettings, train_autoregression
from socp_ems.forecasting.samples import Samples
from socp_ems.forecasting.typical_day import TypicalDay
from socp_ems.forecasting.window import clock_of, read_window

_LOG10_BANDWIDTH = (-1.5, 1.0)
_LOG10_PENALTY = (-5.0, 1.0)
_STARTS_A_DAY = 6
_MAX_TEST_DAYS = 7
_FEWEST_TRAINING_DAYS = 3
_MAX_ROWS = 40_000


def msms_error(history: pd.Series, settings: PaperSettings, kind: Kind = "load", folds: int = 4) -> float:
    """The mean squared error of day-long forecasts over folds, starts and steps, with the peak as unit."""
    return _Validation(history, kind, folds).error(settings)


def tune_msms(
    history: pd.Series, kind: Kind = "load", *, lags: int = 3, folds: int = 4, generations: int = 8
) -> PaperSettings:
    """The bandwidth and penalty with the least MSMS error, by seeded differential evolution."""
    from scipy.optimize import differential_evolution

    validation = _Validation(history, kind, folds)

    def settings(exponents: np.ndarray) -> PaperSettings:
        return PaperSettings(float(10 ** exponents[0]), float(10 ** exponents[1]), lags)

    settings(np.zeros(2))  # scipy would wrap the error for bad lags in one of its own.
    best = differential_evolution(
        lambda exponents: validation.error(settings(exponents)),
        [_LOG10_BANDWIDTH, _LOG10_PENALTY],
        maxiter=generations,
        popsize=6,
        polish=False,
        seed=0,
    )
    return settings(best.x)


class _Validation:
    """Folds spread over the history. Each tests on up to a week, and trains only on what came before it."""

    def __init__(self, history: pd.Series, kind: Kind, folds: int) -> None:
        check_kind(kind)
        if not isinstance(history, pd.Series) or folds < 1:
            raise InputError("Tuning takes one pandas Series as history, and folds of at least 1.")
        _, end, step = clock_of(history)
        window = read_window(history, end, step, _MAX_ROWS)
        per_day, days = window.per_day, len(window.values) // window.per_day
        training_days = max(days // (folds + 1), _FEWEST_TRAINING_DAYS)
        fold_days = (days - training_days) // folds
        if fold_days < 2:
            needed = _FEWEST_TRAINING_DAYS + 2 * folds
            raise InputError(
                f"history has {days} days, and {folds} folds need {needed}. Give more, or fewer folds."
            )
        self._day = TypicalDay(window, days * per_day, 0, kind == "solar")
        # The paper divides by the true value, which is zero for PV at night.
        self._peak = np.abs(np.nan_to_num(window.values)).max() or 1.0
        self._folds = []
        test_days = min(fold_days - 1, _MAX_TEST_DAYS)
        starts = np.unique(np.arange(test_days * _STARTS_A_DAY) * per_day // _STARTS_A_DAY)[:, None]
        leads = np.broadcast_to(np.arange(1, per_day + 1), (len(starts), per_day))
        for fold in range(folds):
            split = (training_days + fold * fold_days) * per_day
            samples = Samples(split - 1 + starts, np.zeros_like(starts), leads)
            if not np.isnan(samples.truth(self._day)).all():
                self._folds.append((split, samples))
        if not self._folds:
            raise InputError("history has only NaN in the days that tuning tests on. Fill or cut the gaps.")

    def error(self, settings: PaperSettings) -> float:
        errors = []
        for split, samples in self._folds:
            forecast = train_autoregression(self._day, split, settings, with_dictionary=False)(
                self._day, samples
            )
            errors.append(np.nanmean(((forecast - samples.truth(self._day)) / self._peak) ** 2))
        return float(np.mean(errors))
