"""The gas contract, and the boiler."""

from typing import ClassVar

from pydantic import Field

from socp_ems.devices.base import Command, Device, Outcome, Port, Rank
from socp_ems.devices.builder import ModelBuilder
from socp_ems.devices.carriers import CircuitName, gas_port, heat_port
from socp_ems.devices.parameters import PowerLimit, Price
from socp_ems.devices.thermal.unit import Unit
from socp_ems.devices.view import View

LIMIT_TOLERANCE = 1e-3  # a share, as for a meter
LIMIT_PENALTY = 20.0  # times that of a need, which makes it that of a limit of the network


class GasSupply(Device):
    """A contract for the gas of boilers and CHP units.

    0 <= gas[t] <= limit[t], at a price per kWh.

    Its readings in a result: `gas_kw`.
    """

    kind: ClassVar[str] = "gas_supply"
    category: ClassVar[str] = "generation"

    price: Price
    """Per kWh of gas."""
    limit_kw: PowerLimit = None
    """The most that the contract allows. More is a violation."""

    @property
    def electric(self) -> bool:
        return False

    @property
    def ports(self) -> tuple[Port, ...]:
        return (gas_port(self.name, Rank.SUPPLY),)

    @property
    def purchase(self) -> tuple[str, str]:
        return "gas_kw", "price"

    def formulate(self, builder: ModelBuilder) -> None:
        size = 1.0 if self.limit_kw is None else builder.typical("limit_kw")
        gas_kw = builder.variable(size)
        if self.limit_kw is not None:
            beyond = builder.shortfall(size, LIMIT_PENALTY, per_hour=True)
            builder.require(gas_kw <= builder.given(lambda view: view["limit_kw"]) + beyond)
        builder.pay(lambda view: view["price"], gas_kw)
        builder.feed(self.ports[0].balance, gas_kw)
        builder.command("gas_kw", gas_kw)

    def step(self, command: Command, now: View) -> Outcome:
        gas_kw, broken = max(command["gas_kw"], 0.0), {}
        if self.limit_kw is not None and gas_kw > (limit := now.now("limit_kw")) + LIMIT_TOLERANCE * max(
            limit, 1
        ):
            broken["max_gas_kw"] = (gas_kw, limit)
        return Outcome(
            0.0,
            cost=now.now("price") * gas_kw * now.hours,
            readings={"gas_kw": gas_kw},
            flows={self.ports[0].balance: gas_kw},
            broken=broken,
        )

    def rule(self, now: View, surplus_kw: float) -> Command:
        return {"gas_kw": 0.0}


class Boiler(Unit):
    """A gas boiler on a heat circuit.

    heat[t] = efficiency gas[t].

    Its readings in a result: `heat_kw` and `fuel_heat_kw`.
    """

    kind: ClassVar[str] = "boiler"
    category: ClassVar[str] = "generation"

    efficiency: float = Field(0.95, gt=0, le=1.11)
    """Heat for each kWh of gas."""
    heat: CircuitName = "heat"
    """The heat circuit that it feeds."""
    gas: str = "gas"
    """The name of its gas supply."""

    @property
    def electric(self) -> bool:
        return False

    @property
    def ports(self) -> tuple[Port, ...]:
        return heat_port(self.heat, Rank.BOILER), gas_port(self.gas)

    def formulate(self, builder: ModelBuilder) -> None:
        (heat, gas), (kw, _) = self.ports, self._dispatch(builder)
        builder.feed(heat.balance, kw)
        builder.feed(gas.balance, -kw / self.efficiency)

    def step(self, command: Command, now: View) -> Outcome:
        (heat, gas), (kw, state) = self.ports, self._follow(command.get("heat_kw", command["kw"]), now)
        flows = {heat.balance: kw, gas.balance: -kw / self.efficiency}
        return Outcome(0.0, state=state, readings={"heat_kw": kw, "fuel_heat_kw": kw}, flows=flows)

    def heat_price(self, view: View, buy: float) -> float:
        return View(view.window, self.gas, {}).now("price") / self.efficiency

    def rule(self, now: View, surplus_kw: float) -> Command:
        """Only what its circuit lacks."""
        return {"kw": 0.0}
