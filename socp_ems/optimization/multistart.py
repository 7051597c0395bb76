"""Further starts for a plan that may have ended in a local optimum."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from socp_ems.errors import SolverError
from socp_ems.formulations.conic import NetworkSolver, Problem, Solution, Work
from socp_ems.formulations.prices import binds
from socp_ems.powerflow.limits import Kind

START_SHARE = 0.5  # of a device's size
EARNING_SHARE = 1e-3  # of the largest price
MAX_GROUPS = 6  # of inverters, each turned round against the others
MAX_ROUNDS = 2
NEW_OPTIMUM = 10  # times the tolerance on cost: a smaller gain only polishes the same optimum


@dataclass(frozen=True)
class Multistart:
    model: NetworkSolver

    def solve(self, problem: Problem, fixed: dict[int, float], guess: np.ndarray, work: Work) -> Solution:
        descend = partial(self.model.solve, problem, fixed, work=work)
        first = descend(guess)
        if not problem.restarts or first.objective - first.bound <= problem.negligible(first.objective):
            return first
        search = _Search(problem, descend, first)
        # What one kind of start finds can give the other new ground.
        for turn, starts in enumerate((search.from_reactive_ends, search.from_even_charging) * MAX_ROUNDS):
            before = search.best.objective
            with suppress(SolverError):
                starts()
            if turn and before - search.best.objective <= search.least_gain:
                break
        return replace(search.best, bound=first.bound)


@dataclass
class _Search:
    problem: Problem
    descend: Callable[[np.ndarray], Solution]  # from these controls
    best: Solution

    @property
    def least_gain(self) -> float:
        return NEW_OPTIMUM * self.problem.negligible(self.best.objective)

    def from_reactive_ends(self) -> None:
        """Where losses earn money, more current is better, and reactive power is best at an end of its range.

        Each step has a local optimum at both ends, and a descent finds only the nearer one. Inverters on
        different laterals, or against a voltage limit, can be best at opposite ends.
        """
        reactive = np.flatnonzero([power == "q_kvar" for _, power in self.problem.system.controls])
        earning = self._earning()
        if not (len(reactive) and earning.any()):
            return

        def move(inverters: np.ndarray, signs: np.ndarray | float) -> None:
            before, controls = self.best, self._controls(self.best)
            chosen = np.isin(np.arange(len(controls)), inverters)[:, None] & earning
            ends = signs * START_SHARE * self.problem.scales.control_kva[:, None]
            moved = self._start(np.where(chosen, ends, controls))
            self._borrow_steps(before if moved is self.best else moved, earning)

        for sign in (1.0, -1.0):
            move(reactive, sign)
        if len(reactive) > 1:
            for group in (reactive, *np.array_split(reactive, min(len(reactive), MAX_GROUPS))):
                move(group, -np.copysign(1.0, self._controls(self.best)))

    def from_even_charging(self) -> None:
        """Against an upper voltage limit, and where losses earn money, each kW of charging pays more than the last.

        So a descent keeps charging in whichever of these steps it began with. From an even start, it ranks them
        by what they earn.
        """
        problem, earning, controls = self.problem, self._earning(), self._controls(self.best)
        held = binds(problem, self.best.limit_price)[problem.system.limits.kind == Kind.MAX_VM].any(axis=0)
        for steps in (held & ~earning, earning):
            if steps.sum() > 1:
                self._start(np.where(steps, controls[:, steps].mean(axis=1, keepdims=True), controls))

    def _start(self, controls: np.ndarray) -> Solution:
        solution = self.descend(controls)
        self.best = min(
            self.best, solution, key=lambda solution: (not solution.converged, solution.objective)
        )
        return solution

    def _borrow_steps(self, other: Solution, earning: np.ndarray) -> None:
        """A worse answer can still have the better end in some steps and supply areas."""
        system, best = self.problem.system, self.best
        gain = best.meter_price * (self._losses_kw(best) - self._losses_kw(other))
        behind = np.zeros((len(system.controls), system.feeder.slacks))  # a class of loads may span meters
        behind[system.link_control, system.feeder.area[system.link_node]] = 1.0
        if (borrowed := earning & (behind @ gain > self.least_gain)).any():
            self._start(np.where(borrowed, self._controls(other), self._controls(best)))

    def _controls(self, solution: Solution) -> np.ndarray:
        return self.problem.powers(solution.x)[1]

    def _earning(self) -> np.ndarray:
        """The steps in which losses earn money."""
        least = EARNING_SHARE * self.problem.price_scale * self.problem.window.clock.hours
        return (self.best.meter_price < -least).any(axis=0)

    def _losses_kw(self, solution: Solution) -> np.ndarray:
        system = self.problem.system
        return self.problem.grid_kw(solution.flow) - system.feeder.base_kva * (
            system.areas @ solution.flow.drawn.real
        )
