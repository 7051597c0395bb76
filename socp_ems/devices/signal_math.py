"""Arithmetic on values that may vary with time, before they are put on a case's clock."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from socp_ems.devices.parameters import Daily, Scaled, Signal
from socp_ems.errors import InputError


def scaled(signal: Signal, factor: float) -> Signal:
    if isinstance(signal, Scaled):
        return replace(signal, scale=signal.scale * factor, offset=signal.offset * factor)
    if isinstance(signal, Daily):
        return signal.times(factor)
    return signal * factor


def extremes(signal: Signal) -> tuple[float, float]:
    """The least and the most of its values."""
    values = np.atleast_1d(_values(signal))
    values = values[np.isfinite(values)]  # a faulty series is reported when it is put on the clock
    return (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)


def clipped(signal: Signal, low: float, high: float, label: str) -> Signal:
    """`signal` itself if it stays within the bounds. Otherwise a series of its own, called `label`."""
    if (low, high) == (-math.inf, math.inf) or not leaves(signal, low, high):
        return signal
    return pointwise(lambda values: np.clip(values, low, high), signal, label=label)


def leaves(signal: Signal, low: float, high: float, share: float = 1e-9) -> bool:
    """Whether it passes a bound by more than this share of its size."""
    least, most = extremes(signal)
    slack = share * max(-least, most)
    return least < low - slack or most > high + slack


def pointwise(function: Callable[..., Any], *signals: Signal, label: str) -> Signal:
    """`function` of their values at each time. A series holds each value until its next one."""
    values = [_values(signal) for signal in signals]
    varying = [signal for signal in signals if isinstance(signal, Scaled | Daily)]
    if not varying:
        return float(function(*values))
    if isinstance(daily := varying[0], Daily) and all(_same_times(daily, other) for other in varying):
        result, count = function(*values).tolist(), len(daily.values)
        periods = [
            p.model_copy(update={"value": v}) for p, v in zip(daily.periods, result[count:], strict=True)
        ]
        return replace(daily, values=tuple(result[:count]), periods=tuple(periods))
    try:
        columns = {n: pd.Series(values[n], s.series.index) for n, s in enumerate(signals) if s in varying}  # type: ignore[union-attr]
        frame = pd.concat(columns, axis=1)
        if any(len(column) != len(frame) for column in columns.values()):
            frame = _evenly_stepped(frame.sort_index().ffill().dropna(), list(columns.values()))
    except (AttributeError, TypeError, ValueError):
        raise InputError(
            f"{label}: its profiles cannot be held against its limits, as their times do not match. "
            "Give them as series with the same index."
        ) from None
    series = pd.Series(function(*(frame.get(n, value) for n, value in enumerate(values))), frame.index)
    series.attrs["label"] = label
    return Scaled(series)


def _evenly_stepped(frame: pd.DataFrame, series: list[pd.Series]) -> pd.DataFrame:
    """`frame` has the stamps of all these series, such as every 15 and every 20 minutes. A case needs even steps."""
    steps = [(one.index[1:] - one.index[:-1]).unique() for one in series]
    if not len(frame) or not isinstance(frame.index, pd.DatetimeIndex) or any(len(s) != 1 for s in steps):
        return frame  # a faulty series is reported when it is put on the clock
    first, end = frame.index[0], min(one.index[-1] + s[0] for one, s in zip(series, steps, strict=True))
    seconds = np.append((frame.index - first).total_seconds(), (end - first).total_seconds()).astype(np.int64)
    step = pd.Timedelta(seconds=int(np.gcd.reduce(seconds)))
    return frame.reindex(
        pd.date_range(first, periods=max((end - first) // step, 0), freq=step), method="ffill"
    )


def _values(signal: Signal) -> Any:
    if isinstance(signal, Scaled):
        numbers = pd.to_numeric(signal.series, errors="coerce").to_numpy(float, na_value=np.nan)
        return signal.scale * numbers + signal.offset
    if isinstance(signal, Daily):
        return np.array([*signal.values, *(period.value for period in signal.periods)])
    return signal


def _same_times(daily: Daily, other: Signal) -> bool:
    return isinstance(other, Daily) and daily.times(0.0) == other.times(0.0)
