"""The seconds within a step, in which batteries with a PID loop hold their meters to the plan."""

from dataclasses import replace

import numpy as np

from socp_ems.devices.base import ROUNDING_KW, Command, Device, Outcome
from socp_ems.devices.commands import METER_KW
from socp_ems.devices.view import View, Window
from socp_ems.system.power_system import PowerSystem


def ripple_kw(system: PowerSystem, outcomes: dict[str, Outcome], now: Window) -> np.ndarray:
    """Meter x second: how far its load is from its mean, where series are finer than the step."""
    seconds = system.case.signals.each_second(now)
    load_kw = system.meters.fixed_kw(seconds)
    for device in system.case.electric_devices:
        readings = outcomes[device.name].readings
        if max(readings.get("curtailed_kw", 0.0), readings.get("shed_kw", 0.0)) <= ROUNDING_KW:
            swing = device.swing_kw(View(now, device.name, {}), View(seconds, device.name, {}))
            load_kw[system.meters.area_of[device.name]] -= swing
    return load_kw - load_kw.mean(axis=1, keepdims=True)


def track(
    device: Device, command: Command, now: View, planned: Outcome, meter_kw: np.ndarray, range_kw: tuple
) -> Outcome:
    """`meter_kw` holds each second with the battery as `planned`, and becomes what the loop makes of it."""
    errors = meter_kw - command[METER_KW]
    powers, outcome = device.track(command, now, errors, planned.p_kw, range_kw)
    meter_kw -= powers - planned.p_kw
    readings = {
        "tracking_error_kw": float(np.sqrt(np.mean((meter_kw - command[METER_KW]) ** 2))),
        "untracked_error_kw": float(np.sqrt(np.mean(errors**2))),
    }
    return replace(outcome, readings=outcome.readings | readings)
