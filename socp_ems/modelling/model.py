"""A cvxpy model whose numbers change from solve to solve.

cvxpy's own Parameters take memory in proportion to parameters times variables, which is gigabytes for a
feeder. Here a changing number is a placeholder variable. `Program` cuts its column out of the compiled
matrix, and puts the number in at each solve.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np

Expression: TypeAlias = cp.Expression
Source = Callable[[Any], Any]  # reads numbers from the context of one solve


@dataclass
class Model:
    """Matrices are flattened column by column, as in cvxpy."""

    variables: list[cp.Variable] = field(default_factory=list)
    givens: list[tuple[cp.Variable, Source]] = field(default_factory=list)
    products: list[tuple[cp.Variable, Source, Expression]] = field(default_factory=list)
    constraints: list[cp.Constraint] = field(default_factory=list)
    outputs: dict[Any, Expression] = field(default_factory=dict)
    costs: list[Expression] = field(default_factory=list)

    def variable(self, *shape: int) -> cp.Variable:
        self.variables.append(cp.Variable(shape))
        return self.variables[-1]

    def given(self, source: Source, *shape: int) -> Expression:
        """Numbers that may be added to expressions, and multiplied by constants."""
        self.givens.append((cp.Variable(shape), source))
        return self.givens[-1][0]

    def times(self, source: Source, expression: Expression) -> Expression:
        """The elementwise product of changing numbers and an expression that holds no other product."""
        self.products.append((cp.Variable(expression.shape), source, expression))
        return self.products[-1][0]

    def require(self, *constraints: cp.Constraint) -> None:
        self.constraints += constraints

    def output(self, key: Any, expression: Expression | np.ndarray) -> None:
        """Ask for the value of an affine expression at each solution."""
        self.outputs[key] = cp.Expression.cast_to_const(expression)
