"""The interface that every forecaster offers."""

from abc import ABC, abstractmethod
from numbers import Integral, Real
from typing import Literal, Self, get_args

import numpy as np
import pandas as pd

from socp_ems.errors import InputError, suggest
from socp_ems.forecasting.window import History, shaped_like

Kind = Literal["load", "solar", "other"]


def check_kind(kind: str) -> None:
    if kind not in get_args(Kind):
        raise InputError(f"Unknown kind of series '{kind}'. {suggest(kind, get_args(Kind))}")


class Forecaster(ABC):
    """Forecasts the steps that follow the end of a history.

    `history` is a regular Series, or a DataFrame of series of one kind; results have the same form.
    `known` holds inputs that are known ahead, such as a weather forecast, for the past and the future.
    """

    @abstractmethod
    def fit(self, history: History, known: pd.DataFrame | None = None) -> Self:
        """Learn from a history, forgetting any earlier one."""

    def forecast(
        self, history: History, steps: int = 24, level: float = 0.9, known: pd.DataFrame | None = None
    ) -> tuple[History, History, History]:
        """The expected values, and the low and high ends of an interval that holds the share `level`."""
        if not isinstance(level, Real) or not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1, such as 0.9, not {level!r}.")
        index, bands = self._forecast(history, _checked_steps(steps), level, known)
        mean, low, high = (shaped_like(history, values, index) for values in bands)
        return mean, low, high

    def predict(self, history: History, steps: int = 24, known: pd.DataFrame | None = None) -> History:
        """The expected values."""
        index, bands = self._forecast(history, _checked_steps(steps), 0.9, known)
        return shaped_like(history, bands[0], index)

    def predict_interval(
        self, history: History, steps: int = 24, level: float = 0.9, known: pd.DataFrame | None = None
    ) -> tuple[History, History]:
        """The low and high ends of an interval that holds the share `level` of outcomes."""
        return self.forecast(history, steps, level, known)[1:]

    @abstractmethod
    def _forecast(
        self, history: History, steps: int, level: float, known: pd.DataFrame | None
    ) -> tuple[pd.DatetimeIndex, np.ndarray]:
        """The target times, and an array of (mean, low, high) x time x series."""


def _checked_steps(steps: int) -> int:
    if not isinstance(steps, Integral) or steps < 1:
        raise InputError(f"steps must be a whole number of at least 1, not {steps!r}.")
    return int(steps)
