"""Typical years, whose months come from different years."""

import calendar
from dataclasses import replace

import numpy as np

from socp_ems.io.series.dates import DAY, as_index, usual_step
from socp_ems.io.series.stamps import Stamps

_YEAR = 365.25 * DAY


def join_months(stamps: Stamps) -> Stamps | None:
    """The stamps within one year, or None if they are not those of a typical year."""
    step, steps = usual_step(stamps.wall), np.diff(stamps.wall)
    jumps = np.flatnonzero(np.abs(steps) > 300 * DAY)
    if not len(jumps) or step > DAY:
        return None
    # An hour's margin lets a month end at 24:00, and the next one start at 01:00.
    before, after = as_index(stamps.wall[jumps] - DAY), as_index(stamps.wall[jumps + 1])
    follow = (after.day == 1) & (after.month == before.month + 1) & (before.day >= 27)
    if not (follow & ((steps[jumps] - step) % DAY == 0)).all():
        return None
    times = as_index(stamps.wall)
    # February and March may come from one leap year, and still leave out its 29th.
    skips_leap_day = (steps == DAY + step) & (times[1:].month == 3) & (times[1:].day == 1)
    steps[jumps] = steps[skips_leap_day] = step
    elapsed = np.r_[0, np.cumsum(steps)]
    if elapsed[-1] > _YEAR + DAY:
        return None
    has_leap_day = np.count_nonzero((times.month == 2) & (times.day == 29)) > (step < DAY)
    year = next(year for year in range(times[0].year, 2300) if calendar.isleap(year) == has_leap_day)
    wall = round(times[0].replace(year=year).timestamp()) + elapsed
    days = None if stamps.period_days is None else wall - (stamps.wall - stamps.period_days)
    return replace(stamps, wall=wall, period_days=days)
