"""Further starts for a plan that may have ended in a local optimum."""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from socp_ems.errors import SolverError
from socp_ems.formulations.prices import binds
from socp_ems.formulations.problem import Problem, Solution, rank
from socp_ems.network.matrices import incidence
from socp_ems.optimization.search import NetworkSolver, Search
from socp_ems.powerflow.limits import Kind

logger = logging.getLogger(__name__)

START_SHARE = 0.5  # of a device's size
EARNING_SHARE = 1e-3  # of the largest price
MAX_GROUPS = 6  # of inverters, each turned round against the others
MAX_ROUNDS = 2
NEW_OPTIMUM = 10  # times the tolerance on cost: a smaller gain only polishes the same optimum


@dataclass(frozen=True)
class Multistart:
    model: NetworkSolver

    def solve(self, problem: Problem, fixed: dict[int, float], guess: np.ndarray, search: Search) -> Solution:
        descend = partial(self.model.solve, problem, fixed, search=search)
        first = descend(guess)
        if not problem.restarts or first.objective - first.bound <= problem.negligible(first.objective):
            return first
        logger.info("The optimum may be local. Trying further starts.")
        starts = _Starts(problem, descend, first, problem.restarts)
        # What one kind of start finds can give the other new ground.
        for turn, try_starts in enumerate(
            (starts.from_reactive_ends, starts.from_even_charging) * MAX_ROUNDS
        ):
            before = starts.best.objective
            with suppress(SolverError):
                try_starts()
            if turn and before - starts.best.objective <= starts.least_gain:
                break
        return replace(starts.best, bound=first.bound)


@dataclass
class _Starts:
    problem: Problem
    descend: Callable[[np.ndarray], Solution]  # from these controls
    best: Solution
    left: int  # starts

    @property
    def least_gain(self) -> float:
        return NEW_OPTIMUM * self.problem.negligible(self.best.objective)

    def from_reactive_ends(self) -> None:
        """Where losses earn money, more current is better, and reactive power is best at an end of its range.

        Each step has a local optimum at both ends, and a descent finds only the nearer one. Inverters on
        different laterals, or against a voltage limit, can be best at opposite ends.
        """
        reactive = np.flatnonzero([power == "q_kvar" for _, power in self.problem.system.injections.controls])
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
        if not self.left:
            return self.best
        self.left -= 1
        solution = self.descend(controls)
        self.best = min(self.best, solution, key=rank)
        return solution

    def _borrow_steps(self, other: Solution, earning: np.ndarray) -> None:
        """Copy the setpoints of `other` into the best plan wherever they are cheaper, and solve again from there."""
        system, best = self.problem.system, self.best
        gain = best.meter_price * (self._losses_kw(best) - self._losses_kw(other))
        behind = np.zeros(
            (len(system.injections.controls), system.feeder.slacks)
        )  # a class of loads may span meters
        behind[system.injections.link_control, system.feeder.area[system.injections.link_node]] = 1.0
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
            system.meters.areas @ solution.flow.drawn.real
        )


@dataclass(frozen=True)
class PastTheLimits:
    """A further start for a plan that breaks a voltage limit.

    While a gen holds its voltage, it cancels what the devices do, and a descent finds no slope. With the devices
    at full power it may be at its limit, where they do act.
    """

    model: NetworkSolver

    def solve(self, problem: Problem, fixed: dict[int, float], guess: np.ndarray, search: Search) -> Solution:
        first, system = self.model.solve(problem, fixed, guess, search), problem.system
        limits, feeder = system.limits, system.feeder
        broken = (problem.bounds.excess(limits.values(first.flow)) > 1) & (limits.kind <= Kind.MAX_VM)[
            :, None
        ]
        broken &= limits.controllable[:, None]
        # By supply area and step: 1 to raise the voltage, -1 to lower it.
        wanted = np.sign(incidence(limits.area, feeder.slacks) @ (-limits.sign[:, None] * broken))
        push = np.zeros(guess.shape)
        push[system.injections.link_control] = wanted[feeder.area[system.injections.link_node]]
        if not push.any():
            return first
        best = first
        # A wrong state in another step can pull the pushed ones back, so those steps get two starts.
        for others in (problem.powers(first.x)[1], 0.0):
            with suppress(SolverError):
                start = np.where(push != 0, push * problem.scales.control_kva[:, None], others)
                solution = self.model.solve(problem, fixed, start, search)
                best = min(best, solution, key=rank)
        return replace(best, bound=first.bound)
