"""The forecasts that any better method must beat."""

import numpy as np

from socp_ems.forecasting.learning import LearningForecaster, Model
from socp_ems.forecasting.samples import Samples
from socp_ems.forecasting.typical_day import TypicalDay


class PersistenceForecaster(LearningForecaster):
    """The same time yesterday; where that is missing, the usual value."""

    _keeps_physical = False

    def _train(self, day: TypicalDay, end: int) -> Model:
        return _yesterday


class LastWeekForecaster(LearningForecaster):
    """The same time last week; where that is missing, yesterday."""

    _keeps_physical = False

    def _train(self, day: TypicalDay, end: int) -> Model:
        return _last_week


def _yesterday(day: TypicalDay, samples: Samples) -> np.ndarray:
    return day.yesterday[samples.target, samples.column]


def _last_week(day: TypicalDay, samples: Samples) -> np.ndarray:
    return day.last_week[samples.target, samples.column]
