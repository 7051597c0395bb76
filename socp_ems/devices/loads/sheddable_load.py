"""A load that can be cut off."""

from typing import Annotated, Any, ClassVar

from socp_ems.devices.base import ROUNDING_KW, Command, Device, Outcome, Priority, clip
from socp_ems.devices.builder import ModelBuilder
from socp_ems.devices.commands import CAP_KW, MISSED_KWH
from socp_ems.devices.parameters import AnySignal, Role, Varies
from socp_ems.devices.view import View


class SheddableLoad(Device):
    """A load that can be cut off.

    0 <= P[t] <= demand[t]. It is shed only to keep a limit, as in an outage, and never for a price.

    Its readings in a result: `shed_kw`.
    """

    kind: ClassVar[str] = "sheddable_load"
    category: ClassVar[str] = "load"
    allows_long_steps: ClassVar[bool] = True

    demand_kw: Annotated[AnySignal, Varies(Role.LOAD, minimum=0.0)]
    """What it draws unless it is shed. A series is forecast."""
    priority: Priority = 5
    """From 1 to 10. When not every need can be met, the lowest goes first."""

    @property
    def shed_order(self) -> int:
        return self.priority

    @property
    def priority_level(self) -> int:
        return self.priority

    @property
    def is_essential(self) -> bool:
        return True

    def reach_kw(self, view: View) -> tuple[float, float]:
        return -float(view["demand_kw"].max()), 0.0

    def formulate(self, builder: ModelBuilder) -> None:
        share = builder.variable(1.0, 0.0, 1.0)
        builder.penalise(lambda view: (1 + self.priority) * view["demand_kw"] * view.clock.hours, share)
        builder.inject(-builder.times(lambda view: view["demand_kw"], 1 - share))
        builder.command("shed_kw", builder.times(lambda view: view["demand_kw"], share))
        builder.command(MISSED_KWH, builder.times(lambda view: view["demand_kw"] * view.clock.hours, share))

    def step(self, command: Command, now: View) -> Outcome:
        """A plan that sheds sets a cap."""
        demand = now.now("demand_kw")
        cap = command.get(CAP_KW, -command["p_kw"] if command["shed_kw"] > ROUNDING_KW else demand)
        kw = clip(cap, 0.0, demand)
        shed_kw = demand - kw if demand - kw > ROUNDING_KW else 0.0
        unmet = {"shed_kwh": shed_kw * now.hours} if shed_kw else {}
        return Outcome(-kw, readings={"shed_kw": demand - kw}, unmet=unmet, unserved_kw=shed_kw)

    def rule(self, now: View, surplus_kw: float) -> Command:
        return {"p_kw": 0.0, "shed_kw": 0.0}

    def swing_kw(self, expected: View, other: View) -> Any:
        return expected["demand_kw"] - other["demand_kw"]
