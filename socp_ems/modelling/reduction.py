"""Takes out of a linear problem what no solver needs to look at.

HiGHS would do it too, but only for a solve from scratch, and more slowly than it solves. Most of a request's
variables lie outside its window, and most shortfalls have no need to miss.
"""

import numpy as np

from socp_ems.modelling.problem import Entries

TINY = 1e-9
MET = 1e-6
ROUNDS = 4


def reduce(
    entries: Entries,
    b: np.ndarray,
    equal: np.ndarray,
    stays: np.ndarray,
    cost: np.ndarray,
    binary: np.ndarray,
) -> tuple[Entries, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The entries and right sides that are left, which rows are, and bounds that meet for a fixed column."""
    low, high = np.where(binary, 0.0, -np.inf), np.where(binary, 1.0, np.inf)
    live, free = np.ones(len(b), bool), np.ones(len(cost), bool)
    for _ in range(ROUNDS):
        count = np.bincount(entries.rows, minlength=len(b))
        rows, columns, values = entries.where(((count == 1) & ~stays)[entries.rows])
        for bound, tighten, side in ((high, np.minimum, values > 0), (low, np.maximum, values < 0)):
            side |= equal[rows]
            tighten.at(bound, columns[side], b[rows[side]] / values[side])
        low[binary], high[binary] = np.ceil(low[binary] - MET), np.floor(high[binary] + MET)

        rows, columns, values = entries
        most = np.bincount(rows, values * np.where(values > 0, high[columns], low[columns]), len(b))
        empty = (count == 0) & (np.where(equal, -np.abs(b), b) > -MET)
        live &= stays | ~((count == 1) | empty | (~equal & (most <= b + TINY)))
        rows, columns, values = entries = entries.where(live[rows])

        # A column that neither its cost nor any row pushes one way goes to its other bound.
        for bound, other, sign in ((low, high, 1.0), (high, low, -1.0)):
            pushed = np.bincount(columns, equal[rows] | (sign * values < 0), len(cost)) > 0
            rests = free & ~pushed & (sign * cost >= 0) & np.isfinite(bound) & (low <= high)
            other[rests] = bound[rests]
        if not (fixed := free & (np.abs(high - low) <= TINY)).any():
            break
        high[fixed], free[fixed] = low[fixed], False
        b = b - np.bincount(rows, values * np.where(fixed, low, 0.0)[columns], len(b))
        entries = entries.where(free[columns])
    return entries, b, live, low, high
