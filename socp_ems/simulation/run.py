"""The closed loop: a policy and the plant, a day at a time."""

import copy
import time
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from socp_ems.case.case import Case
from socp_ems.control.policy import Action, Memory, Policy
from socp_ems.devices import DemandResponse
from socp_ems.errors import InputError, suggest
from socp_ems.results.result import Result
from socp_ems.results.stored_energy import stored_energy
from socp_ems.results.tables import Tables
from socp_ems.simulation.assembly import assemble
from socp_ems.simulation.notices import notice_of
from socp_ems.simulation.plant import Interval, advance
from socp_ems.simulation.recorder import Entry, Recorder
from socp_ems.simulation.validator import Intent

HISTORY_DAYS = 28


def simulate(
    case: Case,
    policy: str = "mpc",
    network: str = "socp",
    forecast: Any = "krr",
    start: Any = None,
    days: float | None = None,
    *,
    demand_response: bool | str = True,
    **settings: Any,
) -> Result:
    """Run a policy against the true series. `settings` replace those of the case, such as `margins=False`."""
    run = Run(configured(case, start, days, demand_response, settings), policy, network, forecast)
    while not run.finished:
        run.run_day()
    return run.result()


def configured(
    case: Case, start: Any, days: float | None, demand_response: bool | str, settings: dict[str, Any]
) -> Case:
    if not isinstance(case, Case):
        raise InputError(
            f"Expected a Case, not {type(case).__name__}. Use ems.load_case or ems.Case.from_pandapower."
        )
    given = {key: value for key, value in {"start": start, "days": days}.items() if value is not None}
    if demand_response not in (True, False, *(forms := ("instant", "cumulative"))):
        raise InputError(
            f"There is no demand response '{demand_response}'. {suggest(demand_response, forms)}"
        )
    devices = None
    if demand_response is not True and any(isinstance(device, DemandResponse) for device in case.devices):
        devices = [
            device.model_copy(update={"form": demand_response})
            if isinstance(device, DemandResponse)
            else device
            for device in case.devices
            if demand_response or not isinstance(device, DemandResponse)
        ]
    return case.replace(devices=devices, **settings, **given)


def run_span(case: Case) -> tuple[int, int]:
    """The first tick of a run, and the one after its last. They are the same for every policy and forecast."""
    signals, timeline, settings = case.signals, case.signals.timeline, case.settings
    first, end = signals.covered
    if settings.start is not None:
        first = timeline.tick_of(settings.start)
    elif len(signals.uncertain):
        wanted = min(
            signals.history_start + HISTORY_DAYS * timeline.ticks_per_day,
            end - round(settings.days * timeline.ticks_per_day),
        )
        midnights = np.unique(timeline.next_day[first:end])
        first = int(midnights[midnights <= wanted].max(initial=first))
    last = timeline.days_after(first, settings.days)
    signals.require(first, last)
    return first, last


def entry_of(action: Action, interval: Interval, plant_seconds: float, intents: dict[int, Intent]) -> Entry:
    """`intents` keeps those of the plan in force by step, so that the intervals of a step share one."""
    schedule = action.schedule
    fresh = schedule.work if schedule and not np.isnan(action.decide_seconds) else None
    facts: dict[str, float | str] = {
        "fallback": action.fallback,
        "notice": notice_of(schedule) if schedule and fresh else "",
        "corrected_kw": action.corrected_kw,
        "security_cost": 0.0,
        "solves": fresh.solves if fresh else 0,
        "iterations": fresh.iterations if fresh else 0,
        "repairs": fresh.repairs if fresh else 0,
        "unsettled": bool(fresh and schedule and (fresh.unsettled or not schedule.solution.converged)),
        "uncovered": bool(schedule and not schedule.covered),
        "split": action.split,
        "integer_gap": fresh.integer_gap if fresh and fresh.integer_solves else np.nan,
        "decide_seconds": action.decide_seconds,
        "forecast_seconds": action.forecast_seconds,
        "plant_seconds": plant_seconds,
    }
    if fresh:
        intents.clear()
    if schedule and action.step not in intents:
        intents[action.step] = Intent.of(schedule, action.step)
    return Entry(interval, intents[action.step] if schedule else None, facts)


class Run:
    """A simulation that can stop after any day, and go on from what `state` gives."""

    def __init__(self, case: Case, policy: str, network: str, forecast: Any) -> None:
        self.case, self.days = case, list[Tables]()
        self.start, self.end = run_span(case)
        self.policy = Policy(case, policy, network, forecast, self.start)
        self.tick, self.states = self.start, case.initial_states()
        self._recorder = Recorder(self.policy.system, self.policy.planner.system, self.start)
        name = forecast if isinstance(forecast, str) else type(forecast).__name__
        self.facts = {"policy": policy, "network": network, "forecast": name}
        self._forecast = forecast

    @property
    def finished(self) -> bool:
        return self.tick >= self.end

    def rows_until(self, tick: int) -> int:
        return (tick - self.start) // self.case.signals.timeline.ticks_per_row

    def run_day(self, on_row: Callable[[], None] = lambda: None) -> None:
        """Up to the next local midnight."""
        signals = self.case.signals
        edges = signals.plant_edges(self.tick, min(int(signals.timeline.next_day[self.tick]), self.end))
        memory, states = copy.deepcopy(self.policy.memory), self.states
        entries = self._play(states, edges, on_row)
        tables = self._recorder.close(edges, entries)
        steps = tables["steps"]
        if steps.corrected_kw.any() or (self.policy.keeps_margins and tables["binding"].margin.any()):
            priced = self.case.settings.price_security
            steps["security_cost"] = (
                self._security_costs(memory, states, edges, entries) if priced else np.nan
            )
        self.days.append(tables)
        self.tick, self.states = int(edges[-1]), entries[-1].interval.states

    def _play(self, states: dict, edges: np.ndarray, on_row: Callable[[], None]) -> list[Entry]:
        signals, entries, intents = self.case.signals, [], dict[int, Intent]()
        for tick, end in pairwise(edges.tolist()):
            now = signals.window(np.array([tick, end]))
            action = self.policy.act(tick, states, now)
            began = time.perf_counter()
            happened = advance(self.policy.system, action.commands, states, now)
            entries.append(entry_of(action, happened, time.perf_counter() - began, intents))
            states = happened.states
            self.policy.forecasts.observe(tick, signals.values[:, tick:end])
            if now.clock.ends_row[0]:
                on_row()
        return entries

    def _security_costs(
        self, memory: Memory, states: dict, edges: np.ndarray, guarded: list[Entry]
    ) -> np.ndarray:
        """By row: against the same day from the same state, without margins and corrections."""
        policy, kept = self.policy, self.policy.memory
        policy.memory, policy.guarded = memory, False
        bare = self._play(states, edges, lambda: None)
        policy.memory, policy.guarded = kept, True
        costs = np.array(
            [ours.interval.cost - other.interval.cost for ours, other in zip(guarded, bare, strict=True)]
        )
        ours, other = (
            stored_energy(self.case, edges[0], edges[-1], run[-1].interval.states) for run in (guarded, bare)
        )
        costs[-1] -= ours.value - other.value
        return np.bincount((edges[:-1] - edges[0]) // self.case.signals.timeline.ticks_per_row, costs)

    def state(self) -> dict[str, Any]:
        return {"tick": self.tick, "states": self.states, "memory": self.policy.memory.to_json()}

    def restore(self, state: dict[str, Any], days: list[Tables]) -> None:
        self.tick, self.states, self.days = state["tick"], state["states"], days
        self.policy.memory = Memory.from_json(state["memory"])
        self.policy.forecasts.observe(self.start, self.case.signals.values[:, self.start : self.tick])

    def result(self) -> Result:
        return assemble(self.case, self._recorder, self.days, self.facts, self.states, self._forecast)
