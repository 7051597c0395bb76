"""One file for each device: its parameters, constraints and cost, its plant step and its rule."""

from socp_ems.devices.base import Device
from socp_ems.devices.battery import Battery
from socp_ems.devices.demand_response import DemandResponse
from socp_ems.devices.generator import Generator
from socp_ems.devices.solar import Solar

DEVICE_TYPES: dict[str, type[Device]] = {
    device.kind: device for device in (Battery, DemandResponse, Generator, Solar)
}
