"""Telling a meter's running total from the power or energy of each interval."""

from typing import Literal

import numpy as np
import pandas as pd

from socp_ems.errors import InputError

# The key in `attrs` that says whether the series reader took the values for a running total.
RUNNING_TOTAL = "running_total"
MIN_RISES = 8

TotalKind = Literal["lasting", "daily"]


def total_kind(values: np.ndarray, seconds: np.ndarray) -> TotalKind | None:
    """Whether the values only rise but for resets, and if so whether those come every day."""
    known = np.isfinite(values)
    values, seconds = values[known], seconds[known]
    moves = np.diff(values)
    rises, falls = np.count_nonzero(moves > 0), np.flatnonzero(moves < 0)
    if rises < max(MIN_RISES, 4 * len(falls)) or values.min() < 0:
        return None
    # A replaced meter, or a rounding error, also lowers a total now and then.
    if np.count_nonzero(values[falls + 1] > values[falls] / 2) > 1 + rises // 100:
        return None
    # Over a few hours, a load or the sun may also do nothing but rise.
    if (len(values) <= 24 or seconds[-1] - seconds[0] < 20 * 3600) and np.ptp(values) > 0.1 * values.min():
        return None
    longest = np.diff(seconds[np.r_[0, falls, len(values) - 1]]).max()
    return "lasting" if len(falls) == 0 or longest > 26 * 3600 else "daily"


def check_not_total(series: pd.Series, label: str) -> list[str]:
    """Refuse a power that the reader took for a running total. Of any other such series, give a note."""
    marked = series.attrs.get(RUNNING_TOTAL)
    if marked is False or total_kind(series.to_numpy(float), series.index.as_unit("s").asi8) != "lasting":
        return []
    problem = f"{label} only rises, like a meter's running total, but is used as a power."
    if marked:
        raise InputError(
            f"{problem} Read it with `cumulative` set to true, or to false if its values are right as they are."
        )
    is_long = series.index[-1] - series.index[0] > pd.Timedelta(hours=36)
    return [f"{problem} If it is one, read it with `cumulative`."] * is_long
