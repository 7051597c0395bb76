"""Sites without branches. Their linear problem is exact, so with binaries HiGHS alone solves it."""

import logging
from functools import partial

import numpy as np

from socp_ems.formulations import soft_limits
from socp_ems.formulations.devices import Pairs
from socp_ems.formulations.linearised_ac import LinearisedAc
from socp_ems.formulations.problem import Problem, Solution
from socp_ems.modelling.deadline import OutOfTime
from socp_ems.modelling.integer import Effort, solve_integer
from socp_ems.modelling.problem import Row
from socp_ems.optimization.search import Search
from socp_ems.optimization.sqp import predict_as_flow

logger = logging.getLogger(__name__)


def is_busbar(problem: Problem) -> bool:
    return problem.system.feeder.is_linear and problem.conic.kinds.max() < Row.HEAD


def solve_busbar(
    problem: Problem,
    pairs: Pairs,
    binaries: np.ndarray,
    effort: Effort,
    hint: dict[int, float],
    search: Search,
) -> Solution:
    """Pairs get a binary only for the devices on which the relaxation lets them overlap."""
    idle = np.zeros((len(problem.system.injections.controls), len(problem.window)))
    search.working_set.add_meters(problem)
    linear, base = (
        LinearisedAc(problem, idle, problem.flow(idle), search.working_set.limits),
        problem.conic.copy(),
    )
    meter_rows, limit_rows = linear.add_meters(base), linear.add_limits(base)
    priced, contested = np.append(meter_rows, limit_rows), np.isfinite(pairs.surcharge[0])
    found = None
    while True:
        conic = base.copy()
        directions = pairs.add_binaries(conic, contested)
        search.statistics.count(0)
        search.used_integers = True
        logger.info("One bus: HiGHS solves it whole, with %d binaries.", len(binaries) + len(directions))
        try:
            found = solve_integer(conic, np.append(binaries, directions), effort, hint, priced)
        except OutOfTime:
            if found is None:
                raise
            search.timed_out = True
            break
        search.timed_out |= found.timed_out
        if found.timed_out or not (overlapping := pairs.overlap(found.x) & ~contested).any():
            break
        soft_limits.refuse_unavoidable(problem, problem.powers(found.x)[1])
        contested = contested | np.isin(pairs.group, pairs.group[overlapping])
    search.statistics.integer_gap = found.gap
    flow, limit_price = problem.flow(problem.powers(found.x)[1]), np.zeros(problem.bounds.bound.shape)
    limit_price[linear.chosen] = found.duals[limit_rows]
    predict = partial(predict_as_flow, problem.system.feeder, flow)
    return Solution(
        found.x, flow, found.objective, found.bound, found.duals[meter_rows], limit_price, predict
    )
