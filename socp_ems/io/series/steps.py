"""From rows at their instants to a regular series: repeats, uneven steps and gaps."""

from datetime import UTC, tzinfo

import numpy as np
import pandas as pd

from socp_ems.errors import InputError, some
from socp_ems.io.input_files import MAX_CELLS, MAX_ROWS, check_size
from socp_ems.io.series.clock import as_index
from socp_ems.io.series.dates import DAY
from socp_ems.io.series.settings import ReadSettings
from socp_ems.io.units import UNEVEN_ROWS

_HOUR = 3600
_ROUND_STEPS = (60, 120, 300, 600, 900, 1800, _HOUR)
# This many equal steps in a row are a resolution, not gaps.
_RUN = 6


def make_regular(
    values: pd.DataFrame, instants: np.ndarray, zone: tzinfo, settings: ReadSettings, notes: list[str]
) -> pd.DataFrame:
    """`values`, indexed by line number, at one even step and without gaps."""
    order = np.argsort(instants, kind="stable")
    values, instants = values.iloc[order], instants[order]
    distinct = np.unique(instants)
    if len(distinct) < 2:
        raise InputError("has fewer than two different times. Give it more rows, or set `time_column`.")
    steps = np.diff(distinct)
    if steps.min() >= DAY - _HOUR:
        return _daily(values, instants, zone, settings, notes)

    typical = np.sort(steps)[(len(steps) - 1) // 2]
    nearest = min(_ROUND_STEPS, key=lambda step: abs(step - typical))
    rounded = (instants + nearest // 2) // nearest * nearest
    if (steps % nearest).any() and np.abs(rounded - instants).max() <= min(nearest / 20, 60):
        notes.append(f"Stamps were rounded to {_duration(nearest)}.")
        instants, distinct = rounded, np.unique(rounded)
        steps = np.diff(distinct)

    lengths = _row_lengths(steps) if len(steps) else None
    if lengths is None or (typical < 57 and (np.ptp(steps) > 0 or settings.step_minutes)):
        step = next((step for step in _ROUND_STEPS if step >= 0.95 * typical), _HOUR)
        step = round(60 * settings.step_minutes) if settings.step_minutes else step
        frame = _average(values, instants, step, zone, settings.max_gap_minutes)
        notes.append(
            f"Readings are uneven or seconds apart (longest pause: {_duration(steps.max(initial=0))}). "
            f"Each holds until the next, and they were averaged over {_duration(step)}."
        )
        frame.attrs[UNEVEN_ROWS] = True
        return frame

    step = int(lengths.min())
    values = _without_repeats(values, instants, notes)
    grid = _grid(distinct[0], distinct[-1] + lengths[-1], step, values.shape[1])
    row = np.searchsorted(distinct, grid, side="right") - 1
    cells = np.where((grid < distinct[row] + lengths[row])[:, None], values.to_numpy()[row], np.nan)
    frame = pd.DataFrame(cells, index=_local(grid, zone), columns=values.columns)
    frame = _fill_gaps(frame, step, settings.max_gap_minutes, notes)
    if lengths.max() > step:
        notes.append(
            f"Rows of up to {_duration(lengths.max())} were repeated at the step of {_duration(step)}."
        )
        frame.attrs[UNEVEN_ROWS] = True
    return frame


def align_to_clock(frame: pd.DataFrame, zones: list[tzinfo], notes: list[str]) -> pd.DataFrame:
    """Move stamps that lie inside their interval, such as 00:11 for the first hour, to its start."""
    step = round((frame.index[1] - frame.index[0]).total_seconds()) if len(frame) > 1 else 0
    if step < 60 or _HOUR % step:
        return frame
    clocks = [frame.index[0].tz_convert(zone) for zone in [*zones, UTC]]
    past = [(clock.minute * 60 + clock.second) % step for clock in clocks]
    if not all(past):
        return frame
    notes.append(
        f"Stamps lie {_duration(past[0])} into their interval and were moved to its start; "
        "`stamps` = 'start' keeps them."
    )
    return frame.set_axis(frame.index - pd.Timedelta(seconds=past[0]))


def _duration(seconds: float) -> str:
    size, unit = next(
        pair for pair in ((DAY, "d"), (_HOUR, "h"), (60, "min"), (1, "s")) if max(seconds, 1) >= pair[0]
    )
    return f"{seconds / size:.4g} {unit}"


def _local(seconds: np.ndarray, zone: tzinfo) -> pd.DatetimeIndex:
    return as_index(seconds).tz_localize(UTC).tz_convert(zone)


def _grid(start: int, end: int, step: int, columns: int) -> np.ndarray:
    if (end - start) / step > MAX_ROWS:
        first, last = as_index(np.array([start, end])).date
        raise InputError(
            f"runs from {first} to {last}, over the limit of {MAX_ROWS:,} steps of {_duration(step)}. "
            "Check the first and the last date, or keep only the part that the case needs."
        )
    check_size((end - start) / step * columns, MAX_CELLS, "cells")
    return np.arange(start, end, step)


def _row_lengths(steps: np.ndarray) -> np.ndarray | None:
    """How long each row lasts, or None if the rows keep to no grid."""
    sizes, counts = np.unique(steps, return_counts=True)
    run = np.cumsum(np.r_[0, np.diff(steps) != 0])
    usual = sizes[counts.argmax()]
    in_run = (np.bincount(run)[run] >= _RUN) & (steps <= max(usual, _HOUR))
    base = steps[in_run].min(initial=usual)
    if (steps % base).any():
        return None
    lengths = np.where(in_run, steps, base)
    # The last row of a coarse stretch is as long as those before it.
    after_run = np.r_[False, in_run[:-1]] & ~in_run
    lengths[after_run] = np.minimum(steps, np.roll(steps, 1))[after_run]
    return np.r_[lengths, lengths[-1]]


def _without_repeats(values: pd.DataFrame, instants: np.ndarray, notes: list[str]) -> pd.DataFrame:
    repeated = np.r_[False, np.diff(instants) == 0]
    if not repeated.any():
        return values
    by_time = values.groupby(instants)
    differing = (by_time.max() > by_time.min()).any(axis=1)
    if differing.any():
        lines = some(values.index[instants == differing.idxmax()], most=3)
        raise InputError(
            f"lines {lines} give different values for the same time. Delete all but one, "
            "or set `tz` if the clocks change then, or `time_column` if another column has the times."
        )
    notes.append(f"Lines that repeat an earlier one were dropped: {some(values.index[repeated])}.")
    return by_time.first()


def _daily(
    values: pd.DataFrame, instants: np.ndarray, zone: tzinfo, settings: ReadSettings, notes: list[str]
) -> pd.DataFrame:
    days = _local(np.unique(instants), zone)
    calendar = pd.date_range(days[0], days[-1], freq="D", ambiguous=True, nonexistent="shift_forward")
    if not days.isin(calendar).all() or np.diff(np.unique(instants)).min() > DAY + _HOUR:
        raise InputError(
            "has rows that are more than a day apart. Give daily rows at least, or check `day_first`."
        )
    check_size(len(calendar) * values.shape[1], MAX_CELLS, "cells")
    frame = _without_repeats(values, instants, notes).set_axis(days).reindex(calendar)
    return _fill_gaps(frame, DAY, settings.max_gap_minutes, notes)


def _refuse_gap(name: str, start: pd.Timestamp, seconds: float, max_gap_minutes: float) -> InputError:
    return InputError(
        f"column '{name}' has no values for {_duration(seconds)} from {start:%Y-%m-%d %H:%M}. Only gaps "
        f"up to {max_gap_minutes:g} minutes are filled. Add the values, or raise `max_gap_minutes`."
    )


def _fill_gaps(frame: pd.DataFrame, step: int, max_gap_minutes: float, notes: list[str]) -> pd.DataFrame:
    valued = np.flatnonzero(frame.notna().any(axis=1))
    if not len(valued):
        raise InputError("has no values in the chosen columns. Choose others.")
    if empty := len(frame) - (valued[-1] + 1 - valued[0]):
        notes.append(f"{empty} empty steps at the start or the end were dropped.")
    frame = frame.iloc[valued[0] : valued[-1] + 1]
    filled: dict[str, list[str]] = {}
    for name in frame.columns[frame.isna().any()]:
        edges = np.flatnonzero(np.diff(np.r_[0, frame[name].isna(), 0]))
        starts, lengths = edges[::2], edges[1::2] - edges[::2]
        if lengths.max() * step > 60 * max_gap_minutes:
            raise _refuse_gap(
                name, frame.index[starts[lengths.argmax()]], lengths.max() * step, max_gap_minutes
            )
        gaps = [
            f"{_duration(n * step)} from {at:%Y-%m-%d %H:%M}"
            for at, n in zip(frame.index[starts], lengths, strict=True)
        ]
        filled.setdefault(some(gaps, most=5), []).append(repr(name))
    notes.extend(
        f"Gaps in {some(names)} were filled by interpolation: {gaps}." for gaps, names in filled.items()
    )
    return frame.interpolate(limit_direction="both")


def _average(
    values: pd.DataFrame, instants: np.ndarray, step: int, zone: tzinfo, max_gap_minutes: float
) -> pd.DataFrame:
    """The mean over each step, with every reading held until the next: this keeps the energy."""
    offset = round(_local(instants[:1], zone)[0].utcoffset().total_seconds())
    start = (instants[0] + offset) // step * step - offset
    edges = _grid(start, max(instants[-1], start + 1) + step, step, values.shape[1])
    readings = values.groupby(instants).mean()
    means = {}
    for name in values:
        column = readings[name].dropna()
        if column.empty:
            raise InputError(f"column '{name}' has no values. Choose another.")
        # The first and the last reading also stand for the rest of their step.
        times = np.r_[edges[0], column.index[1:], edges[-1]]
        known = np.r_[instants[0], column.index, instants[-1]]
        pauses = np.diff(known)
        if pauses.max() > max(60 * max_gap_minutes, 2 * np.median(pauses)):
            raise _refuse_gap(name, _local(known, zone)[pauses.argmax()], pauses.max(), max_gap_minutes)
        integral = np.r_[0, np.cumsum(column.to_numpy() * np.diff(times))]
        means[name] = np.diff(np.interp(edges, times, integral)) / step
    return pd.DataFrame(means, index=_local(edges[:-1], zone))
