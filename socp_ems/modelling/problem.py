"""A conic problem as plain arrays, which solvers read and network models extend."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy import sparse


class Row(IntEnum):
    """What a row asks of its slack s = b - A x. A cone is one HEAD row and the TAIL rows after it."""

    ZERO = 0
    NONNEGATIVE = 1
    HEAD = 2
    TAIL = 3


class Entries(NamedTuple):
    """Entries of a sparse matrix. Duplicates add up, and zeros stay so that the pattern is stable."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @staticmethod
    def of(rows: np.ndarray, columns: np.ndarray, values: np.ndarray | float) -> Entries:
        """Entries from arrays that broadcast against each other."""
        shape = np.broadcast(rows, columns, values).shape
        return Entries(
            np.full(shape, rows).ravel(), np.full(shape, columns).ravel(), np.full(shape, values).ravel()
        )

    @staticmethod
    def join(parts: list[Entries]) -> Entries:
        if not parts:
            return Entries(np.zeros(0, int), np.zeros(0, int), np.zeros(0))
        return Entries(*(np.concatenate(part) for part in zip(*parts, strict=True)))

    def where(self, keep: np.ndarray) -> Entries:
        return Entries(self.rows[keep], self.columns[keep], self.values[keep])


@dataclass
class ConicProblem:
    """minimise x'Px/2 + q'x + offset, subject to b - A x lying in the cones that `kinds` describes.

    Methods rebind the arrays and never write into them, so `copy` is cheap.
    """

    q: np.ndarray
    offset: float
    a: list[Entries]
    b: np.ndarray
    kinds: np.ndarray
    p: list[Entries] = field(default_factory=list)  # the upper triangle
    unpriced: int = 0  # the first so many rows need no duals, so a presolve may take them out

    def copy(self) -> ConicProblem:
        return replace(self, a=list(self.a), p=list(self.p))

    def matrix(self) -> sparse.csc_matrix:
        rows, columns, values = Entries.join(self.a)
        return sparse.csc_matrix((values, (rows, columns)), (len(self.b), len(self.q)))

    def add_columns(self, cost: np.ndarray) -> np.ndarray:
        """New variables with these costs. Returns their columns, in the shape of `cost`."""
        columns = len(self.q) + np.arange(cost.size).reshape(cost.shape)
        self.q = np.concatenate([self.q, cost.ravel()])
        return columns

    def add_rows(self, b: np.ndarray, kind: Row | np.ndarray = Row.NONNEGATIVE) -> np.ndarray:
        """New rows, to be filled by `put`. Returns their numbers, in the shape of `b`."""
        rows = len(self.b) + np.arange(b.size).reshape(b.shape)
        self.b = np.concatenate([self.b, b.ravel()])
        self.kinds = np.concatenate([self.kinds, np.full(b.shape, kind).ravel()])
        return rows

    def put(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray | float) -> None:
        self.a.append(Entries.of(rows, columns, values))

    def add_constant(self, rows: np.ndarray, values: np.ndarray) -> None:
        """To A x in these rows."""
        self.b = self.b - np.bincount(rows.ravel(), values.ravel(), len(self.b))

    def add_cost(self, columns: np.ndarray, cost: np.ndarray) -> None:
        self.q = self.q + np.bincount(columns.ravel(), cost.ravel(), len(self.q))

    def bound(
        self, columns: np.ndarray, low: np.ndarray | float | None, high: np.ndarray | float | None
    ) -> None:
        for sign, limit in ((-1.0, low), (1.0, high)):
            if limit is not None:
                self.put(self.add_rows(sign * np.broadcast_to(limit, columns.shape)), columns, sign)

    def attach(self, other: ConicProblem, shared: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Add the constraints of `other`, whose first variables are our columns `shared`.

        Returns where its rows and its columns went.
        """
        columns = np.concatenate([shared, self.add_columns(other.q[len(shared) :])])
        rows = self.add_rows(other.b, other.kinds)
        self.a += [Entries(rows[part.rows], columns[part.columns], part.values) for part in other.a]
        return rows, columns

    @staticmethod
    def empty() -> ConicProblem:
        return ConicProblem(np.zeros(0), 0.0, [], np.zeros(0), np.zeros(0, int))


@dataclass(frozen=True)
class SolverResult:
    x: np.ndarray
    duals: np.ndarray  # how fast the optimum falls as each b rises
    objective: float
    iterations: int
