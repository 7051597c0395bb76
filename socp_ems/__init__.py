"""Least-cost schedules for distribution feeders, checked by AC power flow."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from socp_ems.errors import EmsError, InputError, SolverError

if TYPE_CHECKING:
    from socp_ems import forecasting
    from socp_ems.case.case import Case
    from socp_ems.case.security import Security
    from socp_ems.case.sizing import Investment
    from socp_ems.case.uncertainty import Uncertainty
    from socp_ems.devices import (
        Appliance,
        Battery,
        Boiler,
        Capacitor,
        Chp,
        ChpOutlet,
        Claim,
        DemandResponse,
        Device,
        ElectricVehicle,
        FlexibleLoad,
        GasSupply,
        Generator,
        Headroom,
        HeatLoad,
        HeatPump,
        HeatStore,
        ModelBuilder,
        Outcome,
        PumpedTank,
        SheddableLoad,
        Solar,
        TapChanger,
        ThermalZone,
        Varies,
        View,
        register_device,
    )
    from socp_ems.io.cases.builder import load_case
    from socp_ems.io.series import read_series
    from socp_ems.io.storage.results import load_result, save_result
    from socp_ems.live.controller import Controller
    from socp_ems.results.result import Result
    from socp_ems.simulation.monte_carlo import monte_carlo
    from socp_ems.simulation.plan import optimize
    from socp_ems.simulation.run import simulate
    from socp_ems.studies.contingencies import contingencies
    from socp_ems.studies.envelopes.study import envelopes
    from socp_ems.studies.hosting.study import hosting_capacity
    from socp_ems.studies.reconfiguration import reconfigure
    from socp_ems.studies.sizing.study import size
    from socp_ems.studies.sweeps import sweep
    from socp_ems.tariffs.meter import Meter
    from socp_ems.tariffs.tariff import Tariff

    __version__: str

__all__ = [
    "Appliance",
    "Battery",
    "Boiler",
    "Capacitor",
    "Case",
    "Chp",
    "ChpOutlet",
    "Claim",
    "Controller",
    "DemandResponse",
    "Device",
    "ElectricVehicle",
    "EmsError",
    "FlexibleLoad",
    "GasSupply",
    "Generator",
    "Headroom",
    "HeatLoad",
    "HeatPump",
    "HeatStore",
    "InputError",
    "Investment",
    "Meter",
    "ModelBuilder",
    "Outcome",
    "PumpedTank",
    "Result",
    "Security",
    "SheddableLoad",
    "Solar",
    "SolverError",
    "TapChanger",
    "Tariff",
    "ThermalZone",
    "Uncertainty",
    "Varies",
    "View",
    "contingencies",
    "envelopes",
    "forecasting",
    "hosting_capacity",
    "load_case",
    "load_result",
    "monte_carlo",
    "optimize",
    "read_series",
    "reconfigure",
    "register_device",
    "save_result",
    "simulate",
    "size",
    "sweep",
]

# Names load on first use: pandapower, scikit-learn and cvxpy take seconds to import.
_HOMES = {
    "Appliance": "devices",
    "Battery": "devices",
    "Boiler": "devices",
    "Capacitor": "devices",
    "Case": "case.case",
    "Chp": "devices",
    "ChpOutlet": "devices",
    "Claim": "devices",
    "Controller": "live.controller",
    "DemandResponse": "devices",
    "Device": "devices",
    "ElectricVehicle": "devices",
    "FlexibleLoad": "devices",
    "GasSupply": "devices",
    "Generator": "devices",
    "Headroom": "devices",
    "HeatLoad": "devices",
    "HeatPump": "devices",
    "HeatStore": "devices",
    "Investment": "case.sizing",
    "Meter": "tariffs.meter",
    "ModelBuilder": "devices",
    "Outcome": "devices",
    "PumpedTank": "devices",
    "Result": "results.result",
    "Security": "case.security",
    "SheddableLoad": "devices",
    "Solar": "devices",
    "TapChanger": "devices",
    "Tariff": "tariffs.tariff",
    "ThermalZone": "devices",
    "Uncertainty": "case.uncertainty",
    "Varies": "devices",
    "View": "devices",
    "contingencies": "studies.contingencies",
    "envelopes": "studies.envelopes.study",
    "hosting_capacity": "studies.hosting.study",
    "load_case": "io.cases.builder",
    "load_result": "io.storage.results",
    "monte_carlo": "simulation.monte_carlo",
    "optimize": "simulation.plan",
    "read_series": "io.series",
    "reconfigure": "studies.reconfiguration",
    "register_device": "devices",
    "save_result": "io.storage.results",
    "simulate": "simulation.run",
    "size": "studies.sizing.study",
    "sweep": "studies.sweeps",
}


def _version() -> str:
    from importlib import metadata

    try:
        return metadata.version("socp-ems")
    except metadata.PackageNotFoundError:  # a copy of the source that was never installed
        return "0+unknown"


def _load(name: str) -> Any:
    if name == "__version__":
        return _version()
    if name == "forecasting":
        return import_module("socp_ems.forecasting")
    if name in _HOMES:
        return getattr(import_module(f"socp_ems.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'socp_ems' has no attribute '{name}'")


if not TYPE_CHECKING:  # a type checker that saw it would accept any misspelt name
    __getattr__ = _load


def __dir__() -> list[str]:
    return sorted({*__all__, "__version__", *(name for name in globals() if name.startswith("__"))})
