"""A `Model` whose expressions are plain arrays, for the many small vectors of built-in devices.

cvxpy takes 40 ms to compile one battery, nearly all of it per expression and not per entry. This gives the same
matrix in under 1 ms. It knows only sums, products with numbers, indexing and cones.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np
from scipy import sparse

from socp_ems.modelling.model import Compiled, Model, spans
from socp_ems.modelling.problem import Row

_ids = count()


class Affine:
    """Entry i is Σ_k weights[k, i] x[columns[k, i]], where x[0] = 1."""

    __slots__ = ("columns", "weights", "id")
    __array_ufunc__ = None  # numpy then leaves `array + expression` to us
    __hash__ = None  # type: ignore[assignment]

    def __init__(self, columns: np.ndarray, weights: np.ndarray) -> None:
        self.columns, self.weights, self.id = columns, weights, next(_ids)

    @staticmethod
    def of(value: Any) -> Affine:
        if isinstance(value, Affine):
            return value
        weights = np.array(value, float, ndmin=1)[None]
        return Affine(np.zeros(weights.shape, int), weights)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.columns.shape[1:]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def _stretched(self, size: int) -> Affine:
        """A single entry stands for any number of them."""
        if self.size == size:
            return self
        assert self.size == 1, f"a vector of {self.size} meets one of {size}"
        return Affine(self.columns.repeat(size, axis=1), self.weights.repeat(size, axis=1))

    def __add__(self, other: Any) -> Affine:
        if not isinstance(other, Affine | np.ndarray) and other == 0:
            return self
        other = Affine.of(other)
        size = max(self.size, other.size)
        one, other = self._stretched(size), other._stretched(size)
        return Affine(
            np.concatenate([one.columns, other.columns]), np.concatenate([one.weights, other.weights])
        )

    def __mul__(self, numbers: Any) -> Affine:
        own = self._stretched(numbers.size) if isinstance(numbers, np.ndarray) and numbers.size > 1 else self
        return Affine(own.columns, own.weights * numbers)

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, number: float) -> Affine:
        return self * (1 / number)

    def __neg__(self) -> Affine:
        return Affine(self.columns, -self.weights)

    def __sub__(self, other: Any) -> Affine:
        return self + -other

    def __rsub__(self, other: Any) -> Affine:
        return -self + other

    def __getitem__(self, key: Any) -> Affine:
        terms = len(self.columns)
        return Affine(self.columns[:, key].reshape(terms, -1), self.weights[:, key].reshape(terms, -1))

    def __eq__(self, other: Any) -> Constraint:  # type: ignore[override]
        return Constraint(self - other, Row.ZERO)

    def __le__(self, other: Any) -> Constraint:
        return Constraint(self - other, Row.NONNEGATIVE)

    def __ge__(self, other: Any) -> Constraint:
        return Constraint(other - self, Row.NONNEGATIVE)


class Constraint:
    """Its expression is A x - b, as in a `ConicProblem`."""

    __slots__ = ("expression", "kind", "cone_rows", "size", "id")

    def __init__(self, expression: Affine, kind: Row, cone_rows: int = 1) -> None:
        self.expression, self.kind, self.cone_rows = expression, kind, cone_rows
        self.size, self.id = expression.size, next(_ids)


@dataclass
class AffineModel(Model):
    width: int = 1  # columns so far. The first is the constant 1

    def _new(self, shape: tuple[int, ...]) -> Affine:
        first, self.width = self.width, self.width + math.prod(shape)
        return Affine(np.arange(first, self.width).reshape(shape, order="F")[None], np.ones((1, *shape)))

    def constant(self, numbers: Any) -> Affine:
        return Affine.of(numbers)

    def multiply(self, numbers: Any, expression: Affine) -> Affine:
        return expression * numbers

    def join(self, parts: list[Affine]) -> Affine:
        shape = (max(len(part.columns) for part in parts), sum(part.size for part in parts))
        columns, weights, first = np.zeros(shape, int), np.zeros(shape), 0
        for part in parts:
            place = np.s_[: len(part.columns), first : (first := first + part.size)]
            columns[place], weights[place] = part.columns, part.weights
        return Affine(columns, weights)

    def sums(self, entry: np.ndarray, terms: Affine) -> Affine:
        rank = np.arange(len(entry)) - np.searchsorted(entry, entry)
        shape = (len(terms.columns), rank.max() + 1, entry[-1] + 1)
        columns, weights = np.zeros(shape, int), np.zeros(shape)
        columns[:, rank, entry], weights[:, rank, entry] = terms.columns, terms.weights
        return Affine(columns.reshape(-1, shape[2]), weights.reshape(-1, shape[2]))

    def cones(self, bound: Affine, parts: list[Affine]) -> Constraint:
        cone_by_cone = np.arange(bound.size * (1 + len(parts))).reshape(-1, bound.size).ravel("F")
        return Constraint(-self.join([bound, *parts])[cone_by_cone], Row.HEAD, 1 + len(parts))

    def compile(self, constraints: list[Constraint]) -> Compiled:
        constraints = sorted(constraints, key=lambda constraint: constraint.kind)
        rows, expressions = spans(constraints), [constraint.expression for constraint in constraints]
        sizes = [constraint.size for constraint in constraints]
        kinds = np.repeat([constraint.kind for constraint in constraints], sizes)
        for cone in (constraint for constraint in constraints if constraint.kind == Row.HEAD):
            kinds[rows[cone.id].reshape(-1, cone.cone_rows)[:, 1:]] = Row.TAIL

        # Entry by entry, the terms are the rows of a sparse matrix.
        terms = np.repeat([len(expression.columns) for expression in expressions], sizes)
        columns = np.concatenate([expression.columns.ravel("F") for expression in expressions])
        weights = np.concatenate([expression.weights.ravel("F") for expression in expressions])
        declared = [*self.variables, Affine.of(1.0), *self.placeholders]
        place = np.argsort(np.concatenate([variable.columns.ravel("F") for variable in declared]))
        matrix = sparse.csr_matrix(
            (weights, place[columns], np.append(0, np.cumsum(terms))), (len(kinds), self.width)
        )
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return Compiled(matrix, kinds, rows, spans(self.variables))
