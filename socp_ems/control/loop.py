"""The closed loop: a policy and the plant, a day at a time."""

import copy
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from socp_ems.case.case import Case
from socp_ems.control.ledger import Entry, Ledger
from socp_ems.control.notices import outage_notice
from socp_ems.control.plant import Tick, advance
from socp_ems.control.policy import Action, Memory, Policy
from socp_ems.control.result import Result
from socp_ems.control.summary import summarise
from socp_ems.control.tables import Tables
from socp_ems.control.validator import Intent
from socp_ems.devices import DemandResponse
from socp_ems.errors import InputError, suggest

HISTORY_DAYS = 28
ROW_TABLES = ("violations", "binding", "unmet")  # one row an event, not a step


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


def entry_of(action: Action, tick: Tick, plant_seconds: float) -> Entry:
    schedule = action.schedule
    fresh = schedule.work if schedule and not np.isnan(action.decide_seconds) else None
    facts: dict[str, float | str] = {
        "fallback": action.fallback,
        "notice": outage_notice(schedule) if schedule and fresh else "",
        "corrected_kw": action.corrected_kw,
        "security_cost": 0.0,
        "solves": fresh.solves if fresh else 0,
        "iterations": fresh.iterations if fresh else 0,
        "repairs": fresh.repairs if fresh else 0,
        "unsettled": bool(fresh and schedule and (fresh.unsettled or not schedule.answer.settled)),
        "uncovered": bool(schedule and not schedule.covered),
        "integer_gap": fresh.integer_gap if fresh and fresh.integer_solves else np.nan,
        "decide_seconds": action.decide_seconds,
        "forecast_seconds": action.forecast_seconds,
        "plant_seconds": plant_seconds,
    }
    return Entry(tick, Intent.of(schedule, action.step) if schedule else None, facts)


def assemble(
    case: Case, ledger: Ledger, days: list[Tables], facts: dict[str, Any], forecast: Any = None
) -> Result:
    tables = {
        name: pd.concat(
            [day[name] for day in days if len(day[name])] or [days[0][name]], ignore_index=name in ROW_TABLES
        )
        for name in days[0]
    }
    tables |= ledger.fixed_tables
    facts = {"case": case.name, **facts, "notes": case.notes, "settings": _keywords(case, forecast)}
    return Result(summarise(tables, facts), tables, case.net, forecast)


def _keywords(case: Case, forecast: Any) -> dict[str, Any]:
    """What `optimize` or `simulate` needs to make the result again, as far as JSON can hold it."""
    forms = {device.form for device in case.devices if isinstance(device, DemandResponse)}
    keywords = case.settings.model_dump(mode="json")
    keywords["demand_response"] = forms.pop() if len(forms) == 1 else bool(forms)
    methods = forecast.values() if isinstance(forecast, dict) else [forecast]
    if all(isinstance(method, str) for method in methods):
        keywords["forecast"] = forecast
    return keywords


class Run:
    """A simulation that can stop after any day, and go on from what `state` gives."""

    def __init__(self, case: Case, policy: str, network: str, forecast: Any) -> None:
        self.case, self.days = case, list[Tables]()
        self.start, self.end = run_span(case)
        self.policy = Policy(case, policy, network, forecast, self.start)
        self.tick, self.states = self.start, case.initial_states()
        self._ledger = Ledger(self.policy.wiring, self.policy.planner.wiring, self.start)
        name = forecast if isinstance(forecast, str) else type(forecast).__name__
        self.facts = {"policy": policy, "network": network, "forecast": name}
        self._forecast = forecast

    @property
    def finished(self) -> bool:
        return self.tick >= self.end

    def run_day(self, on_tick: Callable[[], None] = lambda: None) -> None:
        """Up to the next local midnight."""
        first, end = self.tick, min(int(self.case.signals.timeline.next_day[self.tick]), self.end)
        memory, states = copy.deepcopy(self.policy.memory), self.states
        entries = self._play(self.states, end, on_tick)
        tables = self._ledger.close(first, entries)
        if tables["steps"].corrected_kw.any() or (
            self.policy.keeps_margins and tables["binding"].margin.any()
        ):
            priced = self.case.settings.price_security
            unguarded = self._unguarded_costs(memory, states, end) if priced else np.nan
            tables["steps"]["security_cost"] = tables["steps"].cost - unguarded
        self.days.append(tables)
        self.tick, self.states = end, entries[-1].tick.states

    def _play(self, states: dict, end: int, on_tick: Callable[[], None]) -> list[Entry]:
        entries = []
        for tick in range(self.tick, end):
            now = self.case.signals.window(np.array([tick, tick + 1]))
            action = self.policy.act(tick, states, now)
            began = time.perf_counter()
            happened = advance(self.policy.wiring, action.commands, states, now)
            entries.append(entry_of(action, happened, time.perf_counter() - began))
            states = happened.states
            self.policy.outlook.observe(tick, now.columns)
            on_tick()
        return entries

    def _unguarded_costs(self, memory: Memory, states: dict, end: int) -> np.ndarray:
        """The same day from the same state, without margins and corrections."""
        policy, kept = self.policy, self.policy.memory
        policy.memory, policy.guarded = memory, False
        entries = self._play(states, end, lambda: None)
        policy.memory, policy.guarded = kept, True
        return np.array([sum(outcome.cost for outcome in entry.tick.outcomes.values()) for entry in entries])

    def state(self) -> dict[str, Any]:
        return {"tick": self.tick, "states": self.states, "memory": self.policy.memory.to_json()}

    def restore(self, state: dict[str, Any], days: list[Tables]) -> None:
        self.tick, self.states, self.days = state["tick"], state["states"], days
        self.policy.memory = Memory.from_json(state["memory"])
        self.policy.outlook.observe(self.start, self.case.signals.values[:, self.start : self.tick])

    def result(self) -> Result:
        return assemble(self.case, self._ledger, self.days, self.facts, self._forecast)
