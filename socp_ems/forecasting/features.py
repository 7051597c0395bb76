"""The inputs from which `krr` predicts the departure from the usual day, in units of the typical error."""

import numpy as np

from socp_ems.forecasting.samples import Samples
from socp_ems.forecasting.typical_day import TypicalDay

_TINY = 1e-300


def features(day: TypicalDay, samples: Samples) -> tuple[np.ndarray, int]:
    """A row for each forecast, and how many leading columns are signals; the others describe the situation."""
    issue, target, column = samples.issue, samples.target, samples.column
    scale = day.scale[issue, column] + _TINY
    usual = day.usual[target, column]
    hours = samples.lead * day.step_hours
    quick, slow = np.exp(-hours / 1.5), np.exp(-hours / 8)
    first_step = 1 / samples.lead
    today = day.date[target] == day.date[issue]

    def recent(values: np.ndarray, span_hours: float) -> np.ndarray:
        return day.recent_mean(values, span_hours)[issue, column]

    def departure(values: np.ndarray) -> np.ndarray:
        return (values[target, column] - usual) / scale

    def projected(shape: np.ndarray, span_hours: float) -> np.ndarray:
        """The recent deviation as a multiple of a daily shape, carried to the target along that shape."""
        weight = recent(shape**2, span_hours) + 0.1 * recent(shape**2, 24) + 0.1 * scale**2 + _TINY
        return recent(day.deviation * shape, span_hours) / weight * shape[target, column] / scale

    latest = day.deviation[issue, column] / scale
    before = day.deviation[issue - 1, column] / scale
    last_hours, last_day = recent(day.deviation, 3) / scale, recent(day.deviation, 24) / scale
    shape = day.ceiling if day.solar else day.spread
    along_now, along_hours, along_day = projected(shape, 0), projected(shape, 4), projected(shape, 24)
    # The next row of `usual` rests on days that are a step too recent when the lead time is a whole day.
    later = np.minimum(target + (samples.lead < day.per_day), len(day.usual) - 1)
    curvature = (day.usual[target - 1, column] + day.usual[later, column] - 2 * usual) / scale
    signals = [departure(values) for values in (day.yesterday, day.week_mean, day.month_mean)]
    signals += [latest * first_step, latest * quick, before * first_step, curvature]
    signals += [along_now * quick, along_now * slow, along_hours * slow, along_day, along_day * slow]
    angle = 2 * np.pi * day.day_share[target]
    situation = [np.sin(angle), np.cos(angle), quick, slow, shape[target, column] / scale]
    if day.solar:
        signals += [departure(day.ceiling), usual / scale, along_hours * today]
    else:
        holiday = projected(day.rest_day - day.usual, 4)
        signals += [departure(day.last_week), departure(day.weekday_mean), departure(day.rest_day)]
        signals += [latest * slow, last_hours * slow, last_day, last_day * slow, holiday * today]
        weekday = day.weekday[target]
        situation += [weekday == 0, weekday == 4, weekday == 5, weekday == 6]
    if day.window.known is not None:
        levels, surprises = day.known
        for level, surprise in zip(levels.T, surprises.T, strict=True):
            size = np.sqrt(np.abs(day.recent_mean(surprise**2, 24)))[issue]
            signals += [surprise[target] / (size + _TINY), surprise[issue] / (size + _TINY) * slow]
            situation += [level[target]]
    table = np.empty((len(signals) + len(situation), *target.shape))
    for row, values in zip(table, signals + situation, strict=True):
        row[...] = values
    return table.reshape(len(table), -1).T, len(signals)
