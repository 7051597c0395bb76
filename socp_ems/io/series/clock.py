"""From a file's own clock to true time: zones, the skipped hour and the doubled hour."""

from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import NamedTuple

import numpy as np
import pandas as pd

from socp_ems.errors import InputError, some
from socp_ems.io.series.dates import DAY, FIRST_YEAR, LAST_YEAR, as_index, usual_step
from socp_ems.io.series.stamps import Stamps
from socp_ems.io.series.zones import CENTRAL_EUROPE, parse_zone, standard_time

# Zones whose clocks change at the same local time are listed together, so that none of them seems proven.
_CHANGING_ZONES = (
    CENTRAL_EUROPE, "Europe/London", "Europe/Helsinki",
    "Pacific/Auckland", "Australia/Sydney", "Australia/Adelaide",
    "America/New_York", "America/Chicago", "America/Denver", "America/Los_Angeles",
)  # fmt: skip
SKIPPED = np.iinfo(np.int64).min


class RowFacts(NamedTuple):
    """What the values show about each row."""

    lines: np.ndarray
    is_empty: np.ndarray
    is_zero: np.ndarray


class Placed(NamedTuple):
    """The rows that exist, when each starts (Unix time), and the share of its value that falls there."""

    rows: np.ndarray
    instants: np.ndarray
    shares: np.ndarray
    zone: tzinfo
    notes: list[str]


def place_rows(
    stamps: Stamps, rows: RowFacts, stated: list[tzinfo], tz: tzinfo | None, daylight_saving: bool | None
) -> Placed:
    """Place the rows in the zone that the file states or proves, or else in `tz`."""
    if stamps.offsets is not None:
        return _place_by_offsets(stamps, stamps.offsets, stated)
    zones = stated or ([tz] if tz else [])
    if daylight_saving is False:
        zones = [standard_time(zone, stamps.wall[0]) for zone in zones]
    best, refusal = None, None
    for zone in zones:
        try:
            placed = _place(stamps, rows, zone, daylight_saving)
        except InputError as error:
            refusal = refusal or error
            continue
        # A zone with summer time gives way to its fixed twin only if it does not fit at all.
        best = best or placed
    reason = "as the file states" if stated else "as `tz` says"

    breaks = _breaks(best, rows) if best else np.inf
    fitting = (
        _zones_that_fit_better(stamps, rows, breaks, tz) if breaks and daylight_saving is not False else []
    )
    if len(fitting) == 1:
        best, reason = fitting[0], "as the hours that its clock skips or repeats show"
    elif fitting or best is None:
        if refusal and not fitting:
            raise refusal
        hint = f" Its clock changes fit {some(placed.zone for placed in fitting)}." if fitting else ""
        problem = (
            f"does not fit the time zone {zones[0]}" if zones else "does not say which time zone it is in"
        )
        raise InputError(f"{problem}.{hint} Set `tz`, for example to 'Europe/Berlin', 'UTC' or 'UTC+01:00'.")
    best.notes.insert(0, f"Times are in {best.zone}, {reason}.")
    return best


def place_from(start: datetime, seconds: np.ndarray, zone: tzinfo | None) -> Placed:
    """Place rows that follow `start` by so many seconds."""
    if not FIRST_YEAR <= start.year <= LAST_YEAR - seconds.max() / (365 * DAY):
        raise InputError(f"from `start`, the rows leave the years {FIRST_YEAR} to {LAST_YEAR}. Correct it.")
    first = pd.Timestamp(start)
    if first.tz is None:
        if zone is None:
            raise InputError("`start` has no time zone. Set `tz`, for example to 'Europe/Berlin' or 'UTC'.")
        first = first.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
    rows, zone = np.arange(len(seconds)), zone or timezone(first.utcoffset())
    return Placed(rows, round(first.timestamp()) + seconds, np.ones(len(rows)), zone, [])


def _place_by_offsets(stamps: Stamps, offsets: np.ndarray, stated: list[tzinfo]) -> Placed:
    instants = stamps.wall - offsets
    zones = [timezone(timedelta(seconds=int(offsets[0]))), *map(parse_zone, _CHANGING_ZONES)]
    utc, wall = as_index(instants).tz_localize(UTC), as_index(stamps.wall)
    zone = next((zone for zone in stated + zones if utc.tz_convert(zone).tz_localize(None).equals(wall)), UTC)
    starts = instants - (usual_step(instants) if stamps.are_ends else 0)
    return Placed(
        np.arange(len(starts)), starts, np.ones(len(starts)), zone, ["Times carry their UTC offsets."]
    )


def _breaks(placed: Placed, rows: RowFacts) -> int:
    """How often the rows with values do not follow at the usual step."""
    instants = np.sort(placed.instants[~rows.is_empty[placed.rows]])
    return int((np.diff(instants) != usual_step(instants)).sum())


def _zones_that_fit_better(stamps: Stamps, rows: RowFacts, breaks: float, tz: tzinfo | None) -> list[Placed]:
    """The zones whose clock changes explain the most of the file's missing and repeated stamps."""
    breaks = min(breaks, _breaks(_place(stamps, rows, UTC, None), rows))
    fitting: list[Placed] = []
    days = as_index(np.unique(np.r_[stamps.wall // DAY - 1, stamps.wall // DAY + 2]) * DAY).tz_localize(UTC)
    for zone in ([tz] if tz else []) + [parse_zone(name) for name in _CHANGING_ZONES] if breaks else []:
        if len({day.utcoffset() for day in days.tz_convert(zone)}) == 1:
            continue
        try:
            placed = _place(stamps, rows, zone, None)
        except InputError:
            continue
        count = _breaks(placed, rows)
        if count < breaks:
            breaks, fitting = count, [placed]
        elif count == breaks and fitting and fitting[0].zone is not tz:
            fitting.append(placed)
    return fitting


def localize(wall: np.ndarray, zone: tzinfo, summer: bool) -> np.ndarray:
    """Each stamp's instant, or `SKIPPED`. `summer` chooses between the doubled hours."""
    # Clocks change on a quarter of an hour, and a logger has thousands of rows in each.
    quarters, quarter_of = np.unique(wall // 900 * 900, return_inverse=True)
    starts = as_index(quarters).tz_localize(zone, np.full(len(quarters), summer), "NaT").as_unit("s").asi8
    return np.where(starts[quarter_of] == SKIPPED, SKIPPED, starts[quarter_of] + wall % 900)


def _instants(wall: np.ndarray, zone: tzinfo) -> tuple[np.ndarray, np.ndarray]:
    """Each stamp's instant, and the later one that it could also mean."""
    first, second = localize(wall, zone, True), localize(wall, zone, False)
    instants, later = np.minimum(first, second), np.maximum(first, second)
    doubled = np.flatnonzero(first != second)
    for day in np.unique(wall[doubled] // DAY):
        rows = doubled[wall[doubled] // DAY == day]
        steps_back = np.flatnonzero(np.diff(wall[rows]) < -1200)
        # A file that was sorted by its clock has the two hours interleaved.
        repeated = rows[steps_back[0] + 1 :] if len(steps_back) else rows[pd.Index(wall[rows]).duplicated()]
        instants[repeated] = later[repeated]
    return instants, later


def _starts(stamps: Stamps, zone: tzinfo) -> tuple[np.ndarray, np.ndarray]:
    step = usual_step(stamps.wall)
    instants, later = _instants(stamps.wall - step * stamps.are_ends, zone)
    if stamps.are_ends:
        # The interval before a change ends at 02:00 on the old clock or at 03:00 on the new one.
        ends, later_ends = _instants(stamps.wall, zone)
        if (ends != SKIPPED).all() and (np.diff(ends) != step).sum() < (np.diff(instants) != step).sum():
            instants, later = ends - step, later_ends - step
    if (days := stamps.period_days) is not None:
        midnights = localize(days, zone, True)
        lengths = localize(days + DAY, zone, True) - midnights
        elapsed = stamps.wall - days
        by_day = pd.Series(elapsed).groupby(days)
        unbroken = by_day.transform("nunique").to_numpy() * step >= lengths
        counted = unbroken & (by_day.transform("max").to_numpy() + step != DAY) & (elapsed < lengths)
        counted &= midnights != SKIPPED
        instants[counted] = later[counted] = (midnights + elapsed)[counted]
    return instants, later


def _place(stamps: Stamps, rows: RowFacts, zone: tzinfo, daylight_saving: bool | None) -> Placed:
    instants, later = _starts(stamps, zone)
    skipped = instants == SKIPPED
    filled = skipped & ~rows.is_empty
    beside = (np.roll(filled, 1) | np.roll(filled, -1)) & ~filled
    # Meters that write the same rows every day put zeros in the skipped hour, and both doubled hours in one.
    padded = filled.any() and rows.is_zero[filled].all() and not rows.is_zero[beside].any()
    if filled.any() and not (padded or daylight_saving):
        row = filled.argmax()
        raise InputError(
            f"line {rows.lines[row]}: {pd.Timestamp(stamps.wall[row], unit='s')} has values, but clocks in "
            f"{zone} skip that hour. Set `tz` to the file's zone (such as 'UTC'), or `daylight_saving` to "
            "false if it keeps standard time, or to true to drop that hour."
        )
    kept = np.flatnonzero(~skipped)
    notes = [f"Lines in the hour that clocks skip were dropped: {some(rows.lines[skipped])}."] * bool(
        skipped.any()
    )
    merged = np.flatnonzero((later != instants) & ~np.isin(later, instants) & padded)
    if len(merged):
        notes.append(
            f"Lines that hold both doubled hours were shared between them: {some(rows.lines[merged])}."
        )
    shares = np.where(np.isin(np.r_[kept, merged], merged), 0.5, 1.0)
    return Placed(np.r_[kept, merged], np.r_[instants[kept], later[merged]], shares, zone, notes)
