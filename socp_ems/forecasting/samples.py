"""Batches of forecasts to make, and the seeded draw of those that a model learns from."""

from dataclasses import dataclass

import numpy as np

from socp_ems.forecasting.typical_day import TypicalDay

_HALF_LIFE_DAYS = 60


@dataclass(frozen=True)
class Samples:
    """Forecasts within a TypicalDay: one row for each start, one column for each lead time."""

    issue: np.ndarray  # starts x 1: the last row that is known
    column: np.ndarray  # starts x 1: the series
    lead: np.ndarray  # starts x leads, in steps from 1

    @property
    def target(self) -> np.ndarray:
        return self.issue + self.lead

    def truth(self, day: TypicalDay) -> np.ndarray:
        return day.actual[self.target, self.column]

    def width(self, day: TypicalDay) -> np.ndarray:
        return day.width(self.issue, self.target, self.column)

    def calibrating(self, day: TypicalDay) -> np.ndarray:
        """The forecasts whose errors set the intervals: not those of a solar day lost to snow or a fault."""
        if not day.solar:
            return np.ones(self.lead.shape, dtype=bool)
        sunny_before = np.pad(np.cumsum(day.actual > 0, axis=0), ((1, 0), (0, 0)))
        first = self.target - day.per_day // 2  # of the day around the target
        start, end = (np.clip(row, 0, len(day.actual)) for row in (first, first + day.per_day))
        return sunny_before[end, self.column] > sunny_before[start, self.column]


def next_steps(day: TypicalDay) -> Samples:
    """Every step ahead, for every series."""
    series = day.actual.shape[1]
    leads = np.broadcast_to(np.arange(1, day.ahead + 1), (series, day.ahead))
    return Samples(np.full((series, 1), day.past - 1), np.arange(series)[:, None], leads)


def draw_samples(day: TypicalDay, first: int, end: int, starts: int, leads: int) -> Samples:
    """Past forecasts issued from row `first` with targets before row `end`; recent ones are likelier."""
    rng = np.random.default_rng(0)
    usable = ~np.isnan(day.actual) & (day.days_seen > 0)
    usable[: max(first, day.per_day)] = usable[max(end - 1, 0) :] = False
    issue, column = np.nonzero(usable)
    if len(issue) > starts:
        weight = 0.15 + 0.5 ** ((end - issue) / day.per_day / _HALF_LIFE_DAYS)
        chosen = np.sort(rng.choice(len(issue), starts, replace=False, p=weight / weight.sum()))
        issue, column = issue[chosen], column[chosen]
    reach = np.minimum(end - 1 - issue, day.per_day)[:, None]
    share = (np.arange(leads) + rng.random((len(issue), leads))) / leads
    # The power favours short lead times, which are the ones a controller acts on.
    lead = 1 + (reach * share**1.5).astype(int)
    return Samples(issue[:, None], column[:, None], lead)
