"""What a load that can wait asks of a priority rule in the present step."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from socp_ems.devices.base import ROUNDING_KW, Command, Device, Outcome
from socp_ems.devices.loads.appliance import Appliance
from socp_ems.devices.loads.charger import Charger
from socp_ems.devices.loads.cycle import EXACT, Progress
from socp_ems.devices.loads.sheddable_load import SheddableLoad
from socp_ems.devices.loads.tank import PumpedTank
from socp_ems.devices.thermal.unit import Unit
from socp_ems.devices.view import View

USUAL_PRIORITY = 5


@dataclass(frozen=True, eq=False)
class Claim:
    device: Device
    full: Command
    held_to: Callable[[float], Command]  # the command that keeps it to so many kW; zero makes it wait
    least_kw: float = 0.0  # while it is on; infinite for all or nothing
    deadline: float = math.inf  # in seconds since 1970
    latest_start: float = math.inf  # from then on it needs full power to meet its deadline
    commits: bool = False  # once it is on, it cannot stop in the next step
    essential: bool = False  # to hold it back is to shed load


def priority_of(device: Device) -> int:
    return getattr(device, "priority", USUAL_PRIORITY)


def may_wait(device: Device) -> bool:
    return device.category == "load" and not device.by_rule and not isinstance(device, SheddableLoad)


def turning_points(device: Device, view: View) -> list[float]:
    """The seconds that one call of its `step` may not run across, since it looks only at the start of a step."""
    clock = view.clock
    if isinstance(device, Charger):
        return [second for window, _, _ in device._open(view) for second in window[:2]]
    if isinstance(device, Appliance):
        return np.arange(clock.seconds[0] - clock.into_row[0], clock.end, clock.row_seconds).tolist()
    return []


def peak_kw(device: Device, outcome: Outcome, now: View) -> float:
    """The most that it draws within a step with this outcome. Only an appliance has a profile of its own."""
    if not isinstance(device, Appliance) or not outcome.p_kw:
        return -outcome.p_kw
    second, state = float(now.clock.seconds[0]), now.state
    progress = Progress(state["times"], state["kwh"]) if state["running"] else Progress([second])
    times, kwh = device._cycle(now.clock.row_seconds).course(progress, second)
    within = (np.diff(times) > EXACT) & (times[:-1] < now.clock.end - EXACT)
    return float((3600 * np.diff(kwh)[within] / np.diff(times)[within]).max(initial=-outcome.p_kw))


def claim_of(device: Device, rule: Command, outcome: Outcome, now: View) -> Claim | None:
    """`outcome` is what the command of its `rule` would do. None if it asks for nothing or cannot wait."""
    if device.by_rule:
        return None
    if isinstance(device, Appliance):
        return _cycle(device, rule, now)
    if outcome.p_kw > -ROUNDING_KW:
        return None
    if isinstance(device, Charger):
        return _charge(device, now)
    if isinstance(device, PumpedTank):
        return Claim(device, rule, lambda kw: rule | {"p_kw": -kw})
    if device.shed_order is None:
        return None
    unit = device if isinstance(device, Unit) else None
    return Claim(
        device,
        rule,
        lambda kw: rule | {"cap_kw": kw},
        least_kw=unit.min_kw if unit else 0.0,
        commits=bool(unit and (unit.min_run_minutes or unit.ramp_kw_per_hour)),
        essential=isinstance(device, SheddableLoad),
    )


def _charge(charger: Charger, now: View) -> Claim:
    present = charger._present(now)
    assert present is not None
    window, level, target = present
    kwh, least_kw = (target - level) / charger._reservoir.charge_efficiency, float(charger._least_kw(now)[0])
    hours = min(now.hours, (window.end - now.clock.seconds[0]) / 3600)
    full = {"p_kw": -max(kwh / hours, least_kw)}
    latest_start = window.end - 3600 * kwh / charger.max_kw
    return Claim(charger, full, lambda kw: {"p_kw": -kw}, least_kw, window.end, latest_start)


def _cycle(appliance: Appliance, rule: Command, now: View) -> Claim | None:
    if not (ready := appliance._startable(now)):
        return None
    latest_start = ready[0].end - appliance._cycle(now.clock.row_seconds).rest()
    return Claim(
        appliance, rule, lambda kw: {"start": 0.0}, math.inf, ready[0].end, latest_start, commits=True
    )
