"""What earlier days say about each step: the raw material of every forecast and its interval."""

from functools import cache, cached_property

import numpy as np

from socp_ems.forecasting.site import CLEAR_SKY_DAYS, NIGHT_SHARE, Site, clear_sky
from socp_ems.forecasting.window import DAY, HOUR, Window

LOOKBACK_DAYS = 28
_CLEAR_SKY_WEIGHT = 0.55


class TypicalDay:
    """Statistics of the same time on earlier days, for the last `past` steps of a window and `ahead` more.

    Arrays are time x series. Those about a target use only values at least a day older than it, and those
    about an issue time use only that row and earlier ones. So one table serves any issue time inside it,
    for lead times of up to a day. With a `site`, earlier days of a solar series are brought to the season.
    """

    def __init__(self, window: Window, past: int, ahead: int, solar: bool, site: Site | None = None) -> None:
        self.window, self.past, self.ahead, self.solar = window, past, ahead, solar
        self.per_day = per_day = window.per_day
        self.step_hours = window.step / HOUR
        lookback = (LOOKBACK_DAYS + 1) * per_day
        rows = np.arange(lookback, lookback + past + ahead)
        first = window.end - (lookback + past) * window.step
        offsets = window.utc_offsets(first, lookback + past + ahead)
        local = first + rows * window.step + offsets[rows]
        self.local_hour = local % DAY / HOUR
        if solar:  # The sun ignores clock changes.
            local, offsets = local - offsets[rows], np.zeros_like(offsets)
        self.date, self.day_share = local // DAY, local % DAY / DAY
        self.weekday = (self.date + 3) % 7

        earlier = rows[:, None] - per_day * np.arange(1, LOOKBACK_DAYS + 1)
        if offsets.min() != offsets.max():
            same_clock = earlier + (offsets[rows, None] - offsets[earlier]) // window.step
            earlier = np.minimum(same_clock, rows[:, None] - per_day)
        self._rows, self._earlier = rows, earlier
        self._weights = _day_weights(solar)[self.weekday]

        values = self._aligned(window.values)
        self.actual = values[rows]
        measured = values[earlier]
        self._lags = lags = measured if site is None else measured * self._season_gain(site)
        present = ~np.isnan(lags)
        self.days_seen = present.sum(axis=1)
        self.latest = _carried_forward(values)[rows]
        means = _weighted_means(self._weights, lags, present, self._first_guess())
        self.usual, self.week_mean, self.month_mean, self.weekday_mean, self.rest_day = means
        self.recent_days = self.usual
        if site is not None:
            # The best days show the season with less noise than the mean does, if enough days are there.
            weight = _CLEAR_SKY_WEIGHT * present[:, :CLEAR_SKY_DAYS].mean(axis=1) ** 2
            expected = site.clearness * clear_sky(lags[:, :CLEAR_SKY_DAYS])
            self.usual = self.usual + weight * (expected - self.usual)
        self.yesterday = np.where(present[:, 0], measured[:, 0], self.usual)
        self.last_week = np.where(present[:, 6], measured[:, 6], self.yesterday)
        self.deviation = np.where(
            np.isnan(self.actual) | (self.days_seen == 0), 0.0, self.actual - self.usual
        )
        self._squares = (lags - self.usual[:, None]) ** 2
        self._present = present

    def recent_mean(self, values: np.ndarray, hours: float) -> np.ndarray:
        """The mean of each row and those before it, over `hours`."""
        rows = max(round(hours / self.step_hours), 1)
        sums = np.cumsum(values, axis=0)
        sums[rows:] = sums[rows:] - sums[:-rows]
        return sums / rows

    @cached_property
    def spread(self) -> np.ndarray:
        """The standard deviation of earlier days about the usual value."""
        return np.sqrt(_weighted_means(self._weights[:, :1], self._squares, self._present, 0.0)[0])

    @cached_property
    def ceiling(self) -> np.ndarray:
        """The highest value of the last two weeks. For solar this is the clear-sky output."""
        return np.fmax(np.fmax.reduce(self._lags[:, :14], axis=1), self.usual)

    @cached_property
    def older_ceiling(self) -> np.ndarray:
        """The highest value of the two weeks before those."""
        highest = np.fmax.reduce(self._lags[:, 14:], axis=1)
        return np.where(np.isnan(highest), self.ceiling, highest)

    @cached_property
    def scale(self) -> np.ndarray:
        """The size of a typical error at each issue time. Dividing by it makes seasons and series alike."""
        return self._scale_of(self.spread**2, self.deviation)

    @cached_property
    def night(self) -> np.ndarray:
        """Where a solar series has been dark lately."""
        level = self.recent_mean(np.abs(self.month_mean), 24)
        # A dark week moves dusk and dawn, unless it was dark throughout: that is snow or an outage.
        newly_dark = (self.week_mean <= 0) & (self.recent_mean(self.week_mean, 24) > 0.25 * level)
        return (self.usual <= NIGHT_SHARE * level) | newly_dark

    @cached_property
    def known(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The known-ahead inputs, their deviation from their usual values, and its scale: time x input."""
        assert self.window.known is not None
        values = self._aligned(self.window.known)
        now, lags = values[self._rows], values[self._earlier]
        weights, present = self._weights[:, :1], ~np.isnan(lags)
        usual = _weighted_means(weights, lags, present, now)[0]
        variance = _weighted_means(weights, (lags - usual[:, None]) ** 2, present, 0.0)[0]
        deviation = np.nan_to_num(now - usual)
        deviation[np.abs(deviation) < 1e-9 * np.abs(now)] = 0.0  # Rounding must not pass for a signal.
        return now, deviation, self._scale_of(variance, deviation)

    def width(self, issue: np.ndarray, target: np.ndarray, column: np.ndarray) -> np.ndarray:
        """The unit in which the errors of these forecasts are measured."""
        if self.solar:
            return (np.hypot(self.spread, 0.1 * self.ceiling) * ~self.night)[target, column]
        return np.sqrt(self.spread[target, column] ** 2 + 0.3 * self.scale[issue, column] ** 2)

    def _season_gain(self, site: Site) -> np.ndarray:
        """Time x days back x 1: the output of each day over that of the earlier ones, in the same weather."""
        first = self.date[0] - LOOKBACK_DAYS
        season, today = site.season(np.arange(first, self.date[-1] + 1)), self.date[:, None] - first
        return (season[today] / season[today - np.arange(1, LOOKBACK_DAYS + 1)])[:, :, None]

    def _scale_of(self, variance: np.ndarray, deviation: np.ndarray) -> np.ndarray:
        return np.sqrt(np.abs(self.recent_mean(variance + 0.2 * deviation**2, 24)))

    def _aligned(self, values: np.ndarray) -> np.ndarray:
        """Cut or pad an array that starts with the window, to run from the lookback to the last target."""
        aligned = np.full((self._rows[-1] + 1, values.shape[1]), np.nan)
        shift = len(aligned) - self.ahead - len(self.window.values)
        kept = values[max(-shift, 0) : len(aligned) - shift]
        aligned[max(shift, 0) :][: len(kept)] = kept
        return aligned

    def _first_guess(self) -> np.ndarray:
        """The stand-in for a time of day never seen: the latest value, and for solar only by day."""
        if not self.solar:
            return self.latest
        return self.latest * ((self.local_hour >= 6) & (self.local_hour < 18))[:, None]


@cache
def _day_weights(solar: bool) -> np.ndarray:
    """Weekday x statistic x days back. Tiny weights take over when the right days are missing."""
    back = np.arange(1, LOOKBACK_DAYS + 1)
    day_type = np.array([0, 0, 0, 0, 0, 1, 2])
    table = []
    for weekday in range(7):
        then = (weekday - back) % 7
        alike = np.where(day_type[then] == day_type[weekday], 1.0, np.where(then >= 5, 0.02, 0.01))
        usual = 0.5 ** (back / 7) if solar else 0.5 ** (back / 10) * alike
        same_weekday = (then == weekday) * 0.5 ** (back / 21)
        table.append(np.array([usual, back <= 7, back > 0, same_weekday, then == 6]) + 1e-9 * usual)
    return np.array(table)


def _weighted_means(
    weights: np.ndarray, lags: np.ndarray, present: np.ndarray, default: np.ndarray | float
) -> np.ndarray:
    """Statistic x time x series."""
    sums = (weights @ np.where(present, lags, 0.0)).transpose(1, 0, 2)
    totals = (weights @ present.astype(float)).transpose(1, 0, 2)
    return np.where(totals > 0, sums / np.maximum(totals, 1e-300), default)


def _carried_forward(values: np.ndarray) -> np.ndarray:
    rows = np.where(np.isnan(values), 0, np.arange(len(values))[:, None])
    filled = np.take_along_axis(values, np.maximum.accumulate(rows, axis=0), axis=0)
    return np.where(np.isnan(filled), 0.0, filled)
