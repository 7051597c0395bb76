"""`simulate`: a policy in the closed loop, a day at a time."""

from collections.abc import Callable
from typing import Any

import numpy as np

from socp_ems.case.case import Case
from socp_ems.control.policies import Policy, make_policy
from socp_ems.devices.loads.demand_response import in_form
from socp_ems.devices.view import State
from socp_ems.errors import InputError
from socp_ems.results.result import Result
from socp_ems.results.stored_energy import stored_energy
from socp_ems.results.tables import Tables
from socp_ems.simulation.assembly import assemble
from socp_ems.simulation.closed_loop import closed_loop
from socp_ems.simulation.recorder import Entry, Recorder

HISTORY_DAYS = 28


def simulate(
    case: Case,
    policy: str = "mpc",
    network: str | None = None,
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
    devices = in_form(case.devices, demand_response)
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


def security_costs(
    unguarded: Policy,
    states: dict[str, State],
    edges: np.ndarray,
    guarded: list[Entry],
    day_end: int | None = None,
) -> np.ndarray:
    """By row: against the same steps from the same states, without margins, reserves and corrections."""
    case, bare = unguarded.case, closed_loop(unguarded, states, edges, day_end=day_end)
    costs = np.array(
        [ours.interval.cost - other.interval.cost for ours, other in zip(guarded, bare, strict=True)]
    )
    if day_end is None:  # a single plan has no use for what it leaves in its stores
        ours, other = (
            stored_energy(case, edges[0], edges[-1], run[-1].interval.states) for run in (guarded, bare)
        )
        costs[-1] -= ours.value - other.value
    return np.bincount((edges[:-1] - edges[0]) // case.signals.timeline.ticks_per_row, costs)


class Run:
    """A simulation that can stop after any day, and go on from what `state` gives."""

    def __init__(self, case: Case, policy: str, network: str | None, forecast: Any) -> None:
        self.case, self.days = case, list[Tables]()
        self.start, self.end = run_span(case)
        self.policy = make_policy(case, policy, network, forecast, self.start)
        self.tick, self.states = self.start, case.initial_states()
        self._recorder = Recorder(self.policy.system, self.policy.modelled, self.start)
        name = forecast if isinstance(forecast, str) else type(forecast).__name__
        self.facts = {"policy": policy, "network": self.policy.network, "forecast": name}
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
        unguarded = self.policy.unguarded()
        entries = closed_loop(self.policy, self.states, edges, on_row)
        tables = self._recorder.close(edges, entries)
        steps = tables["steps"]
        settings, bound = self.case.settings, self.policy.keeps_margins and tables["binding"].margin.any()
        if steps.corrected_kw.any() or bound or (settings.security and unguarded is not self.policy):
            priced = settings.price_security
            steps["security_cost"] = (
                security_costs(unguarded, self.states, edges, entries) if priced else np.nan
            )
        self.days.append(tables)
        self.tick, self.states = int(edges[-1]), entries[-1].interval.states

    def state(self) -> dict[str, Any]:
        return {"tick": self.tick, "states": self.states, "memory": self.policy.state()}

    def restore(self, state: dict[str, Any], days: list[Tables]) -> None:
        self.tick, self.states, self.days = state["tick"], state["states"], days
        self.policy.restore(state["memory"])
        self.policy.observe(self.start, self.case.signals.values[:, self.start : self.tick])

    def result(self) -> Result:
        return assemble(self._recorder, self.days, self.facts, self.states, self._forecast)
