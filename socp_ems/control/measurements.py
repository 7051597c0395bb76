"""Reads a live message. Whatever in it is missing or absurd is replaced by an estimate, with a warning."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from socp_ems.case.signals import Signals
from socp_ems.case.timeline import local_time
from socp_ems.devices.parameters import Role
from socp_ems.devices.view import State
from socp_ems.errors import some, suggest

KEYS = ("time", "series", "devices", "prices")
ABSURD_FACTOR = 10.0  # times the largest value of a series so far
SOC_SLACK = 0.05
LARGEST_JUMP_C = 40.0


def _number(value: Any) -> float:
    try:
        return float(value) if not isinstance(value, bool | str) else math.nan
    except (TypeError, ValueError, OverflowError):
        return math.nan


def section(message: Mapping[str, Any], key: str, known: Any, warnings: list[str]) -> dict[str, Any]:
    """The entries of one part of the message that have a known name."""
    entries = message.get(key, {})
    if not hasattr(entries, "items"):
        warnings.append(f"{key} is not a table of values by name, and was ignored.")
        return {}
    warnings += [
        f"{key}: '{name}' was ignored. {suggest(name, known)}"
        for name, _ in entries.items()
        if name not in known
    ]
    return {name: value for name, value in entries.items() if name in known}


def measured_columns(
    message: Mapping[str, Any], signals: Signals, tick: int, expected: np.ndarray, warnings: list[str]
) -> np.ndarray:
    """The value of each column in this tick. `expected` stands in where there is no sound measurement."""
    given, columns, missing = section(message, "series", signals.labels, warnings), expected.copy(), []
    for column in signals.uncertain:
        label = signals.labels[column]
        if given.get(label) is None:
            missing.append(label)
            continue
        value, largest = _number(given[label]), np.nanmax(np.abs(signals.values[column, :tick]), initial=0.0)
        most = ABSURD_FACTOR * largest or math.inf
        least = -0.1 * largest if signals.roles[column] in (Role.SOLAR, Role.HEAT) else -most
        if math.isfinite(value) and least <= value <= most:
            columns[column] = value
        else:
            warnings.append(
                f"series.{label} = {given[label]!r:.30} is not plausible beside its history, which reaches "
                f"{largest:.4g}. Its forecast was used. Check the sensor and the unit."
            )
    if missing:
        warnings.append(f"There is no measurement of {some(missing)}. The forecast was used.")
    return columns


def measured_states(
    message: Mapping[str, Any], estimates: dict[str, State], warnings: list[str]
) -> dict[str, State]:
    """The controller's own estimates, with what the message says in their place."""
    states, given = dict(estimates), section(message, "devices", list(estimates), warnings)
    for name in given:
        estimate, numeric = (
            estimates[name],
            [k for k, v in estimates[name].items() if not isinstance(v, list | dict)],
        )
        for key, value in section(given, name, numeric, warnings).items():
            number = _number(value)
            if key == "soc":
                sound = -SOC_SLACK <= number <= 1 + SOC_SLACK
                number = min(max(number, 0.0), 1.0)
            else:
                sound = math.isfinite(number) and not (
                    key.endswith("_c") and abs(number - estimate[key]) > LARGEST_JUMP_C
                )
            if sound:
                states[name] = {**states[name], key: number}
            else:
                warnings.append(
                    f"devices.{name}.{key} = {value!r:.30} is not plausible. The estimate {estimate[key]} was used."
                )
    return states


def price_updates(
    message: Mapping[str, Any], signals: Signals, tick: int, warnings: list[str]
) -> list[tuple[int, int, np.ndarray]]:
    """For each sound update of a series that is known ahead: its column, its first tick, and its values."""
    timeline, updates = signals.timeline, []
    known = [
        label for label, role in zip(signals.labels[1:], signals.roles[1:], strict=True) if role.known_ahead
    ]
    for label, update in section(message, "prices", known, warnings).items():
        try:
            second = int(local_time(update["start"], timeline.tz, "start").timestamp())
            step = round(60 * update.get("minutes", 60))
            values = np.array([_number(value) for value in update["values"]])
            if step <= 0 or not len(values) or not np.isfinite(values).all():
                raise ValueError("minutes must be positive, and each value a number")
        except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
            warnings.append(
                f'prices.{label} was ignored ({error}). Write it like {{"start": "2016-06-14T00:00", '
                '"minutes": 60, "values": [0.21, 0.19]}.'
            )
            continue
        column = signals.labels.index(label)
        largest = np.nanmax(np.abs(signals.values[column]))
        if largest and np.median(np.abs(values)) > 3 * ABSURD_FACTOR * largest:
            warnings.append(
                f"prices.{label} was ignored: it is far above all values so far. Give prices per kWh."
            )
            continue
        on_ticks = timeline.resample(values, second, step, len(timeline.seconds))
        if len(ticks := tick + np.flatnonzero(np.isfinite(on_ticks[tick:]))):
            updates.append((column, int(ticks[0]), on_ticks[ticks]))
        else:
            warnings.append(f"prices.{label} was ignored: it covers no step from now on.")
    return updates
