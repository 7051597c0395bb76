"""What a hosting study says in sentences: what it added, what was broken before, and what it assumes."""

from typing import Any

import pandas as pd

from socp_ems.case.assumptions import assumptions_of
from socp_ems.errors import some
from socp_ems.report.hosting_colours import kw_in_words
from socp_ems.results.summary import MAX_CAUSES, WORDING
from socp_ems.studies.hosting.in_the_plant import ONE_PLAN_HOURS
from socp_ems.studies.hosting.question import STAMP, Question, can_plan
from socp_ems.studies.hosting.steps_in_turn import ALL_DAYS
from socp_ems.studies.hosting.trials import Trials

MAX_USUAL_PEAK = 1.5


def addition_in_words(question: Question) -> str:
    options, count = question.options, len(question.connections)
    words = ["PV" if options.kind == "pv" else "Load"]
    if options.phases:
        words.append(
            f"{'between' if options.delta else 'on'} phase{'s' * (len(options.phases) > 1)} {options.phases}"
        )
    if options.power_factor < 1:
        side = "capacitive" if options.capacitive else "inductive"
        words.append(f"with a power factor of {options.power_factor:g} ({side})")
    if options.together:
        shares = "the stated shares" if options.shares else "equal shares"
        words.append(f"at {count:,} bus{'es' * (count > 1)} at once, in {shares}")
    else:
        words.append(
            f"at each of {count:,} buses alone" if count > 1 else f"at bus {question.connections[0].bus}"
        )
    parts = [" ".join(words)]
    parts += [f"with up to {100 * options.curtailment:g}% of its energy curtailed"] * bool(
        options.curtailment
    )
    return ", ".join(parts + ["with the help of the case's devices"] * options.devices_help)


def answer_in_words(summary: dict[str, Any]) -> str:
    least, most, total = (
        "no limit" if (kw := summary.get(key)) is None else f"{kw_in_words(kw)} kW"
        for key in ("min_kw", "max_kw", "total_kw")
    )
    if summary["together"]:
        return f"{total} in all"
    return least if least == most else f"from {least} at bus {summary['weakest_bus']} to {most}"


def limit_in_words(limit: str, element: str, bound: float) -> str:
    """Such as "voltage of bus 17 above 1.05 pu"."""
    if limit in WORDING:
        quantity, side, unit, _ = WORDING[limit]
        return f"{quantity} of {element} {side} {bound:g} {unit}".replace(" %", "%")
    known = {
        "none": "no limit",
        "power_flow": "no solution of the power flow",
        "curtailment": "the curtailment",
    }
    known["unserved_kw"] = f"load cut off at {element}"
    return known.get(limit, f"{limit} of {element}")


def violations_in_words(violations: pd.DataFrame) -> list[str]:
    lines = []
    for row in violations[:MAX_CAUSES].itertuples():
        value = f"{row.value:.{WORDING[row.limit][3]}f} " if row.limit in WORDING else ""
        lines.append(
            f"Before anything is added: {limit_in_words(row.limit, row.element, row.bound)} ({row.limit}), "
            f"in {row.steps} step{'s' * (row.steps > 1)}. The worst is {value}at {row.time:{STAMP}}."
        )
    more = len(violations) - MAX_CAUSES
    return lines + [f"Further limits that are broken before anything is added: {more}."] * (more > 0)


def warnings(question: Question, usable: bool, unconfirmed: list[int | str]) -> list[str]:
    options, lines = question.options, []
    if unconfirmed:
        lines.append(
            f"The independent power flow differs from ours at the capacity of bus {some(unconfirmed)}. "
            "Do not rely on these figures."
        )
    if not usable:
        line = "Every capacity is zero, since the feeder breaks its limits before anything is added"
        if options.devices_help:
            line += ", even with a plan"
        elif not options.tolerate_existing:
            line += ". Set tolerate_existing to ask what makes it no worse"
            line += ", or devices_help to let a plan mend it" * can_plan(question.case)
        lines.append(f"{line}.")
    return lines


def assumptions(trials: Trials) -> list[str]:
    question, added = trials.question, trials.added
    case, options, lines = added.system.case, question.options, _of_shape(question) + _of_period(question)
    if options.devices_help:
        plans = "one plan" if added.hours.sum() <= ONE_PLAN_HOURS else "a plan for each day"
        lines.append(
            f"The devices follow {plans}, made with the future known, and must meet their own needs. "
            "The case's plants are curtailed where they allow it. Smaller sizes are tried, but not all of them."
        )
    else:
        lines += ["Storage rests, and everything else follows its rule."] * bool(question.case.devices)
        stated = {"uncertainty": case.settings.uncertainty, "security": case.settings.security}
        lines += [
            f"[{table}] is for plans, and is left out: the capacity is for the true series and the intact network."
            for table, given in stated.items()
            if given
        ]
    if options.curtailment:
        lines.append("The added power is curtailed in each step by just as much as the limits need.")
    if added.regulated and added.hours.sum() > 24 * ALL_DAYS + 1:
        lines.append(
            "Each capacity is played through every step, and smaller sizes through the hardest days."
        )
    if case.customers:
        lines.append("The added power is a connection of its own, behind no customer's meter.")
    if not added.connected.all():
        lines.append("The added power is off while an outage cuts off the grid.")
    return [*lines, "Fault levels, protection, harmonics and flicker are not judged.", *assumptions_of(case)]


def _of_shape(question: Question) -> list[str]:
    options, peak = question.options, question.shape.max()
    if options.shape is None:
        return [
            "No shape is given, so the PV follows a clear day: a half sine from 6:00 to 18:00 on the case's clock."
            if options.kind == "pv"
            else "No shape is given, so the load draws its full power in every step."
        ]
    hint = " Divide a power by its rating to get a capacity in kW." * bool(peak > MAX_USUAL_PEAK)
    return [
        f"The added power is the capacity times the shape, whose peak in this period is {peak:.3g}.{hint}"
    ]


def _of_period(question: Question) -> list[str]:
    signals, (start, end) = question.case.signals, question.period
    first, last = signals.covered
    further = any(signals.dated) and last - first > question.edges[-1] - question.edges[0]
    return [
        f"The capacity holds from {start:{STAMP}} to {end:{STAMP}}."
        + " The data goes beyond that, and other days may allow less: set start and days." * bool(further)
    ]
