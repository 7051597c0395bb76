"""The series and prices of a live message. A value is accepted, however unusual, unless it cannot be true."""

import math
from collections.abc import Callable

import numpy as np

from socp_ems.case.signals import Signals
from socp_ems.devices.parameters import Role
from socp_ems.live.clock import start_of_update
from socp_ems.live.message import Message, number

# Each is a multiple of the largest value of a series so far.
PEAK_FACTOR = 10.0
SPIKE_FACTOR = 30.0
ERROR_CODE_FACTOR = 1e6  # instruments report a fault as 9.9e37 and the like
NIGHT_FACTOR = -0.1  # meters record a little negative sun


def largest_before(signals: Signals, tick: int) -> np.ndarray:
    """Of each column."""
    return np.fmax.reduce(np.abs(signals.values[:, :tick]), axis=1, initial=0.0)


def measured_series(
    message: Message, signals: Signals, tick: int, carries: Callable[[dict[str, float]], bool]
) -> dict[str, float]:
    """The sound measurements by label. `carries` says whether the network has a power flow with them."""
    columns = {signals.labels[column]: column for column in signals.uncertain}
    given, largest, measured, peaks = (
        message.section("series", columns),
        largest_before(signals, tick),
        {},
        [],
    )

    def discard(label: str) -> None:
        message.discard(
            f"series.{label} = {given[label]!r:.30} is not plausible beside its history, which reaches "
            f"{largest[columns[label]]:.4g}. Its forecast was used. Check the sensor and the unit.",
            f"series.{label}",
        )

    for label in given:
        value, usual = number(given[label]), largest[columns[label]]
        most = ERROR_CODE_FACTOR * (usual or 1.0)
        one_sided = usual and signals.roles[columns[label]] in (Role.SOLAR, Role.HEAT)
        if (NIGHT_FACTOR * usual if one_sided else -most) <= value <= most:
            measured[label] = value
            peaks += [label] if 0 < PEAK_FACTOR * usual < abs(value) else []
        else:
            discard(label)
    possible = not peaks or carries(measured)
    for label in peaks:
        if possible:
            message.warn(
                f"series.{label} = {measured[label]:.4g} is far above its history, which reaches "
                f"{largest[columns[label]]:.4g}. It was believed. Check the unit."
            )
        else:
            discard(label)
            del measured[label]
    return measured


def as_history(columns: np.ndarray, signals: Signals, tick: int) -> np.ndarray:
    """Peaks are capped, so that one wrong value cannot spoil weeks of forecasts. Lasting ones lift the cap."""
    largest = largest_before(signals, tick)[:, None]
    cap = np.where(largest > 0, PEAK_FACTOR * largest, np.inf)
    return np.clip(columns, -cap, cap)


def price_updates(message: Message, signals: Signals, tick: int) -> list[tuple[str, int, np.ndarray]]:
    """For each sound update of a series that is known ahead: its label, its first tick, and its values."""
    timeline, updates = signals.timeline, []
    known = [
        label for label, role in zip(signals.labels[1:], signals.roles[1:], strict=True) if role.known_ahead
    ]
    for label, update in message.section("prices", known).items():
        row = signals.values[signals.labels.index(label)]
        largest = np.nanmax(np.abs(row))
        try:
            step = round(60 * update.get("minutes", 60))
            values = np.array([number(value) for value in update["values"]])
            if (
                step <= 0
                or not len(values)
                or not (np.abs(values) <= ERROR_CODE_FACTOR * (largest or 1)).all()
            ):
                raise ValueError("minutes must be positive, and each value a plausible number")
            now = int(timeline.seconds[tick])
            second = start_of_update(update["start"], timeline.tz, now, step * len(values))
            on_ticks = _on_ticks(signals, row, values, second, step)
        except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
            message.discard(
                f'prices.{label} was ignored ({error}). Write it like {{"start": "2016-06-14T00:00", '
                '"minutes": 60, "values": [0.21, 0.19]}.',
                f"prices.{label}",
            )
            continue
        if not len(ticks := tick + np.flatnonzero(np.isfinite(on_ticks[tick:]))):
            message.warn(f"prices.{label} was ignored: it covers no step from now on.")
            continue
        updates.append((label, int(ticks[0]), on_ticks[ticks]))
        if 0 < SPIKE_FACTOR * largest < np.median(np.abs(values)):
            message.warn(
                f"prices.{label} is far above all values so far. It was believed, as a price per kWh."
            )
    return updates


def _on_ticks(signals: Signals, row: np.ndarray, values: np.ndarray, second: int, step: int) -> np.ndarray:
    """NaN where `values` do not reach. A tick that they cover in part keeps `row` for the rest."""
    timeline = signals.timeline
    pad = math.ceil(timeline.tick_seconds / step)
    total, share = (
        timeline.resample(np.pad(part, pad), second - pad * step, step, len(row))
        for part in (values, np.ones(len(values)))
    )
    return np.where(share > 0, total + np.round(1 - share, 12) * row, np.nan)
