"""The real-time layer: changes to one step's commands that rest on the present measurement alone."""

import numpy as np

from socp_ems.case.case import TARIFF
from socp_ems.devices.commands import CAP_KW, CORRECTED, FORMS_GRID, METER_KW, PLANNED_KW, POSITION, RUNNING
from socp_ems.devices.commitment import stoppable_of
from socp_ems.devices.outcome import Headroom
from socp_ems.devices.view import View
from socp_ems.formulations.problem import Scales
from socp_ems.optimization.least_move import secure_controls
from socp_ems.optimization.positions.present_step import excess_of, secure_positions
from socp_ems.powerflow.limits import METER_TOLERANCE_KW, METER_TOLERANCE_SHARE
from socp_ems.system.balancing import drawn_kw
from socp_ems.system.response import Commands, DeviceResponse

ROUNDING_SHARE = 1e-5  # of the site's power
MAX_ANSWERS = 3
OFF = Headroom((0.0, 0.0))


def keep_limits(devices: DeviceResponse, scales: Scales, commands: Commands) -> float:
    """Move `commands` as little as it takes to keep the limits.

    Returns the sum of the moves in kW and kvar, with 1 for each position.
    """
    moved = 0.0
    # A regulator may answer a correction, or no longer make the move that the correction counted on.
    for _ in range(MAX_ANSWERS if devices.system.regulators else 1):
        planned = devices.controls(devices.respond(commands, tracking=True))
        if not excess_of(devices, planned[:, None])[0]:
            break
        if not (moves := _correct(devices, scales, commands, planned)):
            break
        moved += moves
    return moved


def _correct(devices: DeviceResponse, scales: Scales, commands: Commands, planned: np.ndarray) -> float:
    system, names, views = devices.system, devices.system.injections.controls, devices.site.views
    rooms = {
        device.name: room
        for device in system.case.devices
        if (room := device.headroom(views[device.name])) is not None
    }
    bounds = system.islands.for_plans(system.bounds(devices.now), devices.now, scales.node_kva)
    commanded = [device for device in system.case.positioned if POSITION in commands[device.name]]
    movable = [device for device in commanded if not device.moves_once]
    units = {unit.name: unit for unit in stoppable_of(system.case.devices)}
    outcomes = devices.respond(commands, tracking=True) if units else {}

    def secure(running: dict[str, bool]) -> tuple[float, np.ndarray]:
        own = rooms | {
            name: units[name].running_room(views[name]) if on else OFF for name, on in running.items()
        }
        controls = secure_positions(
            devices,
            planned,
            movable,
            lambda start: secure_controls(devices, scales, start, own) if own else start,
            bounds,
        )
        return float(excess_of(devices, controls[:, None], bounds)[0]) if units else 0.0, controls

    # A generator is switched only where the others cannot make the correction.
    running = {name: bool(outcomes[name].state[RUNNING]) for name in units}
    excess, controls = secure(running)
    for name, unit in units.items():
        if (
            excess
            and unit.may_be(not running[name], views[name])
            and not outcomes[name].readings.get(FORMS_GRID)
        ):
            switched = running | {name: not running[name]}
            if (trial := secure(switched))[0] < excess - 1:
                running, (excess, controls) = switched, trial
    moves, free = np.abs(controls - planned), {*rooms, *(device.name for device in movable)}
    moved = {names[c][0] for c in np.flatnonzero(moves > min(1e-7 * scales.site_kva, 0.5))} & free
    # The units of an island have left their commands, and the correction counts on where they are.
    for island, _ in system.islands.formed(devices.now) if moved else ():
        moved |= {device.name for device in system.islands.members[island.holder.name]} & rooms.keys()
    # Under its old command, a hybrid's battery would give back what the cap saves.
    moved |= {hybrid.battery.name for hybrid in system.case.hybrids if hybrid.solar.name in moved}
    for name in moved:
        setpoints = {power: controls[c] for c, (owner, power) in enumerate(names) if owner == name}
        if METER_KW in commands[name]:  # its PID loop goes on, around the new setpoint
            setpoints |= {METER_KW: commands[name][METER_KW], CORRECTED: 1.0}
        if name in running:
            setpoints[RUNNING] = running[name]
        commands[name] = {power: float(value) for power, value in setpoints.items()}
    return float(moves.sum()) if moved else 0.0


def shed_to_contract(devices: DeviceResponse, commands: Commands) -> None:
    """The last resort against too much import: cap heating in `commands`, then loads by priority."""
    case, meters = devices.system.case, devices.system.meters
    loads = [device for device in case.devices if device.shed_order is not None and not device.by_rule]
    if not loads or np.isinf(limit_kw := case.tariff.limits_kw(View(devices.now, TARIFF, {}))[0][0]):
        return
    outcomes, tolerance = None, max(METER_TOLERANCE_KW, METER_TOLERANCE_SHARE * limit_kw)
    # An island has no contract, and sheds by itself.
    shares, has_grid = meters.shares(devices.now), ~meters.cut_off(devices.now)[:, 0]
    for load in sorted(loads, key=lambda load: load.shed_order or 0):
        if outcomes is None:
            outcomes = devices.respond(commands, tracking=True)
            over_kw = devices.metered_kw(outcomes) - limit_kw
        share = shares[load.name][:, 0]
        if (over := (over_kw > tolerance) & (share > 0) & has_grid).any():
            shed_kw = (over_kw[over] / share[over]).max()
            cap_kw = max(drawn_kw(load, outcomes[load.name], devices.site) - shed_kw, 0.0)
            commands[load.name], outcomes = commands[load.name] | {CAP_KW: float(cap_kw)}, None


def balance_meters(
    devices: DeviceResponse, scales: Scales, commands: Commands, planned_kw: np.ndarray
) -> None:
    """Let batteries stop a meter from importing or exporting where the plan did not.

    A plan often holds a meter at zero, since buying costs more than selling pays. There an error of either
    sign loses money, while in a battery it is only a kWh to be planned for again.
    """
    system, now = devices.system, devices.now
    accounts = system.accounts
    ends_day = now.day_ends[0] or round(3600 * now.clock.hours_left_today[0]) < now.clock.row_seconds
    views = (accounts.view(now, account) for account in range(len(accounts)))
    pays = np.array([view.now("buy") > view.now("sell") for view in views])
    if ends_day or not pays.any():  # the day's last step is for soc_final
        return
    if accounts.customers:  # a schedule that a rule made has no plan for them
        of_customers = [commands[own.name].get(PLANNED_KW, np.nan) for own in accounts.customers]
        planned_kw = accounts.split(planned_kw, np.array(of_customers))
    rounding, outcomes = ROUNDING_SHARE * scales.site_kva, devices.respond(commands, tracking=True)
    metered_kw = devices.billed_kw(outcomes)
    allowed_kw = np.clip(
        metered_kw, np.where(planned_kw < -rounding, -np.inf, 0), np.where(planned_kw > rounding, np.inf, 0)
    )
    for area in np.flatnonzero((np.abs(metered_kw - allowed_kw) > rounding) & pays & ~np.isnan(planned_kw)):
        wanted_kw = metered_kw[area] - allowed_kw[area]
        spare = {
            device.name: room.p_kw[int(wanted_kw > 0)] - outcomes[device.name].p_kw
            for device in system.case.devices
            if device.takes_up_errors and accounts.of[device.name] == area
            if (room := device.headroom(devices.site.views[device.name]))
        }
        if total_kw := sum(spare.values()):
            for name, kw in spare.items():
                p_kw = outcomes[name].p_kw + min(wanted_kw / total_kw, 1.0) * kw
                commands[name] = {**commands[name], "p_kw": float(p_kw)}
