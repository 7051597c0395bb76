"""Least-cost schedules for distribution feeders, checked by AC power flow."""

from importlib import import_module
from typing import Any

from socp_ems.errors import EmsError, InputError, SolverError

# Names load on first use: pandapower, scikit-learn and cvxpy take seconds to import.
_HOMES = {
    "Appliance": "devices",
    "Battery": "devices",
    "Boiler": "devices",
    "Case": "case.case",
    "Chp": "devices",
    "ChpOutlet": "devices",
    "DemandResponse": "devices",
    "ElectricVehicle": "devices",
    "FlexibleLoad": "devices",
    "GasSupply": "devices",
    "Generator": "devices",
    "HeatLoad": "devices",
    "HeatPump": "devices",
    "HeatStore": "devices",
    "PumpedTank": "devices",
    "SheddableLoad": "devices",
    "Solar": "devices",
    "ThermalZone": "devices",
    "Tariff": "tariffs.tariff",
    "Result": "results.result",
    "Controller": "live.controller",
    "Uncertainty": "case.uncertainty",
    "monte_carlo": "simulation.monte_carlo",
    "load_case": "io.cases.builder",
    "load_result": "io.storage.results",
    "optimize": "simulation.plan",
    "save_result": "io.storage.results",
    "simulate": "simulation.run",
    "sweep": "studies.sweeps",
    "read_series": "io.series",
}

__all__ = ["EmsError", "InputError", "SolverError", "forecasting", *_HOMES]


def __getattr__(name: str) -> Any:
    if name == "forecasting":
        return import_module("socp_ems.forecasting")
    if name in _HOMES:
        return getattr(import_module(f"socp_ems.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'socp_ems' has no attribute '{name}'")
