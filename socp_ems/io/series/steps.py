"""From rows at their instants to one even step: repeated rows, coarse rows, and a logger's uneven ones."""

import re
from dataclasses import dataclass
from datetime import UTC, tzinfo
from typing import NamedTuple

import numpy as np
import pandas as pd

from socp_ems.errors import InputError, some
from socp_ems.io.input_files import MAX_CELLS, MAX_ROWS, check_size
from socp_ems.io.series.dates import DAY, HOUR, as_index, usual_step
from socp_ems.io.series.notes import Notes, duration
from socp_ems.io.series.settings import ReadSettings

_ROUND_STEPS = (60, 120, 300, 600, 900, 1800, HOUR)
# This many equal steps in a row are a resolution, not gaps.
_RUN = 6
_ENERGY_NAME = re.compile(r"(?i)(?<![a-z/])(?<!per.)[kmg]?(w|var)h(?![a-z/])")
_LEVEL_NAME = re.compile(r"(?i)(?<![a-z])[kmg]?(w|var)(?![a-z])|/[km]wh|°|temp|pri[cx]e?|preis|power")


@dataclass(frozen=True)
class Readings:
    """Values by line number, oldest first, and the instant at which each row starts."""

    values: pd.DataFrame
    instants: np.ndarray
    zone: tzinfo  # that of the file's clock
    site_zone: tzinfo  # that of its nights and weekdays
    end_shift: int  # by how much stamps that end their intervals were moved


class Stepped(NamedTuple):
    """Values at one even step, empty where the file has none."""

    frame: pd.DataFrame
    held: pd.DataFrame | None = None  # what a logger's pauses are filled with
    is_uneven: bool = False  # whether a value may stand for more or less time than a step


class _Intervals(NamedTuple):
    values: pd.DataFrame
    starts: np.ndarray
    lengths: np.ndarray


def make_regular(readings: Readings, settings: ReadSettings, notes: Notes) -> Stepped:
    values, zone = readings.values, readings.zone
    instants, step = on_grid(readings.instants, settings, notes)
    valued = values.notna().any(axis=1).to_numpy()
    if (
        not step and len(np.unique(instants[valued])) > 1 and not valued.all()
    ):  # the other rows are another logger's
        values = values[valued]
        instants, step = on_grid(instants[valued], settings, notes)
    if not step:
        return _average(values, instants, zone, settings, notes)
    values, instants = _without_repeats(values, instants, notes), np.unique(instants)
    if step >= DAY:
        return Stepped(_daily(values, instants, zone))

    coarse = {
        name: own
        for name in values.columns[values.isna().any()]
        if (own := _own_intervals(values[[name]], instants, step, readings))
    }
    parts = list(coarse.values())
    if len(coarse) < values.shape[1]:
        lengths = _lengths(instants, readings.end_shift > 0)
        starts = instants + readings.end_shift - lengths if readings.end_shift else instants
        parts.append(_Intervals(values.drop(columns=list(coarse)), starts, lengths))
    for name, own in coarse.items():
        notes.append(f"Column '{name}' has a value every {duration(np.median(own.lengths))}, its own step.")
    if all(part.lengths.min() >= DAY - HOUR for part in parts):
        days = pd.concat([part.values.set_axis(part.starts) for part in parts], axis=1).sort_index()
        return Stepped(_daily(days, days.index.to_numpy(), zone))
    return _at_finest_step(parts, zone, settings, notes)


def on_grid(instants: np.ndarray, settings: ReadSettings, notes: list[str]) -> tuple[np.ndarray, int]:
    """The instants, rounded if they are seconds off, and the step of their grid: 0 if they keep to none."""
    steps = np.diff(np.unique(instants))
    if not len(steps):
        raise InputError("has fewer than two different times. Give it more rows, or set `time_column`.")
    if steps.min() >= DAY - HOUR:
        return instants, DAY
    typical = _typical(steps)
    nearest = min(_ROUND_STEPS, key=lambda step: abs(step - typical))
    rounded = (instants + nearest // 2) // nearest * nearest
    if (steps % nearest).any() and np.abs(rounded - instants).max() <= min(nearest / 20, 60):
        notes.append(f"Stamps were rounded to {duration(nearest)}.")
        instants, steps = rounded, np.diff(np.unique(rounded))
    lengths = _row_lengths(steps) if len(steps) else None
    if lengths is None or (typical < 57 and (np.ptp(steps) > 0 or settings.step_minutes)):
        return instants, 0
    return instants, int(lengths.min())


def logger_edges(instants: np.ndarray, zone: tzinfo, settings: ReadSettings, columns: int) -> np.ndarray:
    """The edges of round steps on the local clock that enclose uneven readings."""
    steps = np.diff(np.unique(instants))
    typical = _typical(steps) if len(steps) else 0
    step = next((step for step in _ROUND_STEPS if step >= 0.95 * typical), HOUR)
    step = round(60 * settings.step_minutes) if settings.step_minutes else step
    start = _floor(instants[:1], step, zone)[0]
    return even_steps(start, max(instants[-1], start + 1) + step, step, columns)


def even_steps(start: int, end: int, step: int, columns: int) -> np.ndarray:
    if (end - start) / step > MAX_ROWS:
        first, last = as_index(np.array([start, end])).date
        raise InputError(
            f"runs from {first} to {last}, over the limit of {MAX_ROWS:,} steps of {duration(step)}. "
            "Check the first and the last date, or keep only the part that the case needs."
        )
    check_size((end - start) / step * columns, MAX_CELLS, "cells")
    return np.arange(start, end, step)


def calendar_days(instants: np.ndarray, zone: tzinfo, columns: int) -> pd.DatetimeIndex:
    """Each day from the first of these distinct instants to the last."""
    days = as_index(instants, zone)
    calendar = pd.date_range(days[0], days[-1], freq="D", ambiguous=True, nonexistent="shift_forward")
    if not days.isin(calendar).all() or np.diff(instants).min() > DAY + HOUR:
        raise InputError(
            "has rows that are more than a day apart. Give daily rows at least, or check `day_first`."
        )
    check_size(len(calendar) * columns, MAX_CELLS, "cells")
    return calendar


def align_to_clock(frame: pd.DataFrame, zones: list[tzinfo], notes: list[str]) -> pd.DataFrame:
    """Move stamps that lie inside their interval, such as 00:11 for the first hour, to its start."""
    step = round((frame.index[1] - frame.index[0]).total_seconds()) if len(frame) > 1 else 0
    if step < 60 or HOUR % step:
        return frame
    clocks = [frame.index[0].tz_convert(zone) for zone in [*zones, UTC]]
    past = [(clock.minute * 60 + clock.second) % step for clock in clocks]
    if not all(past):
        return frame
    notes.append(
        f"Stamps lie {duration(past[0])} into their interval and were moved to its start; "
        "`stamps` = 'start' keeps them."
    )
    return frame.set_axis(frame.index - pd.Timedelta(seconds=past[0]))


def _typical(steps: np.ndarray) -> int:
    return np.sort(steps)[(len(steps) - 1) // 2]


def _floor(instants: np.ndarray, steps: np.ndarray | int, zone: tzinfo) -> np.ndarray:
    """The start of the step of the local clock in which each instant lies."""
    offset = round(as_index(instants[:1], zone)[0].utcoffset().total_seconds())
    return (instants + offset) // steps * steps - offset


def _row_lengths(steps: np.ndarray) -> np.ndarray | None:
    """How long each row lasts, or None if the rows keep to no grid."""
    sizes, counts = np.unique(steps, return_counts=True)
    run = np.cumsum(np.r_[0, np.diff(steps) != 0])
    usual = sizes[counts.argmax()]
    in_run = (np.bincount(run)[run] >= _RUN) & (steps <= max(usual, HOUR))
    base = steps[in_run].min(initial=usual)
    if (steps % base).any():
        return None
    lengths = np.where(in_run, steps, base)
    # The last row of a coarse stretch is as long as those before it.
    after_run = np.r_[False, in_run[:-1]] & ~in_run
    lengths[after_run] = np.minimum(steps, np.roll(steps, 1))[after_run]
    return np.r_[lengths, lengths[-1]]


def _lengths(instants: np.ndarray, are_ends: bool) -> np.ndarray:
    """A row that is stamped at its end reaches back to the row before it. Empty if they keep to no grid."""
    order = -1 if are_ends else 1
    lengths = _row_lengths(np.diff(instants)[::order])
    return instants[:0] if lengths is None else lengths[::order]


def _own_intervals(
    column: pd.DataFrame, instants: np.ndarray, row_step: int, readings: Readings
) -> _Intervals | None:
    """For a column that has a value only in every so many rows."""
    valued = column.iloc[:, 0].notna().to_numpy()
    times = instants[valued]
    if len(times) < 2:
        return None
    steps, step = np.diff(times), usual_step(times)
    if steps.min() >= DAY - HOUR and step <= DAY + HOUR:
        midnights = as_index(times, readings.zone).tz_localize(None).normalize()
        starts, ends = (
            days.tz_localize(readings.zone, np.ones(len(days), bool), "shift_forward").as_unit("s").asi8
            for days in (midnights, midnights + pd.Timedelta(days=1))
        )
        return _Intervals(column[valued], starts, ends - starts)
    lengths = _lengths(times, readings.end_shift > 0)
    if not len(lengths) or lengths.max() <= row_step or (DAY % lengths).any():
        return None
    # A few values among many empty cells are gaps.
    if np.count_nonzero(steps == lengths[:-1]) < max(len(steps) / 2, 2):
        return None
    return _Intervals(column[valued], _floor(times, lengths, readings.zone), lengths)


def _at_finest_step(parts: list[_Intervals], zone: tzinfo, settings: ReadSettings, notes: Notes) -> Stepped:
    """A longer row shares its energy among its steps, and repeats any other value."""
    step = int(np.gcd.reduce(np.concatenate([part.lengths for part in parts])))
    first, end = (
        min(part.starts[0] for part in parts),
        max(part.starts[-1] + part.lengths[-1] for part in parts),
    )
    grid = even_steps(first, end, step, sum(part.values.shape[1] for part in parts))
    frames, is_uneven = [], False
    for values, starts, lengths in parts:
        if lengths.max() > step:
            names = some(map(repr, values))
            energy = pd.Series([_is_energy(name, settings) for name in values], values.columns, dtype=object)
            if energy.isna().any() and lengths.min() > step:
                raise InputError(
                    f"column {names} has a step of {duration(lengths.min())}, and others one of {duration(step)}. "
                    "Set `energy` to true if its values are energies and else to false, or read it alone."
                )
            shared = energy.eq(True).to_numpy()
            values = values * np.where(shared, step / lengths[:, None], 1.0)
            is_uneven = is_uneven or not shared.all()
            how = (
                "shared among"
                if shared.all()
                else "shared among or repeated in"
                if shared.any()
                else "repeated in"
            )
            notes.append(
                f"Rows of up to {duration(lengths.max())} in {names} were {how} steps of {duration(step)}."
            )
        row = np.maximum(np.searchsorted(starts, grid, side="right") - 1, 0)
        inside = (starts[row] <= grid) & (grid < starts[row] + lengths[row])
        frames.append(
            pd.DataFrame(np.where(inside[:, None], values.to_numpy()[row], np.nan), columns=values.columns)
        )
    return Stepped(pd.concat(frames, axis=1).set_axis(as_index(grid, zone)), is_uneven=is_uneven)


def _is_energy(name: str, settings: ReadSettings) -> bool | None:
    if settings.energy is not None:
        return settings.energy
    return False if _LEVEL_NAME.search(name) else True if _ENERGY_NAME.search(name) else None


def _without_repeats(values: pd.DataFrame, instants: np.ndarray, notes: list[str]) -> pd.DataFrame:
    repeated = np.r_[False, np.diff(instants) == 0]
    if not repeated.any():
        return values
    by_time = values.groupby(instants)
    differing = (by_time.max() > by_time.min()).any(axis=1)
    if differing.any():
        lines = some(values.index[instants == differing.idxmax()], most=3)
        raise InputError(
            f"lines {lines} give different values for the same time. Set `tz` if the clocks change then, or "
            "`time_column` if another column has the times. If one line corrects another, delete the old one."
        )
    notes.append(f"Lines that repeat an earlier one were dropped: {some(values.index[repeated])}.")
    return by_time.first()


def _daily(values: pd.DataFrame, instants: np.ndarray, zone: tzinfo) -> pd.DataFrame:
    return values.set_axis(as_index(instants, zone)).reindex(calendar_days(instants, zone, values.shape[1]))


def _average(
    values: pd.DataFrame, instants: np.ndarray, zone: tzinfo, settings: ReadSettings, notes: list[str]
) -> Stepped:
    """The mean over each step, with every reading held until the next: this keeps the energy."""
    edges = logger_edges(instants, zone, settings, values.shape[1])
    step = edges[1] - edges[0]
    readings = values.groupby(instants).mean()
    means, paused = {}, {}
    for name in values:
        column = readings[name].dropna()
        if column.empty:
            raise InputError(f"column '{name}' has no values. Choose another.")
        # The first and the last reading also stand for the rest of their step.
        times = np.r_[edges[0], column.index[1:], edges[-1]]
        integral = np.r_[0, np.cumsum(column.to_numpy() * np.diff(times))]
        means[name] = np.diff(np.interp(edges, times, integral)) / step
        known = np.r_[edges[0] - 1, column.index, edges[-1]]
        pauses, pause = np.diff(known), np.searchsorted(known, edges[:-1]) - 1
        paused[name] = (known[pause + 1] >= edges[1:]) & (pauses[pause] > 2 * np.median(pauses))
    notes.append(
        f"Readings are uneven or seconds apart (longest pause: {duration(np.diff(instants).max())}). "
        f"Each holds until the next, and they were averaged over {duration(step)}."
    )
    held = pd.DataFrame(means, as_index(edges[:-1], zone))
    return Stepped(held.mask(pd.DataFrame(paused, held.index)), held, is_uneven=True)
