"""What a plan says of itself, and in advance about the outages that it knows of."""

import pandas as pd

from socp_ems.case.case import TARIFF
from socp_ems.devices.calendar import occurrences
from socp_ems.devices.commands import MISSED_KWH
from socp_ems.devices.view import View
from socp_ems.errors import some
from socp_ems.optimization.planner import Schedule

ROUNDING_KWH = 1e-3


def notice_of(schedule: Schedule) -> str:
    sentences = [schedule.rule, outage_notice(schedule)]
    if schedule.reserved_for:
        sentences.append(f"The plan keeps a reserve for the loss of {some(sorted(schedule.reserved_for))}.")
    return " ".join(filter(None, sentences))


def outage_notice(schedule: Schedule) -> str:
    """It has no amounts in it, so that it changes only when the verdict does."""
    window, sentences = schedule.problem.window, []
    edges = window.clock.edges
    system = schedule.problem.system
    for outage in occurrences(system.case.tariff.outages, View(window, TARIFF, {})):
        excess = schedule.problem.bounds.excess(system.limits.values(schedule.solution.flow))[
            system.limits.on_meter
        ]
        after = edges[1:] > outage.start
        shed = [
            name
            for name, command in schedule.commands.items()
            if MISSED_KWH in command and command[MISSED_KWH][after].sum() > ROUNDING_KWH
        ]
        verdict = f"can ride through only by shedding {some(shed)}" if shed else "can ride through"
        if (excess[:, after & (edges[:-1] < outage.end)] > 1).any():
            verdict = "cannot ride through, even with shedding"
        elif outage.end > edges[-1]:
            verdict += ", as far as the plan reaches"
        start, end = (pd.Timestamp(second, unit="s", tz=window.clock.tz) for second in outage[:2])
        sentences.append(f"Outage from {start:%Y-%m-%d %H:%M} to {end:%Y-%m-%d %H:%M}: the site {verdict}.")
    return " ".join(sentences)
