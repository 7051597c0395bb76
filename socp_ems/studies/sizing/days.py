"""Representative days: the extreme ones, and one typical day for each cluster of the others.

Each is a real day of the data, so loads, sun and prices keep their joint pattern and their peaks.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import lsq_linear

from socp_ems.case.case import Case
from socp_ems.devices.view import View
from socp_ems.formulations.sizing import BilledPeak
from socp_ems.studies.sizing.candidates import Candidate
from socp_ems.studies.sizing.full_run import FullRun
from socp_ems.studies.sizing.period import HOURS_A_YEAR, Period, tariffs_of

TYPICAL, BREAKS = "typical", "breaks"
LONG_PEAK_HOURS = 4  # a peak this long is the one that is left once a battery has cut the short ones
FIT = 30.0  # how much a miss of the data's totals counts, against a change of the clusters' weights
LEAST_WEIGHT = 0.2  # of the size of a cluster


@dataclass(frozen=True)
class Days:
    numbers: np.ndarray  # within the period, rising
    weights: np.ndarray  # how often each counts in a year
    reasons: list[str]
    peaks: list[BilledPeak]

    @property
    def at_limits(self) -> list[bool]:
        """Whether each was chosen since it breaks a limit."""
        return [reason.startswith(BREAKS) for reason in self.reasons]


class DayChooser:
    """Knows each day by the case without its candidates, and by the sun on them."""

    def __init__(
        self, case: Case, candidates: Mapping[str, Candidate], period: Period, before: FullRun
    ) -> None:
        self._case, self._period, self._before = case, period, before
        window = case.signals.window(before.edges)
        self._day, self._hours = period.day_of(before.edges[:-1]), window.clock.hours
        self._hour = window.clock.hour_of_day.astype(int)
        prices = [tariff.prices(View(window, owner, {})) for owner, tariff in case.tariffs.items()]
        self._buy, self._sell = np.mean(prices, axis=0)
        self._net_kw = np.sum(list(before.meter_kw.values()), axis=0)
        suns = (own.device.sun_kw(View(window, name, {})) for name, own in candidates.items())
        self._sun_kw = sum(suns, np.zeros(len(window)))

    def _total(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._day, values * self._hours)

    def _highest(self, values: np.ndarray) -> np.ndarray:
        return pd.Series(values).groupby(self._day).max().to_numpy()

    def _hourly(self, values: np.ndarray) -> np.ndarray:
        """Day x hour of the local clock. An hour that a day lacks is like the one before."""
        cell, size = 24 * self._day + self._hour, 24 * len(self._period)
        sums, hours = (np.bincount(cell, part, size) for part in (values * self._hours, self._hours))
        return pd.Series(sums / np.where(hours > 0, hours, np.nan)).ffill().bfill().to_numpy().reshape(-1, 24)

    def worst_days(self, violations: pd.DataFrame, count: int) -> dict[int, str]:
        """For each kind of limit: the `count` days on which it is broken most, and those on which longest."""
        worst: dict[int, str] = {}
        for limit, rows in violations.groupby("limit"):
            by_day = rows.excess.fillna(1.0).groupby(self._period.days_of(rows))
            for measure in (by_day.max(), by_day.sum()):
                worst |= dict.fromkeys(measure.nlargest(count).index.tolist(), f"{BREAKS} {limit}")
        return worst

    def extreme_days(self, count: int) -> dict[int, str]:
        """With the reason for each."""
        extremes: dict[int, str] = {}
        for reason, kw in (("highest import", self._net_kw), ("highest export", self._sun_kw - self._net_kw)):
            highest = pd.Series(self._highest(kw))
            extremes |= dict.fromkeys(highest[highest > 0].nlargest(count).index.tolist(), reason)
        return extremes | self.worst_days(self._before.violations, count)

    def _peak_days(self) -> dict[int, str]:
        """Those that set the demand charge of a month or a year."""
        found: dict[int, str] = {}
        for meter, tariff in tariffs_of(self._case).items():
            if tariff.demand_charge_per_kw and tariff.billing_period != "day":
                kw = self._before.meter_kw[meter]
                long_peaks = np.sort(self._hourly(kw))[:, -LONG_PEAK_HOURS:].mean(axis=1)
                for peaks in (self._highest(kw), long_peaks):
                    days = pd.Series(peaks).groupby(self._period.bills(tariff)[0]).idxmax()
                    found |= dict.fromkeys(days.tolist(), "billed peak")
        return found

    def choose(self, count: int, added: Mapping[int, str]) -> Days:
        """`count` typical days, the extreme ones, and those that were `added`."""
        period = self._period
        reasons = self._peak_days() | self.extreme_days(1) | dict(added)
        others = np.setdiff1d(np.flatnonzero(period.is_whole), list(reasons))
        stands_in = np.full(len(period), -1)  # the day that stands for each
        stands_in[list(reasons)] = list(reasons)
        stands_in[others] = others if len(others) <= count else self._medoids(others, count)
        numbers, sizes = np.unique(stands_in[stands_in >= 0], return_counts=True)
        weights = sizes.astype(float) if len(others) <= count else self._fitted(numbers, sizes)
        weights *= HOURS_A_YEAR / (weights @ period.hours[numbers])
        named = [reasons.get(number, TYPICAL) for number in numbers.tolist()]
        return Days(numbers, weights, named, self._billed_peaks(numbers, stands_in))

    def _medoids(self, days: np.ndarray, count: int) -> np.ndarray:
        """For each of these days, the one that lies nearest to the centre of its cluster, by Ward's method."""
        from sklearn.cluster import AgglomerativeClustering  # slow to import

        meters_kw = np.hstack([self._hourly(kw)[days] for kw in self._before.meter_kw.values()])
        prices = np.hstack([self._hourly(price)[days] for price in (self._buy, self._sell)])
        parts = []
        for values in (meters_kw, self._hourly(self._sun_kw)[days], prices):
            parts.append(values / (np.sqrt(values.size) * values.std() or 1.0))
        profiles = np.hstack(parts)
        labels = AgglomerativeClustering(min(count, len(np.unique(profiles, axis=0)))).fit_predict(profiles)
        medoids = np.zeros(len(days), int)
        for label in np.unique(labels):
            members = labels == label
            distance = np.linalg.norm(profiles[members] - profiles[members].mean(axis=0), axis=1)
            distance[self._period.hours[days[members]] != 24] += np.ptp(distance) + 1  # the clock changes
            medoids[members] = days[members][distance.argmin()]
        return medoids

    def _totals(self) -> np.ndarray:
        """Quantity x day: what the cost and the saving of a day mostly depend on."""
        buy, sell = self._hourly(self._buy), self._hourly(self._sell)
        totals = [self._period.hours, self._before.day_costs, self._total(self._sun_kw * self._buy)]
        for price in (np.sort(buy), np.sort(sell)):
            totals.append(price[:, -LONG_PEAK_HOURS:].sum(axis=1) - price[:, :LONG_PEAK_HOURS].sum(axis=1))
        for sun_share in (0.0, 0.3, 1.0) if self._sun_kw.any() else (0.0,):
            # Customers do not net their power with each other.
            kw = np.array(list(self._before.meter_kw.values()))
            kw -= sun_share * self._sun_kw / len(kw)
            taken, fed = (self._total(np.maximum(sign * kw, 0.0).sum(axis=0)) for sign in (1, -1))
            # What stores of three sizes could move from the surplus to the deficit.
            movable = np.minimum(taken, fed)
            totals += [taken, fed, *(np.minimum(movable, share * movable.max()) for share in (0.2, 0.5, 1.0))]
        return np.array(totals)

    def _fitted(self, numbers: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Weights near the sizes of the clusters, with which the days add up to the totals of all the data."""
        totals = self._totals()
        totals = totals[np.abs(totals).sum(axis=1) > 0]
        totals = FIT * totals / np.abs(totals).sum(axis=1, keepdims=True)
        closeness = 1 / np.sqrt(sizes * sizes.sum())
        matrix = np.vstack([totals[:, numbers], np.diag(closeness)])
        wanted = np.append(totals.sum(axis=1), closeness * sizes)
        return lsq_linear(matrix, wanted, (LEAST_WEIGHT * sizes, np.inf), method="bvls").x

    def _billed_peaks(self, numbers: np.ndarray, stands_in: np.ndarray) -> list[BilledPeak]:
        """A period covers its own days, and each typical day that stands for one of them with a peak as high."""
        peaks = []
        for meter, tariff in tariffs_of(self._case).items():
            if not (price := tariff.demand_charge_per_kw) or tariff.billing_period == "day":
                continue
            (of_day, counts), highest = (
                self._period.bills(tariff),
                self._highest(self._before.meter_kw[meter]),
            )
            covers = (stands_in >= 0) & (highest >= highest[stands_in])
            for bill, count in enumerate(counts.tolist()):
                days = np.searchsorted(numbers, np.unique(stands_in[covers & (of_day == bill)]))
                peaks.append(BilledPeak(meter, price, count, days.tolist()))
        return peaks
