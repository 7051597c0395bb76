"""A load that can be cut off."""

from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import model_validator

from socp_ems.devices.base import ROUNDING_KW, Command, Device, Outcome, Priority, clip
from socp_ems.devices.builder import ModelBuilder
from socp_ems.devices.commands import CAP_KW, MISSED_KWH
from socp_ems.devices.parameters import AnySignal, Role, Varies
from socp_ems.devices.view import View


class SheddableLoad(Device):
    """A load that can be cut off.

    0 <= P[t] <= demand[t]. It is shed only to keep a limit, as in an outage, and never for a price.

    With `loads`, it stands for some of the net's own loads, which are shed in proportion, with their reactive power.

    Its readings in a result: `shed_kw`, and with `loads` the `load_share` that is served.
    """

    kind: ClassVar[str] = "sheddable_load"
    category: ClassVar[str] = "load"
    allows_long_steps: ClassVar[bool] = True

    demand_kw: Annotated[AnySignal, Varies(Role.LOAD, minimum=0.0)] = None
    """What it draws unless it is shed. A series is forecast."""
    loads: str | list[int] | None = None
    """In place of demand_kw and bus, rows of `net.load`: their indices, or a pattern for their name or type."""
    priority: Priority = 5
    """From 1 to 10. When not every need can be met, the lowest goes first."""

    @model_validator(mode="after")
    def _check_demand(self) -> Self:
        if (self.demand_kw is None) == (self.loads is None):
            raise ValueError("give exactly one of demand_kw and loads")
        return self

    @property
    def scaled_loads(self) -> str | list[int] | None:
        return self.loads

    @property
    def shed_order(self) -> int:
        return self.priority

    @property
    def priority_level(self) -> int:
        return self.priority

    @property
    def is_essential(self) -> bool:
        return True

    def _demand(self, view: View) -> np.ndarray:
        return view["demand_kw"] if self.loads is None else np.maximum(view["base_kw"], 0.0)

    def reach_kw(self, view: View) -> tuple[float, float]:
        most = float(self._demand(view).max())
        return (-most, 0.0) if self.loads is None else (0.0, most)

    def formulate(self, builder: ModelBuilder) -> None:
        share = builder.variable(1.0, 0.0, 1.0)
        builder.penalise(lambda view: (1 + self.priority) * self._demand(view) * view.clock.hours, share)
        served, shed = builder.times(self._demand, 1 - share), builder.times(self._demand, share)
        # The net's own loads are in the power flow already, so shedding them feeds it.
        builder.inject(-served if self.loads is None else shed)
        builder.command("shed_kw", shed)
        builder.command(MISSED_KWH, builder.times(lambda view: self._demand(view) * view.clock.hours, share))
        if self.loads is not None:
            builder.command("served_kw", served)

    def step(self, command: Command, now: View) -> Outcome:
        """A plan that sheds sets a cap."""
        demand, planned = float(self._demand(now)[0]), command.get("served_kw", -command["p_kw"])
        kw = clip(command.get(CAP_KW, planned if command["shed_kw"] > ROUNDING_KW else demand), 0.0, demand)
        shed_kw = demand - kw if demand - kw > ROUNDING_KW else 0.0
        unmet, readings = {"shed_kwh": shed_kw * now.hours} if shed_kw else {}, {"shed_kw": demand - kw}
        if self.loads is None:
            return Outcome(-kw, readings=readings, unmet=unmet, unserved_kw=shed_kw)
        readings["load_share"] = kw / demand if demand else 1.0
        return Outcome(demand - kw, readings=readings, unmet=unmet, unserved_kw=shed_kw)

    def rule(self, now: View, surplus_kw: float) -> Command:
        return {"p_kw": 0.0, "shed_kw": 0.0}

    def swing_kw(self, expected: View, other: View) -> Any:
        return expected["demand_kw"] - other["demand_kw"] if self.loads is None else 0.0
