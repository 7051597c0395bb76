"""One plan over one horizon, with the future known, played through the plant."""

import time
from typing import Any

import numpy as np

from socp_ems.case.case import Case
from socp_ems.case.wiring import Wiring
from socp_ems.control.ledger import Entry, Ledger
from socp_ems.control.loop import assemble, configured, entry_of
from socp_ems.control.plant import advance, rule_commands
from socp_ems.control.policy import Action, commands_at
from socp_ems.control.result import Result
from socp_ems.devices.view import State, Window
from socp_ems.errors import SolverError
from socp_ems.optimization.planner import Planner, Schedule, believed_wiring
from socp_ems.optimization.robust import robust_planner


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
    signals, wiring, edges = case.signals, Wiring(case), horizon_of(case)
    typical = signals.typical(edges[0], edges[-1])
    planner = Planner(believed_wiring(case, network, wiring), network, typical, thorough=True)
    planner.compile(len(edges) - 1)
    states, began = case.initial_states(), time.perf_counter()
    try:
        schedule, failure = _plan(planner, signals.window(edges, end=edges[-1]), states), ""
    except SolverError as error:
        schedule, failure = None, f"rule: SolverError: {error}"
    seconds, entries = time.perf_counter() - began, list[Entry]()
    for tick in range(edges[0], edges[-1]):
        now = signals.window(np.array([tick, tick + 1]), end=edges[-1])
        step = int(np.searchsorted(edges, tick, side="right")) - 1
        commands = commands_at(schedule.commands, step) if schedule else rule_commands(wiring, states, now)
        action = Action(commands, schedule, step, failure, decide_seconds=np.nan if entries else seconds)
        began = time.perf_counter()
        entries.append(entry_of(action, advance(wiring, commands, states, now), time.perf_counter() - began))
        states = entries[-1].tick.states
    ledger = Ledger(wiring, planner.wiring, edges[0])
    facts = {"policy": "plan", "network": network, "forecast": "perfect"}
    result = assemble(case, ledger, [ledger.close(edges[0], entries)], facts)
    bounds_cost = planner.wiring is wiring and case.settings.objective == "cost"
    result.summary.update(_bound(result, schedule if bounds_cost else None))
    result.summary["guaranteed_cost"] = result.cost + (schedule.price_risk if schedule else 0.0)
    return result


def _plan(planner: Planner, window: Window, states: dict[str, State]) -> Schedule:
    if (robust := robust_planner(planner)) is None:
        return planner.plan(window, states)
    robust.check_budgets(window)
    schedule = robust.plan(window, states)
    if not schedule.covered:
        robust.refuse_uncovered(window, states)
    return schedule


def horizon_of(case: Case) -> np.ndarray:
    signals, timeline = case.signals, case.signals.timeline
    first = signals.covered[0] if case.settings.start is None else timeline.tick_of(case.settings.start)
    # Data that is all shorter than the horizon is a short case. One short series among longer ones is a fault.
    longest = max(end - begin for begin, end in signals.spans)
    edges = timeline.horizon(first, min(timeline.horizon_steps, max(longest // timeline.ticks_per_step, 1)))
    signals.require(edges[0], edges[-1])
    return edges


def _bound(result: Result, schedule: Schedule | None) -> dict[str, float | None]:
    if schedule is None or not result.secure or not np.isfinite(schedule.answer.bound):
        return {"lower_bound": None, "optimality_gap_percent": None}
    # Taken as a distance, so that values in the objective that are not money stay out of it.
    gap = max(schedule.answer.objective - schedule.answer.bound, 0.0)
    return {
        "lower_bound": result.cost - gap,
        "optimality_gap_percent": 100 * gap / max(abs(result.cost), 1e-9),
    }
