"""One plan over one horizon, with the future known, played through the plant."""

import time
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from socp_ems.case.case import TARIFF, Case
from socp_ems.control.policy import Action
from socp_ems.control.within_steps import Solve, WithinSteps
from socp_ems.devices.view import State, View, Window
from socp_ems.errors import SolverError
from socp_ems.modelling.deadline import Deadline
from socp_ems.optimization.planner import Planner, Schedule, Start, modelled_system
from socp_ems.optimization.playback import commands_at
from socp_ems.optimization.robust.planner import RobustPlanner, robust_planner
from socp_ems.powerflow.limits import Bounds
from socp_ems.results.result import Result
from socp_ems.simulation.assembly import assemble
from socp_ems.simulation.plant import advance, rule_commands
from socp_ems.simulation.recorder import Entry, Recorder
from socp_ems.simulation.run import configured, entry_of
from socp_ems.simulation.validator import Intent
from socp_ems.system.power_system import PowerSystem


def optimize(
    case: Case,
    network: str = "socp",
    start: Any = None,
    *,
    demand_response: bool | str = True,
    **settings: Any,
) -> Result:
    """The least-cost schedule of `horizon_hours` from `start`, or the one that violates least.

    `settings` replace those of the case, such as `uncertainty=Uncertainty(load=0.1)` or `horizon_hours=48`.
    """
    case = configured(case, start, None, demand_response, settings)
    signals, system, edges = case.signals, PowerSystem(case), horizon_of(case)
    typical = signals.typical(edges[0], edges[-1])
    planner = Planner(modelled_system(case, network, system), network, typical, thorough=True)
    planner.refuse_too_large(len(edges) - 1)
    robust, states = robust_planner(planner), case.initial_states()

    def prepare(edges: np.ndarray) -> tuple[Window, Solve]:
        window = signals.with_intervals(signals.window(edges, end=edges[-1]))
        return window, partial(_plan, planner, robust, window, states)

    planner.compile(prepare(edges)[0])
    began, deadline = time.perf_counter(), Deadline(case.settings.integer_seconds)
    try:
        schedule, failure = WithinSteps(planner, robust, states, prepare, deadline).plan(edges, Start()), ""
    except SolverError as error:
        schedule, failure = None, f"rule: SolverError: {error}"
    intervals = signals.plant_edges(edges[0], edges[-1])
    entries = _play(system, schedule, intervals, failure, time.perf_counter() - began)
    recorder = Recorder(system, planner.system, edges[0])
    facts = {"policy": "plan", "network": network, "forecast": "perfect"}
    result = assemble(
        case, recorder, [recorder.close(intervals, entries)], facts, entries[-1].interval.states
    )
    bound = None
    if schedule and result.secure and planner.system is system and case.settings.objective == "cost":
        bound = _lower_bound(planner, robust, edges, schedule, result.cost, deadline)
    result.summary["lower_bound"] = bound
    result.summary["optimality_gap_percent"] = (
        None if bound is None else 100 * (result.cost - bound) / max(abs(result.cost), 1e-9)
    )
    result.summary["guaranteed_cost"] = result.cost + (schedule.price_risk if schedule else 0.0)
    return result


def _plan(
    planner: Planner,
    robust: RobustPlanner | None,
    window: Window,
    states: dict[str, State],
    start: Start,
    bounds: Bounds | None,
    deadline: Deadline,
) -> Schedule:
    if robust is None:
        return planner.plan(window, states, start, bounds=bounds, deadline=deadline)
    if bounds is not None:
        return robust.plan(window, states, start, bounds=bounds, deadline=deadline)
    robust.check_budgets(window)
    schedule = robust.plan(window, states, deadline=deadline)
    if not schedule.covered:
        robust.refuse_uncovered(window, states)
    return schedule


def _play(
    system: PowerSystem, schedule: Schedule | None, edges: np.ndarray, failure: str = "", seconds: float = 0.0
) -> list[Entry]:
    """Through the intervals between these ticks. Without a schedule, each device follows its rule."""
    signals, states = system.case.signals, system.case.initial_states()
    steps = signals.timeline.edges_of(schedule.problem.window.clock) if schedule else edges[[0, -1]]
    entries, intents = list[Entry](), dict[int, Intent]()
    for tick, end in pairwise(edges.tolist()):
        now = signals.window(np.array([tick, end]), end=edges[-1])
        step = int(np.searchsorted(steps, tick, side="right")) - 1
        commands = commands_at(schedule.commands, step) if schedule else rule_commands(system, states, now)
        action = Action(commands, schedule, step, failure, decide_seconds=np.nan if entries else seconds)
        action.split = bool(steps[step] % signals.timeline.ticks_per_row)
        began = time.perf_counter()
        happened = advance(system, commands, states, now)
        entries.append(entry_of(action, happened, time.perf_counter() - began, intents))
        states = happened.states
    return entries


def horizon_of(case: Case) -> np.ndarray:
    signals, timeline = case.signals, case.signals.timeline
    first = signals.covered[0] if case.settings.start is None else timeline.tick_of(case.settings.start)
    # Data that is all shorter than the horizon is a short case. One short series among longer ones is a fault.
    longest = max(end - begin for begin, end in signals.spans)
    edges = timeline.horizon(first, min(timeline.horizon_steps, max(longest // timeline.ticks_per_step, 1)))
    signals.require(edges[0], edges[-1])
    return edges


def _lower_bound(
    planner: Planner,
    robust: RobustPlanner | None,
    edges: np.ndarray,
    schedule: Schedule,
    cost: float,
    deadline: Deadline,
) -> float | None:
    """Where values change within steps, it is that of the plan on step means, which is a relaxation."""
    case = planner.system.case
    window, planned_cost = case.signals.window(edges, end=edges[-1]), cost
    if (fine := case.signals.with_intervals(window)).intervals is not None:
        if schedule.work.timed_out or not _means_relax(case, fine):
            return None
        try:
            schedule = (robust or planner).plan(window, case.initial_states(), deadline=deadline)
        except SolverError:
            return None
        planned_cost = sum(entry.interval.cost for entry in _play(planner.system, schedule, edges))
    if not np.isfinite(schedule.solution.bound):
        return None
    # Taken as a distance, so that values in the objective that are not money stay out of it.
    return min(planned_cost - max(schedule.solution.objective - schedule.solution.bound, 0.0), cost)


def _means_relax(case: Case, window: Window) -> bool:
    """Whether no schedule is cheaper than its own step means: the bill is convex, and only powers change in a step."""
    signals, tariff, view = case.signals, case.tariff, View(window, TARIFF, {})
    edges = signals.timeline.edges_of(window.clock)
    only_powers = len(signals.intervals(edges, known_only=True)) == len(edges)
    convex = (np.subtract(*tariff.prices(view)) >= 0).all() and not tariff.bands
    return bool(only_powers and convex and signals.timeline.row_seconds == signals.timeline.step_seconds)
