"""Joins a case's tap changers, capacitor banks and inverter curves to its network."""

import math
from dataclasses import replace
from typing import Any

from socp_ems.case.settings import Settings
from socp_ems.devices import Device
from socp_ems.devices.curves import CURVES, curve_followers
from socp_ems.devices.grid.positioned import positioned_of
from socp_ems.errors import InputError, some
from socp_ems.io.networks.contents import Contents
from socp_ems.network.inverter_curves import Characteristic, InverterCurves
from socp_ems.network.model import Network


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
        adjustables={device.name: adjustable for device, adjustable in fitted},
        curves={device.name: _curves(device) for device in followers},
    )
    return [filled.get(device.name, device) for device in devices], network


def _curves(device: Any) -> InverterCurves:
    # Rounded, so that inverters of one type share their characteristic, and are evaluated together.
    rating = round((device.rating_kva or math.inf) / device.base_kva, 12)
    points = {name: getattr(device, name) for name in CURVES}
    shape = Characteristic(**points, reactive_priority=device.reactive_priority, rating=rating)
    return InverterCurves(device.bus, device.base_kva, shape)
