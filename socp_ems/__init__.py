"""Least-cost schedules for distribution feeders, checked by AC power flow."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from socp_ems.errors import EmsError, InputError, SolverError

# Names load on first use: pandapower, scikit-learn and cvxpy take seconds to import.
_HOMES = {
    "read_series": "io.series",
}

__all__ = ["EmsError", "InputError", "SolverError", "forecasting", *_HOMES]


def __getattr__(name: str) -> Any:
    if name == "forecasting":
        return import_module("socp_ems.forecasting")
    if name in _HOMES:
        return getattr(import_module(f"socp_ems.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'socp_ems' has no attribute '{name}'")
