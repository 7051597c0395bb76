"""Problems with binaries: a dive from the relaxation, then HiGHS's own search if the gap is too wide."""

import time
from dataclasses import dataclass

import highspy
import numpy as np

from socp_ems.errors import SolverError
from socp_ems.modelling.dive import Dive
from socp_ems.modelling.failures import inside
from socp_ems.modelling.linear import LinearProgram, Point
from socp_ems.modelling.problem import Problem

DIVE_SHARE = 0.25  # of the gap, for each batch of a dive


@dataclass(frozen=True)
class Effort:
    """When the search may stop with the best schedule that it has."""

    seconds: float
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


def solve_integer(
    problem: Problem,
    binaries: np.ndarray,
    effort: Effort,
    hint: dict[int, float] | None = None,
    priced: np.ndarray | None = None,
) -> IntegerSolution:
    """Solve the linear part of `problem`. `hint` holds likely values of binaries; `priced` rows get duals."""
    deadline = time.perf_counter() + effort.seconds
    program = LinearProgram(problem, binaries, np.zeros(0, int) if priced is None else priced)
    free = np.full(len(program.binaries), np.nan)
    relaxed = program.solve(free)
    if not np.isfinite(bound := relaxed.objective):
        raise SolverError("HiGHS found no schedule, even with fractions for its binaries.")
    allowed = effort.gap * max(abs(bound), effort.least_objective)
    dive = Dive(program, DIVE_SHARE * allowed + 1e-9 * effort.least_objective, deadline)

    def enough(point: Point | None) -> bool:
        return point is not None and point.objective <= bound + allowed + 1e-7 * abs(bound)

    best = None
    if hint and not dive.is_whole(relaxed):
        likely = np.full(len(program.cost) + 1, np.nan)
        likely[program.place[list(hint)]] = np.round(list(hint.values()))
        held = likely[program.binaries]
        best = dive.run(program.solve(held), held)
    if not enough(best):
        best = _better(best, dive.run(relaxed, free))
    if not enough(best):
        searched, proven = _search(program, effort, deadline - time.perf_counter(), best)
        best, bound = _better(best, searched), max(bound, proven)
    if best is None:
        raise SolverError(f"HiGHS found no schedule in {effort.seconds:g} s. Raise integer_seconds.")
    gap = max(best.objective - bound, 0.0) / max(abs(best.objective), effort.least_objective)
    return IntegerSolution(*program.expand(best), best.objective, bound, gap)


def _better(*points: Point | None) -> Point | None:
    found = [point for point in points if point is not None and np.isfinite(point.objective)]
    return min(found, key=lambda point: point.objective, default=None)


def _search(
    program: LinearProgram, effort: Effort, seconds: float, start: Point | None
) -> tuple[Point | None, float]:
    """Branch and bound. Returns the best schedule, and the bound that it has proven."""
    if seconds <= 0 and start is not None:
        return None, -np.inf
    solver = program.load(integer=True)
    options = {
        "time_limit": float(effort.seconds if start is None else seconds),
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
    info = solver.getInfo()
    if info.primal_solution_status != highspy.kSolutionStatusFeasible:
        return None, -np.inf
    return program.solve(
        np.array(solver.getSolution().col_value)[program.binaries].round()
    ), info.mip_dual_bound
