"""The plant: applies commands to the true series, and bills what the AC flow takes through the meters."""

from dataclasses import dataclass, replace

import numpy as np

from socp_ems.devices.outcome import Outcome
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
    controls = devices.controls(outcomes)
    outcomes = devices.on_curves(outcomes) | _bills(devices, outcomes, states)
    unserved_kw = {name: outcome.unserved_kw for name, outcome in outcomes.items() if outcome.unserved_kw}
    if case.dark_loads and (kw := case.dark_kw[slice(*case.signals.timeline.edges_of(now.clock))].mean()):
        unserved_kw[some(case.dark_loads, 3)] = float(kw)
    cost = case.unserved_price * sum(unserved_kw.values()) * float(now.clock.hours[0]) if unserved_kw else 0.0
    return Interval(outcomes, controls, unserved_kw, cost)


def _bills(devices: DeviceResponse, outcomes: Outcomes, states: dict[str, State]) -> Outcomes:
    """A source's `p_kw` is all that passes it, and its bill is for what its customers leave of that."""
    accounts, sources = devices.system.accounts, devices.system.case.network.sources
    billed_kw, bills = devices.billed_kw(outcomes).tolist(), {}
    for number, (name, tariff) in enumerate(zip(accounts.names, accounts.tariffs, strict=True)):
        has_grid = number >= len(sources) or not sources[number].former
        bills[name] = tariff.settle(
            billed_kw[number], View(devices.now, accounts.owners[number], states[name]), has_grid
        )
    if not accounts.customers:
        return bills
    passed_kw = dict(zip(accounts.names, devices.metered_kw(outcomes).tolist(), strict=False))
    for name, bill in bills.items():
        own = outcomes.get(name, Outcome(0.0))
        powers = {"import_kw": max(bill.p_kw, 0.0), "export_kw": max(-bill.p_kw, 0.0)}
        readings = own.readings | bill.readings | powers
        bills[name] = replace(bill, p_kw=passed_kw.get(name, 0.0), readings=readings, broken=own.broken)
    return bills
