"""A case over all the data: planned a day ahead with the future known, and played through the plant."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from socp_ems.case.case import Case
from socp_ems.control.policies import make_policy
from socp_ems.devices.outcome import Outcome
from socp_ems.results.result import Result
from socp_ems.results.stored_energy import stored_energy
from socp_ems.simulation.assembly import assemble
from socp_ems.simulation.closed_loop import closed_loop
from socp_ems.simulation.recorder import Entry, Recorder, violations_by_row
from socp_ems.studies.sizing.period import Period, start_states, tariffs_of
from socp_ems.tariffs.meter import meters_of

CHUNK = 300_000  # node x interval entries that become tables at once. Day by day, that takes longer than the plans


@dataclass(frozen=True)
class FullRun:
    edges: np.ndarray  # the ticks between the plant's intervals
    meter_kw: dict[str, np.ndarray]  # by interval
    day_costs: np.ndarray  # without demand charges
    cost_per_year: float
    violations: pd.DataFrame
    unmet: int  # how often a device missed a need
    result: Result | None

    @property
    def faults(self) -> tuple[int, int]:
        """The lowest is best."""
        return len(self.violations), self.unmet


def run_period(case: Case, period: Period, recorded: bool, on_day: Callable[[], None]) -> FullRun:
    """Only a `recorded` run has a result, and is audited."""
    first, end = period.edges[[0, -1]].tolist()
    planned = sum(not device.by_rule for device in case.devices) > len(meters_of(case.devices))
    name = "day-ahead" if planned else "rule"
    policy = make_policy(case, name, "reduced", "perfect", first)
    # A design that is just large enough sits on a limit in thousands of steps.
    recorder, meters = Recorder(policy.system, policy.modelled, first, thinned=True), list(tariffs_of(case))
    edges, states = case.signals.plant_edges(first, end), start_states(case)
    days_at_once = int(np.clip(CHUNK * len(period) // (policy.system.feeder.size * len(edges)), 1, 31))
    tables, found, costs, kw, at_midnight, unmet = [], [], [], [], {}, 0
    for day in range(0, len(period), days_at_once):
        midnights, entries = np.searchsorted(edges, period.edges[day : day + days_at_once + 1]), list[Entry]()
        for start, stop in pairwise(midnights):
            entries += closed_loop(policy, states, edges[start : stop + 1])
            states = at_midnight[int(edges[stop])] = entries[-1].interval.states
            on_day()
        costs += [entry.interval.cost for entry in entries]
        unmet += sum(len(own.unmet) for entry in entries for own in entry.interval.outcomes.values())
        kw += [[_billed_kw(entry.interval.outcomes[meter]) for meter in meters] for entry in entries]
        own = edges[midnights[0] : midnights[-1] + 1]
        if recorded:
            tables.append(recorder.close(own, entries))
        else:
            found.append(violations_by_row(policy.system, own, [entry.interval for entry in entries]))

    meter_kw, day_of = dict(zip(meters, np.array(kw).T, strict=True)), period.day_of(edges[:-1])
    charges, charges_per_year = _demand_charges(case, period, meter_kw, day_of)
    day_costs = np.bincount(day_of, costs) - charges
    whole = np.flatnonzero(period.is_whole)
    at_start, at_end = (
        stored_energy(case, first, tick, at_midnight[tick]).value if tick > first else 0.0
        for tick in period.edges[[whole[0], whole[-1] + 1]].tolist()
    )
    cost_per_year = period.times_a_year * float(day_costs[whole].sum() + at_start - at_end) + charges_per_year
    if recorded:
        facts = {"policy": name, "network": policy.network, "forecast": "perfect"}
        result = assemble(recorder, tables, facts, states, "perfect")
        return FullRun(edges, meter_kw, day_costs, cost_per_year, result.violations, unmet, result)
    violations = pd.concat([part for part in found if len(part)] or found[:1], ignore_index=True)
    return FullRun(edges, meter_kw, day_costs, cost_per_year, violations, unmet, None)


def _billed_kw(bill: Outcome) -> float:
    """Beside customers, a meter's readings hold what it bills, and its `p_kw` does not."""
    readings = bill.readings
    return readings["import_kw"] - readings["export_kw"] if "import_kw" in readings else bill.p_kw


def _demand_charges(
    case: Case, period: Period, meter_kw: dict[str, np.ndarray], day_of: np.ndarray
) -> tuple[np.ndarray, float]:
    """What each day was billed, and what that comes to in a year. They recur by the bill, not by the hour."""
    by_day, per_year = np.zeros(len(period)), 0.0
    for meter, tariff in tariffs_of(case).items():
        bill, weights = period.bills(tariff)
        peaks_kw = pd.Series(meter_kw[meter]).clip(lower=0).groupby(day_of).max().groupby(bill).cummax()
        billed = tariff.demand_charge_per_kw * peaks_kw.groupby(bill).diff().fillna(peaks_kw).to_numpy()
        by_day, per_year = by_day + billed, per_year + float(billed @ weights[bill])
    return by_day, per_year
