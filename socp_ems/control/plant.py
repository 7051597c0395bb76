"""The plant: applies commands to the true series, and bills what the AC flow takes through the meters."""

from dataclasses import dataclass

import numpy as np

from socp_ems.case.case import TARIFF
from socp_ems.case.wiring import Wiring
from socp_ems.devices.base import Command, Outcome
from socp_ems.devices.site import Site
from socp_ems.devices.view import State, View, Window


@dataclass(frozen=True)
class Tick:
    """What happened in one step of the plant."""

    outcomes: dict[str, Outcome]  # of each device and meter
    controls: np.ndarray

    @property
    def states(self) -> dict[str, State]:
        return {name: outcome.state for name, outcome in self.outcomes.items()}


def respond(wiring: Wiring, commands: dict[str, Command], states: dict[str, State], now: Window) -> Tick:
    """What the devices do."""
    outcomes = Site(wiring.case.devices, wiring.case.balances, states, now).respond(commands)
    return Tick(
        outcomes, np.array([getattr(outcomes[name], power) for name, power in wiring.controls], float)
    )


def advance(wiring: Wiring, commands: dict[str, Command], states: dict[str, State], now: Window) -> Tick:
    """What the devices do, and what the meters bill."""
    tick = respond(wiring, commands, states, now)
    demand = wiring.injection(now).demand(tick.controls[:, None])
    flow = wiring.sweep.run(demand)
    for meter, grid_kw in zip(wiring.case.circuit.meters, wiring.metered_kw(demand, flow)[:, 0], strict=True):
        tick.outcomes[meter.name] = wiring.case.tariff.settle(grid_kw, View(now, TARIFF, states[meter.name]))
    return tick


def rule_commands(
    wiring: Wiring, states: dict[str, State], now: Window, given: dict[str, Command] | None = None
) -> dict[str, Command]:
    """Each device's own rule, unless its command is `given`."""
    site = Site(wiring.case.devices, wiring.case.balances, states, now)
    return site.rules(wiring.area_of, -wiring.fixed_kw(now)[:, 0], given or {})
