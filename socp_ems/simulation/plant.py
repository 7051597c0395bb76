"""The plant: applies commands to the true series, and bills what the AC flow takes through the meters."""

from dataclasses import dataclass

import numpy as np

from socp_ems.case.case import TARIFF
from socp_ems.devices.view import State, View, Window
from socp_ems.errors import some
from socp_ems.system.power_system import PowerSystem
from socp_ems.system.response import Commands, DeviceResponse, Outcomes


@dataclass(frozen=True)
class Interval:
    """What happened in one interval of the plant."""

    outcomes: Outcomes  # of each device and meter
    controls: np.ndarray
    unserved_kw: dict[str, float]  # the load that was cut off, by place
    unserved_cost: float

    @property
    def cost(self) -> float:
        return sum(outcome.cost for outcome in self.outcomes.values()) + self.unserved_cost

    @property
    def states(self) -> dict[str, State]:
        return {name: outcome.state for name, outcome in self.outcomes.items()}


def advance(system: PowerSystem, commands: Commands, states: dict[str, State], now: Window) -> Interval:
    """What the devices do, what the meters bill, and what load is cut off."""
    case, devices = system.case, DeviceResponse(system, states, now)
    outcomes = devices.respond(commands, tracking=True)
    controls, metered_kw = devices.controls(outcomes), devices.metered_kw(outcomes)
    outcomes = devices.on_curves(outcomes)
    for meter, grid_kw in zip(case.network.sources, metered_kw, strict=True):
        outcomes[meter.name] = case.tariff.settle(
            grid_kw, View(now, TARIFF, states[meter.name]), not meter.former
        )
    unserved_kw = {name: outcome.unserved_kw for name, outcome in outcomes.items() if outcome.unserved_kw}
    if case.dark_loads and (kw := case.dark_kw[slice(*case.signals.timeline.edges_of(now.clock))].mean()):
        unserved_kw[some(case.dark_loads, 3)] = float(kw)
    cost = case.unserved_price * sum(unserved_kw.values()) * float(now.clock.hours[0]) if unserved_kw else 0.0
    return Interval(outcomes, controls, unserved_kw, cost)
