"""A demand for heat."""

from typing import Annotated, ClassVar

import numpy as np

from socp_ems.devices.base import ROUNDING_KW, Command, Device, Outcome, Port, Rank, clip
from socp_ems.devices.builder import ModelBuilder
from socp_ems.devices.carriers import CircuitName, heat_port
from socp_ems.devices.parameters import AnySignal, Role, Varies
from socp_ems.devices.view import View


class HeatLoad(Device):
    """A demand for heat on a heat circuit.

    demand[t] <= heat[t] <= max[t].

    Its readings in a result: `heat_used_kw`, and `heat_kw`, which is its negative.
    """

    kind: ClassVar[str] = "heat_load"
    category: ClassVar[str] = "load"

    demand_kw: Annotated[AnySignal, Varies(Role.HEAT, minimum=0.0)]
    """The heat that it needs. A series is forecast."""
    max_kw: Annotated[AnySignal, Varies(Role.HEAT, minimum=0.0)] = None
    """The most that it can take, such as the heat that keeps a house at the top of its comfort band."""
    heat: CircuitName = "heat"
    """Its heat circuit."""

    @property
    def electric(self) -> bool:
        return False

    @property
    def ports(self) -> tuple[Port, ...]:
        return (heat_port(self.heat, Rank.CONSUMER),)

    def _most(self, view: View) -> np.ndarray:
        return view["demand_kw"] if self.max_kw is None else np.maximum(view["max_kw"], view["demand_kw"])

    def formulate(self, builder: ModelBuilder) -> None:
        size, demand = builder.typical("demand_kw"), builder.given(lambda view: view["demand_kw"])
        short = builder.shortfall(size, per_hour=True)
        builder.require(short <= demand)
        used = demand - short
        if self.max_kw is not None:
            used += builder.variable(size, 0.0, lambda view: self._most(view) - view["demand_kw"])
            builder.command("used_kw", used)
        builder.feed(self.ports[0].balance, -used)
        builder.command("short_kw", short)

    def step(self, command: Command, now: View) -> Outcome:
        demand = now.now("demand_kw")
        wanted = max(demand - command.get("short_kw", 0.0), command.get("used_kw", 0.0))
        kw = clip(-command.get("heat_kw", -wanted), 0.0, float(self._most(now)[0]))
        unmet = {"heat_kwh": (demand - kw) * now.hours} if demand - kw > ROUNDING_KW + 1e-3 * demand else {}
        readings = {"heat_kw": -kw, "heat_used_kw": kw}
        return Outcome(0.0, readings=readings, unmet=unmet, flows={self.ports[0].balance: -kw})

    def rule(self, now: View, surplus_kw: float) -> Command:
        return {}
