"""Solves the parts of a problem that share no variable one by one, so that a hard part slows no other."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from socp_ems.modelling.conic import ConicSolver, Fixed
from socp_ems.modelling.problem import ConicProblem, Entries, Row, SolverResult


@dataclass
class _Block:
    solver: ConicSolver
    last: SolverResult | None = None


class BlockSolver:
    def __init__(self, fine: bool = False) -> None:
        self._blocks: dict[tuple[int, ...], _Block] = defaultdict(lambda: _Block(ConicSolver(fine)))

    def solve(
        self,
        problem: ConicProblem,
        cost_scale: float,
        fixed: Fixed,
        groups: np.ndarray,
        finished: np.ndarray | None = None,
    ) -> SolverResult:
        """Each row of `groups` holds some columns of one part. Parts that the problem ties are solved as one.

        The `finished` groups keep their solution from the call before.
        """
        if len(groups) == 1:
            return self._blocks[(0,)].solver.solve(problem, cost_scale, fixed)
        a, p = Entries.join(problem.a), Entries.join(problem.p)
        of_column, of_row = _label(problem, a, p, groups)
        of_group, of_entry, of_square = of_column[groups[:, 0]], of_row[a.rows], of_column[p.rows]
        x, duals = np.zeros(len(of_column)), np.zeros(len(of_row))
        column, row = np.zeros(len(of_column), int), np.zeros(len(of_row), int)
        objective, iterations = problem.offset, 0
        for label in np.unique(of_group):
            members, columns, rows = (np.flatnonzero(of == label) for of in (of_group, of_column, of_row))
            block = self._blocks[tuple(members.tolist())]
            fits = block.last and (len(block.last.x), len(block.last.duals)) == (len(columns), len(rows))
            if not (block.last and fits and finished is not None and finished[members].all()):
                column[columns], row[rows] = np.arange(len(columns)), np.arange(len(rows))
                own_a, own_p = a.where(of_entry == label), p.where(of_square == label)
                part = ConicProblem(
                    problem.q[columns],
                    0.0,
                    [Entries(row[own_a.rows], column[own_a.columns], own_a.values)],
                    problem.b[rows],
                    problem.kinds[rows],
                    [Entries(column[own_p.rows], column[own_p.columns], own_p.values)],
                    int((rows < problem.unpriced).sum()),
                )
                held = {int(column[c]): value for c, value in fixed.items() if of_column[c] == label}
                block.last = block.solver.solve(part, cost_scale, held)
                iterations = max(iterations, block.last.iterations)
            x[columns], duals[rows] = block.last.x, block.last.duals
            objective += block.last.objective
        return SolverResult(x, duals, objective, iterations)


def _label(
    problem: ConicProblem, a: Entries, p: Entries, groups: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The block of each column and of each row. What is tied to no group goes with the first."""
    width = len(problem.q)
    constraint = width + np.cumsum(problem.kinds != Row.TAIL) - 1  # the rows of a cone belong together
    first = np.concatenate([a.columns, p.rows, np.repeat(groups[:, 0], groups.shape[1])])
    second = np.concatenate([constraint[a.rows], p.columns, groups.ravel()])
    size = width + len(constraint)
    graph = sparse.csr_matrix((np.ones(len(first), bool), (first, second)), (size, size))
    label = connected_components(graph, directed=False)[1]
    grouped = label[groups[:, 0]]
    label = np.where(np.isin(label, grouped), label, grouped[0])
    return label[:width], label[constraint]
