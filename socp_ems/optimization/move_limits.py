"""Ends a cycle round the kink of an inverter's curve.

A linearised model sees only one side of a kink, so an optimum that lies on it is overshot from either side in turn.
Each time that a control turns round, its next move may be half as long. One that goes on is let out again.
"""

from dataclasses import dataclass

import numpy as np

from socp_ems.formulations.problem import Problem
from socp_ems.modelling.problem import ConicProblem

FREE_ROUNDS = 3  # most plans have converged by then
SHRINK, GROW = 0.5, 1.3
LEAST = 1e-6  # of a control's usual size


@dataclass(frozen=True)
class MoveLimits:
    """Arrays are control x step, in the units of the controls' columns."""

    rounds: int = 0
    last_move: np.ndarray | float = 0.0
    radius: np.ndarray | float = np.inf

    def restrict(self, conic: ConicProblem, problem: Problem, near: np.ndarray) -> None:
        """`near` holds the controls of the last solution."""
        if (limited := np.isfinite(self.radius)).any():
            columns = problem.power_columns[problem.system.feeder.slacks :][limited]
            at, radius = (
                (near / problem.scales.control_kva[:, None])[limited],
                np.asarray(self.radius)[limited],
            )
            conic.bound(columns, at - radius, at + radius)

    def after(self, problem: Problem, near: np.ndarray, controls: np.ndarray) -> "MoveLimits":
        if not problem.system.feeder.has_kinks:
            return self
        move = (controls - near) / problem.scales.control_kva[:, None]
        turns = (move * self.last_move < 0) & (np.abs(move) > LEAST) & (self.rounds >= FREE_ROUNDS)
        radius = np.where(turns, SHRINK * np.abs(move), GROW * self.radius)
        return MoveLimits(self.rounds + 1, move, np.maximum(radius, LEAST))
