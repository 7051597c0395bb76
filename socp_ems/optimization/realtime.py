"""The real-time layer: the smallest move of the setpoints that brings the present step within its limits."""

from dataclasses import replace
from functools import partial

import numpy as np

from socp_ems.case.wiring import Wiring
from socp_ems.devices.base import Headroom
from socp_ems.devices.capability import convex_parts, nearest_part, parts_within
from socp_ems.devices.view import State, Window
from socp_ems.errors import SolverError
from socp_ems.grid.limits import Bounds
from socp_ems.modelling.conic import ConicSolver
from socp_ems.modelling.problem import Entries, Problem, Row
from socp_ems.optimization import soft_limits
from socp_ems.optimization.linearisation import Linearisation
from socp_ems.optimization.playback import Present
from socp_ems.optimization.task import Scales, Task

MOST_ROUNDS = 8
ACTS_ABOVE = 0.5  # tolerances


def secure_controls(
    wiring: Wiring,
    scales: Scales,
    now: Window,
    planned: np.ndarray,
    rooms: dict[str, Headroom],
    states: dict[str, State],
    bounds: Bounds | None = None,
) -> np.ndarray:
    """Minimise the sum of squared moves in kW and kvar. Only the devices in `rooms` move.

    If the limits cannot be met, they are broken as little as possible, and none by more than if those devices
    did nothing.
    """
    problem = _least_move(wiring, scales, planned, rooms)
    task = Task(
        problem, np.arange(len(problem.q))[:, None], wiring, scales, now, wiring.injection(now),
        bounds or wiring.bounds(now), None, 1 / (scales.site_kva * now.clock.hours[0]), set(),
    )  # fmt: skip
    movable = np.array([name in rooms for name, _ in wiring.controls])
    controls = _descend(task, planned, movable)
    # A capability curve that is not convex may help only in another part than the planned one.
    ranks = max((len(convex_parts(room.curve)) for room in rooms.values() if room.curve), default=1)
    for rank in range(ranks if ranks > 1 else 0):
        if not soft_limits.breaks(task, task.flow(controls[:, None])):
            break
        other = replace(task, problem=_least_move(wiring, scales, planned, rooms, rank))
        controls = min(controls, _descend(other, planned, movable), key=partial(_penalty, task))
    if not soft_limits.breaks(task, task.flow(controls[:, None])):
        return controls
    present = Present(wiring, states, now)
    idle = np.where(movable, present.controls(present.respond(present.idle())), planned)
    task = soft_limits.with_ceiling(task, idle[:, None])
    if soft_limits.passes_ceiling(task, task.flow(controls[:, None])):
        controls = _descend(task, idle, movable)
    return idle if soft_limits.passes_ceiling(task, task.flow(controls[:, None])) else controls


def _penalty(task: Task, controls: np.ndarray) -> float:
    flow = task.flow(controls[:, None])
    return soft_limits.penalty(task, task.wiring.limits.values(flow)) if flow.solved.all() else np.inf


def _descend(task: Task, start: np.ndarray, movable: np.ndarray) -> np.ndarray:
    """Linearise and solve in turn. Returns the controls with the least penalty in the AC flow."""
    problem, roots, limits = task.problem, task.wiring.feeder.roots, task.wiring.limits
    solver, controls = ConicSolver(), start[:, None]
    best, least = start, np.inf
    for _ in range(MOST_ROUNDS):
        flow = task.flow(controls)
        if not flow.solved.all():  # start again from idle devices, where there is a flow to linearise
            controls = np.where(movable[:, None], 0.0, controls)
            flow = task.flow(controls)
            if not flow.solved.all():
                break
            values = limits.values(flow)
        else:
            values = limits.values(flow)
            penalty = soft_limits.penalty(task, values)
            if penalty < least:
                best, gain, least = controls[:, 0], least - penalty, penalty
            if task.bounds.excess(values)[limits.controllable].max(initial=0.0) <= ACTS_ABOVE:
                return controls[:, 0]
            if penalty <= least and gain < 1e-4 * penalty:
                break
        soft_limits.watch_broken(task, values, thorough=True)
        attempt = problem.copy()
        Linearisation(task, controls, flow).add_limits(attempt)
        try:
            x = solver.solve(attempt, 1.0, dict.fromkeys(range(roots), 0.0)).x
        except SolverError:
            break
        controls = task.powers(x)[1]
    return best


def _least_move(
    wiring: Wiring, scales: Scales, planned: np.ndarray, rooms: dict[str, Headroom], rank: int | None = None
) -> Problem:
    """Each capability curve is narrowed to its convex part of this `rank`, or else to the planned one."""
    problem, unit = Problem.empty(), scales.control_kva
    weight = (unit / unit.max()) ** 2
    problem.add_columns(np.zeros(wiring.feeder.roots))
    columns = problem.add_columns(-weight * planned / unit)
    problem.p.append(Entries.of(columns, columns, weight))

    def at_most(terms: dict[int, float], limit: float, kind: Row = Row.NONNEGATIVE) -> None:
        row = problem.add_rows(np.array([limit]), kind)
        problem.put(row, columns[list(terms)], unit[list(terms)] * list(terms.values()))

    def between(terms: dict[int, float], low: float, high: float) -> None:
        if high - low < 1e-9:
            at_most(terms, high, Row.ZERO)
        else:
            at_most(terms, high)
            at_most({control: -factor for control, factor in terms.items()}, -low)

    for control, (name, power) in enumerate(wiring.controls):
        room = rooms.get(name)
        if room is None:
            between({control: 1.0}, planned[control], planned[control])
        elif power == "p_kw":
            between({control: 1.0}, *room.p_kw)
        else:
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
                rows = problem.add_rows(np.array([room.kva, 0, 0]), np.array([Row.HEAD, Row.TAIL, Row.TAIL]))
                problem.put(rows[1:], columns[control - 1 : control + 1], unit[control - 1 : control + 1])
    return problem
