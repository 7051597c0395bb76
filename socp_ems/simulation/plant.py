"""The plant: applies commands to the true series, and bills what the AC flow takes through the meters."""

from dataclasses import dataclass, field, replace

import numpy as np

from socp_ems.case.case import TARIFF
from socp_ems.devices import Battery
from socp_ems.devices.base import Command, Outcome, clip
from socp_ems.devices.site import Site
from socp_ems.devices.view import State, View, Window
from socp_ems.errors import some
from socp_ems.formulations.site_rules import allowed_kw
from socp_ems.optimization.playback import controls_of
from socp_ems.powerflow.limits import METER_TOLERANCE_KW, METER_TOLERANCE_SHARE
from socp_ems.system.power_system import PowerSystem
from socp_ems.system.tracking import ripple_kw, track


@dataclass(frozen=True)
class Interval:
    """What happened in one interval of the plant."""

    outcomes: dict[str, Outcome]  # of each device and meter
    controls: np.ndarray
    unserved_kw: dict[str, float] = field(default_factory=dict)  # the load that was cut off, by place
    unserved_cost: float = 0.0

    @property
    def cost(self) -> float:
        return sum(outcome.cost for outcome in self.outcomes.values()) + self.unserved_cost

    @property
    def states(self) -> dict[str, State]:
        return {name: outcome.state for name, outcome in self.outcomes.items()}


def respond(
    system: PowerSystem, commands: dict[str, Command], states: dict[str, State], now: Window
) -> Interval:
    """What the devices do."""
    if len(planned := {name: c for name, c in commands.items() if "follow_rule" not in c}) < len(commands):
        commands = rule_commands(system, states, now, planned)
    site = Site(system.case.devices, system.case.balances, states, now)
    outcomes = site.respond(commands)
    if system.case.tariff.limits_storage or any("meter_kw" in command for command in commands.values()):
        _steer_batteries(system, site, commands, outcomes, now)
    return Interval(outcomes, controls_of(system, outcomes))


def meters_kw(system: PowerSystem, controls: np.ndarray, now: Window) -> np.ndarray:
    demand = system.injection(now).demand(controls[:, None])
    return system.metered_kw(demand, system.power_flow.solve(demand))[:, 0]


def _steer_batteries(
    system: PowerSystem, site: Site, commands: dict[str, Command], outcomes: dict[str, Outcome], now: Window
) -> None:
    """Hold them to the contract's limits at the true load and sun, and run their PID loops."""
    batteries = [device for device in system.case.devices if isinstance(device, Battery)]
    for battery in batteries:
        p_kw, (low, high) = outcomes[battery.name].p_kw, allowed_kw(system, battery, outcomes, now)
        if not low <= p_kw <= high:
            outcomes[battery.name] = site.step(
                battery, commands[battery.name] | {"p_kw": clip(p_kw, low, high)}
            )
    if tracking := [battery for battery in batteries if "meter_kw" in commands[battery.name]]:
        steady_kw = meters_kw(system, controls_of(system, outcomes), now)
        each_second_kw = steady_kw[:, None] + ripple_kw(system, outcomes, now)
        for battery in tracking:
            name, allowed = battery.name, allowed_kw(system, battery, outcomes, now)
            meter_kw = each_second_kw[system.area_of[name]]
            outcomes[name] = track(
                battery, commands[name], site.views[name], outcomes[name], meter_kw, allowed
            )


def shed_to_contract(
    system: PowerSystem, commands: dict[str, Command], states: dict[str, State], now: Window
) -> None:
    """The last resort against too much import: cap heating in `commands`, then loads by priority."""
    loads = [device for device in system.case.devices if device.shed_order is not None and not device.by_rule]
    if not loads or np.isinf(limit_kw := system.case.tariff.limits_kw(View(now, TARIFF, {}))[0][0]):
        return
    interval, tolerance = None, max(METER_TOLERANCE_KW, METER_TOLERANCE_SHARE * limit_kw)
    for load in sorted(loads, key=lambda load: load.shed_order or 0):
        if interval is None:
            interval = respond(system, commands, states, now)
            over_kw = meters_kw(system, interval.controls, now) - limit_kw
        if (shed_kw := over_kw[system.area_of[load.name]]) > tolerance:
            cap_kw = max(-interval.outcomes[load.name].p_kw - shed_kw, 0.0)
            commands[load.name], interval = commands[load.name] | {"cap_kw": float(cap_kw)}, None


def advance(
    system: PowerSystem, commands: dict[str, Command], states: dict[str, State], now: Window
) -> Interval:
    """What the devices do, what the meters bill, and what load is cut off."""
    interval = respond(system, commands, states, now)
    for meter, grid_kw in zip(
        system.case.network.sources, meters_kw(system, interval.controls, now), strict=True
    ):
        interval.outcomes[meter.name] = system.case.tariff.settle(
            grid_kw, View(now, TARIFF, states[meter.name])
        )
    case = system.case
    unserved_kw = {
        name: outcome.unserved_kw for name, outcome in interval.outcomes.items() if outcome.unserved_kw
    }
    if case.dark_loads and (kw := case.dark_kw[slice(*case.signals.timeline.edges_of(now.clock))].mean()):
        unserved_kw[some(case.dark_loads, 3)] = float(kw)
    if not unserved_kw:
        return interval
    cost = case.unserved_price * sum(unserved_kw.values()) * float(now.clock.hours[0])
    return replace(interval, unserved_kw=unserved_kw, unserved_cost=cost)


def rule_commands(
    system: PowerSystem, states: dict[str, State], now: Window, given: dict[str, Command] | None = None
) -> dict[str, Command]:
    """Each device's own rule, unless its command is `given`."""
    site = Site(system.case.devices, system.case.balances, states, now)
    return site.rules(system.meter_shares(now), -system.fixed_kw(now)[:, 0], given or {})
