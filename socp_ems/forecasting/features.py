"""The inputs from which `krr` predicts the departure from the usual day, in units of the typical error."""

from dataclasses import dataclass

import numpy as np

from socp_ems.forecasting.samples import Samples
from socp_ems.forecasting.typical_day import TypicalDay

_TINY = 1e-150
_QUICK_EVIDENCE = 8.0
_KNOWN_EVIDENCE = 10.0
_WEATHER_EVIDENCE = 0.07  # Weather comes in spells, and the prior holds most of what they teach.


@dataclass(frozen=True)
class Features:
    """A row for each forecast. The leading columns are signals; the others describe the situation."""

    table: np.ndarray
    evidence: np.ndarray  # for each signal, the independent observations of its effect that one day gives
    prior: np.ndarray  # starts x leads: the departure to expect before anything is learnt


def features(day: TypicalDay, samples: Samples) -> Features:
    view = _View(day, samples)
    signals, situation, prior = _solar_inputs(view) if day.solar else _load_inputs(view)
    latest = view.at_issue(day.deviation) / view.scale
    measured = day.usual + day.deviation
    held = (view.at_issue(measured) - view.usual) / view.scale
    slope = latest - day.deviation[samples.issue - 1, samples.column] / view.scale
    rise = (view.at_issue(measured) - measured[samples.issue - 1, samples.column]) / view.scale
    prior = prior + (latest - prior) * view.fading(1)
    next_step, next_steps = samples.lead == 1, np.exp(-samples.lead / 3)
    quick = [
        value * weight for value in (latest, slope) for weight in (next_step, next_steps, view.fading(2))
    ]
    quick += [value * weight for value in (held - latest, rise - slope) for weight in (next_step, next_steps)]
    # Known inputs explain the weather, and the prior that rests on its persistence must then give way.
    blind = day.solar and day.window.known is None
    evidence = [_QUICK_EVIDENCE] * len(quick) + [_WEATHER_EVIDENCE if blind else 1.0] * len(signals)
    signals = quick + signals
    angle = 2 * np.pi * day.day_share[view.target]
    situation += [np.sin(angle), np.cos(angle), view.fading(1.5), view.fading(8)]
    situation += [view.at_target(day.spread) / view.scale]
    if day.window.known is not None:
        for level, surprise, scale in zip(*(table.T for table in day.known), strict=True):
            # The floor is for inputs that have been constant lately, such as a holiday flag.
            size = np.maximum(scale[samples.issue], np.abs(surprise[view.target]) / 6) + _TINY
            ahead, now = surprise[view.target] / size, surprise[samples.issue] / size
            signals += [ahead, now * view.fading(1.5), now * view.fading(8)]
            signals += [day.recent_mean(surprise, 24)[samples.issue] / size]
            evidence += [_KNOWN_EVIDENCE] * 4
            situation += [level[view.target]]
    table = np.empty((len(signals) + len(situation), *view.target.shape))
    for row, values in zip(table, signals + situation, strict=True):
        row[...] = values
    return Features(table.reshape(len(table), -1).T, np.array(evidence), prior)


class _View:
    """A typical day as seen from a batch of forecasts. Results broadcast to starts x leads."""

    def __init__(self, day: TypicalDay, samples: Samples) -> None:
        self.day, self.samples, self.target = day, samples, samples.target
        self.scale = self.at_issue(day.scale) + _TINY
        self.usual = self.at_target(day.usual)
        self.today = day.date[self.target] == day.date[samples.issue]

    def at_issue(self, values: np.ndarray) -> np.ndarray:
        return values[self.samples.issue, self.samples.column]

    def at_target(self, values: np.ndarray) -> np.ndarray:
        return values[self.target, self.samples.column]

    def fading(self, hours: float) -> np.ndarray:
        return np.exp(self.samples.lead * (-self.day.step_hours / hours))

    def recent(self, values: np.ndarray, hours: float) -> np.ndarray:
        return self.at_issue(self.day.recent_mean(values, hours))

    def departure(self, values: np.ndarray) -> np.ndarray:
        return (self.at_target(values) - self.usual) / self.scale

    def projected(self, shape: np.ndarray, hours: float) -> np.ndarray:
        """The recent deviation as a multiple of a daily shape, carried to the target along that shape."""
        weight = self.recent(shape**2, hours) + 0.02 * (self.recent(shape**2, 24) + self.scale**2)
        return self.recent(self.day.deviation * shape, hours) / weight * self.at_target(shape) / self.scale

    def carried(self, shape: np.ndarray, hours: float) -> np.ndarray:
        """Like `projected`, but with fading weights, so that the last daylight speaks through the night."""
        keep = np.exp(-self.day.step_hours / hours)
        sums = np.array([_faded(values, keep) for values in (self.day.deviation * shape, shape**2)])
        rows = self.day.per_day
        sums[:, rows:] -= keep**rows * sums[:, :-rows]  # A live forecast sees the deviations of one day.
        share = self.at_issue(sums[0]) / (self.at_issue(sums[1]) + 1e-4 * self.scale**2)
        return np.clip(share, -3, 3) * self.at_target(shape) / self.scale


def _load_inputs(view: _View) -> tuple[list[np.ndarray], list[np.ndarray], np.ndarray]:
    day, slow = view.day, view.fading(8)
    earlier_days = (
        day.yesterday,
        day.last_week,
        day.week_mean,
        day.month_mean,
        day.weekday_mean,
        day.rest_day,
    )
    signals = [view.departure(values) for values in earlier_days]
    latest, last_hours, last_day = (view.recent(day.deviation, hours) / view.scale for hours in (0, 3, 24))
    signals += [latest * slow, last_hours * slow, last_day, last_day * slow]
    now, hours, whole_day = (view.projected(day.spread, hours) for hours in (0, 4, 24))
    signals += [now * view.fading(1.5), now * slow, hours * slow, whole_day, whole_day * slow]
    # A morning that looks like a Sunday's is a holiday, and the rest of the day will follow.
    signals += [view.projected(day.rest_day - day.usual, 4) * view.today]
    # The next row of `usual` rests on a value not yet seen when the lead time is a whole day.
    later = np.minimum(view.target + (view.samples.lead < day.per_day), len(day.usual) - 1)
    neighbours = day.usual[view.target - 1, view.samples.column] + day.usual[later, view.samples.column]
    signals += [(neighbours - 2 * view.usual) / view.scale]
    weekday = day.weekday[view.target]
    situation = [weekday == 0, weekday == 4, weekday == 5, weekday == 6]
    return signals, situation, 0.2 * last_day


def _solar_inputs(view: _View) -> tuple[list[np.ndarray], list[np.ndarray], np.ndarray]:
    """Few signals: a year has only a few hundred independent days of weather to learn from."""
    day, samples = view.day, view.samples
    dark_rows = np.cumsum(day.night, axis=0)
    same_daylight = view.at_target(dark_rows) == view.at_issue(dark_rows)
    now = view.carried(day.spread, 0.3) * same_daylight * view.fading(3)
    hour_before = day.deviation[samples.issue - max(round(1 / day.step_hours), 1), samples.column]
    clearing = (view.at_issue(day.deviation) - hour_before) * same_daylight * view.usual / view.scale**2
    last_light = view.carried(day.usual, 6)
    signals = [view.departure(day.recent_days), now, clearing]
    signals += [last_light * same_daylight, last_light * ~same_daylight]
    return signals, [same_daylight], 0.9 * now + 0.1 * clearing + 0.22 * last_light


def _faded(values: np.ndarray, keep: float) -> np.ndarray:
    """y[t] = keep y[t-1] + (1 - keep) values[t] down each column, as a bidiagonal system."""
    from scipy.linalg.lapack import dtbtrs  # far quicker to import than scipy.signal

    return dtbtrs(np.full((2, len(values)), -keep), (1 - keep) * values, uplo="L", diag="U")[0]
