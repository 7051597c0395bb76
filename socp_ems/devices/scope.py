"""The vocabulary in which a device writes its equations. Powers are in kW, and vectors run over steps."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np

from socp_ems.devices.view import State, View, Window
from socp_ems.modelling.model import Expression, Model

Source = Callable[[View], Any]
Numbers = Source | float | np.ndarray

# Times the largest price. Far above what an arbitrage can earn, and far below a network limit's penalty.
SHORTFALL_PENALTY = 50.0


@dataclass
class Situation:
    """The numbers of one solve."""

    window: Window
    states: dict[str, State]
    price_scale: float
    views: dict[str, View] = field(default_factory=dict)

    def view(self, owner: str, reads: str) -> View:
        if owner not in self.views:
            self.views[owner] = View(self.window, reads, self.states[owner])
        return self.views[owner]


@dataclass(frozen=True)
class Exclusive:
    """Two variables from 0 to 1, of which only one may be positive in a step."""

    first: cp.Variable
    second: cp.Variable
    # For each of the two, the cost per unit that takes away all gain from an overlap; zero where there is
    # none. Without it, the variable that loses is held at zero.
    surcharge: Callable[[Situation], np.ndarray] | None


@dataclass
class Formulation:
    """What all devices have written."""

    steps: int
    step_hours: float | None  # None if the steps differ in length
    typical: Callable[[str, str], float]
    model: Model = field(default_factory=Model)
    injections: dict[tuple[str, str], Expression] = field(default_factory=dict)
    binaries: list[cp.Variable] = field(default_factory=list)
    exclusives: list[Exclusive] = field(default_factory=list)
    pools: dict[Any, list[tuple[Expression, Expression]]] = field(default_factory=lambda: defaultdict(list))


class Scope:
    """One device's part of the model. A `Source` is called at each solve, with that solve's `View`."""

    def __init__(self, formulation: Formulation, owner: str, reads: str | None = None) -> None:
        """`reads` names the holder of its varying values, if that is not `owner`."""
        self._reads = reads or owner
        self._all, self._model, self._owner = formulation, formulation.model, owner
        self.steps = formulation.steps

    def _bind(self, source: Source) -> Callable[[Situation], Any]:
        return lambda situation: source(situation.view(self._owner, self._reads))

    def typical(self, field: str) -> float:
        """The usual size of one of the device's varying values, for scaling."""
        return self._all.typical(self._reads, field)

    def given(self, numbers: Numbers, size: int | None = None) -> Expression:
        """Numbers that may be added to expressions, and multiplied by constants."""
        if not callable(numbers):
            return cp.Constant(np.broadcast_to(numbers, size or self.steps))
        return self._model.given(self._bind(numbers), size or self.steps)

    def times(self, numbers: Numbers, expression: Expression) -> Expression:
        """An elementwise product. `expression` may not hold another one."""
        if not callable(numbers):
            return cp.multiply(numbers, expression)
        return self._model.times(self._bind(numbers), expression)

    def energy(self, power: Expression) -> Expression:
        return self.times(self._all.step_hours or (lambda view: view.clock.hours), power)

    def variable(
        self, scale: float, low: Numbers | None = None, high: Numbers | None = None, size: int | None = None
    ) -> Expression:
        """A variable whose values are of the order of `scale`."""
        variable = (scale or 1.0) * self._model.variable(size or self.steps)
        if low is not None:
            self.require(variable >= self.given(low, size))
        if high is not None:
            self.require(variable <= self.given(high, size))
        return variable

    def binary(self, size: int | None = None) -> Expression:
        variable = self._model.variable(size or self.steps)
        self.require(variable >= 0, variable <= 1)
        self._all.binaries.append(variable)
        return variable

    def exclusive(
        self, matters: bool = True, surcharge: Source | None = None
    ) -> tuple[Expression, Expression]:
        """Two shares from 0 to 1 that may not overlap. Only an overlap that does occur costs a binary."""
        first, second = self._model.variable(self.steps), self._model.variable(self.steps)
        self.require(first >= 0, second >= 0, first + second <= 1)
        if matters:
            self._all.exclusives.append(Exclusive(first, second, surcharge and self._bind(surcharge)))
        return first, second

    def before(self, expression: Expression, initial: Source) -> Expression:
        """`expression` one step earlier, starting from `initial`."""
        first = self.given(initial, size=1)
        return cp.hstack([first, expression[:-1]]) if self.steps > 1 else first

    def require(self, *constraints: cp.Constraint) -> None:
        self._model.require(*constraints)

    def pay(self, price: Numbers, power: Expression) -> None:
        """A price per kWh."""
        self.pay_once(lambda view: view.clock.hours * (price(view) if callable(price) else price), power)

    def pay_once(self, price: Numbers, amount: Expression) -> None:
        self._model.costs.append(self.times(price, amount))

    def shortfall(self, scale: float, kwh_per_unit: float = 1.0, size: int | None = None) -> Expression:
        """How far a need is missed. It is penalised, so that no state can make the problem infeasible."""
        missed = self.variable(scale, low=0.0, size=size)
        weight = SHORTFALL_PENALTY * kwh_per_unit
        self._model.costs.append(self._model.times(lambda situation: weight * situation.price_scale, missed))
        return missed

    def pool(self, key: Any, amount: Expression, allowance: Expression) -> None:
        """Over all devices that name `key`, the amounts sum to no more than the allowances, either way."""
        self._all.pools[key].append((amount, allowance))

    def inject(self, p_kw: Expression, q_kvar: Expression | None = None) -> None:
        """What the device feeds to the grid. Both become part of its command."""
        for name, power in (("p_kw", p_kw), ("q_kvar", q_kvar)):
            if power is not None:
                self._all.injections[self._owner, name] = power
                self.command(name, power)

    def command(self, name: str, expression: Expression) -> None:
        """A further value that the device's `step` is to be given."""
        self._model.output((self._owner, name), expression)
