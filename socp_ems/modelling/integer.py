"""Problems with binaries: a dive from the relaxation, then HiGHS's own search if the gap is too wide."""

from dataclasses import dataclass, replace

import highspy
import numpy as np

from socp_ems.errors import SolverError
from socp_ems.modelling.deadline import Deadline, OutOfTime
from socp_ems.modelling.dive import Dive
from socp_ems.modelling.failures import inside
from socp_ems.modelling.linear import LinearProgram, Point
from socp_ems.modelling.problem import ConicProblem

DIVE_SHARE = 0.25  # of the gap, for each batch of a dive
SEARCH_SHARE = 0.95  # of the time that is left; the rest is for the LP that prices its schedule


@dataclass(frozen=True)
class Effort:
    """When the search may stop with the best schedule that it has."""

    deadline: Deadline
    gap: float
    nodes: int = 2**31 - 1
    least_objective: float = 1e-9  # the gap of a smaller objective is taken as a share of this


@dataclass(frozen=True)
class IntegerSolution:
    x: np.ndarray
    duals: np.ndarray  # with the binaries held
    objective: float
    bound: float
    gap: float
    timed_out: bool


def solve_integer(
    problem: ConicProblem,
    binaries: np.ndarray,
    effort: Effort,
    hint: dict[int, float] | None = None,
    priced: np.ndarray | None = None,
) -> IntegerSolution:
    """Solve the linear part of `problem`. `hint` holds likely values of binaries; `priced` rows get duals."""
    if not len(binaries):  # a plain LP is no search
        effort = replace(effort, deadline=Deadline())
    effort.deadline.start()
    deadline = effort.deadline.final
    deadline.check()
    program = LinearProgram(problem, binaries, np.zeros(0, int) if priced is None else priced)
    free = np.full(len(program.binaries), np.nan)
    relaxed = program.solve(free, deadline)
    if not np.isfinite(bound := relaxed.objective):
        raise SolverError("HiGHS found no schedule, even with fractions for its binaries.")
    allowed = effort.gap * max(abs(bound), effort.least_objective)
    dive = Dive(program, DIVE_SHARE * allowed + 1e-9 * effort.least_objective, deadline)

    def enough(point: Point | None) -> bool:
        return point is not None and point.objective <= bound + allowed + 1e-7 * abs(bound)

    best, timed_out = None, False
    try:
        if hint and not dive.is_whole(relaxed):
            likely = np.full(len(program.cost) + 1, np.nan)
            likely[program.place[list(hint)]] = np.round(list(hint.values()))
            held = likely[program.binaries]
            best = dive.run(program.solve(held, deadline), held)
        if not enough(best):
            best = _better(best, dive.run(relaxed, free))
        if not enough(best):
            searched, proven, timed_out = _search(program, effort, best)
            best, bound = _better(best, searched), max(bound, proven)
    except OutOfTime:
        timed_out = True
    if best is None:
        raise OutOfTime() if timed_out else SolverError("HiGHS found no schedule with whole binaries.")
    gap = max(best.objective - bound, 0.0) / max(abs(best.objective), effort.least_objective)
    return IntegerSolution(*program.expand(best), best.objective, bound, gap, timed_out)


def _better(*points: Point | None) -> Point | None:
    found = [point for point in points if point is not None and np.isfinite(point.objective)]
    return min(found, key=lambda point: point.objective, default=None)


def _search(program: LinearProgram, effort: Effort, start: Point | None) -> tuple[Point | None, float, bool]:
    """Branch and bound. Returns the best schedule, the bound that it has proven, and whether time ran out."""
    deadline = effort.deadline.final if start is None else effort.deadline
    deadline.check()
    solver = program.load(integer=True)
    options = {
        "time_limit": SEARCH_SHARE * deadline.left(),
        "mip_rel_gap": effort.gap,
        "mip_abs_gap": effort.gap * effort.least_objective,
        "mip_max_nodes": effort.nodes,
    }
    for name, value in options.items():
        solver.setOptionValue(name, value)
    with inside("HiGHS"):
        if start is not None:
            solver.setSolution(len(start.x), np.arange(len(start.x), dtype=np.int32), start.x)
        solver.run()
    info, timed_out = solver.getInfo(), solver.getModelStatus() == highspy.HighsModelStatus.kTimeLimit
    if info.primal_solution_status != highspy.kSolutionStatusFeasible:
        return None, -np.inf, timed_out
    whole = np.array(solver.getSolution().col_value)[program.binaries].round()
    # HiGHS may have overrun its limit, and this last LP is too quick to give up the schedule for.
    return program.solve(whole, Deadline()), info.mip_dual_bound, timed_out
