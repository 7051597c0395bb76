"""A generator that burns fuel, or anything else with a power range and a cost curve."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from socp_ems.devices.backup import GridForming
from socp_ems.devices.base import Command, Headroom, Outcome, Setpoint, clip, nearest, spare
from socp_ems.devices.builder import ModelBuilder
from socp_ems.devices.capability import Curve, keep_within, kvar_range
from socp_ems.devices.commands import RUNNING
from socp_ems.devices.commitment import Stoppable
from socp_ems.devices.parameters import AnySignal, Price, Role, Varies
from socp_ems.devices.view import View
from socp_ems.modelling.model import Expression


class Generator(Stoppable, GridForming):
    """A unit with a range of power and a cost curve.

    min[t] <= P[t] <= max[t], at a cost per hour of c0 + c1 P + c2 P², and likewise for Q.

    Equal bounds give a fixed output, and negative ones a dispatchable load. With `can_stop` it may also be off.

    In a result, its `p_kw` and `q_kvar` are positive while it feeds the grid. With `can_stop`, it has the
    reading `running`.
    """

    kind: ClassVar[str] = "generator"
    category: ClassVar[str] = "generation"
    allows_long_steps: ClassVar[bool] = True

    max_kw: Annotated[AnySignal, Varies(Role.GENERATION, minimum=-math.inf)]
    """The most that it feeds. A series is forecast."""
    min_kw: Annotated[AnySignal, Varies(Role.GENERATION, minimum=-math.inf)] = 0.0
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
    q_kvar: Setpoint = None
    """Reactive power that it always feeds, in place of a range."""
    capability_curve: Curve | None = Field(None, min_length=1)
    """Points [kW, least kvar, most kvar], joined by straight lines. P stays between the first and the last."""

    @model_validator(mode="after")
    def _check_ranges(self) -> Self:
        if isinstance(self.min_kw, float) and isinstance(self.max_kw, float) and self.min_kw > self.max_kw:
            raise ValueError("min_kw is above max_kw. Swap them")
        if self.can_stop and isinstance(self.min_kw, float) and self.min_kw < 0:
            raise ValueError("can_stop is for a unit that only feeds. Raise min_kw to 0 or more")
        if self.can_stop and self.follows_curves:
            raise ValueError(
                "a curve would give reactive power while it is off. Remove can_stop or the curve"
            )
        if self.min_kvar > self.max_kvar:
            raise ValueError("min_kvar is above max_kvar. Swap them")
        if self.power_factor < 1 and (self.min_kvar or self.max_kvar):
            raise ValueError("both a power_factor and a range of kvar are given. Keep one")
        if self.power_factor < 1 and (self.q_kvar is not None or self.capability_curve):
            raise ValueError("a power_factor is given beside q_kvar or a capability_curve. Keep one")
        if self.q_kvar is not None and (self.min_kvar or self.max_kvar):
            raise ValueError("both q_kvar and a range of kvar are given. Keep one")
        if self.capability_curve:
            self._check_curve()
        if self.rating_kva is not None and self._least_kvar >= self.rating_kva:
            raise ValueError("the range of kvar lies outside rating_kva. Raise the rating")
        return self

    def _check_curve(self) -> None:
        p_kw, low, high = np.array(self.capability_curve).T
        if (np.diff(p_kw) < 0).any() or (low > high).any():
            raise ValueError(
                "capability_curve: give points [kW, least kvar, most kvar] in rising order of kW"
            )
        if (low > self._range_kvar[1]).any() or (high < self._range_kvar[0]).any():
            raise ValueError("the capability curve leaves the range of kvar. Widen that range")
        if self._least_kvar < (self.rating_kva or math.inf) and max(p_kw[0], -p_kw[-1]) > self._most_kw:
            raise ValueError("the capability curve lies outside rating_kva. Raise the rating")

    @property
    def gives_reactive_power(self) -> bool:
        return self.power_factor < 1 or self.q_kvar is not None or any(self._range_kvar) or self.assumes_kvar

    @property
    def assumes_kvar(self) -> bool:
        return self.grid_forming and not (any(self._range_kvar) or self.capability_curve)

    @property
    def _kvar_per_kw(self) -> float:
        return math.tan(math.acos(self.power_factor))

    @property
    def _range_kvar(self) -> tuple[float, float]:
        if self.min_kvar or self.max_kvar:
            return self.min_kvar, self.max_kvar
        if curve := self.capability_curve:
            return min(point[1] for point in curve), max(point[2] for point in curve)
        return (-self.rating_kva, self.rating_kva) if self.grid_forming and self.rating_kva else (0.0, 0.0)

    def _kvar_ends(self, view: View) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most Q in each step, beside any that comes with P."""
        if self.q_kvar is not None:
            return self._setpoint_kvar(view), self._setpoint_kvar(view)
        if self.assumes_kvar:
            return -np.abs(view["max_kw"]), np.abs(view["max_kw"])
        low, high = np.outer(self._range_kvar, np.ones(len(view.window)))
        return low, high

    @property
    def _least_kvar(self) -> float:
        """The reactive power for which its rating must always leave room."""
        forced = [clip(0.0, low, high) for _, low, high in self.capability_curve or ()] or [0.0]
        return max(abs(clip(kvar, *self._range_kvar)) for kvar in forced)

    @property
    def _most_kw(self) -> float:
        return math.sqrt((self.rating_kva or math.inf) ** 2 - self._least_kvar**2) * self.power_factor

    def _range(self, view: View) -> tuple[np.ndarray, np.ndarray]:
        least, most = -self._most_kw, self._most_kw
        if curve := self.capability_curve:
            least, most = max(least, curve[0][0]), min(most, curve[-1][0])
        elif self.q_kvar is not None:
            most = spare(self.rating_kva, view["q_kvar"])
            least = -most
        high = np.clip(view["max_kw"], least, most)
        return np.clip(view["min_kw"], least, high), high

    def _setpoint_kvar(self, view: View) -> np.ndarray:
        """`q_kvar`, as far as it can give that at its highest P."""
        high_kw = self._range(view)[1]
        most = spare(self.rating_kva, high_kw)
        q_kvar = np.clip(view["q_kvar"], -most, most)
        return (
            np.clip(q_kvar, *kvar_range(self.capability_curve, high_kw)) if self.capability_curve else q_kvar
        )

    @property
    def purchase(self) -> tuple[str, str]:
        return "p_kw", "fuel_per_kwh"

    def reach_kw(self, view: View) -> tuple[float, float]:
        low, high = self._range(view)
        return 0.0 if self.can_stop else float(low.min()), float(high.max())

    def formulate(self, builder: ModelBuilder) -> None:
        size = max(builder.typical("max_kw"), builder.typical("min_kw"), 1e-3)
        on = self._commit(builder) if self.can_stop else None
        p_kw = _between(builder, size, self._range, on)
        builder.pay(lambda view: view["fuel_per_kwh"], p_kw)
        builder.pay(self.cost_per_hour, builder.given(1.0) if on is None else on)
        _pay_square(builder, self.cost_per_kw2_h, p_kw, size)
        q_kvar, (low, high) = None, self._range_kvar
        if self.power_factor < 1:
            q_kvar = self._kvar_per_kw * p_kw
        elif self.gives_reactive_power and (self.can_stop or self.assumes_kvar):
            q_kvar = _between(builder, max(size, -low, high), self._kvar_ends, on)
        elif self.q_kvar is not None:
            q_kvar = builder.given(self._setpoint_kvar)
        elif low or high:
            q_kvar = low + (high - low) * builder.variable(1.0, low=0.0, high=1.0)
        if q_kvar is not None:
            if self.rating_kva is not None and self.q_kvar is None and (low or high):
                builder.limit_norm([p_kw, q_kvar], builder.given(self.rating_kva))
            if self.capability_curve:
                keep_within(
                    builder, self.capability_curve, p_kw, q_kvar, self._range, 1.0 if on is None else on
                )
            builder.pay(self.cost_per_kvar_h, q_kvar)
            _pay_square(builder, self.cost_per_kvar2_h, q_kvar, max(size, -low, high))
        builder.inject(p_kw, q_kvar)

    def headroom(self, now: View) -> Headroom:
        """While it is free to be on or off, that is any P up to its most: a wish below min_kw gets min_kw."""
        room = self.running_room(now)
        if not self.may_be(False, now):
            return room
        return Headroom((0.0, room.p_kw[1] * self.may_be(True, now)), kvar_per_kw=room.kvar_per_kw)

    def emergency_room(self, now: View) -> Headroom:
        room = self.running_room(now)
        return room if room.curve else replace(room, p_kw=(min(room.p_kw[0], 0.0), room.p_kw[1]))

    def least_running_kw(self, now: View) -> float:
        return max(self.running_room(now).p_kw[0], 0.0)

    def running_room(self, now: View) -> Headroom:
        (low, high), (least, most) = self._range(now), self._kvar_ends(now)
        p_kw, q_kvar = (float(low.min()), float(high.max())), (float(least[0]), float(most[0]))
        return Headroom(p_kw, q_kvar, self.rating_kva, self._kvar_per_kw, self.capability_curve)

    def step(self, command: Command, now: View) -> Outcome:
        running = not self.can_stop or self._runs(command, now)
        p_kw, q_kvar = nearest(command, self.running_room(now)) if running else (0.0, 0.0)
        return self._giving(p_kw, q_kvar, running, now)

    def held_to(self, outcome: Outcome, p_kw: float, q_kvar: float, now: View) -> Outcome:
        return self._giving(p_kw, q_kvar, True, now)

    def _giving(self, p_kw: float, q_kvar: float, running: bool, now: View) -> Outcome:
        per_hour = (
            self.cost_per_hour * running
            + (now.now("fuel_per_kwh") + self.cost_per_kw2_h * p_kw) * p_kw
            + (self.cost_per_kvar_h + self.cost_per_kvar2_h * q_kvar) * q_kvar
        )
        if not self.can_stop:
            return Outcome(p_kw, q_kvar, per_hour * now.hours)
        cost = per_hour * now.hours + self.start_cost * (running and not now.state[RUNNING])
        early = (now.state["held_until"] - float(now.clock.seconds[0])) / 60
        unmet = {} if self.may_be(running, now) else {"min_stop_minutes": early}
        return Outcome(p_kw, q_kvar, cost, self._switched(running, now), {RUNNING: float(running)}, unmet)

    def rule(self, now: View, surplus_kw: float) -> Command:
        """Run at `max_kw` if its fuel is free, otherwise at `min_kw`, or not at all if it can stop."""
        return {"p_kw": now.now("max_kw") if now.now("fuel_per_kwh") <= 0 else 0.0}

    def cap_range_kw(self, view: View) -> tuple[Any, Any]:
        low, high = self._range(view)
        return 0 * low if self.can_stop else low, high

    def kvar_range(self, view: View, p_kw: np.ndarray) -> tuple[Any, Any] | None:
        if self.power_factor < 1 or self.q_kvar is not None or self.capability_curve or self.can_stop:
            return None
        most = spare(self.rating_kva, p_kw)
        low, high = self._kvar_ends(view)
        return np.clip(low, -most, most), np.clip(high, -most, most)

    def swing_kw(self, expected: View, other: View) -> Any:
        change = self._range(other)[1] - self._range(expected)[1]
        return change if self.min_kw is self.max_kw else np.minimum(change, 0.0)


def _between(
    builder: ModelBuilder, size: float, ends: Callable[[View], tuple[Any, Any]], on: Expression | None
) -> Expression:
    """A power between two `ends`, or zero unless it is `on`."""
    power = builder.variable(size)
    if on is None:
        span = builder.times(lambda view: -np.subtract(*ends(view)), builder.variable(1.0, low=0.0, high=1.0))
        builder.require(power == builder.given(lambda view: ends(view)[0]) + span)
    else:
        builder.require(power >= builder.times(lambda view: ends(view)[0], on))
        builder.require(power <= builder.times(lambda view: ends(view)[1], on))
    return power


def _pay_square(builder: ModelBuilder, price: float, power: Expression, size: float) -> None:
    if price:
        square = builder.variable(1.0)  # of power / size
        builder.limit_norm([2 * power / size, square - 1], square + 1)
        builder.pay_on_bound(lambda view: price * size**2 * view.clock.hours, square)
