"""The default forecaster: kernel ridge regression that corrects the usual day at each lead time."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from socp_ems.errors import InputError
from socp_ems.forecasting.base import Kind
from socp_ems.forecasting.features import features
from socp_ems.forecasting.intervals import ErrorQuantiles
from socp_ems.forecasting.kernel_ridge import fit_kernel_ridge
from socp_ems.forecasting.learning import LearningForecaster, Model, Trained, usual_day_model
from socp_ems.forecasting.samples import Samples, draw_samples
from socp_ems.forecasting.typical_day import TypicalDay

_FEWEST_DAYS = 7
_FEWEST_EXAMPLES = 50
_STARTS = 3000
_LEADS = 4
_FOLDS = 4
_SOLAR_CAUTION = 3.0  # A few spells of weather can flatter a flexible model in every fold.
_CALIBRATION_DAYS = 56
_MAX_REGRESSOR_STARTS = 750  # A user's regressor may be cubic in its samples.
_INPUT_LIMIT = 8.0  # standard deviations


class KrrForecaster(LearningForecaster):
    """Kernel ridge regression on the departure from the usual day.

    `kind` is "load", "solar" (never negative, zero at night) or "other" (may be negative).
    `regressor` is any scikit-learn regressor, to be used in place of the kernel model; it is cloned.
    """

    _uses_known = True
    _uses_site = True

    def __init__(self, kind: Kind = "load", regressor: Any = None) -> None:
        super().__init__(kind)
        if regressor is not None and (
            isinstance(regressor, type) or not (hasattr(regressor, "fit") and hasattr(regressor, "predict"))
        ):
            raise InputError(
                f"regressor must be a scikit-learn regressor, such as Ridge(), not {regressor!r}."
            )
        self.regressor = regressor

    def _train_and_measure(self, day: TypicalDay) -> Trained:
        examples = None if self.regressor is not None else _Examples.draw(day, day.past, _STARTS)
        if examples is None:
            return super()._train_and_measure(day)
        # Folds are runs of whole days, since neighbouring steps would give each other's errors away.
        run = day.per_day * (7 if day.past >= 56 * day.per_day else 1)
        folds = (day.past - examples.target) // run % _FOLDS
        days = len(np.unique(examples.target // day.per_day)) * day.actual.shape[1]
        caution = _SOLAR_CAUTION if day.solar and day.window.known is None else 1.0
        kernel, held_out = fit_kernel_ridge(
            examples.inputs, examples.outputs, examples.evidence, folds, days, caution
        )
        late = examples.target >= examples.target.max() - _CALIBRATION_DAYS * day.per_day
        error = np.where(late, examples.outputs - held_out, np.nan)
        errors = ErrorQuantiles.measure(examples.lead, error, examples.width)
        return Trained(_Correction(examples.scaling, kernel), errors)

    def _train(self, day: TypicalDay, end: int) -> Model:
        examples = None if self.regressor is None else _Examples.draw(day, end, _MAX_REGRESSOR_STARTS)
        if examples is None:
            return usual_day_model
        from sklearn.base import clone

        regressor = clone(self.regressor, safe=False)
        if hasattr(regressor, "get_params"):
            settings = regressor.get_params()
            regressor.set_params(
                **{k: 0 for k in settings if k.endswith("random_state") and settings[k] is None}
            )
        regressor.fit(examples.inputs, examples.outputs)
        return _Correction(examples.scaling, regressor)


@dataclass(frozen=True)
class _Scaling:
    centre: np.ndarray
    size: np.ndarray

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        return np.clip((inputs - self.centre) / self.size, -_INPUT_LIMIT, _INPUT_LIMIT)


@dataclass(frozen=True)
class _Correction:
    scaling: _Scaling
    regressor: Any

    def __call__(self, day: TypicalDay, samples: Samples) -> np.ndarray:
        found = features(day, samples)
        inputs = self.scaling(found.table)
        inputs[np.isnan(inputs)] = 0.0
        departure = found.prior + np.reshape(self.regressor.predict(inputs), samples.lead.shape)
        return (
            day.usual[samples.target, samples.column] + departure * day.scale[samples.issue, samples.column]
        )


@dataclass(frozen=True)
class _Examples:
    """Past forecasts and their outcomes, in units of the typical error."""

    inputs: np.ndarray
    outputs: np.ndarray
    evidence: np.ndarray
    scaling: _Scaling
    target: np.ndarray
    lead: np.ndarray
    width: np.ndarray

    @classmethod
    def draw(cls, day: TypicalDay, end: int, starts: int) -> "_Examples | None":
        """None when the history is too short or too flat to learn from."""
        if end < _FEWEST_DAYS * day.per_day:
            return None
        samples = draw_samples(day, 0, end, starts, 2 * _LEADS if day.solar else _LEADS)
        target, column = samples.target, samples.column
        usual, scale = day.usual[target, column], day.scale[samples.issue, column]
        departure, width = samples.truth(day) - usual, samples.width(day)
        usable = ~np.isnan(departure) & (day.days_seen[target, column] > 1) & (width > 0)
        usable &= scale > 1e-6 * np.abs(day.usual).max(axis=0)[column]
        if usable.sum() < _FEWEST_EXAMPLES:
            return None
        found = features(day, samples)
        inputs, signals = found.table, len(found.evidence)
        usable &= ~np.isnan(inputs).any(axis=1).reshape(usable.shape)
        if usable.sum() < _FEWEST_EXAMPLES:
            return None
        inputs, scale = inputs[usable.ravel()], np.broadcast_to(scale, usable.shape)[usable]
        centre = np.where(np.arange(inputs.shape[1]) < signals, 0.0, inputs.mean(axis=0))
        size = np.sqrt(((inputs - centre) ** 2).mean(axis=0))
        scaling = _Scaling(centre, np.where(size > 1e-6, size, np.inf))
        outputs = np.clip(departure[usable] / scale - found.prior[usable], -12, 12)
        return cls(
            scaling(inputs),
            outputs,
            found.evidence,
            scaling,
            target[usable],
            samples.lead[usable],
            (width * samples.calibrating(day))[usable] / scale,
        )
