"""Tries powers of the candidates in the AC flow, and tells how much of each limit's headroom they use."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import sparse

from socp_ems.powerflow.limits import LOADING_TOLERANCE_POINTS, METER_TOLERANCE_KW, METER_TOLERANCE_SHARE
from socp_ems.studies.added_power import AddedPower, Columns
from socp_ems.studies.hosting.question import LABEL, Question

# In tolerances. A value that sits on its bound, as a voltage that a generator holds, must not break it by rounding.
MIN_HEADROOM = 0.01
PROBE_KW = 1.0  # small enough for the slope of a usage at zero
KEPT_ENTRIES = 4_000_000  # limit x step, of the excess without any addition
VIOLATION = ["element", "limit", "time", "value", "bound", "steps"]


class Trials:
    def __init__(self, question: Question) -> None:
        self.question, self.shape, self.weights = question, question.shape, question.weights
        self.added = AddedPower(question.case, question.connections, LABEL, question.edges)
        self._base: dict[int, np.ndarray] = {}

    def kva(self, candidates: np.ndarray, kw: np.ndarray) -> sparse.csc_matrix:
        """Connection x column, for one candidate's power in each column."""
        kva = self.weights[:, candidates].astype(complex)
        kva.data *= np.repeat(self.question.kva_per_kw * kw, np.diff(kva.indptr))
        return kva

    def usage(
        self, candidates: np.ndarray, steps: np.ndarray, kw: np.ndarray, positions: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The largest usage in each column, and the row of its limit. It takes any number of columns.

        The regulators are held at `positions`, or where they are without any addition.
        """
        share, rows, order = np.zeros(len(steps)), np.zeros(len(steps), int), np.argsort(steps, kind="stable")
        for part in self.added.batches(len(steps)):
            own, near = order[part], None
            distinct, place = np.unique(steps[own], return_inverse=True)
            if kw[own].max() <= PROBE_KW and 4 * len(distinct) < len(own):  # this start saves most iterations
                near = self.added.solve(distinct, hold=True).flow.in_columns(place)
            kva, held = self.kva(candidates[own], kw[own]), None if positions is None else positions[:, own]
            shares = self.shares(self.added.solve(steps[own], kva, held, True, near).excess, steps[own])
            share[own], rows[own] = shares.max(axis=0), shares.argmax(axis=0)
        return share, rows

    def shares(self, excess: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Limit x column: the usage of each limit."""
        distinct, place = np.unique(steps, return_inverse=True)
        base = np.nan_to_num(self._excess_without(distinct), neginf=-1e300, posinf=0.0)
        # Where a broken limit is tolerated, "no worse" holds within its tolerance, as "kept" does.
        headroom = np.where(base > 1, 1.0, np.maximum(-base, np.minimum(MIN_HEADROOM, 1 + 1e-9 - base)))
        return (excess - np.take(base, place, axis=1)) / np.take(headroom, place, axis=1)

    def _excess_without(self, steps: np.ndarray) -> np.ndarray:
        if (len(self._base) + len(steps)) * len(self.added.limits) > KEPT_ENTRIES:
            self._base = {step: self._base[step] for step in steps.tolist() if step in self._base}
        if missing := [step for step in steps.tolist() if step not in self._base]:
            self._base.update(
                zip(missing, self.added.solve(np.array(missing), hold=True).excess.T.copy(), strict=True)
            )
        return np.column_stack([self._base[step] for step in steps.tolist()])

    def existing_violations(self) -> pd.DataFrame:
        """A row for each limit that is broken without any addition, at its worst and with the number of its steps."""
        added, parts = self.added, list[pd.DataFrame]()
        if len(own := added.broken):
            tolerance = np.maximum(METER_TOLERANCE_SHARE * own.bound.abs(), METER_TOLERANCE_KW)
            parts.append(own.assign(steps=1, excess=(own.value - own.bound).abs() / tolerance))
        for part in added.batches(len(added.times)):
            parts += violations(added, added.solve(np.arange(part.start, part.stop), hold=True))
            if len(parts) > 100:
                parts = [_gathered(parts)]
        return _gathered(parts)[VIOLATION] if parts else pd.DataFrame(columns=VIOLATION)


def violations(added: AddedPower, columns: Columns) -> Iterator[pd.DataFrame]:
    """Of the limits of our flow, and of switches in a loop, whose current only pandapower knows."""
    rows = np.flatnonzero((broken := columns.excess > 1).any(axis=1))
    if len(rows):
        found = added.worst(columns, rows, columns.excess[rows].argmax(axis=1))
        # A branch has a limit at each end: keep the worse.
        found = found.assign(steps=broken[rows].sum(axis=1)).sort_values("excess", ascending=False)
        yield found.drop_duplicates(["element", "limit"])
    yield from switch_violations(added, columns)


def switch_violations(
    added: AddedPower, columns: Columns, most_percent: float = 100 + LOADING_TOLERANCE_POINTS
) -> Iterator[pd.DataFrame]:
    if added.system.case.network.audited_switches:
        audit = added.confirm(columns).assign(time=added.times[columns.steps])
        if len(over := audit[audit.switch_percent > most_percent]):
            found = over.rename(columns={"switch": "element", "switch_percent": "value"})
            excess = (found.value - 100) / LOADING_TOLERANCE_POINTS
            yield found.assign(limit="max_loading_percent", bound=100.0, steps=1)[VIOLATION].assign(
                excess=excess
            )


def _gathered(parts: list[pd.DataFrame]) -> pd.DataFrame:
    """The worst first."""
    found = pd.concat(parts, ignore_index=True).sort_values("excess", ascending=False, kind="stable")
    found["steps"] = found.groupby(["element", "limit"]).steps.transform("sum")
    return found.drop_duplicates(["element", "limit"]).reset_index(drop=True)
