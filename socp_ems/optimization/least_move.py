"""The smallest move of the setpoints that brings the present step within its limits."""

from dataclasses import replace
from functools import partial

import numpy as np

from socp_ems.devices.base import Headroom
from socp_ems.devices.capability import convex_parts, nearest_part, parts_within
from socp_ems.devices.view import Window
from socp_ems.errors import SolverError
from socp_ems.formulations import soft_limits
from socp_ems.formulations.linearised_ac import LinearisedAc
from socp_ems.formulations.problem import Problem, Scales
from socp_ems.modelling.conic import ConicSolver
from socp_ems.modelling.problem import ConicProblem, Entries, Row
from socp_ems.optimization.working_set import WorkingSet
from socp_ems.powerflow.limits import Bounds
from socp_ems.system.power_system import PowerSystem
from socp_ems.system.response import DeviceResponse

MAX_ROUNDS = 8
ACTS_ABOVE = 0.5  # tolerances


def secure_controls(
    devices: DeviceResponse,
    scales: Scales,
    planned: np.ndarray,
    rooms: dict[str, Headroom],
    bounds: Bounds | None = None,
) -> np.ndarray:
    """Minimise the sum of squared moves in kW and kvar. Only the devices in `rooms` move.

    If the limits cannot be met, they are broken as little as possible, and none by more than if those devices
    did nothing.
    """
    system, now, working_set = devices.system, devices.now, WorkingSet()
    conic = _least_move(system, now, scales, planned, rooms)
    bounds = system.islands.for_plans(bounds or system.bounds(now), now, scales.node_kva)
    problem = Problem(
        conic, np.arange(len(conic.q))[:, None], system, scales, now, system.injections.at(now),
        bounds, None, 1 / (scales.site_kva * now.clock.hours[0]),
    )  # fmt: skip
    working_set.add_balances(problem)
    movable = np.array([name in rooms for name, _ in system.injections.controls])
    controls = _descend(problem, planned, movable, working_set)
    # A capability curve that is not convex may help only in another part than the planned one.
    ranks = max((len(convex_parts(room.curve)) for room in rooms.values() if room.curve), default=1)
    for rank in range(ranks if ranks > 1 else 0):
        if not soft_limits.breaks(problem, problem.flow(controls[:, None])):
            break
        other = replace(problem, conic=_least_move(system, now, scales, planned, rooms, rank))
        controls = min(
            controls, _descend(other, planned, movable, working_set), key=partial(_penalty, problem)
        )
    if not soft_limits.breaks(problem, problem.flow(controls[:, None])):
        return controls
    idle = np.where(movable, devices.controls(devices.respond(devices.idle())), planned)
    problem = soft_limits.with_ceiling(problem, idle[:, None])
    if soft_limits.passes_ceiling(problem, problem.flow(controls[:, None])):
        controls = _descend(problem, idle, movable, working_set)
    return idle if soft_limits.passes_ceiling(problem, problem.flow(controls[:, None])) else controls


def _penalty(problem: Problem, controls: np.ndarray) -> float:
    flow = problem.flow(controls[:, None])
    return soft_limits.penalty(problem, problem.system.limits.values(flow)) if flow.solved.all() else np.inf


def _descend(problem: Problem, start: np.ndarray, movable: np.ndarray, working_set: WorkingSet) -> np.ndarray:
    """Linearise and solve in turn. Returns the controls with the least penalty in the AC flow."""
    conic, slacks, limits = problem.conic, problem.system.feeder.slacks, problem.system.limits
    solver, controls = ConicSolver(), start[:, None]
    best, least = start, np.inf
    for _ in range(MAX_ROUNDS):
        flow = problem.flow(controls)
        if not flow.solved.all():  # start again from idle devices, where there is a flow to linearise
            controls = np.where(movable[:, None], 0.0, controls)
            flow = problem.flow(controls)
            if not flow.solved.all():
                break
            values = limits.values(flow)
        else:
            values = limits.values(flow)
            penalty = soft_limits.penalty(problem, values)
            if penalty < least:
                best, gain, least = controls[:, 0], least - penalty, penalty
            if problem.bounds.excess(values)[limits.controllable].max(initial=0.0) <= ACTS_ABOVE:
                return controls[:, 0]
            if penalty <= least and gain < 1e-4 * penalty:
                break
        working_set.add_violated(problem, values, every=True)
        attempt = conic.copy()
        LinearisedAc(problem, controls, flow, working_set.limits).add_limits(attempt)
        try:
            x = solver.solve(attempt, 1.0, dict.fromkeys(range(slacks), 0.0)).x
        except SolverError:
            break
        controls = problem.powers(x)[1]
    return best


def _least_move(
    system: PowerSystem,
    now: Window,
    scales: Scales,
    planned: np.ndarray,
    rooms: dict[str, Headroom],
    rank: int | None = None,
) -> ConicProblem:
    """Each capability curve is narrowed to its convex part of this `rank`, or else to the planned one."""
    conic, unit = ConicProblem.empty(), scales.control_kva
    weight = (unit / unit.max()) ** 2
    conic.add_columns(np.zeros(system.feeder.slacks))
    columns = conic.add_columns(-weight * planned / unit)
    conic.p.append(Entries.of(columns, columns, weight))

    def at_most(terms: dict[int, float], limit: float, kind: Row = Row.NONNEGATIVE) -> None:
        row = conic.add_rows(np.array([limit]), kind)
        conic.put(row, columns[list(terms)], unit[list(terms)] * list(terms.values()))

    def between(terms: dict[int, float], low: float, high: float) -> None:
        if high - low < 1e-9:
            at_most(terms, high, Row.ZERO)
        else:
            at_most(terms, high)
            at_most({control: -factor for control, factor in terms.items()}, -low)

    for control, (name, power) in enumerate(system.injections.controls):
        room = rooms.get(name)
        if room is None:
            between({control: 1.0}, planned[control], planned[control])
        elif power == "p_kw":
            between({control: 1.0}, *room.p_kw)
        elif power == "q_kvar":
            between({control: 1.0, control - 1: -room.kvar_per_kw}, *room.q_kvar)
            if room.curve is not None:
                parts = parts_within(room.curve, room.p_kw)
                if rank is None:
                    part = nearest_part(parts, planned[control - 1], planned[control])
                else:
                    part = parts[min(rank, len(parts) - 1)]
                between({control - 1: 1.0}, *part.p_kw)
                for sign, lines in ((-1.0, part.lower), (1.0, part.upper)):
                    for slope, at_zero in lines:
                        at_most({control: sign, control - 1: -sign * slope}, sign * at_zero)
            if room.kva is not None:
                rows = conic.add_rows(np.array([room.kva, 0, 0]), np.array([Row.HEAD, Row.TAIL, Row.TAIL]))
                conic.put(rows[1:], columns[control - 1 : control + 1], unit[control - 1 : control + 1])
    for device in system.case.electric_devices:
        if device.phase_controls and (room := rooms.get(device.name)):
            number = {key: system.injections.control_of[device.name, key] for key in device.controls}
            ports: dict[str, list[int]] = {}
            for key, (port, _) in device.phase_controls.items():
                ports.setdefault(port, []).append(number[key])
            for total, phases in zip(device.controls, zip(*ports.values(), strict=True), strict=False):
                between({number[total]: -1.0} | dict.fromkeys(phases, 1.0), 0.0, 0.0)
            for own in ports.values():
                b = np.array([(room.kva or 0.0) / len(ports), 0, 0])
                conic.put(
                    conic.add_rows(b, np.array([Row.HEAD, Row.TAIL, Row.TAIL]))[1 : 1 + len(own)],
                    columns[own],
                    unit[own],
                )
    if (accounts := system.accounts).has_limits:  # a customer's controller would undo a move beyond them
        planned_kw = accounts.nominal_kw(now, planned[:, None])[:, 0]
        rooms_kw = np.maximum(accounts.limits_kw(now)[:, :, 0] - [planned_kw, -planned_kw], 0.0)
        for customer, *sides in zip(accounts.customers, *rooms_kw, strict=True):
            own = [system.injections.control_of[name, "p_kw"] for name in customer.devices]
            for sign, room_kw in zip((-1.0, 1.0), sides, strict=True):
                if own and room_kw < np.inf:
                    at_most(dict.fromkeys(own, sign), sign * planned[own].sum() + room_kw)
    for hybrid in system.case.hybrids:
        rows = conic.add_rows(np.array([hybrid.rating_kva, 0, 0]), np.array([Row.HEAD, Row.TAIL, Row.TAIL]))
        for control, (name, power) in enumerate(system.injections.controls):
            if name in (hybrid.battery.name, hybrid.solar.name):
                conic.put(rows[[1 if power == "p_kw" else 2]], columns[control], unit[control])
    return conic
