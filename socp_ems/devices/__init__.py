"""One file for each device: its parameters, constraints and cost, its plant step and its rule."""

from socp_ems.devices.base import Device
from socp_ems.devices.generation.generator import Generator
from socp_ems.devices.generation.solar import Solar
from socp_ems.devices.loads.appliance import Appliance
from socp_ems.devices.loads.demand_response import DemandResponse
from socp_ems.devices.loads.flexible_load import FlexibleLoad
from socp_ems.devices.loads.sheddable_load import SheddableLoad
from socp_ems.devices.loads.tank import PumpedTank
from socp_ems.devices.loads.vehicle import ElectricVehicle
from socp_ems.devices.storage.battery import Battery
from socp_ems.devices.thermal.chp import Chp, ChpOutlet
from socp_ems.devices.thermal.gas import Boiler, GasSupply
from socp_ems.devices.thermal.heat_load import HeatLoad
from socp_ems.devices.thermal.heat_pump import HeatPump
from socp_ems.devices.thermal.heat_store import HeatStore
from socp_ems.devices.thermal.thermal_zone import ThermalZone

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
