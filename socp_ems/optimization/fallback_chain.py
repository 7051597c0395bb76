"""The network models that a planner tries, from the quickest to the surest."""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from socp_ems.errors import SolverError
from socp_ems.formulations.distflow.positions import can_relax
from socp_ems.formulations.distflow.reduced_network import ReducedNetwork
from socp_ems.formulations.prices import MIN_PRICE, current_price, flat_current_price
from socp_ems.formulations.problem import Problem, Scales, Solution
from socp_ems.optimization.multistart import Multistart, PastTheLimits
from socp_ems.optimization.positions.search import PositionSearch
from socp_ems.optimization.search import NetworkSolver, Search
from socp_ems.optimization.socp.solver import SocpSolver
from socp_ems.optimization.sqp import SqpSolver
from socp_ems.optimization.working_set import WorkingSet
from socp_ems.powerflow.phases.feeder import PhaseFeeder
from socp_ems.system.power_system import PowerSystem

logger = logging.getLogger(__name__)

MAX_KEPT_SHARE = 0.6  # of the nodes: a larger reduced network saves less than its further solves cost
QUICK_NODE_STEPS = 1500  # up to this size, a solve of the whole feeder takes less time than compiling twice


class FallbackChain:
    """Each model is built when it is first needed, and takes over where the one before did not converge."""

    def __init__(self, builders: list[Callable[[], NetworkSolver]]) -> None:
        self._models = [cache(build) for build in builders]
        self._models[0]()

    def solve(self, problem: Problem, fixed: dict[int, float], guess: np.ndarray, search: Search) -> Solution:
        for model in self._models[:-1]:
            with suppress(SolverError):
                if (solution := model().solve(problem, fixed, guess, search)).converged:
                    return solution
            logger.info("That model did not converge. The next one takes over.")
        return self._models[-1]().solve(problem, fixed, guess, search)


@dataclass(frozen=True)
class Bounded:
    """Gives the first solution on a reduced network a lower bound that holds for the whole feeder."""

    model: SocpSolver
    whole: Callable[[], SocpSolver]

    def solve(self, problem: Problem, fixed: dict[int, float], guess: np.ndarray, search: Search) -> Solution:
        solution = self.model.solve(problem, fixed, guess, search)
        if search.has_bound or not solution.converged:
            return solution
        search.has_bound, controls = True, problem.powers(solution.x)[1]
        # These prices are the multipliers of the cones left out. If none is negative, they would all be tight.
        prices = current_price(problem, controls, solution.meter_price, solution.limit_price)
        if solution.bound == solution.objective and (prices >= -flat_current_price(problem, MIN_PRICE)).all():
            return solution
        if not problem.thorough:
            return replace(solution, bound=-np.inf)
        try:
            return replace(solution, bound=self.whole().bound(problem, fixed, controls, search))
        except SolverError:
            return replace(solution, bound=-np.inf)


@dataclass(frozen=True)
class Meshed:
    """The linearised model gives the schedule. The cone relaxation gives its lower bound, and a start if need be."""

    model: SqpSolver
    relaxation: Callable[[], SocpSolver]

    def solve(self, problem: Problem, fixed: dict[int, float], guess: np.ndarray, search: Search) -> Solution:
        if not problem.flow(guess).solved.all():
            logger.info("The start has no power flow. The cone relaxation gives another.")
            guess = problem.powers(self.relaxation().relax(problem, fixed, guess, search).x)[1]
        solution = self.model.solve(problem, fixed, guess, search)
        if not len(guess):  # there is nothing to choose
            return replace(solution, bound=solution.objective)
        if search.has_bound or not problem.thorough:
            return solution
        search.has_bound = True
        # The limits that only the relaxation breaks would slow the further solves.
        apart = replace(search, working_set=WorkingSet(search.working_set.limits))
        with suppress(SolverError):
            relaxed = self.relaxation().relax(problem, fixed, problem.powers(solution.x)[1], apart)
            logger.info(
                "The cone relaxation without its loop conditions gives the bound %.6g.", relaxed.objective
            )
            return replace(solution, bound=relaxed.objective)
        return solution


def network_solver(
    system: PowerSystem, scales: Scales, steps: int, linearised: bool, thorough: bool
) -> NetworkSolver:
    feeder = system.feeder
    if isinstance(feeder, PhaseFeeder):  # no relaxation is known to be exact, so there is no bound either
        model = SqpSolver(is_last=True)
        descent = Multistart(PastTheLimits(model) if feeder.pv_is_limited.any() else model)
        return PositionSearch(descent, None) if feeder.regulation else descent
    whole = cache(
        lambda: SocpSolver(system, ReducedNetwork(feeder, np.arange(feeder.size)), scales, steps, thorough)
    )
    solver: NetworkSolver
    if feeder.is_meshed:
        solver = Meshed(SqpSolver(is_last=True), whole)
    else:
        builders: list[Callable[[], NetworkSolver]] = [whole]
        reduced = ReducedNetwork(feeder, np.append(system.injections.link_node, feeder.regulated_nodes))
        if len(reduced.nodes) <= MAX_KEPT_SHARE * feeder.size:
            small = partial(SocpSolver, system, reduced, scales, steps, thorough)
            if not thorough:
                builders.insert(0, small)
            elif feeder.size * steps > QUICK_NODE_STEPS or not system.injections.controls:
                builders.insert(0, lambda: Bounded(small(), whole))
        if linearised:
            builders.insert(0, SqpSolver)
        if feeder.network.curves:  # if none converges, its best round stands
            builders.append(partial(SqpSolver, is_last=True))
        solver = FallbackChain(builders)
    solver = Multistart(PastTheLimits(solver) if feeder.pv_is_limited.any() else solver)
    if not feeder.regulation:
        return solver
    has_bound = can_relax(feeder) and not feeder.network.curves and (feeder.is_meshed or not linearised)
    return PositionSearch(solver, whole if has_bound else None)
