"""A cvxpy model whose numbers change from solve to solve.

cvxpy's own Parameters take memory in proportion to parameters times variables, which is gigabytes for a
feeder. Here a changing number is a placeholder variable. `Program` cuts its column out of the compiled
matrix, and puts the number in at each solve.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import cvxpy as cp
import numpy as np
from scipy import sparse

from socp_ems.errors import InputError
from socp_ems.modelling.problem import Row

Expression: TypeAlias = cp.Expression
Source = Callable[[Any], Any]  # reads numbers from the context of one solve

# cvxpy's names for the cones that a `ConicProblem` cannot hold.
OTHER_CONES = {"exp": "an exponential", "p3d": "a power", "pnd": "a power", "psd": "a semidefinite"}


class Compiled(NamedTuple):
    matrix: sparse.csr_matrix  # [A, -b] over [variables, cvxpy's own variables, 1, givens, products]
    kinds: np.ndarray
    rows: dict[int, np.ndarray]  # by the id of a constraint
    columns: dict[int, np.ndarray]  # by the id of a variable


@dataclass
class Model:
    """Matrices are flattened column by column, as in cvxpy."""

    variables: list[cp.Variable] = field(default_factory=list)
    givens: list[tuple[cp.Variable, Source]] = field(default_factory=list)
    products: list[tuple[cp.Variable, Source, Expression]] = field(default_factory=list)
    constraints: list[cp.Constraint] = field(default_factory=list)
    outputs: dict[Any, Expression] = field(default_factory=dict)
    costs: list[Expression] = field(default_factory=list)

    def _new(self, shape: tuple[int, ...]) -> cp.Variable:
        return cp.Variable(shape)

    @property
    def placeholders(self) -> list[cp.Variable]:
        return [item[0] for item in (*self.givens, *self.products)]

    def variable(self, *shape: int) -> cp.Variable:
        self.variables.append(self._new(shape))
        return self.variables[-1]

    def given(self, source: Source, *shape: int) -> Expression:
        """Numbers that may be added to expressions, and multiplied by constants."""
        self.givens.append((self._new(shape), source))
        return self.givens[-1][0]

    def times(self, source: Source, expression: Expression) -> Expression:
        """The elementwise product of changing numbers and an expression that holds no other product."""
        self.products.append((self._new(expression.shape), source, expression))
        return self.products[-1][0]

    def require(self, *constraints: cp.Constraint) -> None:
        self.constraints += constraints

    def output(self, key: Any, expression: Expression | np.ndarray) -> None:
        """Ask for the value of an affine expression at each solution."""
        self.outputs[key] = self.constant(expression)

    def constant(self, numbers: Any) -> Expression:
        """An expression is passed through."""
        return cp.Expression.cast_to_const(numbers)

    def multiply(self, numbers: Any, expression: Expression) -> Expression:
        """The elementwise product with numbers that never change."""
        return cp.multiply(numbers, expression)

    def join(self, parts: list[Expression]) -> Expression:
        """Vectors laid end to end."""
        return cp.hstack(parts)

    def sums(self, entry: np.ndarray, terms: Expression) -> Expression:
        """A vector to whose `entry` each of the terms is added. `entry` rises."""
        return sparse.csr_matrix((np.ones(len(entry)), (entry, np.arange(len(entry))))) @ terms

    def cones(self, bound: Expression, parts: list[Expression]) -> cp.Constraint:
        """sqrt(Σ part²) <= bound, entry by entry."""
        return cp.SOC(bound, cp.vstack(parts), axis=0)

    def compile(self, constraints: list[cp.Constraint]) -> Compiled:
        """Equalities come first, then inequalities, then cones, each in the order given."""
        declared = [*self.variables, *self.placeholders]
        problem = cp.Problem(cp.Minimize(0), constraints)
        if problem.is_mixed_integer():
            raise InputError(
                "The model holds an integer variable of cvxpy's own. Use `builder.binary()` instead."
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # advice to vectorise, which matters little for a single compile
            data = problem.get_problem_data(cp.CLARABEL)[0]
        compiled, dims, width = data["param_prob"], data["dims"], data["A"].shape[1]
        if dims.zero + dims.nonneg + sum(dims.soc) != len(data["b"]):
            cone = next(
                (words for name, words in OTHER_CONES.items() if getattr(dims, name, None)), "an unknown"
            )
            raise InputError(
                f"The model holds {cone} cone. Write it with linear constraints and second-order cones only."
            )

        def place(variables: list[cp.Variable]) -> np.ndarray:
            """cvxpy drops a variable that nothing uses. It gets the empty column after b."""
            starts = compiled.var_id_to_col
            places = [
                starts[v.id] + np.arange(v.size) if v.id in starts else np.full(v.size, width + 1)
                for v in variables
            ]
            return np.concatenate([np.zeros(0, int), *places])

        auxiliary = np.setdiff1d(np.arange(width), place(declared))
        order = np.concatenate([place(self.variables), auxiliary, [width], place(self.placeholders)])
        last = np.column_stack([-data["b"], np.zeros(len(data["b"]))])
        matrix = sparse.hstack([data["A"], last], format="csc")[:, order].tocsr()
        matrix.eliminate_zeros()

        kinds = np.repeat([Row.ZERO, Row.NONNEGATIVE, Row.TAIL], [dims.zero, dims.nonneg, sum(dims.soc)])
        kinds[dims.zero + dims.nonneg + np.cumsum([0, *dims.soc])[:-1]] = Row.HEAD
        return Compiled(sparse.csr_matrix(matrix), kinds, spans(compiled.constraints), spans(self.variables))


def spans(items: list[Any]) -> dict[int, np.ndarray]:
    """The positions that variables or constraints take when laid end to end, by id."""
    ends = np.cumsum([item.size for item in items])
    return {item.id: np.arange(end - item.size, end) for item, end in zip(items, ends, strict=True)}
