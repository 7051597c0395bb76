"""A tank that fills by itself, and a pump that empties it."""

from typing import Annotated, ClassVar, Self

from pydantic import Field, model_validator

from socp_ems.devices.base import Command, Device, Outcome, clip
from socp_ems.devices.builder import ModelBuilder
from socp_ems.devices.parameters import AnySignal, Role, Varies
from socp_ems.devices.view import State, View

LEVEL_TOLERANCE = 1e-4  # of max_m3


class PumpedTank(Device):
    """A tank that fills by itself, and a pump that empties it.

    level[t] = level[t-1] + Δt (inflow[t] - outflow[t]) within min_m3 and max_m3, and P ∝ outflow.

    Its level control runs the pump when a command would leave the tank above max_m3 by more than was planned.

    Its readings in a result: `level_m3`.
    """

    kind: ClassVar[str] = "pumped_tank"
    category: ClassVar[str] = "load"

    inflow_m3_per_hour: Annotated[AnySignal, Varies(Role.LOAD, minimum=0.0)]
    """What flows in. A series is forecast."""
    pump_kw: float = Field(gt=0)
    """The power of the pump at full flow."""
    pump_m3_per_hour: float = Field(gt=0)
    """Its full flow."""
    max_m3: float = Field(gt=0)
    """The highest level allowed."""
    min_m3: float = Field(0.0, ge=0)
    """The pump stops at this level."""
    initial_m3: float = Field(0.0, ge=0)
    """The level at the start."""

    @model_validator(mode="after")
    def _check_levels(self) -> Self:
        if self.min_m3 >= self.max_m3:
            raise ValueError("min_m3 is not below max_m3. Lower it")
        return self

    @property
    def _kwh_per_m3(self) -> float:
        return self.pump_kw / self.pump_m3_per_hour

    def reach_kw(self, view: View) -> tuple[float, float]:
        return -self.pump_kw, 0.0

    def initial_state(self) -> State:
        return {"level_m3": self.initial_m3, "emptying": False}

    def stored_kwh(self, start: View, end: View) -> float:
        """Water that is left must still be pumped."""
        return (start.state["level_m3"] - end.state["level_m3"]) * self._kwh_per_m3

    def formulate(self, builder: ModelBuilder) -> None:
        kw = builder.variable(self.pump_kw, 0.0, self.pump_kw)
        level = builder.variable(self.max_m3, low=lambda view: min(self.min_m3, view.state["level_m3"]))
        over = builder.shortfall(self.max_m3, kwh_per_unit=self._kwh_per_m3)
        gained = builder.energy(
            builder.given(lambda view: view["inflow_m3_per_hour"]) - kw / self._kwh_per_m3
        )
        builder.require(
            level == builder.before(level, lambda view: view.state["level_m3"]) + gained,
            level - over <= self.max_m3,
        )
        builder.bring_forward(
            lambda view: view.window.is_of_a_run, kw
        )  # what stays in the tank is pumped later
        builder.inject(-kw)
        builder.command("over_m3", over)

    def step(self, command: Command, now: View) -> Outcome:
        filled = now.state["level_m3"] + now.now("inflow_m3_per_hour") * now.hours
        wanted = max(
            -command["p_kw"] * now.hours / self._kwh_per_m3, filled - self.max_m3 - command["over_m3"]
        )
        pumped = clip(min(wanted, filled - self.min_m3), 0.0, self.pump_m3_per_hour * now.hours)
        level, tolerance = filled - pumped, LEVEL_TOLERANCE * self.max_m3
        emptying = level >= self.max_m3 - tolerance or (
            now.state["emptying"] and level > self.min_m3 + tolerance
        )
        return Outcome(
            -pumped * self._kwh_per_m3 / now.hours,
            state={"level_m3": level, "emptying": bool(emptying)},
            readings={"level_m3": level},
            unmet={"max_m3": level - self.max_m3} if level > self.max_m3 + tolerance else {},
        )

    def rule(self, now: View, surplus_kw: float) -> Command:
        """Full power from when it is full until it is empty."""
        return {"p_kw": -self.pump_kw * now.state["emptying"], "over_m3": 0.0}
