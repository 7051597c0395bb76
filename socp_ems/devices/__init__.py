"""One file for each device: its parameters, constraints and cost, its plant step and its rule."""

from socp_ems.devices.appliance import Appliance
from socp_ems.devices.base import Device
from socp_ems.devices.battery import Battery
from socp_ems.devices.chp import Chp, ChpOutlet
from socp_ems.devices.demand_response import DemandResponse
from socp_ems.devices.flexible_load import FlexibleLoad
from socp_ems.devices.gas import Boiler, GasSupply
from socp_ems.devices.generator import Generator
from socp_ems.devices.heat_load import HeatLoad
from socp_ems.devices.heat_pump import HeatPump
from socp_ems.devices.heat_store import HeatStore
from socp_ems.devices.sheddable_load import SheddableLoad
from socp_ems.devices.solar import Solar
from socp_ems.devices.tank import PumpedTank
from socp_ems.devices.thermal_zone import ThermalZone
from socp_ems.devices.vehicle import ElectricVehicle

_CLASSES: tuple[type[Device], ...] = (
    Appliance,
    Battery,
    Boiler,
    Chp,
    ChpOutlet,
    DemandResponse,
    ElectricVehicle,
    FlexibleLoad,
    GasSupply,
    Generator,
    HeatLoad,
    HeatPump,
    HeatStore,
    PumpedTank,
    SheddableLoad,
    Solar,
    ThermalZone,
)
DEVICE_TYPES = {device.kind: device for device in _CLASSES}
