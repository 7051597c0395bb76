"""The closed loop: the policy acts, the plant answers, and the policy observes."""

import time
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from socp_ems.control.policies import Action, Policy
from socp_ems.devices.view import State
from socp_ems.simulation.notices import notice_of
from socp_ems.simulation.plant import Interval, advance
from socp_ems.simulation.recorder import Entry
from socp_ems.simulation.validator import Intent


def closed_loop(
    policy: Policy,
    states: dict[str, State],
    edges: np.ndarray,
    on_row: Callable[[], None] = lambda: None,
    day_end: int | None = None,
) -> list[Entry]:
    """An entry for each interval between the ticks `edges`.

    Rules for the end of a day apply at each midnight, or at the tick `day_end` alone if that is given.
    """
    signals, entries, intents = policy.case.signals, [], dict[int, Intent]()
    window = signals.window(edges, end=day_end)
    ends_row = window.clock.ends_row
    for step, (tick, end) in enumerate(pairwise(edges.tolist())):
        now = window.step(step)
        action = policy.act(tick, states, now)
        began = time.perf_counter()
        interval = advance(policy.system, action.commands, states, now)
        entries.append(_entry(action, interval, time.perf_counter() - began, intents))
        states = interval.states
        policy.observe(tick, signals.values[:, tick:end])
        if ends_row[step]:
            on_row()
    return entries


def _entry(action: Action, interval: Interval, plant_seconds: float, intents: dict[int, Intent]) -> Entry:
    """`intents` keeps those of the plan in force by step, so that the intervals of a step share one."""
    schedule = action.schedule
    facts: dict[str, float | str] = {
        "fallback": action.fallback,
        "notice": "",
        "corrected_kw": action.corrected_kw,
        "security_cost": 0.0,
        "solves": 0,
        "iterations": 0,
        "repairs": 0,
        "unsettled": False,
        "uncovered": bool(schedule and not schedule.covered),
        "split": action.split,
        "integer_gap": np.nan,
        "decide_seconds": action.decide_seconds,
        "forecast_seconds": action.forecast_seconds,
        "plant_seconds": plant_seconds,
    }
    if schedule is None:
        return Entry(interval, None, facts)
    if not np.isnan(action.decide_seconds):  # the plan is new
        counts = schedule.search.statistics
        facts |= {
            "notice": notice_of(schedule),
            "solves": counts.solves,
            "iterations": counts.iterations,
            "repairs": counts.repairs,
            "unsettled": bool(counts.unconverged or not schedule.solution.converged),
            "integer_gap": np.nan if counts.integer_gap is None else counts.integer_gap,
        }
        intents.clear()
    if action.step not in intents:
        intents[action.step] = Intent.of(schedule, action.step)
    return Entry(interval, intents[action.step], facts)
