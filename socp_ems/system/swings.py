"""How far power strays from the means of a plan's steps, before any setpoint answers it."""

from collections.abc import Callable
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
    return _swing_kw(system.case, system.meters.fixed_kw, system.meters.area_of, expected, other)


def account_swing_kw(system: PowerSystem, expected: Window, other: Window) -> np.ndarray:
    """Likewise, account x step."""
    return _swing_kw(system.case, system.accounts.fixed_kw, system.accounts.of, expected, other)


def _swing_kw(
    case: Case,
    fixed_kw: Callable[[Window], np.ndarray],
    row_of: dict[str, int],
    expected: Window,
    other: Window,
) -> np.ndarray:
    swing_kw = fixed_kw(other) - fixed_kw(expected)
    for name, fed_kw in swing_of(case, expected, other).items():
        swing_kw[row_of[name]] -= fed_kw
    return swing_kw
