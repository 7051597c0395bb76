"""Joins the tables of a run's days into its result."""

from typing import Any

import pandas as pd

from socp_ems.case.assumptions import assumptions_of, notes_of
from socp_ems.case.case import Case
from socp_ems.control.horizon import horizon_notes
from socp_ems.devices.loads.demand_response import form_of
from socp_ems.devices.view import State
from socp_ems.report.source import EXTREMES, extreme
from socp_ems.results.bills import bills_of
from socp_ems.results.result import Result
from socp_ems.results.stored_energy import stored_energy
from socp_ems.results.summary import summarise
from socp_ems.results.tables import FINE, Tables, split_fine
from socp_ems.simulation.baseline import run_baseline
from socp_ems.simulation.outage_verdict import judge_outages
from socp_ems.simulation.recorder import Recorder

EVENT_TABLES = ("violations", "binding", "unmet")  # one row an event, not a step


def assemble(
    recorder: Recorder,
    days: list[Tables],
    facts: dict[str, Any],
    states: dict[str, State],
    forecast: Any = None,
) -> Result:
    """`states` are those at the end."""
    case, accounts = recorder.system.case, recorder.system.accounts
    stored = {name: _joined(name, days) for name in days[-1] | days[0]}
    tables, fine = split_fine(stored | recorder.fixed_tables)
    tables["costs"] = tables["costs"].fillna(0.0)  # load may go unserved on some days only
    timeline, steps, unmet = case.signals.timeline, tables["steps"], tables["unmet"]
    first = timeline.tick_of(steps.index[0])
    short_kwh = float(unmet.amount[unmet.need == "energy_kwh"].sum())
    end = first + len(steps) * timeline.ticks_per_row
    left, baseline = stored_energy(case, first, end, states, short_kwh), None
    if case.settings.baseline:
        baseline = run_baseline(recorder.system, first, end, facts["policy"] == "plan")
        tables["steps"] = steps.assign(baseline_cost=baseline.costs.sum(axis=1))
        tables["baseline_violations"] = baseline.violations
    tables["bills"] = bills_of(
        tables, fine, accounts.names, accounts.of, baseline.costs if baseline else None
    )
    said = _notes_of_run(case, steps) + (horizon_notes(case) if facts["policy"] == "mpc" else [])
    said += _notes_of_model(case, facts) + _notes_of_balanced_days(case, days)
    of_outages = judge_outages(case, tables, fine, states) if case.settings.security else []
    facts = {
        "case": case.name,
        **facts,
        "currency": case.currency,
        "resolution_minutes": timeline.tick_seconds / 60,
        "notes": [*notes_of(case), *said],
        "assumptions": [*assumptions_of(case), *of_outages, *said],
        "settings": _keywords(case, forecast),
    }
    return Result(
        summarise(tables, fine, left, baseline.left if baseline else None, facts),
        tables,
        case.net,
        fine,
        forecast,
    )


def _joined(name: str, days: list[Tables]) -> pd.DataFrame:
    """Days that an earlier version ran have no tables by phase. Their means stand in for their extremes."""
    own = next(day[name] for day in days if name in day)
    parts = []
    for day in days:
        if name in day or name in EXTREMES:
            parts.append(day[name] if name in day else extreme(day, name))
        elif not name.startswith(FINE):
            parts.append(own[:0].reindex(day["steps"].index))
    return pd.concat([part for part in parts if len(part)] or [own], ignore_index=name in EVENT_TABLES)


def _notes_of_model(case: Case, facts: dict[str, Any]) -> list[str]:
    if not case.network.phases or facts["policy"] == "rule":
        return []
    if facts["network"] == "reduced":
        return ["On three phases, a plan is a local optimum of the AC equations. It has no lower bound."]
    return [f"The plans of '{facts['network']}' take the phases to be balanced. The verdict does not."]


def _notes_of_balanced_days(case: Case, days: list[Tables]) -> list[str]:
    count = sum(len(day["steps"]) for day in days if "vm_phase_pu" not in day)
    if not (case.network.phases and count):
        return []
    return [f"The first {count} steps were run by an earlier version, which did not check their phases."]


def _notes_of_run(case: Case, steps: pd.DataFrame) -> list[str]:
    notes = []
    if count := int(steps.split.sum()):
        notes.append(
            f"In {count} of the steps the plan changes its setpoints within the step. "
            "The tables hold their means, and `fine` the setpoints themselves."
        )
    if (old := steps.unserved_kw.isna()).any() and case.signals.timeline.ticks_per_row > 1:
        notes.append(f"The first {old.sum()} steps were run by an earlier version, which judged step means.")
    return notes


def _keywords(case: Case, forecast: Any) -> dict[str, Any]:
    """What `optimize` or `simulate` needs to make the result again, as far as JSON can hold it."""
    keywords = case.settings.model_dump(mode="json")
    keywords["demand_response"] = form_of(case.devices)
    methods = forecast.values() if isinstance(forecast, dict) else [forecast]
    if all(isinstance(method, str) for method in methods):
        keywords["forecast"] = forecast
    return keywords
