"""Finds the bus of each device of a case."""

from socp_ems.devices import Device
from socp_ems.errors import InputError, suggest
from socp_ems.network.model import Network


def placed(device: Device, network: Network) -> Device:
    buses, supplied = network.buses.index, network.supplied_buses
    by_name = not network.has_balanced_model
    if not isinstance(device, Device):
        raise InputError(f"devices holds a {type(device).__name__}. Give devices such as ems.Battery(...).")
    if device.scaled_loads is not None:
        if device.bus is not None:
            raise InputError(f"{device.name}.bus: it acts where its loads are. Remove the key.")
        return device
    if not device.electric:
        return device.model_copy(update={"bus": None})
    if device.bus is None:
        if len(supplied) > 1:
            raise InputError(
                f"{device.name}.bus is missing. Give the {'name' if by_name else 'index'} of its bus in the net."
            )
        return device.model_copy(update={"bus": supplied.tolist()[0]})
    if (bus := bus_id(device.bus, by_name)) != device.bus:
        device = device.model_copy(update={"bus": bus})
    if by_name and bus not in buses:
        remedy = "Leave out its nodes, and name the phases." if "." in str(bus) else suggest(bus, buses)
        raise InputError(f"{device.name}.bus: bus {bus} does not exist. {remedy}")
    if device.bus not in buses:
        raise InputError(
            f"{device.name}.bus: bus {device.bus} does not exist. The net's {len(buses)} buses have "
            f"indices from {buses.min()} to {buses.max()}."
        )
    if device.bus not in supplied:
        forming = ", or set grid_forming on a battery or a generator there" * (not by_name)
        raise InputError(
            f"{device.name}.bus: no external grid supplies bus {device.bus}, and no unit "
            f"{'can form a grid in an OpenDSS circuit' if by_name else 'forms its grid'}. "
            f"Move the device, or connect the bus{forming}."
        )
    return device


def bus_id(bus: int | str, by_name: bool) -> int | str:
    """OpenDSS names its buses, in any letter case, and pandapower numbers them."""
    if by_name:
        return str(bus).lower()
    return int(bus) if isinstance(bus, str) and bus.strip().isdecimal() else bus
