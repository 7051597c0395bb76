"""The capacity of one candidate where each size takes a run of its own: by bisection on what the plant says."""

import logging
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from socp_ems.case.case import Case
from socp_ems.devices.registry import is_built_in
from socp_ems.results.result import Result
from socp_ems.simulation.plan import optimize
from socp_ems.simulation.run import run_span, simulate
from socp_ems.studies.added_power import AddedPower
from socp_ems.studies.hosting.addition import with_addition
from socp_ems.studies.hosting.crossing import MAX_KW
from socp_ems.studies.hosting.question import LABEL
from socp_ems.studies.hosting.trials import Trials, switch_violations

logger = logging.getLogger(__name__)

RESOLUTION = 4e-3  # of the size
MIN_KW = 0.01
GROWTH, GROWTH_FROM_NOTHING = 1.4, 4.0
FIRST_KW = 10.0
ONE_PLAN_HOURS = 72  # a longer period is planned a day at a time
NETWORK = "reduced"  # at a voltage limit the SOCP needs repairs, which take ten times as long
BINDING = ["limit", "element", "time", "bound"]
NEED_TOLERANCE = 1e-3

Facts = dict[str, Any]  # columns of the study's table
Judge = Callable[[float], tuple[bool, Facts]]  # whether a size holds; then its energies, or else what breaks


def _bisect(judge: Judge, low: float, high: float, facts: Facts) -> Facts:
    """`low` holds, and `high` does not. An infinite `high` is looked for first."""
    growth = GROWTH if low else GROWTH_FROM_NOTHING
    while low < min(high * (1 - RESOLUTION), MAX_KW) and high > MIN_KW:
        kw = (low + high) / 2 if np.isfinite(high) else growth * low or FIRST_KW
        holds, found = judge(kw)
        logger.info("%.6g kW %s", kw, "holds" if holds else f"breaks {found['limit']} of {found['element']}")
        low, high, facts = *((kw, high) if holds else (low, kw)), facts | found
    return facts | {"kw": low}


def _case_with(trials: Trials, candidate: int, kw: np.ndarray | float, curtailable: bool = False) -> Case:
    shares = trials.weights[:, [candidate]].toarray()[:, 0]
    connected = trials.added.connected[shares > 0].all(axis=0)
    return with_addition(trials.question, shares, kw * trials.shape * connected, curtailable)


def needs_replay(trials: Trials) -> bool:
    """Whether added power may change what a device does by its rule, or a limit is known to the audit alone."""
    case = trials.added.system.case
    answers = (
        d.by_rule and d.category == "storage" or not is_built_in(type(d)) for d in case.electric_devices
    )
    return bool(case.network.audited_switches) or any(answers)


def replayed(trials: Trials, candidate: int, in_use_kw: np.ndarray, facts: Facts) -> Facts:
    """`facts`, or those of a lower size if their size breaks a limit once it is a device of the case."""
    question, energy = trials.question, trials.shape * trials.added.hours

    def judge(kw: float) -> tuple[bool, Facts]:
        used_kw = np.minimum(kw, in_use_kw)
        case = _case_with(trials, candidate, used_kw)
        # The further series may move the first tick of the clock, but not its steps.
        run = AddedPower(case, [], LABEL, question.edges - question.edges[0] + run_span(case)[0])
        for part in run.batches(len(energy)):
            columns = run.solve(np.arange(part.start, part.stop), hold=True)
            if (shares := trials.shares(columns.excess, columns.steps)).max() > 1 + 1e-4:
                row, step = np.unravel_index(shares.argmax(), shares.shape)
                return False, run.worst(columns, np.array([row]), np.array([step]))[BINDING].iloc[0].to_dict()
            for found in switch_violations(run, columns, 100.0):
                return False, found.sort_values("excess")[BINDING].iloc[-1].to_dict()
        return True, {"curtailed_kwh": energy @ (kw - used_kw)}

    holds, found = judge(kw := min(facts["kw"], MAX_KW))
    return facts if holds else _bisect(judge, 0.0, kw, facts | found | {"curtailed_kwh": 0.0})


class Plans:
    """Each size is planned with the future known, and played through the plant and the audit."""

    def __init__(self, trials: Trials) -> None:
        self._trials = trials
        self.without = self._run(0, 0.0)

    def _run(self, candidate: int, kw: float) -> Result:
        trials = self._trials
        case = _case_with(trials, candidate, kw, trials.question.options.curtailment > 0)
        quick: dict[str, Any] = dict.fromkeys(("baseline", "price_security", "lower_bound"), False)
        quick |= {"restarts": 0, "objective": "cost"}
        if (hours := trials.added.hours.sum()) <= ONE_PLAN_HOURS:
            return optimize(case, NETWORK, horizon_hours=hours, **quick)
        return simulate(case, "day-ahead", NETWORK, "perfect", margins=False, **quick)

    def capacity(self, candidate: int, facts: Facts) -> Facts:
        """`facts` are those without any help, which a plan can always fall back on."""
        trials = self._trials

        def judge(kw: float) -> tuple[bool, Facts]:
            result = self._run(candidate, kw)
            withheld_kwh = result.steps.hours @ result.readings.filter(regex=r"\.withheld_kw$").sum(axis=1)
            if not result.secure:
                return False, worst_violations(result)[BINDING].iloc[0].to_dict()
            most_kwh = trials.question.options.curtailment * kw * (trials.shape @ trials.added.hours)
            if len(missed := self._missed(result)) or withheld_kwh > most_kwh + 1e-9:
                return False, _tightest(result, missed)
            others_kwh = result.summary["curtailed_kwh"] - self.without.summary["curtailed_kwh"]
            return True, {
                "curtailed_kwh": withheld_kwh,
                "others_curtailed_kwh": max(others_kwh, 0.0),
                "audited": True,
            }

        facts = facts | {"others_curtailed_kwh": 0.0}
        return _bisect(judge, facts["kw"], np.inf, facts)

    def _missed(self, result: Result) -> pd.DataFrame:
        """The needs of devices, such as the charge of a vehicle, that the addition leaves unmet."""
        unmet, before = result.tables["unmet"], self.without.tables["unmet"]
        keys = ["device", "need"]
        known = (
            before.groupby(keys).amount.sum().reindex(pd.MultiIndex.from_frame(unmet[keys]), fill_value=0.0)
        )
        more = unmet.groupby(keys).amount.transform("sum").to_numpy() - known.to_numpy() * (
            1 + NEED_TOLERANCE
        )
        return unmet[more > NEED_TOLERANCE]


def worst_violations(result: Result) -> pd.DataFrame:
    """One row for each element and limit, with the number of its steps. The worst against its bound comes first."""
    found = result.violations.assign(time=result.violations.worst_at)
    found["share"] = found.excess / found.bound.abs().clip(lower=1e-9)
    found["steps"] = found.groupby(["element", "limit"]).element.transform("size")
    return (
        found.sort_values("share", ascending=False)
        .drop_duplicates(["element", "limit"])
        .reset_index(drop=True)
    )


def _tightest(result: Result, missed: pd.DataFrame) -> Facts:
    """The limit that a secure plan has given way to."""
    if len(binding := result.binding):
        return binding.loc[(binding.shadow_price * binding.bound).abs().idxmax(), BINDING].to_dict()
    need, device, time = (
        missed[["need", "device", "time"]].iloc[0] if len(missed) else ("curtailment", "", pd.NaT)
    )
    return {"limit": need, "element": device, "time": time, "bound": np.nan}
