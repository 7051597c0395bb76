"""A combined heat and power unit, and the outlets through which several meters share one."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

from pydantic import Field, model_validator

from socp_ems.devices.base import Carrier, Command, Device, Outcome, Port, Rank, clip
from socp_ems.devices.builder import ModelBuilder
from socp_ems.devices.carriers import CircuitName, gas_port, heat_port
from socp_ems.devices.thermal.unit import Unit
from socp_ems.devices.view import View
from socp_ems.errors import InputError, suggest


def _shared_ports(chp: str, rank: Rank | None) -> tuple[Port, Port]:
    return (
        Port((Carrier.SHARED, f"{chp} power"), "shared_kw", rank),
        Port((Carrier.SHARED, f"{chp} heat"), "shared_heat_kw", rank),
    )


class Chp(Unit):
    """A combined heat and power unit.

    While it runs, P = electric_efficiency gas + electric_offset_kw, and likewise for heat.

    Its readings in a result: `fuel_heat_kw`, and `heat_kw` or, if it is shared, `output_kw`.
    """

    kind: ClassVar[str] = "chp"
    category: ClassVar[str] = "generation"

    electric_efficiency: float = Field(gt=0, le=1)
    """Electricity for each further kWh of gas."""
    heat_efficiency: float = Field(gt=0, le=1)
    """Heat for each further kWh of gas."""
    electric_offset_kw: float = Field(0.0, le=0)
    """The constant of the electric output. Negative for a unit that is less efficient at part load."""
    heat_offset_kw: float = 0.0
    """The constant of the heat output."""
    heat: CircuitName = "heat"
    """The heat circuit that it feeds, unless it is shared."""
    gas: str = "gas"
    """The name of its gas supply."""
    shared: bool = False
    """It has no bus and no circuit of its own: its outlets divide its electricity and its heat."""

    @model_validator(mode="after")
    def _check_curve(self) -> Self:
        if self.electric_efficiency + self.heat_efficiency > 1.11:
            raise ValueError("electric_efficiency and heat_efficiency sum to more than gas holds. Lower them")
        if (self.electric_offset_kw or self.heat_offset_kw) and not self.min_kw:
            raise ValueError("an offset needs a power at which it runs. Set min_kw")
        if self._burn(self.min_kw, 1.0)[1] < 0:
            raise ValueError("its heat is negative at min_kw. Raise heat_offset_kw or min_kw")
        return self

    @property
    def electric(self) -> bool:
        return not self.shared

    @property
    def ports(self) -> tuple[Port, ...]:
        outputs = _shared_ports(self.name, None) if self.shared else (heat_port(self.heat, Rank.CHP),)
        return *outputs, gas_port(self.gas)

    def _burn(self, kw: Any, on: Any) -> tuple[Any, Any]:
        """Gas and heat at this electric power."""
        gas_kw = (kw - self.electric_offset_kw * on) / self.electric_efficiency
        return gas_kw, self.heat_efficiency * gas_kw + self.heat_offset_kw * on

    def _flows(self, kw: Any, on: Any) -> dict[Any, Any]:
        (gas_kw, heat_kw), ports = self._burn(kw, on), self.ports
        return {
            port.balance: flow
            for port, flow in zip(ports, (kw, heat_kw, -gas_kw)[-len(ports) :], strict=True)
        }

    def reach_kw(self, view: View) -> tuple[float, float]:
        return 0.0, self.max_kw

    def formulate(self, builder: ModelBuilder) -> None:
        kw, on = self._dispatch(builder)
        for balance, flow in self._flows(kw, on).items():
            builder.feed(balance, flow)
        if not self.shared:
            builder.inject(kw)

    def step(self, command: Command, now: View) -> Outcome:
        wanted = command["kw"]
        if (heat_kw := command.get("heat_kw")) is not None:
            gas_kw = (heat_kw - self.heat_offset_kw) / self.heat_efficiency
            on_curve = self.electric_efficiency * gas_kw + self.electric_offset_kw
            wanted = max(on_curve, self.min_kw) if heat_kw > 1e-6 * self.max_kw else 0.0
        kw, state = self._follow(wanted, now)
        heat_kw = self._burn(kw, kw > 0)[1]
        readings = {"fuel_heat_kw": heat_kw} | ({"output_kw": kw} if self.shared else {"heat_kw": heat_kw})
        return Outcome(
            0.0 if self.shared else kw, state=state, readings=readings, flows=self._flows(kw, kw > 0)
        )

    def heat_price(self, view: View, buy: float) -> float:
        """Its gas is shared between heat and electricity by their energy."""
        return View(view.window, self.gas, {}).now("price") / (
            self.electric_efficiency + self.heat_efficiency
        )

    def rule(self, now: View, surplus_kw: float) -> Command:
        """Only what its own circuit lacks after all other sources."""
        return {"kw": 0.0}


class ChpOutlet(Device):
    """Brings a part of a shared CHP unit's electricity to its bus, and a part of its heat to its circuit.

    Its readings in a result: `heat_kw`.
    """

    kind: ClassVar[str] = "chp_outlet"
    category: ClassVar[str] = "generation"

    chp: str
    """The name of the shared unit."""
    max_kw: float = Field(gt=0)
    """The most electricity that it carries."""
    heat: CircuitName = "heat"
    """The heat circuit that it feeds."""

    def check(self, peers: Mapping[str, Device]) -> None:
        shared = [name for name, peer in peers.items() if isinstance(peer, Chp) and peer.shared]
        if self.chp not in shared:
            remedy = suggest(self.chp, shared) if shared else "Add a chp with shared = true."
            raise InputError(f"{self.name}.chp: there is no shared CHP unit '{self.chp}'. {remedy}")

    @property
    def ports(self) -> tuple[Port, ...]:
        return *_shared_ports(self.chp, Rank.CONSUMER), heat_port(self.heat, None)

    def _flows(self, kw: Any, heat_kw: Any) -> dict[Any, Any]:
        return {port.balance: flow for port, flow in zip(self.ports, (-kw, -heat_kw, heat_kw), strict=True)}

    def reach_kw(self, view: View) -> tuple[float, float]:
        return 0.0, self.max_kw

    def formulate(self, builder: ModelBuilder) -> None:
        kw, heat_kw = builder.variable(self.max_kw, 0.0, self.max_kw), builder.variable(self.max_kw, 0.0)
        for balance, flow in self._flows(kw, heat_kw).items():
            builder.feed(balance, flow)
        builder.command("shared_kw", -kw)
        builder.command("shared_heat_kw", -heat_kw)
        builder.inject(kw)

    def step(self, command: Command, now: View) -> Outcome:
        kw, heat_kw = clip(-command["shared_kw"], 0.0, self.max_kw), max(-command["shared_heat_kw"], 0.0)
        return Outcome(kw, readings={"heat_kw": heat_kw}, flows=self._flows(kw, heat_kw))

    def rule(self, now: View, surplus_kw: float) -> Command:
        return {"shared_kw": 0.0, "shared_heat_kw": 0.0}
