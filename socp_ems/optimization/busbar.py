"""Sites without branches. Their linear problem is exact, so with binaries HiGHS alone solves it."""

from functools import partial

import numpy as np

from socp_ems.modelling.deadline import OutOfTime
from socp_ems.modelling.integer import Effort, solve_integer
from socp_ems.modelling.problem import Row
from socp_ems.optimization import soft_limits
from socp_ems.optimization.device_program import Pairs
from socp_ems.optimization.linearisation import Linearisation
from socp_ems.optimization.reduced import predict_as_flow
from socp_ems.optimization.task import Answer, Task, Work


def is_busbar(task: Task) -> bool:
    feeder = task.wiring.feeder
    return (
        feeder.size == feeder.roots and not feeder.voltage_dependent and task.problem.kinds.max() < Row.HEAD
    )


def solve_busbar(
    task: Task, pairs: Pairs, binaries: np.ndarray, effort: Effort, hint: dict[int, float], work: Work
) -> Answer:
    """Pairs get a binary only for the devices on which the relaxation lets them overlap."""
    idle = np.zeros((len(task.wiring.controls), len(task.window)))
    soft_limits.watch_meters(task)
    linear, base = Linearisation(task, idle, task.flow(idle)), task.problem.copy()
    meter_rows, limit_rows = linear.add_meters(base), linear.add_limits(base)
    priced, contested = np.append(meter_rows, limit_rows), np.isfinite(pairs.surcharge[0])
    found = None
    while True:
        problem = base.copy()
        directions = pairs.add_binaries(problem, contested)
        work.solves, work.integer_solves = work.solves + 1, work.integer_solves + 1
        try:
            found = solve_integer(problem, np.append(binaries, directions), effort, hint, priced)
        except OutOfTime:
            if found is None:
                raise
            work.timed_out = True
            break
        work.timed_out |= found.timed_out
        if found.timed_out or not (overlapping := pairs.overlap(found.x) & ~contested).any():
            break
        soft_limits.refuse_unavoidable(task, task.powers(found.x)[1])
        contested = contested | np.isin(pairs.group, pairs.group[overlapping])
    work.integer_gap = found.gap
    flow, limit_price = task.flow(task.powers(found.x)[1]), np.zeros(task.bounds.bound.shape)
    limit_price[linear.chosen] = found.duals[limit_rows]
    predict = partial(predict_as_flow, task.wiring.feeder, flow)
    return Answer(found.x, flow, found.objective, found.bound, found.duals[meter_rows], limit_price, predict)
