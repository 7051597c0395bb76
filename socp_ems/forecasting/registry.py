"""The forecasters that can be chosen by name."""

from socp_ems.errors import InputError, suggest
from socp_ems.forecasting.base import Forecaster, Kind
from socp_ems.forecasting.baselines import LastWeekForecaster, PersistenceForecaster
from socp_ems.forecasting.krr import KrrForecaster
from socp_ems.forecasting.learning import LearningForecaster
from socp_ems.forecasting.paper import AutoregressiveForecaster, DictionaryForecaster

_CLASSES: dict[str, type[LearningForecaster]] = {
    "krr": KrrForecaster,
    "persistence": PersistenceForecaster,
    "last-week": LastWeekForecaster,
    "krr-autoregressive": AutoregressiveForecaster,
    "krr-dictionary": DictionaryForecaster,
}
FORECASTERS = tuple(_CLASSES)


def make_forecaster(name: str, kind: Kind = "load") -> Forecaster:
    """One of `FORECASTERS`, with its default settings."""
    if name not in _CLASSES:
        raise InputError(f"Unknown forecaster '{name}'. {suggest(name, FORECASTERS)}")
    return _CLASSES[name](kind)
