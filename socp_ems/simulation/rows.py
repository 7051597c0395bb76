"""Gathers the plant's intervals into the rows of a result."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from socp_ems.case.timeline import Timeline
from socp_ems.results.tables import FINE, Tables

KEPT_FINE = (
    "p_kw",
    "q_kvar",
    "grid_kw",
    "vm_pu",
    "loading_percent",
    "series",
    "readings",
    "vm_phase_pu",
    "vm_service_pu",
)
STEP_RULES = {
    **dict.fromkeys(("hours", "cost", "security_cost", "solves", "iterations", "repairs"), "sum"),
    **dict.fromkeys(("decide_seconds", "forecast_seconds", "plant_seconds"), "sum"),
    **dict.fromkeys(
        ("corrected_kw", "unsettled", "uncovered", "split", "integer_gap", "fallback", "notice"), "max"
    ),
}
READING_RULES = {
    **dict.fromkeys(("payment_change", "bill_change", "moves"), "sum"),
    **dict.fromkeys(("tracking_error_kw", "untracked_error_kw"), "rms"),
    **dict.fromkeys(("incentive", "load_share"), "mean"),
    **dict.fromkeys(("capped", "hunting"), "max"),
    "peak_kw": "last",
    "forms_grid": "min",
}
VALIDATION_RULES = {"losses_error_kw": "mean", "cost_error": "sum"}


class Rows:
    """`times` are the starts of the intervals, `hours` their lengths, and `starts` the starts of the rows."""

    def __init__(self, times: pd.DatetimeIndex, hours: np.ndarray, starts: pd.DatetimeIndex) -> None:
        self._hours, self._starts = hours, starts
        self._row = starts.searchsorted(times, side="right") - 1

    @staticmethod
    def between(timeline: Timeline, edges: np.ndarray) -> "Rows":
        """Of the intervals between these ticks."""
        times = timeline.times[edges[:-1]]
        return Rows(times, timeline.clock(edges).hours, times[edges[:-1] % timeline.ticks_per_row == 0])

    def gather(self, table: pd.DataFrame, rule: str, rules: Mapping[Any, str] | None = None) -> pd.DataFrame:
        """By `rule`, or by what `rules` says for a column: mean, rms, sum, min, max or last. NaN is left out."""
        if len(table) == len(self._starts) or not len(table.columns):
            return table.iloc[: len(self._starts)].set_axis(self._starts)
        chosen = np.array([(rules or {}).get(column, rule) for column in table.columns])
        parts = [self._by(table.loc[:, chosen == one], one) for one in np.unique(chosen).tolist()]
        return pd.concat(parts, axis=1)[table.columns].set_axis(self._starts)

    def _by(self, table: pd.DataFrame, rule: str) -> pd.DataFrame:
        if rule == "rms":
            return self._by(table**2, "mean") ** 0.5
        if rule == "mean":
            weighted, known = (
                self._by(part.mul(self._hours, axis=0), "sum") for part in (table, table.notna())
            )
            return weighted / known
        grouped = table.groupby(self._row)
        return grouped.sum(min_count=1) if rule == "sum" else grouped.agg(rule)

    def at_starts(self, events: pd.DataFrame) -> pd.DataFrame:
        """With each event's time moved to the start of its row."""
        if not len(events):
            return events
        return events.assign(time=self._starts[self._starts.searchsorted(events.time, side="right") - 1])

    def worst_violations(self, found: pd.DataFrame) -> pd.DataFrame:
        """For each row, element and limit: the worst of its intervals."""
        found = self.at_starts(found.assign(worst_at=found.time))
        found = found.sort_values("excess", ascending=False, kind="stable")
        found = found.drop_duplicates(["time", "element", "limit"]).sort_values("time", kind="stable")
        return found.reset_index(drop=True)

    def of_plant(self, fine: Tables) -> Tables:
        readings = {column: _reading_rule(column) for column in fine["readings"]}
        unmet = (
            self.at_starts(fine["unmet"])
            .groupby(["time", "device", "need"], as_index=False, sort=False)
            .sum()
        )
        return {
            **{name: self.gather(fine[name], "mean") for name in ("p_kw", "q_kvar", "grid_kw", "series")},
            "costs": self.gather(fine["costs"], "sum"),
            "readings": self.gather(fine["readings"], "last", readings),
            "steps": self.gather(fine["steps"], "mean", STEP_RULES),
            "violations": self.worst_violations(fine["violations"]),
            "unmet": unmet if len(unmet) else fine["unmet"],
        }

    def of_plans(self, fine: Tables) -> Tables:
        binding = self.at_starts(fine["binding"]).groupby(["time", "element", "limit"], as_index=False)
        return {
            **{
                name: self.gather(fine[name], "mean")
                for name in ("prices", "phase_prices", "forecast")
                if name in fine
            },
            "validation": self.gather(fine["validation"], "max", VALIDATION_RULES),
            # A branch has a limit at each end, and they move together.
            "binding": binding.agg(
                {"value": "max", "bound": "first", "margin": "max", "shadow_price": "sum"}
            ),
        }

    def details(self, fine: Tables) -> Tables:
        """What the means of the rows leave out."""
        return {
            "vm_min_pu": self.gather(fine.get("vm_min_pu", fine["vm_pu"]), "min"),
            "vm_max_pu": self.gather(fine.get("vm_max_pu", fine["vm_pu"]), "max"),
            "max_loading_percent": self.gather(fine["loading_percent"], "max"),
            **{FINE + name: fine[name] for name in KEPT_FINE if name in fine},
            **{
                f"max_{name}": self.gather(fine[name], "max")
                for name in ("unbalance_percent",)
                if name in fine
            },
        }

    def worst(self, values: np.ndarray) -> np.ndarray:
        """The interval of each row in which `values` is highest."""
        return pd.Series(values).groupby(self._row).idxmax().to_numpy()


def _reading_rule(column: str) -> str:
    """A power is a mean over time. Anything else is a state, which a row gives as it is at its end."""
    reading = column.rpartition(".")[2]
    return READING_RULES.get(reading, "mean" if reading.endswith(("_kw", "_kvar")) else "last")
