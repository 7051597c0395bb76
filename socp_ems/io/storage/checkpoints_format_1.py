"""Reads checkpoints of format 1, whose runs counted time in rows and knew nothing finer."""

from typing import Any

import numpy as np

from socp_ems.case.case import Case
from socp_ems.case.sources import Source
from socp_ems.io.storage.identity import case_identity
from socp_ems.report.source import EXTREMES
from socp_ems.results.tables import FINE, Tables
from socp_ems.simulation.rows import KEPT_FINE


def identity_of(case: Case) -> dict[str, Any]:
    """Format 1 took each series as its mean over a row, and read calendars at the start of the row."""
    signals = case.replace(step_means=True).signals
    timeline, values = signals.timeline, signals.values.copy()
    for column, source in enumerate(signals.sources, start=1):
        if isinstance(source, Source):
            values[column] = source.on(timeline)[0]
        else:
            values[column] = source.at(timeline.seconds, timeline.hour_of_day, timeline.tz)
    return case_identity(case, values)


def upgraded(state: dict[str, Any], tables: Tables, ticks_per_row: int) -> tuple[dict[str, Any], Tables]:
    """`unserved_kw` stays empty, which marks the steps that were judged on their means."""
    memory = state["memory"]
    memory = memory | {
        "edges": [edge * ticks_per_row for edge in memory["edges"]],
        "due": memory["due"] * ticks_per_row,
    }
    tables = tables | {
        "steps": tables["steps"].assign(unserved_kw=np.nan, split=False),
        "violations": tables["violations"].assign(worst_at=tables["violations"].time),
    }
    if ticks_per_row > 1:
        tables |= {name: tables[of] for name, of in EXTREMES.items()}
        tables |= {FINE + name: tables[name] for name in KEPT_FINE if name in tables}
    return state | {"tick": state["tick"] * ticks_per_row, "memory": memory}, tables
