"""Solves several days with their sizes, by the network solvers of any other plan."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from socp_ems.formulations import soft_limits
from socp_ems.formulations.problem import Problem, Solution
from socp_ems.formulations.sizing import JointProblem
from socp_ems.modelling.deadline import Deadline
from socp_ems.modelling.integer import Effort
from socp_ems.optimization.fallback_chain import network_solver
from socp_ems.optimization.integers.heuristic import MixedIntegerHeuristic
from socp_ems.optimization.search import Search
from socp_ems.optimization.working_set import WorkingSet
from socp_ems.powerflow.limits import METER_TOLERANCE_KW, METER_TOLERANCE_SHARE

logger = logging.getLogger(__name__)

NO_BINARIES = np.zeros(0, int)


@dataclass(frozen=True)
class JointSolution:
    shares: np.ndarray  # of each size
    operation_per_year: float
    objective_per_year: float  # with the sizes and the penalties
    breaks_limits: bool  # in the AC flow, and of those that setpoints can move
    converged: bool
    working_set: frozenset[int]


def solve_jointly(joint: JointProblem, working_set: frozenset[int] = frozenset()) -> JointSolution:
    """On/off choices are shares of the time. No store charges and discharges at once."""
    problem, system = joint.problem, joint.problem.system
    settings, steps = system.case.settings, len(problem.window)
    network = network_solver(system, problem.scales, steps, linearised=True, thorough=False)
    search = Search(WorkingSet(working_set))
    search.working_set.add_balances(problem)
    # Each solve is long, so it starts with the limits that are broken already.
    idle = system.injections.idle(steps)
    if (flow := problem.flow(idle)).solved.all():
        search.working_set.add_violated(problem, system.limits.values(flow), every=False)

    def solve(problem: Problem, guess: np.ndarray) -> Solution:
        effort = Effort(Deadline(settings.integer_seconds), settings.integer_gap)
        pairs = joint.pairs
        heuristic = MixedIntegerHeuristic(
            problem, network, pairs, NO_BINARIES, effort, search, few_solves=True
        )
        return heuristic.solve(guess, {})

    try:
        solution = solve(problem, idle)
    except soft_limits.Unavoidable as broken:
        solution = solve(
            replace(problem, ceiling=np.full(problem.bounds.bound.shape, np.inf)), broken.controls
        )
    logger.info("%d steps took %d solves.", steps, search.statistics.solves)
    return JointSolution(
        np.clip(solution.x[joint.share_columns], 0.0, 1.0),
        joint.operation_per_year(solution.x),
        joint.unit * solution.objective,
        soft_limits.breaks(problem, solution.flow) or _passes_meters(joint, solution),
        solution.converged,
        frozenset(search.working_set.limits.tolist()),
    )


def _passes_meters(joint: JointProblem, solution: Solution) -> bool:
    """Whether a customer's power is beyond its limits."""
    problem, accounts = joint.problem, joint.problem.system.accounts
    if not accounts.has_limits:
        return False
    kw = accounts.nominal_kw(problem.window, problem.powers(solution.x)[1])
    limits_kw = np.concatenate([accounts.limits_kw(day) for day in joint.days], axis=2)
    tolerance_kw = np.maximum(METER_TOLERANCE_SHARE * limits_kw, METER_TOLERANCE_KW)
    return bool(([kw, -kw] > limits_kw + tolerance_kw).any())
