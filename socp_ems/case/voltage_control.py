"""Joins a case's tap changers, capacitor banks and inverter curves to its network."""

import math
from dataclasses import replace
from typing import Any

from socp_ems.case.settings import Settings
from socp_ems.devices import Device
from socp_ems.devices.curves import CURVES, curve_followers
from socp_ems.devices.grid.positioned import Positioned, positioned_of
from socp_ems.errors import InputError, some
from socp_ems.io.networks.contents import Contents
from socp_ems.network.adjustable import Adjustable
from socp_ems.network.inverter_curves import Characteristic, InverterCurves
from socp_ems.network.model import Network


def own_devices(contents: Contents, given: list[Device]) -> list[Device]:
    """Those of the network's file, but for the controllers that give way to a device of the case."""

    def moved(device: Positioned) -> set[tuple[str, str]]:
        return {(device.elements[0], str(element).lower()) for element in device.elements[1]}

    taken = set().union(*map(moved, positioned_of(given)))
    displaced = {
        d.name for d in positioned_of(contents.devices) if d.name in contents.controllers and moved(d) & taken
    }
    return [device for device in contents.devices if device.name not in displaced]


def with_voltage_control(
    devices: list[Device], contents: Contents, settings: Settings
) -> tuple[list[Device], Network]:
    """The devices with the positions that the net gives them, and the network with what they do to it."""
    positioned, followers = positioned_of(devices), curve_followers(devices)
    if not (positioned or followers):
        return devices, contents.network
    if positioned and contents.adjust is None:
        raise InputError(
            f"{positioned[0].name}: this network has no taps or banks that can move. Remove the device."
        )
    if (
        settings.uncertainty
        and settings.uncertainty.apply
        and (own := [d.name for d in positioned if d.by_rule])
    ):
        raise InputError(
            f"uncertainty: no plan can be guaranteed while {some(own)} moves by its own rule, since the worst case "
            "may then lie anywhere in the set. Have plans move it, or use margins in place of the set."
        )
    fitted = contents.adjust(positioned) if positioned and contents.adjust else []
    filled = {device.name: device for device, _ in fitted}
    network = replace(
        contents.network,
        adjustables={device.name: own for device, own in fitted if isinstance(own, Adjustable)},
        curves={device.name: _curves(device) for device in followers},
    )
    if network.phases:
        by_phase = {device.name: own for device, own in fitted if not isinstance(own, Adjustable)}
        network = replace(network, phases=replace(network.phases, adjustables=by_phase))
    return [filled.get(device.name, device) for device in devices], network


def _curves(device: Any) -> InverterCurves:
    # Rounded, so that inverters of one type share their characteristic, and are evaluated together.
    rating = round((device.rating_kva or math.inf) / device.base_kva, 12)
    points = {name: getattr(device, name) for name in CURVES}
    flags = {name: getattr(device, name) for name in ("reactive_priority", "volt_var_of_spare")}
    shape = Characteristic(**points, **flags, rating=rating)
    return InverterCurves(device.bus, device.base_kva, shape)
