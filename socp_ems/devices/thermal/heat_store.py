"""A heat store."""

from typing import ClassVar

from socp_ems.devices.base import Command, Outcome, Port, Rank, clip
from socp_ems.devices.builder import ModelBuilder
from socp_ems.devices.carriers import CircuitName, heat_port
from socp_ems.devices.commands import BY_RULE
from socp_ems.devices.storage.store import Store
from socp_ems.devices.view import View


class HeatStore(Store):
    """A store on a heat circuit.

    Its readings in a result: `soc`, from 0 to 1, and `heat_kw`, positive while it discharges.
    """

    kind: ClassVar[str] = "heat_store"

    heat: CircuitName = "heat"
    """Its heat circuit."""

    @property
    def electric(self) -> bool:
        return False

    @property
    def ports(self) -> tuple[Port, ...]:
        return (heat_port(self.heat, Rank.STORE),)

    def formulate(self, builder: ModelBuilder) -> None:
        heat_kw = self._exchange(builder)
        builder.feed(self.ports[0].balance, heat_kw)
        builder.command("heat_kw", heat_kw)

    def step(self, command: Command, now: View) -> Outcome:
        kw = clip(command["heat_kw"], *self._range_kw(now))
        cost, state, unmet = self._move(max(-kw, 0.0), max(kw, 0.0), BY_RULE in command, now)
        return Outcome(0.0, 0.0, cost, state, state | {"heat_kw": kw}, unmet, {self.ports[0].balance: kw})

    def rule(self, now: View, surplus_kw: float) -> Command:
        """Give what its circuit needs before the boiler does, and store any surplus."""
        return {"heat_kw": self.power_kw, BY_RULE: 1.0}
