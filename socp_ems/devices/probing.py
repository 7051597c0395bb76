"""Defaults for a device from outside the package, found by trying commands on its `step`."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from socp_ems.devices.checks import MissingKey
from socp_ems.devices.commands import P_KW
from socp_ems.devices.outcome import Headroom
from socp_ems.devices.view import View

if TYPE_CHECKING:
    from socp_ems.devices.base import Device


def probed_headroom(device: Device, now: View) -> Headroom | None:
    """What `step` makes of the two ends of its reach. None if it needs more than a setpoint."""
    ends = _ends_kw(device, now)
    return Headroom(ends) if ends and ends[0] < ends[1] else None


def probed_cap_range_kw(device: Device, view: View) -> tuple[np.ndarray, np.ndarray] | None:
    """Likewise in each step, for a generator that depends on its varying values alone, such as a turbine."""
    if device.category != "generation" or device.initial_state() or not device.varying():
        return None
    ends = [
        _ends_kw(device, View(view.window.step(step), device.name, {})) for step in range(len(view.window))
    ]
    if not all(ends):
        return None
    low, high = np.array(ends).T
    return low, high


def _ends_kw(device: Device, now: View) -> tuple[float, float] | None:
    try:
        low, high = (device.step({P_KW: kw}, now).p_kw for kw in device.reach_kw(now))
    except MissingKey:
        return None
    return low, high


def probed_swing_kw(device: Device, expected: View, other: View) -> np.ndarray:
    """How its power changes under one command: that of its rule, at full power if it generates.

    Each step is tried from the initial state. `expected` may have one step, which then stands for all.
    """
    swing_kw, state = np.zeros(len(other.window)), device.initial_state()
    differs = np.zeros(len(swing_kw), bool)
    for name in device.varying():
        differs |= expected[name] != other[name]
    for step in np.flatnonzero(differs).tolist():
        window = expected.window.step(min(step, len(expected.window) - 1))
        before = View(window, device.name, state)
        after = replace(before, window=replace(window, fields=other.window.fields[:, [step]]))
        command = device.rule(before, 0.0)
        if device.category == "generation":
            command = command | {P_KW: device.reach_kw(before)[1]}
        swing_kw[step] = device.step(command, after).p_kw - device.step(command, before).p_kw
    return swing_kw
