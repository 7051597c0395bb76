"""An electric heat pump."""

from typing import Annotated, ClassVar

from socp_ems.devices.base import Command, Outcome, Port, Rank
from socp_ems.devices.builder import ModelBuilder
from socp_ems.devices.carriers import CircuitName, heat_port
from socp_ems.devices.commands import CAP_KW
from socp_ems.devices.parameters import AnySignal, Role, Varies
from socp_ems.devices.thermal.unit import Unit
from socp_ems.devices.view import View

MIN_COP = 0.5


class HeatPump(Unit):
    """An electric heat pump on a heat circuit.

    heat[t] = cop[t] P[t].

    Its readings in a result: `heat_kw`.
    """

    kind: ClassVar[str] = "heat_pump"
    category: ClassVar[str] = "load"

    cop: Annotated[AnySignal, Varies(Role.WEATHER, minimum=MIN_COP)]
    """Heat for each kWh of electricity. To follow the weather, scale and offset the outdoor temperature."""
    heat: CircuitName = "heat"
    """The heat circuit that it feeds."""

    @property
    def ports(self) -> tuple[Port, ...]:
        return (heat_port(self.heat, Rank.HEAT_PUMP),)

    @property
    def shed_order(self) -> int:
        return 0

    def reach_kw(self, view: View) -> tuple[float, float]:
        return -self.max_kw, 0.0

    def formulate(self, builder: ModelBuilder) -> None:
        kw, _ = self._dispatch(builder)
        builder.feed(self.ports[0].balance, builder.times(lambda view: view["cop"], kw))
        builder.inject(-kw)

    def step(self, command: Command, now: View) -> Outcome:
        cop, cap = now.now("cop"), command.get(CAP_KW, self.max_kw)
        wanted = command["heat_kw"] / cop if "heat_kw" in command else command["kw"]
        kw, state = self._follow(min(wanted, cap) if cap >= self.min_kw else 0.0, now)
        flows = {self.ports[0].balance: cop * kw}
        return Outcome(-kw, state=state, readings={"heat_kw": cop * kw}, flows=flows)

    def heat_price(self, view: View, buy: float) -> float:
        return buy / view.now("cop")

    def rule(self, now: View, surplus_kw: float) -> Command:
        """As much as its circuit takes."""
        return {"kw": self.max_kw}
