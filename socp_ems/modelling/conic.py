"""Clarabel, updated in place while a problem keeps its sparsity pattern."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from socp_ems.errors import SolverError
from socp_ems.modelling.failures import inside
from socp_ems.modelling.problem import ConicProblem, Entries, Row, SolverResult
from socp_ems.modelling.reduction import Reduced

Fixed = dict[int, float]  # columns held at a value

# Scaling is ours and is redone at each solve. Clarabel's would date from the first problem that it saw,
# and a solution would then depend on what was solved before.
QUICK = {
    "equilibrate_enable": False,
    "presolve_enable": False,
    "iterative_refinement_enable": False,
    "static_regularization_constant": 1e-9,
    "tol_gap_abs": 1e-7,
    "tol_gap_rel": 1e-7,
    "tol_feas": 1e-7,
    # On a million rows, rounding can end the search just short of those.
    "reduced_tol_gap_abs": 1e-6,
    "reduced_tol_gap_rel": 1e-6,
    "reduced_tol_feas": 1e-5,
    "max_iter": 80,
}
FINE = {"tol_gap_abs": 1e-8, "tol_gap_rel": 1e-8}  # about one more iteration, for tighter cones
PATIENT = {"max_iter": 200}  # a large problem may need more, and costs more to start again
CAREFUL = {"max_iter": 400, "max_step_fraction": 0.95}
PRESOLVE_COLUMNS = 8000  # a smaller problem gains more by keeping its pattern from solve to solve
SOLVED = (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved)


class _Pattern:
    """Where entries go in a compressed-column matrix."""

    def __init__(self, entries: Entries, shape: tuple[int, int]) -> None:
        self.rows, self.columns, self.shape = entries.rows, entries.columns, shape
        cells, self._cell = np.unique(
            entries.columns.astype(np.int64) * shape[0] + entries.rows, return_inverse=True
        )
        self.indices = cells % max(shape[0], 1)
        self._starts = np.searchsorted(cells, np.arange(shape[1] + 1) * shape[0])

    def fits(self, entries: Entries, shape: tuple[int, int]) -> bool:
        return (
            shape == self.shape
            and np.array_equal(entries.rows, self.rows)
            and np.array_equal(entries.columns, self.columns)
        )

    def data(self, entries: Entries) -> np.ndarray:
        return np.bincount(self._cell, entries.values, len(self.indices)).astype(float)

    def matrix(self, data: np.ndarray) -> sparse.csc_matrix:
        return sparse.csc_matrix((data, self.indices, self._starts), shape=self.shape)


@dataclass
class _Loaded:
    """A Clarabel solver and the data that it holds."""

    a: _Pattern
    p: _Pattern
    kinds: np.ndarray
    data: dict[str, np.ndarray]
    solver: Any = None

    def build(self, options: dict[str, Any]) -> Any:
        settings = clarabel.DefaultSettings()
        for name, value in {"verbose": False, "direct_solve_method": "qdldl", **options}.items():
            setattr(settings, name, value)
        p, a = self.p.matrix(self.data["P"]), self.a.matrix(self.data["A"])
        q, b, cones = self.data["q"], self.data["b"], _cones(self.kinds)
        with inside("Clarabel"):
            return clarabel.DefaultSolver(p, q, a, b, cones, settings)

    def solve(self, data: dict[str, np.ndarray], options: dict[str, Any]) -> Any:
        """With new numbers in the same pattern."""
        before, self.data = self.data, data
        solver, self.solver = self.solver, None  # one that fails half way is not used again
        changes = {}
        if solver is None:
            solver = self.build(options)
        else:
            places = {name: np.flatnonzero(new != before[name]) for name, new in data.items()}
            changes = {name: (at.tolist(), data[name][at].tolist()) for name, at in places.items() if len(at)}
        with inside("Clarabel"):
            if changes:  # Clarabel panics on an empty update
                solver.update(**changes)
            found = solver.solve()
        self.solver = solver
        return found


class ConicSolver:
    def __init__(self, fine: bool = False) -> None:
        self._options = QUICK | FINE if fine else QUICK
        self._loaded: _Loaded | None = None
        self.careful_retries = 0

    def solve(self, problem: ConicProblem, cost_scale: float, fixed: Fixed | None = None) -> SolverResult:
        """`cost_scale` is a typical cost of one unit of a variable."""
        smaller = Reduced(problem, fixed or {}, thorough=len(problem.q) >= PRESOLVE_COLUMNS)
        p = smaller.p._replace(values=smaller.p.values / cost_scale)
        found, row_scale = self._run(p, smaller.q / cost_scale, smaller.a, smaller.b, smaller.kinds)
        x, duals = smaller.expand(np.fromiter(found.x, float), np.fromiter(found.z, float) * row_scale)
        return SolverResult(
            x, duals * cost_scale, found.obj_val * cost_scale + smaller.offset, found.iterations
        )

    def _run(
        self, p: Entries, q: np.ndarray, a: Entries, b: np.ndarray, kinds: np.ndarray
    ) -> tuple[Any, np.ndarray]:
        if not all(np.isfinite(part).all() for part in (p.values, q, a.values, b)):
            raise SolverError("The optimisation problem holds a number that is not finite.")
        shape, square = (len(b), len(q)), (len(q), len(q))
        loaded = self._loaded
        if not (
            loaded and loaded.a.fits(a, shape) and loaded.p.fits(p, square)
            and np.array_equal(kinds, loaded.kinds)
        ):  # fmt: skip
            loaded = self._loaded = _Loaded(_Pattern(a, shape), _Pattern(p, square), kinds, {})
        values = loaded.a.data(a)
        scale = _row_scale(loaded.a.indices, values, kinds)
        data = {"P": loaded.p.data(p), "q": q, "A": values * scale[loaded.a.indices], "b": b * scale}
        options = self._options | PATIENT if len(q) >= PRESOLVE_COLUMNS else self._options
        with suppress(SolverError):
            if (found := loaded.solve(data, options)).status in SOLVED:
                return found, scale
        self.careful_retries += 1
        careful = loaded.build(CAREFUL)
        with inside("Clarabel"):
            found = careful.solve()
        if found.status not in SOLVED:
            raise SolverError(f"Clarabel stopped with status {found.status}, also with careful settings.")
        return found, scale


def _row_scale(rows: np.ndarray, values: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    """Factors that make each row's largest entry 1. The rows of a cone share one factor."""
    group = np.cumsum(kinds != Row.TAIL) - 1
    largest = np.zeros(len(kinds))
    np.maximum.at(largest, group[rows], np.abs(values))
    return 1 / np.where(largest > 1e-12, largest, 1.0)[group]


def _cones(kinds: np.ndarray) -> list[Any]:
    changes = np.diff(kinds, prepend=-1) != 0
    starts = np.flatnonzero((kinds == Row.HEAD) | (changes & (kinds != Row.TAIL)))
    makers = (clarabel.ZeroConeT, clarabel.NonnegativeConeT, clarabel.SecondOrderConeT)
    sizes = np.diff(starts, append=len(kinds))
    return [makers[kind](size) for kind, size in zip(kinds[starts].tolist(), sizes.tolist(), strict=True)]
