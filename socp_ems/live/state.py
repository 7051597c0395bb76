"""What a live controller remembers, and how that follows a case whose data has rolled forward."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from socp_ems.case.signals import Signals

HISTORY_DAYS = 400  # no built-in forecaster looks further back


def _no_updates() -> pd.DataFrame:
    return pd.DataFrame({"series": np.zeros(0, str), "tick": np.zeros(0, int), "value": np.zeros(0)})


@dataclass(frozen=True, eq=False)
class LiveState:
    """Ticks count from the second `saved["origin"]`. Series go by their labels, which may come and go.

    The other keys of `saved`, which is plain JSON and empty before the first call:

        start     the tick up to which the forecasters were first fitted; None for that of the next call
        tick      the step of the last call
        answer    what that call was told
        call      its `second`, `digest` and `commands`, the `series` and `states` found, and what is `lacking`
        states    the estimate for each device at the end of that step
        memory    the policy's
        own       the values that have been given a series of their own
    """

    saved: dict[str, Any] = field(default_factory=dict)
    observed: pd.DataFrame = field(
        default_factory=pd.DataFrame
    )  # tick x label; the last row is the last call's
    told: pd.DataFrame = field(default_factory=_no_updates)  # updates of series that are known ahead

    def on(self, signals: Signals) -> "LiveState":
        """The same, counted in the ticks of these signals."""
        saved, timeline, history_start = self.saved, signals.timeline, signals.history_start
        shift = (saved["origin"] - timeline.first_second) // timeline.tick_seconds
        if not shift and (saved["start"] > history_start or not len(signals.uncertain)):
            return self
        tick, memory = saved["tick"] + shift, saved["memory"]
        saved = saved | {
            "origin": timeline.first_second,
            "start": tick if tick > history_start else None,
            "tick": tick,
            "memory": memory | {"edges": [e + shift for e in memory["edges"]], "due": memory["due"] + shift},
        }
        return LiveState(saved, self.observed, self.told.assign(tick=self.told.tick + shift)).since(
            history_start
        )

    def since(self, tick: int) -> "LiveState":
        """Without what lies before this tick."""
        rows = max(self.saved["tick"] + 1 - tick, 0)
        observed, told = self.observed.tail(rows), self.told[self.told.tick >= tick]
        return replace(self, observed=observed.reset_index(drop=True), told=told.reset_index(drop=True))

    def write_observed(self, signals: Signals) -> None:
        """Put what has been observed in place of the data. A series that is new keeps its data."""
        end = self.saved.get("tick", 0) + 1
        for column in signals.uncertain:
            if len(self.observed) and (label := signals.labels[column]) in self.observed:
                signals.values[column, end - len(self.observed) : end] = self.observed[label]

    def followed_by(self, saved: dict[str, Any], signals: Signals, told: pd.DataFrame) -> "LiveState":
        """After one more call, whose values `signals` hold."""
        tick, uncertain = saved["tick"], signals.uncertain
        first = self.saved["tick"] + 1 - len(self.observed) if len(self.observed) else tick
        labels = [signals.labels[column] for column in uncertain]
        observed = pd.DataFrame(signals.values[uncertain, first : tick + 1].T, columns=labels)
        oldest = max(signals.history_start, tick - HISTORY_DAYS * signals.timeline.ticks_per_day)
        return LiveState(saved, observed, told).since(min(oldest, tick))
