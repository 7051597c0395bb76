"""Whether what really happened could have ridden through each outage of `security`, from each of its steps."""

from dataclasses import replace

import numpy as np
import pandas as pd

from socp_ems.case.case import Case
from socp_ems.devices.view import State
from socp_ems.network.switching import label
from socp_ems.optimization.switching.preventive import PreventivePlanner
from socp_ems.results.summary import NOT_COVERABLE, NOT_COVERED
from socp_ems.results.tables import Tables
from socp_ems.simulation.operation import edges_of_tables, operation_of
from socp_ems.system.power_system import PowerSystem

CHUNK = 96  # starts that are judged at once


def judge_outages(case: Case, tables: Tables, fine: Tables, last_states: dict[str, State]) -> list[str]:
    """Adds the violations to `tables`. Returns the assumptions."""
    planner, signals, timeline = PreventivePlanner(PowerSystem(case)), case.signals, case.signals.timeline
    ride, edges = planner.ride, edges_of_tables(case, tables, fine)
    steps = operation_of(ride.system, signals.window(edges), fine or tables, case.initial_states())
    further = planner.idle_operation(signals.window(signals.intervals(ride.further_edges(edges[-1]))))
    left = np.reshape([last_states[store.name]["soc"] for store in ride.system.stores], (-1, 1))
    steps = steps.followed_by(replace(further, soc=np.repeat(left, len(further), axis=1)))
    starts = np.union1d(np.flatnonzero(edges % timeline.ticks_per_step == 0), [0, len(edges) - 1])
    hours, times, rows = np.append(0.0, np.cumsum(steps.hours)), tables["steps"].index, []
    for own in np.split(starts, range(CHUNK, len(starts), CHUNK)):
        end = np.searchsorted(hours, hours[own[-1]] + ride.hours)
        for found in ride.uncovered(steps[own[0] : end], own - own[0]):
            start = timeline.times[edges[own[0] + found.start]]
            limit, kwh = NOT_COVERABLE if found.by_any_schedule else NOT_COVERED, found.lacking_kwh
            row = times[times.searchsorted(start, side="right") - 1]
            rows.append((row, label(found.outage), limit, kwh, 0.0, kwh, start))
    if rows:
        added = pd.DataFrame(
            rows, columns=["time", "element", "limit", "value", "bound", "excess", "worst_at"]
        )
        parts = [part for part in (tables["violations"], added) if len(part)]
        tables["violations"] = pd.concat(parts).sort_values("time", kind="stable", ignore_index=True)
    return ride.assumptions()
