"""HiGHS, for problems with integer variables."""

from dataclasses import dataclass

import highspy
import numpy as np
from scipy import sparse

from socp_ems.errors import SolverError
from socp_ems.modelling.problem import Entries, Problem, Row

POLYGON_SIDES = 24


@dataclass(frozen=True)
class Effort:
    """When the search may stop with the best schedule that it has."""

    seconds: float
    gap: float
    nodes: int = 2**31 - 1


@dataclass(frozen=True)
class IntegerSolution:
    x: np.ndarray
    objective: float
    bound: float
    cut_short: bool


def solve_integer(
    problem: Problem, binaries: np.ndarray, effort: Effort, hint: dict[int, float] | None = None
) -> IntegerSolution:
    """Solve the linear part of `problem`, with a polygon around each cone of three rows.

    `hint` holds values of binaries from which HiGHS tries to complete a first schedule.
    """
    entries = Entries.join(problem.a)
    shape = (len(problem.b), len(problem.q))
    mix, is_equality = _linear_rows(problem.kinds)
    matrix = (mix @ sparse.csr_matrix((entries.values, (entries.rows, entries.columns)), shape)).tocsc()
    matrix.eliminate_zeros()
    b = mix @ problem.b

    model = highspy.HighsLp()
    model.num_row_, model.num_col_ = matrix.shape
    model.col_cost_, model.offset_ = problem.q, problem.offset
    is_binary = np.isin(np.arange(shape[1]), binaries)
    model.col_lower_, model.col_upper_ = np.where(is_binary, 0.0, -np.inf), np.where(is_binary, 1.0, np.inf)
    model.row_lower_, model.row_upper_ = np.where(is_equality, b, -np.inf), b
    model.a_matrix_.start_, model.a_matrix_.index_ = matrix.indptr, matrix.indices
    model.a_matrix_.value_ = matrix.data
    kinds = (highspy.HighsVarType.kContinuous, highspy.HighsVarType.kInteger)
    model.integrality_ = [kinds[flag] for flag in is_binary.tolist()]

    solver = highspy.Highs()
    options = {
        "output_flag": False,
        "time_limit": float(effort.seconds),
        "mip_rel_gap": effort.gap,
        "mip_max_nodes": effort.nodes,
    }
    for name, value in options.items():
        solver.setOptionValue(name, value)
    solver.passModel(model)
    if hint:
        solver.setSolution(len(hint), np.fromiter(hint, np.int32), np.fromiter(hint.values(), float))
    solver.run()
    info, status = solver.getInfo(), solver.getModelStatus()
    if info.primal_solution_status != highspy.kSolutionStatusFeasible:
        raise SolverError(f"HiGHS found no schedule: {solver.modelStatusToString(status).lower()}.")
    x = np.array(solver.getSolution().col_value)
    cut_short = status != highspy.HighsModelStatus.kOptimal
    return IntegerSolution(x, info.objective_function_value, info.mip_dual_bound, cut_short)


def _linear_rows(kinds: np.ndarray) -> tuple[sparse.csr_matrix, np.ndarray]:
    """The matrix that mixes the problem's rows into linear ones, and which of those are equalities."""
    linear, heads = np.flatnonzero(kinds < Row.HEAD), np.flatnonzero(kinds == Row.HEAD)
    assert len(linear) + 3 * len(heads) == len(kinds), "only cones of three rows have a polygon"
    angles = np.linspace(0, 2 * np.pi, POLYGON_SIDES, endpoint=False)
    sides = len(linear) + np.arange(len(heads) * POLYGON_SIDES).reshape(-1, POLYGON_SIDES)
    entries = Entries.join(
        [
            Entries.of(np.arange(len(linear)), linear, 1.0),
            Entries.of(sides, heads[:, None], 1.0),
            Entries.of(sides, heads[:, None] + 1, np.cos(angles).round(12)),
            Entries.of(sides, heads[:, None] + 2, np.sin(angles).round(12)),
        ]
    )
    mix = sparse.csr_matrix(
        (entries.values, (entries.rows, entries.columns)), (len(linear) + sides.size, len(kinds))
    )
    return mix, np.concatenate([kinds[linear] == Row.ZERO, np.zeros(sides.size, bool)])
