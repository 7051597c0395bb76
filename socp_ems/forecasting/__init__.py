"""Forecasts of load, sun and other series, with intervals. See docs/forecasting.md."""

from socp_ems.forecasting.backtesting import Backtest, backtest
from socp_ems.forecasting.base import Forecaster, Kind
from socp_ems.forecasting.krr import KrrForecaster
from socp_ems.forecasting.paper import AutoregressiveForecaster, DictionaryForecaster, PaperSettings
from socp_ems.forecasting.profiles import builtin_profiles
from socp_ems.forecasting.registry import FORECASTERS, make_forecaster
from socp_ems.forecasting.table import TableForecaster
from socp_ems.forecasting.tuning import msms_error, tune_msms

__all__ = [
    "FORECASTERS",
    "AutoregressiveForecaster",
    "Backtest",
    "DictionaryForecaster",
    "Forecaster",
    "Kind",
    "KrrForecaster",
    "PaperSettings",
    "TableForecaster",
    "backtest",
    "builtin_profiles",
    "make_forecaster",
    "msms_error",
    "tune_msms",
]
