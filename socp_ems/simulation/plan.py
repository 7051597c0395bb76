"""`optimize`: one plan over one horizon, with the future known, played through the plant."""

from typing import Any

import numpy as np

from socp_ems.case.case import Case
from socp_ems.control.policies.open_loop import OpenLoop
from socp_ems.devices.view import View, Window
from socp_ems.errors import SolverError
from socp_ems.optimization.planner import Schedule
from socp_ems.results.result import Result
from socp_ems.simulation.assembly import assemble
from socp_ems.simulation.closed_loop import closed_loop
from socp_ems.simulation.recorder import Recorder
from socp_ems.simulation.run import configured, security_costs


def optimize(
    case: Case,
    network: str | None = None,
    start: Any = None,
    *,
    demand_response: bool | str = True,
    **settings: Any,
) -> Result:
    """The least-cost schedule of `horizon_hours` from `start`, or the one that violates least.

    `settings` replace those of the case, such as `uncertainty=Uncertainty(load=0.1)`, `security=Security(hours=2)`
    or `horizon_hours=48`.
    """
    case = configured(case, start, None, demand_response, settings)
    edges = horizon_of(case)
    policy = OpenLoop(case, network, edges)
    schedule, intervals = policy.schedule, case.signals.plant_edges(edges[0], edges[-1])
    entries = closed_loop(policy, case.initial_states(), intervals, day_end=edges[-1])
    recorder = Recorder(policy.system, policy.modelled, edges[0])
    facts = {"policy": "plan", "network": policy.network, "forecast": "perfect"}
    tables, reserves = recorder.close(intervals, entries), bool(schedule and schedule.reserved_for)
    if reserves:
        tables["steps"]["security_cost"] = (
            security_costs(policy.unguarded(), case.initial_states(), intervals, entries, edges[-1])
            if case.settings.price_security
            else np.nan
        )
    result = assemble(recorder, [tables], facts, entries[-1].interval.states)
    bound = None
    # A plan bills customers at 1 pu of voltage, and the plant at the true one.
    misbills = bool(case.customers) and policy.system.feeder.terminals.voltage_dependent
    is_relaxation = policy.modelled is policy.system and not (case.network.curves or reserves or misbills)
    if schedule and result.secure and is_relaxation and case.settings.objective == "cost":
        bound = _lower_bound(policy, edges, schedule, result.cost)
    result.summary["lower_bound"] = bound
    result.summary["optimality_gap_percent"] = (
        None if bound is None else 100 * (result.cost - bound) / max(abs(result.cost), 1e-9)
    )
    result.summary["guaranteed_cost"] = result.cost + (schedule.price_risk if schedule else 0.0)
    return result


def horizon_of(case: Case) -> np.ndarray:
    signals, timeline = case.signals, case.signals.timeline
    first = signals.covered[0] if case.settings.start is None else timeline.tick_of(case.settings.start)
    # Data that is all shorter than the horizon is a short case. One short series among longer ones is a fault.
    longest = max(end - begin for begin, end in signals.spans)
    edges = timeline.horizon(first, min(timeline.horizon_steps, max(longest // timeline.ticks_per_step, 1)))
    signals.require(edges[0], edges[-1])
    return edges


def _lower_bound(policy: OpenLoop, edges: np.ndarray, schedule: Schedule, cost: float) -> float | None:
    """Where values change within steps, it is that of the plan on step means, which is a relaxation."""
    case, scheduler = policy.case, policy.scheduler
    window, planned_cost = case.signals.window(edges, end=edges[-1]), cost
    if (fine := case.signals.with_intervals(window)).intervals is not None:
        if schedule.search.timed_out or not (schedule.problem.thorough and _means_relax(case, fine)):
            return None
        try:
            schedule = (scheduler.robust or scheduler.planner).plan(
                window, case.initial_states(), deadline=scheduler.deadline
            )
        except SolverError:
            return None
        policy.schedule = schedule
        entries = closed_loop(policy, case.initial_states(), edges, day_end=edges[-1])
        planned_cost = sum(entry.interval.cost for entry in entries)
    if not np.isfinite(schedule.solution.bound):
        return None
    # Taken as a distance, so that values in the objective that are not money stay out of it.
    return min(planned_cost - max(schedule.solution.objective - schedule.solution.bound, 0.0), cost)


def _means_relax(case: Case, window: Window) -> bool:
    """Whether no schedule is cheaper than its own step means: the bill is convex, and only powers change in a step."""
    signals = case.signals
    edges = signals.timeline.edges_of(window.clock)
    only_powers = len(signals.intervals(edges, known_only=True)) == len(edges)
    convex = all(
        (np.subtract(*tariff.prices(View(window, owner, {}))) >= 0).all() and not tariff.bands
        for owner, tariff in case.tariffs.items()
    )
    return bool(only_powers and convex and signals.timeline.row_seconds == signals.timeline.step_seconds)
