"""The vocabulary in which a device writes its equations. Powers are in kW, and vectors run over steps."""

import copy
import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self, TypeVar

import cvxpy as cp
import numpy as np

from socp_ems.devices.view import State, View, Window
from socp_ems.modelling.model import Expression, Model

Source = Callable[[View], Any]
Numbers = Source | float | np.ndarray
T = TypeVar("T")

# Times the largest price. Far above what an arbitrage can earn, and far below a network limit's penalty.
SHORTFALL_PENALTY = 50.0


@dataclass
class Situation:
    """The numbers of one solve."""

    window: Window
    states: dict[str, State]
    price_scale: float
    mean_price: float  # of buying
    peers: dict[str, tuple[Any, State]]
    own_prices: dict[str, float] = field(default_factory=dict)  # `mean_price` behind a customer's meter
    views: dict[str, View] = field(default_factory=dict)

    def view(self, owner: str, reads: str) -> View:
        if owner not in self.views:
            self.views[owner] = View(self.window, reads, self.states[owner], self.peers)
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
class DeviceModel:
    """What all devices have written."""

    steps: int
    step_hours: float | None  # None if the steps differ in length
    typical: Callable[[str, str], float]
    steps_within: Callable[[float], int]  # the most steps that so many hours can touch
    row_seconds: int  # the step of the results
    money: float  # the weight of costs in the objective
    exchange: float  # the weight of each kWh through a meter, in mean prices
    model: Model
    injections: dict[tuple[str, str], Expression] = field(default_factory=dict)
    binaries: list[cp.Variable] = field(default_factory=list)
    on_off_states: list[cp.Variable] = field(default_factory=list)  # the binaries that far steps may relax
    balances: dict[Any, dict[str, Expression]] = field(default_factory=lambda: defaultdict(dict))
    published: dict[str, Expression] = field(default_factory=dict)
    waiting: list[tuple[str, Callable[[Expression], None]]] = field(default_factory=list)
    tracked: dict[tuple[str, str], cp.Variable] = field(default_factory=dict)
    exclusives: list[Exclusive] = field(default_factory=list)
    pools: dict[Any, list[tuple[Expression, Expression]]] = field(default_factory=lambda: defaultdict(list))
    # By device and size, where a study chooses that: the share of what is stated, as one variable.
    shares: dict[tuple[str, str], cp.Variable] = field(default_factory=dict)
    peaks: dict[str, tuple[cp.Variable, float]] = field(default_factory=dict)  # by meter, with its unit in kW


def once(source: Callable[[Any], T]) -> Callable[[Any], T]:
    """For work that several sources of one solve share. `source` takes a view, or its window."""
    last: list[Any] = [None, None]

    def remembered(view: View) -> T:
        if last[0] is not view:
            last[:] = view, source(view)
        return last[1]

    return remembered


class ModelBuilder:
    """One device's part of the model. Expressions are vectors with one entry for each step.

    For a device from outside the package, they are cvxpy's.

    The model is compiled once and solved many times. So whatever changes between solves, such as a state or
    a forecast, is given as a `Source`: a function that is called at each solve with that solve's `View`.
    """

    def __init__(self, formulation: DeviceModel, owner: str, reads: str | None = None) -> None:
        """`reads` names the holder of its varying values, if that is not `owner`."""
        self._reads = reads or owner
        self._all, self._model, self._owner = formulation, formulation.model, owner
        self.steps, self.step_hours = formulation.steps, formulation.step_hours
        self.row_seconds, self.money = formulation.row_seconds, formulation.money
        self._share: cp.Variable | None = None

    def per(self, size: str) -> Self:
        """A builder whose given numbers and bounds are in proportion to this size, if a study chooses it."""
        scaled = copy.copy(self)
        scaled._share = self._all.shares.get((self._owner, size))
        return scaled

    def _bind(self, source: Source) -> Callable[[Situation], Any]:
        return lambda situation: source(situation.view(self._owner, self._reads))

    def typical(self, field: str) -> float:
        """The usual size of one of the device's varying values, for scaling."""
        return self._all.typical(self._reads, field)

    def given(self, numbers: Numbers, size: int | None = None) -> Expression:
        """Numbers that may be added to expressions, and multiplied by constants."""
        if self._share is not None:
            return self.times(numbers, self._share[np.zeros(size or self.steps, int)])
        if not callable(numbers):
            return self._model.constant(np.broadcast_to(numbers, size or self.steps))
        return self._model.given(self._bind(numbers), size or self.steps)

    def times(self, numbers: Numbers, expression: Expression) -> Expression:
        """An elementwise product. `expression` may not hold another one."""
        if not callable(numbers):
            return self._model.multiply(numbers, expression)
        return self._model.times(self._bind(numbers), expression)

    def energy(self, power: Expression) -> Expression:
        """The kWh of each step, for a power in kW."""
        return self.times(self._all.step_hours or (lambda view: view.clock.hours), power)

    def variable(
        self, scale: float, low: Numbers | None = None, high: Numbers | None = None, size: int | None = None
    ) -> Expression:
        """A variable whose values are of the order of `scale`."""
        variable = self._model.variable(size or self.steps)
        variable = variable if scale in (0, 1) else scale * variable
        if low is not None:
            self.require(variable >= self.given(low, size))
        if high is not None:
            self.require(variable <= self.given(high, size))
        return variable

    def binary(self, size: int | None = None) -> Expression:
        """A variable that is 0 or 1."""
        variable = self._model.variable(size or self.steps)
        self.require(variable >= 0, variable <= 1)
        self._all.binaries.append(variable)
        return variable

    def on_off(self) -> Expression:
        """An on/off state in each step. In far steps it may be a fraction, which stands for a share of the time."""
        self._all.on_off_states.append(variable := self.binary())
        return variable

    def semicontinuous(self, low: Numbers, high: float) -> tuple[Expression, Expression]:
        """A power that is zero or from `low` to `high`, and whether it is on. No `low`, no binary."""
        if not callable(low) and not np.any(low):
            return self.variable(high, 0.0, high), self.given(1.0)
        power, on = self.variable(high, low=0.0), self.on_off()
        self.require(power >= self.times(low, on), power <= high * on)
        return power, on

    def spread(
        self, weight: Callable[[View, np.ndarray, np.ndarray], Any], cause: Expression, hours: float
    ) -> Expression:
        """Σ weight(view, t, s) cause[s], over the steps s that start no more than `hours` before step t."""
        lags = min(self._all.steps_within(hours), self.steps)
        step, lag = np.nonzero(np.tri(self.steps, lags, dtype=bool))
        terms = self.times(lambda view: weight(view, step, step - lag), cause[step - lag])
        return self._model.sums(step, terms)

    def exclusive(
        self, matters: bool = True, surcharge: Source | None = None
    ) -> tuple[Expression, Expression]:
        """Two shares from 0 to 1 that may not overlap. Only an overlap that does occur costs a binary."""
        first, second = self._model.variable(self.steps), self._model.variable(self.steps)
        self.require(first >= 0, second >= 0, first + second <= self.given(1.0))
        if matters:
            self._all.exclusives.append(Exclusive(first, second, surcharge and self._bind(surcharge)))
        return first, second

    def before(self, expression: Expression, initial: Source) -> Expression:
        """`expression` one step earlier, starting from `initial`."""
        first = self.given(initial, size=1)
        if self._share is not None:  # that is a product, which `times` could not take again
            product, first = first, self._model.variable(1)
            self.require(first == product)
        return self._model.join([first, expression[:-1]]) if self.steps > 1 else first

    def require(self, *constraints: cp.Constraint) -> None:
        """Linear constraints, or second-order cones."""
        self._model.require(*constraints)

    def limit_norm(self, parts: list[Expression], bound: Expression) -> None:
        """sqrt(Σ part²) <= bound in each step, such as P and Q within a rating."""
        self.require(self._model.cones(bound, parts))

    def pay(self, price: Numbers, power: Expression) -> None:
        """A price per kWh."""
        self.pay_once(lambda view: view.clock.hours * (price(view) if callable(price) else price), power)

    def pay_once(self, price: Numbers, amount: Expression) -> None:
        """A price per unit of `amount`, whatever the length of the step."""
        self._model.costs.append(self._all.money * self.times(price, amount))

    def pay_on_bound(self, price: Numbers, bound: Expression) -> None:
        """For an amount that is only bounded from below, and so must stay a cost under any objective."""
        self.pay_once(price, math.copysign(1.0, self._all.money) * bound)

    def bring_forward(self, beyond: Source, power: Expression) -> None:
        """Terminal value: in the steps that `beyond` flags, credit `power` at the mean import price.

        That energy would otherwise be bought after the horizon.
        """
        late = self._bind(lambda view: beyond(view) * view.clock.hours)
        saving = self._model.times(lambda s: -s.own_prices.get(self._owner, s.mean_price) * late(s), power)
        self._model.costs.append((self._all.money + self._all.exchange) * saving)

    def exchange(self, kw_per_unit: Source, amount: Expression) -> None:
        """Power through a meter, either way, which the objective of self-reliance counts."""
        if self._all.exchange:
            kwh = self._bind(lambda view: kw_per_unit(view) * view.clock.hours)
            counted = self._model.times(lambda s: max(s.mean_price, 0.1 * s.price_scale) * kwh(s), amount)
            self._model.costs.append(self._all.exchange * counted)

    def shortfall(
        self, scale: float, kwh_per_unit: float = 1.0, size: int | None = None, per_hour: bool = False
    ) -> Expression:
        """How far a need is missed. It is penalised, so that no state can make the problem infeasible."""
        missed = self.variable(scale, low=0.0, size=size)
        self.penalise(lambda view: kwh_per_unit * (view.clock.hours if per_hour else 1.0), missed)
        return missed

    def penalise(self, kwh_per_unit: Source, missed: Expression) -> None:
        """Charge each unit of `missed` as so many kWh of an unmet need."""
        kwh = self._bind(kwh_per_unit)
        weighted = self._model.times(lambda situation: situation.price_scale * kwh(situation), missed)
        self._model.costs.append(SHORTFALL_PENALTY * weighted)

    def feed(self, balance: Any, kw: Expression) -> None:
        """What the device feeds to a balance of heat or gas."""
        self._all.balances[balance][self._owner] = kw

    def publish(self, expression: Expression) -> None:
        """Offer an expression to the devices that ask for it with `with_peer`."""
        self._all.published[self._owner] = expression

    def track(self, name: str, variable: Expression) -> None:
        """Let reserves be written on a variable of scale 1, such as a state of charge. It is no command."""
        self._all.tracked[self._owner, name] = variable

    def peak(self, scale: float) -> Expression:
        """A variable for a meter's billed peak so far, which a study of several days may tie together."""
        self._all.peaks[self._owner] = (variable := self.variable(1.0), scale)
        return scale * variable

    def with_peer(self, name: str, use: Callable[[Expression], None]) -> None:
        """Call `use` with what another device publishes, once all have been written."""
        self._all.waiting.append((name, use))

    def pool(self, key: Any, amount: Expression, allowance: Expression) -> None:
        """Over all devices that name `key`, the amounts sum to no more than the allowances, either way."""
        self._all.pools[key].append((amount, allowance))

    def inject(self, p_kw: Expression, q_kvar: Expression | None = None) -> None:
        """What the device feeds to the grid. Both become part of its command."""
        for name, power in (("p_kw", p_kw), ("q_kvar", q_kvar)):
            if power is not None:
                self.control(name, power)

    def control(self, name: str, power: Expression) -> None:
        """One of the device's `controls`."""
        self._all.injections[self._owner, name] = power
        self.command(name, power)

    def command(self, name: str, expression: Expression) -> None:
        """Declare a further key of the device's command, and its value in each step."""
        self._model.output((self._owner, name), expression)
