"""The parts that devices play on a heat circuit whose demand is uncertain."""

from socp_ems.devices.base import Device, Port
from socp_ems.devices.thermal.gas import Boiler
from socp_ems.devices.thermal.heat_load import HeatLoad


def heat_loads(members: list[tuple[Device, Port]]) -> list[str]:
    """The names of those whose `demand_kw` is forecast."""
    return [device.name for device, _ in members if isinstance(device, HeatLoad)]


def following_boiler(members: list[tuple[Device, Port]]) -> Boiler | None:
    """The boiler that takes up the errors: the first, unless a ramp limit keeps it from doing so."""
    first = next((device for device, _ in members if isinstance(device, Boiler)), None)
    return first if first is not None and first.ramp_kw_per_hour is None else None
