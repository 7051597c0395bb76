"""What the solves of one plan hand on to each other, and the interface of a solver for the network."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from socp_ems.formulations.problem import Problem, Solution
from socp_ems.optimization.working_set import WorkingSet


@dataclass
class Statistics:
    """Counts for the result. No algorithm reads them."""

    solves: int = 0
    iterations: int = 0
    repairs: int = 0
    unconverged: int = 0  # problems on which the linearised model failed or did not converge
    integer_gap: float | None = None  # None without an integer search

    def count(self, iterations: int) -> None:
        self.solves, self.iterations = self.solves + 1, self.iterations + iterations


@dataclass
class Search:
    """The state that steers the algorithms. Each solver takes it as an argument, and may update it."""

    working_set: WorkingSet
    repair_shares: np.ndarray | None = None  # the weights of the last convex-concave repair, to start from
    has_bound: bool = False  # the lower bound has been sought
    has_positions: bool = False  # those of taps and banks have been searched for
    used_integers: bool = False
    timed_out: bool = False  # an integer search was cut short by its time limit
    statistics: Statistics = field(default_factory=Statistics)


class NetworkSolver(Protocol):
    def solve(self, problem: Problem, fixed: dict[int, float], guess: np.ndarray, search: Search) -> Solution:
        """The best schedule with the `fixed` columns held. `guess` holds controls near it."""
