"""A `Model` compiled once, from which each step's `ConicProblem` is a few array operations."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from socp_ems.modelling.model import Model, Source
from socp_ems.modelling.problem import ConicProblem, Entries


@dataclass(frozen=True)
class Instance:
    """A program with the numbers of one solve."""

    problem: ConicProblem
    givens: np.ndarray
    weights: np.ndarray


class Program:
    """Columns follow the order in which the model made its variables."""

    def __init__(self, model: Model) -> None:
        # Expressions to be read rather than enforced pass through cvxpy as equalities, and are cut out.
        outputs = {key: expression == 0 for key, expression in model.outputs.items()}
        factors = [expression == 0 for _, _, expression in model.products]
        # They stay apart, since cvxpy's time for one sum grows with the square of its terms.
        costs = [term == 0 for term in model.costs]
        read = [*outputs.values(), *factors, *costs]
        matrix, kinds, rows, columns = model.compile([*model.constraints, *read])

        variables = sum(variable.size for variable in model.variables)
        self._givens = _Feed(model.givens)
        self._weights = _Feed([(variable, source) for variable, source, _ in model.products])
        givens = 1 + sum(variable.size for variable, _ in model.givens)  # the first is the constant 1
        weights = sum(variable.size for variable, _, _ in model.products)
        self.size = matrix.shape[1] - givens - weights
        assert self.size >= variables
        self._columns = columns

        def pick(constraints: list[cp.Constraint]) -> np.ndarray:
            return np.concatenate([np.zeros(0, int), *(rows[constraint.id] for constraint in constraints)])

        enforced = np.delete(np.arange(len(kinds)), pick(read))
        self._kinds = kinds[enforced]
        self._rows = {
            constraint.id: np.searchsorted(enforced, rows[constraint.id])
            for constraint in model.constraints
            if constraint.id in rows
        }
        self._outputs = matrix[pick(list(outputs.values()))]
        ends = np.cumsum([expression.size for expression in model.outputs.values()])
        self._output_places = {
            key: (slice(end - expression.size, end), expression.shape)
            for (key, expression), end in zip(model.outputs.items(), ends, strict=True)
        }

        placeholders = self.size + givens
        factor = matrix[pick(factors)]
        assert factor[:, placeholders:].nnz == 0, "a product holds another product"
        self._factor_x, self._factor_given = factor[:, : self.size], factor[:, self.size : placeholders]
        # Each row reads A x - b; the last one is the cost.
        cost = sparse.csr_matrix(matrix[pick(costs)].sum(axis=0))
        body = sparse.vstack([matrix[enforced], cost], format="csr")
        self._on_given, self._on_product = body[:, self.size : placeholders], body[:, placeholders:]
        entries, weight_of = _expand(body[:, : self.size], self._on_product, self._factor_x)
        is_cost = entries.rows == len(enforced)
        self._a, self._cost = ((entries.where(keep), weight_of[keep]) for keep in (~is_cost, is_cost))

    def columns(self, variable: cp.Variable) -> np.ndarray:
        return self._columns[variable.id].reshape(variable.shape, order="F")

    def rows(self, constraint: cp.Constraint) -> np.ndarray:
        """In cvxpy's order: column by column, and cone by cone."""
        return self._rows[constraint.id]

    def variable_of(self, output: Any) -> tuple[np.ndarray, float]:
        """The columns of an output that is one variable times a number, and that number."""
        rows = self._outputs[self._output_places[output][0]]
        assert rows.nnz == rows.shape[0] and np.ptp(rows.data) == 0 and rows.indices.max() < self.size
        return rows.indices, float(rows.data[0])

    def instance(self, context: Any) -> Instance:
        givens = np.concatenate([[1.0], self._givens(context)])
        weights = self._weights(context)
        constant = self._on_given @ givens + self._on_product @ (weights * (self._factor_given @ givens))
        factors = np.append(weights, 1.0)
        a, cost = (
            Entries(rows, columns, values * factors[weight_of])
            for (rows, columns, values), weight_of in (self._a, self._cost)
        )
        q = np.bincount(cost.columns, cost.values, self.size).astype(float)
        problem = ConicProblem(
            q, float(constant[-1]), [a], -constant[:-1], self._kinds, unpriced=len(self._kinds)
        )
        return Instance(problem, givens, weights)

    def outputs(self, instance: Instance, x: np.ndarray) -> dict[Any, np.ndarray]:
        x = x[: self.size]
        products = instance.weights * (self._factor_x @ x + self._factor_given @ instance.givens)
        values = self._outputs @ np.concatenate([x, instance.givens, products])
        return {
            key: values[place].reshape(shape, order="F")
            for key, (place, shape) in self._output_places.items()
        }


def _expand(
    direct: sparse.csr_matrix, on_product: sparse.csr_matrix, factor: sparse.csr_matrix
) -> tuple[Entries, np.ndarray]:
    """The entries of direct + on_product diag(w) factor at w = 1, and the w of each (-1 for none)."""
    plain, used = direct.tocoo(), on_product.tocoo()
    spread = factor[used.col].tocoo()
    entries = Entries.join(
        [
            Entries(plain.row, plain.col, plain.data),
            Entries(used.row[spread.row], spread.col, used.data[spread.row] * spread.data),
        ]
    )
    return entries, np.concatenate([np.full(plain.nnz, -1), used.col[spread.row]])


class _Feed:
    """The numbers of some placeholders, laid end to end."""

    def __init__(self, placeholders: list[tuple[cp.Variable, Source]]) -> None:
        self._values = np.empty(sum(variable.size for variable, _ in placeholders))
        parts = np.split(self._values, np.cumsum([variable.size for variable, _ in placeholders], dtype=int))
        self._targets = [
            (part.reshape(variable.shape, order="F"), source)
            for part, (variable, source) in zip(parts, placeholders, strict=False)
        ]

    def __call__(self, context: Any) -> np.ndarray:
        for target, source in self._targets:
            target[...] = source(context)
        return self._values.copy()
