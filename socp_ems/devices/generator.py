"""A generator that burns fuel, or anything else with a power range and a cost curve."""

import math
from typing import Annotated, Any, ClassVar, Self

import cvxpy as cp
import numpy as np
from pydantic import Field, model_validator

from socp_ems.devices.base import Command, Device, Headroom, Outcome, clip, nearest
from socp_ems.devices.parameters import AnySignal, Price, Role, Varies
from socp_ems.devices.scope import Scope
from socp_ems.devices.view import View
from socp_ems.modelling.model import Expression


class Generator(Device):
    """min[t] <= P[t] <= max[t], at a cost per hour of c0 + c1 P + c2 P², and likewise for Q.

    Equal bounds give a fixed output, and negative ones a dispatchable load.
    """

    kind: ClassVar[str] = "generator"
    category: ClassVar[str] = "generation"

    max_kw: Annotated[AnySignal, Varies(Role.GENERATION)]
    """The most that it feeds. A series is forecast."""
    min_kw: Annotated[AnySignal, Varies(Role.GENERATION)] = 0.0
    """The least that it feeds. Where max_kw is lower, that holds."""
    fuel_per_kwh: Price = 0.0
    """c1."""
    cost_per_kw2_h: float = Field(0.0, ge=0)
    """c2."""
    cost_per_hour: float = 0.0
    """c0."""
    power_factor: float = Field(1.0, gt=0, le=1)
    """Below 1, it feeds reactive power in proportion to active power."""
    min_kvar: float = 0.0
    """The low end of a range of reactive power, for a unit without a fixed power factor."""
    max_kvar: float = 0.0
    """The high end of that range."""
    cost_per_kvar_h: float = 0.0
    """c1 for reactive power."""
    cost_per_kvar2_h: float = Field(0.0, ge=0)
    """c2 for reactive power."""
    rating_kva: float | None = Field(None, gt=0)
    """A limit on its apparent power."""

    @model_validator(mode="after")
    def _check_ranges(self) -> Self:
        if isinstance(self.min_kw, float) and isinstance(self.max_kw, float) and self.min_kw > self.max_kw:
            raise ValueError("min_kw is above max_kw. Swap them")
        if self.min_kvar > self.max_kvar:
            raise ValueError("min_kvar is above max_kvar. Swap them")
        if self.power_factor < 1 and (self.min_kvar or self.max_kvar):
            raise ValueError("both a power_factor and a range of kvar are given. Keep one")
        if self.rating_kva is not None and self._least_kvar >= self.rating_kva:
            raise ValueError("the range of kvar lies outside rating_kva. Raise the rating")
        return self

    @property
    def gives_reactive_power(self) -> bool:
        return bool(self.power_factor < 1 or self.min_kvar or self.max_kvar)

    @property
    def _kvar_per_kw(self) -> float:
        return math.tan(math.acos(self.power_factor))

    @property
    def _least_kvar(self) -> float:
        return abs(clip(0.0, self.min_kvar, self.max_kvar))

    def _range(self, view: View) -> tuple[np.ndarray, np.ndarray]:
        most = math.sqrt((self.rating_kva or math.inf) ** 2 - self._least_kvar**2) * self.power_factor
        high = np.clip(view["max_kw"], -most, most)
        return np.clip(view["min_kw"], -most, high), high

    def reach_kw(self, view: View) -> tuple[float, float]:
        low, high = self._range(view)
        return float(low.min()), float(high.max())

    def formulate(self, scope: Scope) -> None:
        size = max(scope.typical("max_kw"), scope.typical("min_kw"), 1e-3)
        p_kw = scope.variable(size)
        share = scope.variable(1.0, low=0.0, high=1.0)
        span = scope.times(lambda view: -np.subtract(*self._range(view)), share)
        scope.require(p_kw == scope.given(lambda view: self._range(view)[0]) + span)
        scope.pay(lambda view: view["fuel_per_kwh"], p_kw)
        scope.pay(self.cost_per_hour, scope.given(1.0))
        _pay_square(scope, self.cost_per_kw2_h, p_kw, size)
        q_kvar = self._kvar_per_kw * p_kw if self.power_factor < 1 else None
        if self.min_kvar or self.max_kvar:
            q_kvar = self.min_kvar + (self.max_kvar - self.min_kvar) * scope.variable(1.0, low=0.0, high=1.0)
            if self.rating_kva is not None:
                scope.require(cp.SOC(scope.given(self.rating_kva), cp.vstack([p_kw, q_kvar]), axis=0))
        if q_kvar is not None:
            scope.pay(self.cost_per_kvar_h, q_kvar)
            _pay_square(scope, self.cost_per_kvar2_h, q_kvar, max(size, -self.min_kvar, self.max_kvar))
        scope.inject(p_kw, q_kvar)

    def headroom(self, now: View) -> Headroom:
        return Headroom(
            self.reach_kw(now), (self.min_kvar, self.max_kvar), self.rating_kva, self._kvar_per_kw
        )

    def step(self, command: Command, now: View) -> Outcome:
        p_kw, q_kvar = nearest(command, self.headroom(now))
        per_hour = (
            self.cost_per_hour
            + (now.now("fuel_per_kwh") + self.cost_per_kw2_h * p_kw) * p_kw
            + (self.cost_per_kvar_h + self.cost_per_kvar2_h * q_kvar) * q_kvar
        )
        return Outcome(p_kw, q_kvar, per_hour * now.hours)

    def rule(self, now: View, surplus_kw: float) -> Command:
        """As much as it can if that costs nothing, else as little."""
        return {"p_kw": now.now("max_kw") if now.now("fuel_per_kwh") <= 0 else 0.0}

    def swing_kw(self, expected: View, other: View) -> Any:
        return np.minimum(self._range(other)[1] - self._range(expected)[1], 0.0)


def _pay_square(scope: Scope, price: float, power: Expression, size: float) -> None:
    if price:
        square = scope.variable(1.0)  # of power / size
        scope.require(cp.SOC(square + 1, cp.vstack([2 * power / size, square - 1]), axis=0))
        scope.pay_on_bound(lambda view: price * size**2 * view.clock.hours, square)
