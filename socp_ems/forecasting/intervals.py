"""Prediction intervals from the quantiles of errors made on data that a model did not learn from."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from socp_ems.forecasting.samples import Samples
from socp_ems.forecasting.typical_day import TypicalDay

_LEVELS = np.linspace(0, 1, 401)
_FEWEST_ERRORS = 30
_GUESSED_ERROR_SHARE = 0.3


@dataclass(frozen=True)
class ErrorQuantiles:
    """Quantiles of error / width, in bands of lead time: 1 step, 2, 3 to 4, 5 to 8 and so on."""

    table: np.ndarray  # band x level

    @classmethod
    def measure(cls, lead: np.ndarray, error: np.ndarray, width: np.ndarray) -> "ErrorQuantiles | None":
        """None when there are too few errors to go by."""
        usable = ~np.isnan(error) & (width > 0)
        if usable.sum() < _FEWEST_ERRORS:
            return None
        band, score = _band(lead[usable]), error[usable] / width[usable]
        groups = [score[band == number] for number in range(band.max() + 1)]
        groups = [group if len(group) >= _FEWEST_ERRORS else score for group in groups]
        return cls(np.array([np.quantile(group, _LEVELS, method="weibull") for group in groups]))

    def margins(self, lead: np.ndarray, level: float) -> np.ndarray:
        """What to add to a forecast, in widths, to reach the low and the high end."""
        tails = [(1 - level) / 2, (1 + level) / 2]
        ends = np.array([np.interp(tails, _LEVELS, quantiles) for quantiles in self.table]).T
        low, high = ends[:, np.minimum(_band(lead), len(self.table) - 1)]
        return np.array([np.minimum(low, 0), np.maximum(high, 0)])


def guessed_margins(day: TypicalDay, samples: Samples, level: float) -> np.ndarray:
    """Normal margins for a history too short or too flat to have shown any errors."""
    if day.solar:
        magnitude = (day.ceiling * ~day.night)[samples.target, samples.column]
    else:
        magnitude = np.abs(day.latest[: day.past]).max(axis=0)[samples.column]
    unproven = day.days_seen[samples.target, samples.column] < 3
    deviation = np.maximum(samples.width(day), _GUESSED_ERROR_SHARE * magnitude * unproven)
    margin = NormalDist().inv_cdf((1 + level) / 2) * deviation
    return np.array([-margin, margin])


def _band(lead: np.ndarray) -> np.ndarray:
    return np.ceil(np.log2(lead)).astype(int)
