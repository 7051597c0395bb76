"""The network models that a planner tries, from the quickest to the surest."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from socp_ems.errors import SolverError
from socp_ems.formulations.conic import NetworkSolver, Problem, Scales, Solution, Work
from socp_ems.formulations.distflow.gen_limits import PastTheLimits
from socp_ems.formulations.distflow.reduced_network import ReducedNetwork
from socp_ems.formulations.prices import MIN_PRICE, current_price, flat_current_price
from socp_ems.optimization.multistart import Multistart
from socp_ems.optimization.socp.solver import SocpSolver
from socp_ems.optimization.sqp import SqpSolver
from socp_ems.system.power_system import PowerSystem

MAX_HESSIAN_ENTRIES = 10_000_000  # of the reduced model's Hessian
MAX_KEPT_SHARE = 0.6  # of the nodes: a larger skeleton saves less than its further solves cost
QUICK_NODE_STEPS = 1500  # up to this size, a solve of the whole feeder takes less time than compiling twice


class FallbackChain:
    """Each model is built when it is first needed, and takes over a task that the one before did not settle."""

    def __init__(self, builders: list[Callable[[], NetworkSolver]]) -> None:
        self._models = [cache(build) for build in builders]
        self._models[0]()

    def solve(self, problem: Problem, fixed: dict[int, float], guess: np.ndarray, work: Work) -> Solution:
        for model in self._models[:-1]:
            with suppress(SolverError):
                if (solution := model().solve(problem, fixed, guess, work)).converged:
                    return solution
        return self._models[-1]().solve(problem, fixed, guess, work)


@dataclass(frozen=True)
class Bounded:
    """Gives the first answer on a skeleton a lower bound that holds for the whole feeder."""

    model: SocpSolver
    whole: Callable[[], SocpSolver]

    def solve(self, problem: Problem, fixed: dict[int, float], guess: np.ndarray, work: Work) -> Solution:
        solution = self.model.solve(problem, fixed, guess, work)
        if work.bounded or not solution.converged:
            return solution
        work.bounded, controls = True, problem.powers(solution.x)[1]
        # These prices are the multipliers of the cones left out. If none is negative, they would all be tight.
        prices = current_price(problem, controls, solution.meter_price, solution.limit_price)
        if solution.bound == solution.objective and (prices >= -flat_current_price(problem, MIN_PRICE)).all():
            return solution
        try:
            return replace(solution, bound=self.whole().bound(problem, fixed, controls, work))
        except SolverError:
            return replace(solution, bound=-np.inf)


def network_solver(
    system: PowerSystem, scales: Scales, steps: int, reduced: bool, thorough: bool
) -> NetworkSolver:
    feeder = system.feeder
    whole = cache(
        lambda: SocpSolver(system, ReducedNetwork(feeder, np.arange(feeder.size)), scales, steps, thorough)
    )
    builders: list[Callable[[], NetworkSolver]] = [whole]
    reduced_network = ReducedNetwork(feeder, system.link_node)
    if len(reduced_network.nodes) <= MAX_KEPT_SHARE * feeder.size:
        small = partial(SocpSolver, system, reduced_network, scales, steps, thorough)
        if not thorough:
            builders.insert(0, small)
        elif feeder.size * steps > QUICK_NODE_STEPS or not system.controls:
            builders.insert(0, lambda: Bounded(small(), whole))
    if reduced and steps * len(system.controls) ** 2 <= MAX_HESSIAN_ENTRIES:
        builders.insert(0, SqpSolver)
    fallback_chain = FallbackChain(builders)
    return Multistart(PastTheLimits(fallback_chain) if feeder.pv_is_limited.any() else fallback_chain)
