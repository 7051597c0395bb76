"""The table of a hosting study: each candidate's capacity, by the search that the case needs."""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from socp_ems.studies.hosting.crossing import MAX_KW, Crossing
from socp_ems.studies.hosting.curtailment import with_curtailment
from socp_ems.studies.hosting.in_the_plant import BINDING, Plans, needs_replay, replayed, worst_violations
from socp_ems.studies.hosting.steps_apart import StepsApart
from socp_ems.studies.hosting.steps_in_turn import StepsInTurn, played
from socp_ems.studies.hosting.trials import VIOLATION, Trials

logger = logging.getLogger(__name__)

GROUP_ENTRIES = 500_000  # step x candidate, times the regulators
MAX_GROUP = 200
AUDITED = 5  # candidates of each group. The audit takes longer for one than the search does
ROUNDING = 1e-5  # of a capacity: taken off, so that it also holds in a flow that rounds otherwise


class Capacities(NamedTuple):
    table: pd.DataFrame  # by candidate
    violations: pd.DataFrame  # without any addition
    usable: bool  # whether those leave room to add anything
    unconfirmed: list[int]  # the candidates on whose flow the audit differs


def capacities(trials: Trials, on_candidate: Callable[[], None]) -> Capacities:
    options, added, count = trials.question.options, trials.added, trials.weights.shape[1]
    violations, plans = trials.existing_violations(), Plans(trials) if options.devices_help else None
    # Neither of these has a headroom that "no worse" could be measured in.
    hopeless = violations.limit.eq("power_flow") | violations.element.isin(
        [f"switch {switch}" for switch in added.system.case.network.audited_switches]
    )
    fits = not (hopeless.any() if options.tolerate_existing else len(violations))
    if plans:
        violations = worst_violations(plans.without)[VIOLATION]
    usable = plans.without.secure if plans else fits
    first = violations[BINDING].iloc[0].to_dict() if len(violations) else dict.fromkeys(BINDING)
    nothing = {"kw": 0.0, **first, "firm_kw": 0.0, "curtailed_kwh": 0.0, "audited": False}

    rows, unconfirmed = [], []
    size = np.clip(GROUP_ENTRIES // (len(trials.shape) * (1 + len(added.path.before))), 1, MAX_GROUP)
    for group in np.array_split(np.arange(count), -(-count // size)):
        logger.info("Searching candidates %d to %d of %d", group[0] + 1, group[-1] + 1, count)
        table, in_use_kw = pd.DataFrame([nothing] * len(group)), np.zeros((len(trials.shape), len(group)))
        if fits and usable:
            table, in_use_kw, differing = _without_help(trials, group)
            unconfirmed += differing
        for candidate, facts, used_kw in zip(
            group.tolist(), table.to_dict("records"), in_use_kw.T, strict=True
        ):
            if fits and usable and needs_replay(trials):
                facts = replayed(trials, candidate, used_kw, facts)
                facts["firm_kw"] = min(facts["firm_kw"], facts["kw"])
            rows.append(plans.capacity(candidate, facts) if plans and usable else facts)
            on_candidate()
    table = pd.DataFrame(rows)
    table["time"] = pd.to_datetime(table.time, utc=True).dt.tz_convert(added.times.tz)
    sizes = ["kw", "firm_kw"]
    table[sizes] = table[sizes].where(table[sizes] < MAX_KW * (1 - 2 * ROUNDING), np.inf)
    table.loc[np.isinf(table.kw), BINDING] = ["none", "", pd.NaT, np.nan]
    return Capacities(table, violations, usable, unconfirmed)


def _without_help(trials: Trials, group: np.ndarray) -> tuple[pd.DataFrame, np.ndarray, list[int]]:
    """Their table, the size in use (step x candidate), and those on whose flow the audit differs."""
    added = trials.added
    search = (StepsInTurn if added.regulated else StepsApart)(trials, group)
    found = firm = search.capacity()
    in_use_kw = np.tile(firm.kw, (len(trials.shape), 1))
    if trials.question.options.curtailment:
        found, in_use_kw = with_curtailment(trials, group, search, firm)
    kw, in_use_kw = found.kw * (1 - ROUNDING), in_use_kw * (1 - ROUNDING)
    steps, place = np.unique(found.step, return_inverse=True)
    table = added.worst(added.solve(steps, hold=True), found.row, place)[BINDING]
    table.insert(0, "kw", kw)
    audited = _sample(found)
    table = table.assign(
        firm_kw=firm.kw * (1 - ROUNDING),
        curtailed_kwh=(trials.shape * added.hours) @ (kw - in_use_kw),
        audited=np.isin(table.index, audited),
    )
    differs = ~_confirmed(trials, group[audited], found.step[audited], in_use_kw[:, audited])
    return table, in_use_kw, group[audited[differs]].tolist()


def _sample(found: Crossing) -> np.ndarray:
    """The lowest and the highest capacity, and some spread evenly between them."""
    order = np.argsort(found.kw)[: np.count_nonzero(found.kw < MAX_KW)]
    return order[np.unique(np.linspace(0, len(order) - 1, min(AUDITED, len(order))).round().astype(int))]


def _confirmed(
    trials: Trials, candidates: np.ndarray, steps: np.ndarray, in_use_kw: np.ndarray
) -> np.ndarray:
    """Whether the independent flow agrees with ours, at each capacity in the step that binds it."""
    if not len(candidates):
        return np.zeros(0, bool)
    kw, own, added = trials.shape[:, None] * in_use_kw, np.arange(len(candidates)), trials.added
    path = added.path.in_columns(steps)
    if added.regulated:
        path = played(trials, candidates, kw)[0].in_columns(own * len(kw) + steps)
    columns = added.solve(steps, trials.kva(candidates, kw[steps, own]), path.positions, hold=True)
    audit = added.confirm(replace(columns, hunting=path.hunting))  # OpenDSS's controllers act too
    # An overloaded switch in a loop is no fault of the flow. `replayed` lowers that capacity.
    return (audit.confirmed | (audit.switch_percent > 100)).to_numpy()
