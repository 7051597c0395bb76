"""Takes out of a problem what no solver needs to look at.

Most of a request's variables lie outside its window, and most shortfalls have no need to miss. Clarabel has no such
presolve, and that of HiGHS acts only in a solve from scratch. `benchmarks/test_presolve.py` compares the two.
"""

import numpy as np

from socp_ems.modelling.problem import ConicProblem, Entries, Row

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


class Reduced:
    """A conic problem without its `fixed` columns. If `thorough`, also without what `reduce` takes out."""

    def __init__(self, problem: ConicProblem, fixed: dict[int, float], thorough: bool) -> None:
        a, p, b, kinds = Entries.join(problem.a), Entries.join(problem.p), problem.b, problem.kinds
        self._x, self._free = x, free = np.zeros(len(problem.q)), np.ones(len(problem.q), bool)
        self._kept, in_cone = np.ones(len(b), bool), kinds >= Row.HEAD
        self.q, self.offset, self.a, self.b, self.kinds, self.p = problem.q, problem.offset, a, b, kinds, p
        if not (fixed or thorough):
            return
        x[list(fixed)], free[list(fixed)] = list(fixed.values()), False
        b, a = b - np.bincount(a.rows, a.values * x[a.columns], len(b)), a.where(free[a.columns])
        self._kept = (np.bincount(a.rows, minlength=len(b)) > 0) | in_cone
        low, high = np.full(len(x), -np.inf), np.full(len(x), np.inf)
        if thorough:
            curved = np.isin(np.arange(len(x)), np.append(p.rows, p.columns)[np.tile(p.values != 0, 2)])
            cost = np.where(curved, np.nan, problem.q)  # NaN pushes both ways
            stays = in_cone | (np.arange(len(b)) >= problem.unpriced)
            equal, none = kinds != Row.NONNEGATIVE, np.zeros(len(x), bool)
            a, b, live, low, high = reduce(a.where(a.values != 0), b, equal, stays, cost, none)
            settled = free & (low == high)
            x[settled], free[settled] = low[settled], False
            self._kept &= live

        column = np.cumsum(free) - 1
        # The fixed columns add P x to the cost of the others. `p` holds the upper triangle of P.
        mixed = np.where(p.rows == p.columns, 0.5, 1.0) * p.values
        slope = np.bincount(p.rows, mixed * x[p.columns], len(x)) + np.bincount(
            p.columns, mixed * x[p.rows], len(x)
        )
        self.q, self.offset = (problem.q + slope)[free], problem.offset + float((problem.q + slope / 2) @ x)
        p = p.where(free[p.rows] & free[p.columns])
        self.p = Entries(column[p.rows], column[p.columns], p.values)
        # Bounds become rows again, after the others.
        above, below = (np.flatnonzero(free & np.isfinite(bound)) for bound in (low, high))
        self.b = np.concatenate([b[self._kept], -low[above], high[below]])
        self.kinds = np.append(kinds[self._kept], np.full(len(above) + len(below), Row.NONNEGATIVE))
        self.a = Entries(
            np.append((np.cumsum(self._kept) - 1)[a.rows], np.arange(self._kept.sum(), len(self.b))),
            column[np.concatenate([a.columns, above, below])],
            np.concatenate([a.values, -np.ones(len(above)), np.ones(len(below))]),
        )

    def expand(self, x: np.ndarray, duals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The solution and the duals of the whole problem."""
        whole_x, whole_duals = self._x.copy(), np.zeros(len(self._kept))
        whole_x[self._free], whole_duals[self._kept] = x, duals[: self._kept.sum()]
        return whole_x, whole_duals
