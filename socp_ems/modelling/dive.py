"""A first schedule from the relaxation: hold its fractions at whole values, many at a time, and solve again.

A fraction that can be rounded without breaking a row is no choice at all. That is the usual case for a unit
that runs above its minimum, so most binaries of a device never cost a solve.
"""

import numpy as np

from socp_ems.modelling.deadline import Deadline
from socp_ems.modelling.linear import LinearProgram, Point
from socp_ems.modelling.rounding import least_harm

WHOLE = 1e-6
MAX_SOLVES = 400
PEERS = 0.4  # binaries with at least this share of the largest reach are rounded together
PATIENCE = 12  # solves after which twice the loss is accepted
HURRY = 0.8  # of the time: from then on, any schedule will do


class Dive:
    def __init__(self, program: LinearProgram, tolerance: float, deadline: Deadline) -> None:
        """A batch of roundings that costs less than `tolerance` is not looked into."""
        self._program, self._tolerance, self._deadline = program, tolerance, deadline
        self._patient = deadline.part(HURRY)
        self._entries = program.matrix[:, program.binaries].tocoo()
        self._reach = np.zeros(len(program.binaries))  # how much each binary can move a row
        np.maximum.at(self._reach, self._entries.col, np.abs(self._entries.data))

    def _rounded(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        program, binaries = self._program, self._program.binaries
        slack = program.b - program.matrix @ x
        return least_harm(self._entries, slack, program.equal, program.cost[binaries], x[binaries], WHOLE)

    def is_whole(self, point: Point) -> bool:
        return not self._rounded(point.x)[1].any()

    def run(self, point: Point, held: np.ndarray) -> Point | None:
        """`point` is the solution with the binaries `held`, which is NaN for the free ones."""
        program, began = self._program, self._program.solves
        size = len(held)
        while np.isfinite(point.objective) and (spent := program.solves - began) < MAX_SOLVES:
            value, (whole, stuck) = point.x[program.binaries], self._rounded(point.x)
            limit = point.objective + self._tolerance * 2.0 ** (spent // PATIENCE)
            if not self._patient.left():
                limit = np.finfo(float).max
            if not stuck.any():
                stuck = np.abs(value - whole) > WHOLE
                if (last := program.solve(whole, self._deadline)).objective <= limit or not stuck.any():
                    return last if np.isfinite(last.objective) else None
            # Large units first, and of those the most decided: the others follow from them.
            stuck &= self._reach >= PEERS * self._reach[stuck].max()
            batch = np.flatnonzero(stuck)[np.argsort(np.abs(value - whole)[stuck], kind="stable")][:size]
            choices = dict.fromkeys(map(tuple, (whole[batch], np.ones(len(batch)), np.zeros(len(batch)))))
            tries = []
            for choice in choices:
                tried = held.copy()
                tried[batch] = choice
                tries.append((program.solve(tried, self._deadline), tried))
                if tries[-1][0].objective <= limit:
                    break
            best = min(tries, key=lambda attempt: attempt[0].objective)
            if best[0].objective <= limit or len(batch) == 1:
                (point, held), size = best, 2 * size
            else:
                size = len(batch) // 2
        return None
