"""Whether stamps start or end their intervals, where no name or setting says."""

from dataclasses import replace
from datetime import tzinfo

import numpy as np

from socp_ems.io.series.clock import SKIPPED, localize
from socp_ems.io.series.dates import DAY, HOUR, as_index, usual_step
from socp_ems.io.series.notes import Notes
from socp_ems.io.series.stamps import Stamps

_ADVICE = "If stamps end their intervals, set `stamps` to 'end', or else to 'start'."


def find_ends(stamps: Stamps, own_zone: tzinfo | None, tz: tzinfo | None, notes: Notes) -> Stamps:
    """`own_zone` is the one that the file states."""
    wall = np.unique((stamps.wall + 30) // 60 * 60)
    step = usual_step(wall)
    if stamps.mark is not None or len(wall) < 3 or step >= DAY or DAY % step:
        return stamps
    # The first rows may be longer than the later ones.
    first_step = min(wall[1] - wall[0], max(step, HOUR))
    # A day's last stamp is often written 23:59.
    span = np.array([wall[0] - first_step, wall[-1] + 60 * (wall[-1] % DAY == DAY - 60)])
    starts_late, ends_at_midnight = span % DAY == 0

    reason = "they run from one step after midnight to midnight"
    are_ends = starts_late and ends_at_midnight
    # An export may stop at any time. That it begins just there is no chance, if it is long or begins a month.
    days = (wall[-1] - wall[0]) / DAY
    is_open_ended = starts_late and not ends_at_midnight and days >= 1 and (wall[-1] + step) % DAY
    if is_open_ended and step < HOUR and (days >= 7 or as_index(wall[:1]).day[0] == 1):
        are_ends, reason = True, "they begin one step after midnight"
    offsets = None if stamps.offsets is None else stamps.offsets[[stamps.wall.argmin(), stamps.wall.argmax()]]
    if are_ends and offsets is not None and (offsets == first_step).all():
        are_ends = False  # whole days of UTC, shown on a clock that is one step ahead
    elif not are_ends and step < HOUR and tz is not None:
        if offsets is not None or own_zone is not None:
            instants = span - offsets if offsets is not None else localize(span, own_zone or tz, True)
            local = as_index(instants[instants != SKIPPED], tz)
            are_ends = len(local) == 2 and bool((local == local.normalize()).all())
        if not are_ends and offsets is None and _ends_as_clocks_change(wall, step, own_zone or tz):
            are_ends, reason = True, "the hour that clocks skip shows"

    if are_ends:
        notes.assume(f"Stamps were taken to end their intervals, as {reason}. `stamps` = 'start' keeps them.")
        return replace(stamps, mark="end")
    if ends_at_midnight and wall[0] % DAY:
        notes.warn(f"The last stamp is at midnight. {_ADVICE}")
    elif is_open_ended:
        notes.warn(f"The first stamp is one step after midnight. {_ADVICE}")
    return stamps


def _ends_as_clocks_change(wall: np.ndarray, step: int, zone: tzinfo) -> bool:
    """Whether 02:00 is followed by 03:15, where starts would go from 01:45 to 03:00."""
    before = wall[:-1][(np.diff(wall) == HOUR + step) & (wall[:-1] % HOUR == 0)]
    skipped = localize(before, zone, True) == SKIPPED
    return bool((skipped & (localize(before - step, zone, True) != SKIPPED)).any())
