"""The plant: applies commands to the true series, and bills what the AC flow takes through the meters."""

from dataclasses import dataclass

import numpy as np

from socp_ems.case.case import TARIFF
from socp_ems.case.wiring import Wiring
from socp_ems.devices.base import Command, Outcome
from socp_ems.devices.view import State, View, Window

RULE_ORDER = {"load": 0, "generation": 1, "storage": 2}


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
    outcomes = {
        device.name: device.step(commands[device.name], View(now, device.name, states[device.name]))
        for device in wiring.case.devices
    }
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
    """Each device's own rule, unless its command is `given`. Storage goes last, and takes up what is left."""
    feeder, commands = wiring.feeder, dict(given or {})
    surplus = -feeder.base_kva * (wiring.areas @ wiring.injection(now).fixed.real)[:, 0]
    for device in sorted(wiring.case.devices, key=lambda d: (d.name not in commands, RULE_ORDER[d.category])):
        area = 0 if device.bus is None else feeder.area[feeder.node_of[device.bus]]
        view = View(now, device.name, states[device.name])
        if device.name not in commands:
            commands[device.name] = device.rule(view, surplus[area])
        surplus[area] += device.step(commands[device.name], view).p_kw
    return commands
