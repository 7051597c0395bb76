"""How far power strays from the means of a plan's steps, before any setpoint answers it."""

from typing import Any

import numpy as np

from socp_ems.case.case import Case
from socp_ems.devices.view import View, Window
from socp_ems.system.power_system import PowerSystem


def swing_of(case: Case, expected: Window, other: Window) -> dict[str, Any]:
    """How much more each device would feed in each step, were the varying values those of `other`."""
    return {
        device.name: device.swing_kw(View(expected, device.name, {}), View(other, device.name, {}))
        for device in case.electric_devices
    }


def meter_swing_kw(system: PowerSystem, expected: Window, other: Window) -> np.ndarray:
    """Meter x step: how much more each meter would import, losses apart."""
    swing_kw = system.meters.fixed_kw(other) - system.meters.fixed_kw(expected)
    for name, fed_kw in swing_of(system.case, expected, other).items():
        swing_kw[system.meters.area_of[name]] -= fed_kw
    return swing_kw
