"""The baseline of a run: the same steps with storage idle, and everything else by its rule."""

from dataclasses import dataclass

import pandas as pd

from socp_ems.case.unserved import UNSERVED
from socp_ems.control.policies.rule import Baseline
from socp_ems.results.stored_energy import StoredEnergy, stored_energy
from socp_ems.simulation.closed_loop import closed_loop
from socp_ems.simulation.recorder import violations_by_row
from socp_ems.simulation.rows import Rows
from socp_ems.system.power_system import PowerSystem


@dataclass(frozen=True)
class BaselineRun:
    costs: pd.DataFrame  # like a result's
    violations: pd.DataFrame  # likewise, in our own power flow
    left: StoredEnergy


def run_baseline(system: PowerSystem, first: int, end: int, is_plan: bool) -> BaselineRun:
    """Over these ticks, a day at a time. A single plan has its day's end at `end` alone."""
    case, signals, timeline = system.case, system.case.signals, system.case.signals.timeline
    policy, states, tick = Baseline(system), case.initial_states(), first
    costs, violations, short_kwh = [], [], 0.0
    while tick < end:
        edges = signals.plant_edges(tick, end if is_plan else min(int(timeline.next_day[tick]), end))
        intervals = [e.interval for e in closed_loop(policy, states, edges, day_end=end if is_plan else None)]
        rows, times = Rows.between(timeline, edges), timeline.times[edges[:-1]]
        owners = [*intervals[0].outcomes]
        paid = [[*(own.outcomes[name].cost for name in owners), own.unserved_cost] for own in intervals]
        costs.append(rows.gather(pd.DataFrame(paid, times, [*owners, UNSERVED], float), "sum"))
        violations.append(violations_by_row(system, edges, intervals))
        short_kwh += sum(o.unmet.get("energy_kwh", 0.0) for own in intervals for o in own.outcomes.values())
        tick, states = int(edges[-1]), intervals[-1].states
    return BaselineRun(
        pd.concat(costs),
        pd.concat([day for day in violations if len(day)] or violations[:1], ignore_index=True),
        stored_energy(case, first, end, states, short_kwh),
    )
