"""The real-time layer: changes to one step's commands that rest on the present measurement alone."""

import numpy as np

from socp_ems.case.case import TARIFF
from socp_ems.devices import Battery
from socp_ems.devices.base import Command
from socp_ems.devices.view import State, View, Window
from socp_ems.formulations.problem import Scales
from socp_ems.optimization.least_move import ACTS_ABOVE, secure_controls
from socp_ems.simulation.plant import meters_kw, respond
from socp_ems.system.power_system import PowerSystem

ROUNDING_SHARE = 1e-5  # of the site's power


def keep_limits(
    system: PowerSystem, scales: Scales, commands: dict[str, Command], states: dict[str, State], now: Window
) -> float:
    """Move `commands` as little as it takes to keep the limits. Returns the sum of the moves in kW and kvar."""
    planned = respond(system, commands, states, now).controls
    flow = system.power_flow.solve(system.injection(now).demand(planned[:, None]), tolerance=1e-8)
    excess = system.bounds(now).excess(system.limits.values(flow))[system.limits.controllable]
    if flow.solved.all() and excess.max(initial=0.0) <= ACTS_ABOVE:
        return 0.0
    peers = system.case.peers(states)
    rooms = {
        device.name: room
        for device in system.case.devices
        if (room := device.headroom(View(now, device.name, states[device.name], peers))) is not None
    }
    if not rooms:
        return 0.0
    controls = secure_controls(system, scales, now, planned, rooms, states)
    moves = np.abs(controls - planned)
    moved = {system.controls[c][0] for c in np.flatnonzero(moves > 1e-7 * scales.site_kva)} & set(rooms)
    for name in moved:
        setpoints = {power: controls[c] for c, (owner, power) in enumerate(system.controls) if owner == name}
        if "meter_kw" in commands[name]:  # its PID loop goes on, around the new setpoint
            setpoints |= {"meter_kw": commands[name]["meter_kw"], "corrected": 1.0}
        commands[name] = {power: float(value) for power, value in setpoints.items()}
    return float(moves.sum()) if moved else 0.0


def balance_meters(
    system: PowerSystem,
    scales: Scales,
    commands: dict[str, Command],
    states: dict[str, State],
    now: Window,
    planned_kw: np.ndarray,
) -> None:
    """Let batteries stop a meter from importing or exporting where the plan did not.

    A plan often holds a meter at zero, since buying costs more than selling pays. There an error of either
    sign loses money, while in a battery it is only a kWh to be planned for again.
    """
    tariff = View(now, TARIFF, {})
    ends_day = now.day_ends[0] or round(3600 * now.clock.hours_left_today[0]) < now.clock.row_seconds
    if ends_day or tariff.now("buy") <= tariff.now("sell"):  # the day's last step is for soc_final
        return
    rounding, outcomes = ROUNDING_SHARE * scales.site_kva, respond(system, commands, states, now)
    metered_kw = meters_kw(system, outcomes.controls, now)
    allowed_kw = np.clip(
        metered_kw, np.where(planned_kw < -rounding, -np.inf, 0), np.where(planned_kw > rounding, np.inf, 0)
    )
    for area in np.flatnonzero(np.abs(metered_kw - allowed_kw) > rounding):
        wanted_kw, spare = metered_kw[area] - allowed_kw[area], {}
        for device in system.case.devices:
            if isinstance(device, Battery) and device.balances_meter and system.area_of[device.name] == area:
                room = device.headroom(View(now, device.name, states[device.name]))
                spare[device.name] = room.p_kw[int(wanted_kw > 0)] - outcomes.outcomes[device.name].p_kw
        if total_kw := sum(spare.values()):
            for name, kw in spare.items():
                p_kw = outcomes.outcomes[name].p_kw + min(wanted_kw / total_kw, 1.0) * kw
                commands[name] = {**commands[name], "p_kw": float(p_kw)}
