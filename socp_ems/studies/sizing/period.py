"""The data of a study as days, and how they count towards a year."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from socp_ems.case.case import Case
from socp_ems.case.sizing import Sizing
from socp_ems.case.timeline import Timeline, seconds_of
from socp_ems.devices.view import State
from socp_ems.errors import InputError
from socp_ems.tariffs.tariff import PERIOD_UNITS, Tariff

HOURS_A_YEAR = 8760
BILLS_A_YEAR = {"day": 365, "month": 12, "year": 1}


@dataclass(frozen=True)
class Period:
    """Days run from one local midnight to the next, so some have 23 or 25 hours. The first and last may be cut."""

    timeline: Timeline
    edges: np.ndarray  # the ticks between its days

    @staticmethod
    def of(case: Case, options: Sizing) -> "Period":
        signals, timeline = case.signals, case.signals.timeline
        first, end = signals.covered
        if options.start is not None:
            first = timeline.tick_of(options.start, "size.start")
        elif options.days and case.settings.start is not None:
            day = timeline.day[timeline.tick_of(case.settings.start)]
            first = max(first, int(np.searchsorted(timeline.day, day)))
        end = end if options.days is None else timeline.days_after(first, options.days)
        signals.require(first, max(end, first + 1))
        first, end = first + -first % timeline.ticks_per_step, end - end % timeline.ticks_per_step
        period = Period(timeline, np.unique([first, *np.minimum(timeline.next_day[first:end], end)]))
        if not period.is_whole.any():
            raise InputError(
                "Sizing needs at least one whole day of data, from midnight to midnight on the local clock. "
                f"There are {period.hours.sum():g} hours from {timeline.times[first]:%Y-%m-%d %H:%M}. "
                "Give longer series, or set `tz`."
            )
        return period

    def __len__(self) -> int:
        return len(self.edges) - 1

    @cached_property
    def hours(self) -> np.ndarray:
        return np.diff(self.edges) * self.timeline.tick_seconds / 3600

    @cached_property
    def is_whole(self) -> np.ndarray:
        timeline, starts = self.timeline, self.edges[:-1]
        from_midnight = 3600 * timeline.hour_of_day[starts] < timeline.step_seconds
        from_midnight[1:] = True  # also where the clock skips midnight
        return from_midnight & (timeline.next_day[starts] == self.edges[1:])

    @property
    def dates(self) -> pd.DatetimeIndex:
        return self.timeline.times[self.edges[:-1]]

    @property
    def times_a_year(self) -> float:
        """How often the whole days count. A cut day would have more than its share of dear or cheap hours."""
        return HOURS_A_YEAR / float(self.hours[self.is_whole].sum())

    def day_of(self, ticks: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.edges, ticks, side="right") - 1

    def days_of(self, events: pd.DataFrame) -> np.ndarray:
        """The day of each row's `time`."""
        seconds = seconds_of(pd.DatetimeIndex(events.time))
        return self.day_of((seconds - self.timeline.first_second) // self.timeline.tick_seconds)

    def describe(self) -> str:
        days = round(float(self.hours.sum()) / 24, 1)
        stand = "day of data from {} stands" if days == 1 else "days of data from {} stand"
        seasons = " Seasons that the data lacks may call for other sizes." * (days < 350)
        return f"{days:g} {stand.format(f'{self.dates[0]:%Y-%m-%d}')} for a year of 365 days.{seasons}"

    def bills(self, tariff: Tariff) -> tuple[np.ndarray, np.ndarray]:
        """The billing period of each day, and how often each period's demand charge counts in a year."""
        dates = self.timeline.day[self.edges[:-1]].astype("M8[D]")
        periods, of_day = np.unique(
            dates.astype(f"M8[{PERIOD_UNITS[tariff.billing_period]}]"), return_inverse=True
        )
        days_in_period = ((periods + 1).astype("M8[D]") - periods.astype("M8[D]")).astype(float)
        covered = np.bincount(of_day, np.where(self.is_whole, 1.0, self.hours / 24)) / days_in_period
        return of_day, BILLS_A_YEAR[tariff.billing_period] * covered / covered.sum()


def tariffs_of(case: Case) -> dict[str, Tariff]:
    """By meter: the sources', then the customers'."""
    sources = {source.name: case.tariff for source in case.network.sources}
    return sources | {own.name: own.tariff for own in case.customers}


def start_states(case: Case) -> dict[str, State]:
    """No peak has been paid for: that would hold for one billing period, and not for every year."""
    states = case.initial_states()
    return states | {name: states[name] | {"peak_kw": 0.0} for name in tariffs_of(case) if states[name]}
