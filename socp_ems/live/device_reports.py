"""What a live message says about devices. Each device turns that into its own state."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from socp_ems.case.case import Case
from socp_ems.devices.commands import RUNNING
from socp_ems.devices.view import State, View, Window
from socp_ems.live.clock import coming_time
from socp_ems.live.message import Message, number

SOC_SLACK = 0.05
LARGEST_JUMP_C = 40.0
ERROR_CODE = 1e12  # instruments report a fault as 9.9e37 and the like
FLAGS = ("plugged_in", "emptying")


def measured_states(
    message: Message,
    case: Case,
    estimates: dict[str, State],
    readings: Mapping[str, Collection[str]],
    now: Window,
    second: int,
) -> dict[str, State]:
    """The controller's own estimates, with what the message says in their place.

    `readings` holds the names that an answer reports for each device. Nothing arrives before `second`.
    """
    states, devices = dict(estimates), {device.name: device for device in case.devices}
    for name, table in message.section("devices", estimates).items():
        estimate, device, label = estimates[name], devices.get(name), f"devices.{name}"
        known = [key for key, value in estimate.items() if not isinstance(value, list | dict)]
        known += [*readings.get(name, ()), *(device.accepts if device else ())]
        given = message.entries(table, label, dict.fromkeys(known))
        values = {"arrival": float(second)} if _flag(given.get("plugged_in")) == 1 else {}
        for key in sorted(given):  # the arrival comes before the departure, which counts from it
            try:
                value = _value(key, given[key], estimate, now, int(max(values.get("arrival", 0), second)))
                values.setdefault(key, value)
            except ValueError:
                instead = f"The estimate {estimate[key]} was used." if key in estimate else "It was ignored."
                message.discard(f"{label}.{key} = {given[key]!r:.30} is not plausible. {instead}", label)
        try:
            states[name] = device.measured(values, View(now, name, estimate)) if device else estimate | values
        except ValueError as error:
            message.discard(f"{label} was ignored: {error}.", label)
    return states


def _value(key: str, given: Any, estimate: State, now: Window, arrival: int) -> float:
    """As a number; a time in seconds since 1970. Raises a ValueError if it cannot be true."""
    if key in ("arrival", "departure"):
        after = int(now.clock.seconds[0]) - 1 if key == "arrival" else arrival
        return float(coming_time(given, now.clock.tz, key, after))
    value = _flag(given) if key in FLAGS or (key == RUNNING and isinstance(given, bool)) else number(given)
    if key in ("soc", "soc_target"):
        sound, value = -SOC_SLACK <= value <= 1 + SOC_SLACK, min(max(value, 0.0), 1.0)
    elif key.endswith("_c") and key in estimate:
        sound = abs(value - estimate[key]) <= LARGEST_JUMP_C
    else:
        sound = abs(value) < ERROR_CODE
    if not sound:
        raise ValueError(key)
    return value


def _flag(given: Any) -> float:
    return float(given) if isinstance(given, bool | np.bool_) or number(given) in (0, 1) else math.nan
