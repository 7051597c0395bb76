"""The linear part of a problem in HiGHS, for a series of solves that differ in their bounds."""

from dataclasses import dataclass

import highspy
import numpy as np
from scipy import sparse

from socp_ems.errors import InputError, SolverError
from socp_ems.modelling.deadline import Deadline, OutOfTime
from socp_ems.modelling.failures import inside
from socp_ems.modelling.problem import ConicProblem, Entries, Row
from socp_ems.modelling.reduction import MET, TINY, reduce

POLYGON_SIDES = 24
SIMPLEX = {"presolve": "off", "simplex_dual_edge_weight_strategy": 1}  # Devex pricing


@dataclass(frozen=True)
class Point:
    """A solution in the columns that are left. Without one, the objective is infinite."""

    x: np.ndarray
    objective: float
    duals: np.ndarray


class LinearProgram:
    """A x <= b, or = b, with a polygon around each cone of three rows."""

    def __init__(self, problem: ConicProblem, binaries: np.ndarray, priced: np.ndarray) -> None:
        """The rows `priced` stay, so that they have duals."""
        if any(part.values.any() for part in problem.p):
            raise ValueError("A linear program cannot hold a quadratic cost. Write it as a cone.")
        entries, b, equal, self._origin = _linear_rows(problem)
        self._rows, binary = len(problem.b), np.isin(np.arange(len(problem.q)), binaries)
        entries, b, live, low, high = reduce(
            entries, b, equal, np.isin(self._origin, priced), problem.q, binary
        )
        self._free = low != high
        self._fixed = np.where(self._free, 0.0, low)
        row, self.place = np.cumsum(live) - 1, np.where(self._free, np.cumsum(self._free) - 1, -1)
        self.b, self.equal, self._origin = b[live], equal[live], self._origin[live]
        self.low, self.high, self.cost = low[self._free], high[self._free], problem.q[self._free]
        self.binaries = np.flatnonzero(binary[self._free]).astype(np.int32)
        self.matrix = sparse.csc_matrix(
            (entries.values, (row[entries.rows], self.place[entries.columns])), (len(self.b), len(self.cost))
        )
        self._offset = problem.offset + float(problem.q @ self._fixed)
        self._highs = self.load(integer=False)
        for name, value in SIMPLEX.items():
            self._highs.setOptionValue(name, value)
        self.solves = 0

    def load(self, integer: bool) -> highspy.Highs:
        matrix, kinds = self.matrix, np.zeros(len(self.cost), np.int32)
        kinds[self.binaries] = integer
        model = (
            matrix.shape[1], matrix.shape[0], matrix.nnz, 1, 1, self._offset, self.cost, self.low, self.high,
            np.where(self.equal, self.b, -np.inf), self.b, matrix.indptr, matrix.indices, matrix.data, kinds,
        )  # fmt: skip
        with inside("HiGHS"):
            solver = highspy.Highs()
            solver.setOptionValue("output_flag", False)
            status = solver.passModel(*model)
        if status == highspy.HighsStatus.kError:
            raise SolverError("HiGHS refused the problem: it holds a number that is too large.")
        return solver

    def solve(self, held: np.ndarray, deadline: Deadline) -> Point:
        """`held` has a value for each binary, or NaN to leave it from 0 to 1. Starts from the last basis."""
        if not len(self.cost):  # every column is fixed, and HiGHS calls an empty model unsolved
            holds = (np.where(self.equal, -np.abs(self.b), self.b) > -MET).all()
            return Point(np.zeros(0), self._offset if holds else np.inf, np.zeros(len(self.b)))
        solver, free = self._highs, np.isnan(held)
        low, high = np.where(free, 0.0, held), np.where(free, 1.0, held)
        deadline.check()
        seconds = deadline.left()
        with inside("HiGHS"):
            solver.changeColsBounds(len(held), self.binaries, low, high)
            solver.setOptionValue("time_limit", solver.getRunTime() + seconds)  # its clock sums all its runs
            solver.run()
        self.solves += 1
        if solver.getModelStatus() == highspy.HighsModelStatus.kTimeLimit:
            raise OutOfTime
        if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return Point(np.zeros(0), np.inf, np.zeros(0))
        solution = solver.getSolution()
        return Point(np.array(solution.col_value), solver.getObjectiveValue(), np.array(solution.row_dual))

    def expand(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """The solution and the duals of the whole problem."""
        x, duals = self._fixed.copy(), np.zeros(self._rows + 1)
        x[self._free], duals[self._origin] = point.x, -point.duals
        return x, duals[:-1]


def _linear_rows(problem: ConicProblem) -> tuple[Entries, np.ndarray, np.ndarray, np.ndarray]:
    """The entries and right sides of linear rows, which are equalities, and the row that each was, or -1."""
    kinds, matrix = problem.kinds, problem.matrix().tocsr()
    matrix.eliminate_zeros()
    linear, heads = np.flatnonzero(kinds < Row.HEAD), np.flatnonzero(kinds == Row.HEAD)
    starts = np.flatnonzero(kinds != Row.TAIL)
    if (np.diff(starts, append=len(kinds))[kinds[starts] == Row.HEAD] != 3).any():
        raise InputError(
            "The integer search takes only second-order cones of three rows, such as P² + Q² <= S². "
            "Write the device's other cones as several of those."
        )
    b, extra = problem.b, len(heads) * POLYGON_SIDES
    if extra:
        angles = np.linspace(0, 2 * np.pi, POLYGON_SIDES, endpoint=False)
        sides = len(linear) + np.arange(extra).reshape(-1, POLYGON_SIDES)
        rows, columns, values = Entries.join(
            [
                Entries.of(np.arange(len(linear)), linear, 1.0),
                Entries.of(sides, heads[:, None], 1.0),
                Entries.of(sides, heads[:, None] + 1, np.cos(angles).round(12)),
                Entries.of(sides, heads[:, None] + 2, np.sin(angles).round(12)),
            ]
        )
        mix = sparse.csr_matrix((values, (rows, columns)), (len(linear) + extra, len(kinds)))
        matrix, b = mix @ matrix, mix @ b
    found = matrix.tocoo()
    return (
        Entries(found.row, found.col, found.data).where(np.abs(found.data) > TINY),
        b,
        np.append(kinds[linear] == Row.ZERO, np.zeros(extra, bool)),
        np.append(linear, np.full(extra, -1)),
    )
