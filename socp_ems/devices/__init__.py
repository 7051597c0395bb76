"""One file for each device: its parameters, constraints and cost, its plant step and its rule."""

from socp_ems.devices.base import Device
from socp_ems.devices.builder import ModelBuilder
from socp_ems.devices.claims import Claim
from socp_ems.devices.generation.generator import Generator
from socp_ems.devices.generation.solar import Solar
from socp_ems.devices.grid.capacitor import Capacitor
from socp_ems.devices.grid.tap_changer import TapChanger
from socp_ems.devices.loads.appliance import Appliance
from socp_ems.devices.loads.demand_response import DemandResponse
from socp_ems.devices.loads.flexible_load import FlexibleLoad
from socp_ems.devices.loads.sheddable_load import SheddableLoad
from socp_ems.devices.loads.tank import PumpedTank
from socp_ems.devices.loads.vehicle import ElectricVehicle
from socp_ems.devices.outcome import Headroom, Outcome
from socp_ems.devices.parameters import Varies
from socp_ems.devices.registry import BUILT_IN_TYPES, DEVICE_TYPES, register_device
from socp_ems.devices.storage.battery import Battery
from socp_ems.devices.thermal.chp import Chp, ChpOutlet
from socp_ems.devices.thermal.gas import Boiler, GasSupply
from socp_ems.devices.thermal.heat_load import HeatLoad
from socp_ems.devices.thermal.heat_pump import HeatPump
from socp_ems.devices.thermal.heat_store import HeatStore
from socp_ems.devices.thermal.thermal_zone import ThermalZone
from socp_ems.devices.view import View

__all__ = [
    "Appliance",
    "BUILT_IN_TYPES",
    "Battery",
    "Boiler",
    "Capacitor",
    "Chp",
    "ChpOutlet",
    "Claim",
    "DEVICE_TYPES",
    "DemandResponse",
    "Device",
    "ElectricVehicle",
    "FlexibleLoad",
    "GasSupply",
    "Generator",
    "Headroom",
    "HeatLoad",
    "HeatPump",
    "HeatStore",
    "ModelBuilder",
    "Outcome",
    "PumpedTank",
    "SheddableLoad",
    "Solar",
    "TapChanger",
    "ThermalZone",
    "Varies",
    "View",
    "register_device",
]
