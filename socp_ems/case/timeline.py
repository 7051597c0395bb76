"""The time grid of a case. Its unit is the tick: the step at which the plant runs."""

import datetime as dt
import math

import numpy as np
import pandas as pd

from socp_ems.case.settings import Settings
from socp_ems.devices.view import Clock
from socp_ems.errors import InputError

DAY = 86_400
DEFAULT_START = "2016-01-01"  # for a case without any series
MOST_TICKS = 6_000_000


def seconds_of(index: pd.DatetimeIndex) -> np.ndarray:
    return index.as_unit("s").asi8


def local_time(value: object, tz: dt.tzinfo | str, field: str) -> pd.Timestamp:
    """A date or time given by the user; one without a zone is on the local clock."""
    try:
        time = pd.Timestamp(value) if isinstance(value, str | dt.date | np.datetime64) else pd.NaT
    except ValueError:
        time = pd.NaT
    if time is pd.NaT:
        raise InputError(f"{field}: '{value}' is not a date. Write it like 2016-06-14.")
    if time.tzinfo is None:
        return time.tz_localize(tz, ambiguous=True, nonexistent="shift_forward")
    return time.tz_convert(tz)


class Timeline:
    """Ticks 0 to `length` - 1 may hold data. The clock goes on beyond them, for the last horizons."""

    def __init__(
        self, spans: list[tuple[int, int, int]], tz: dt.tzinfo | str, settings: Settings, until: int = 0
    ) -> None:
        """`spans` holds the first second, the end and the step of each series."""
        self.tz = tz
        finest = min([step for _, _, step in spans], default=3600)
        natural = math.gcd(max(finest - finest % 60, 60), 3600)
        self.step_seconds = 60 * settings.step_minutes if settings.step_minutes else natural
        self.tick_seconds = decision = self.step_seconds
        if settings.decision_minutes:
            decision = 60 * settings.decision_minutes
            if self.step_seconds % decision:
                raise InputError(
                    f"decision_minutes = {settings.decision_minutes} must divide the step of "
                    f"{self.step_seconds // 60} minutes. Change it, or step_minutes."
                )
            self.tick_seconds = math.gcd(decision, natural)
        self.ticks_per_step = self.step_seconds // self.tick_seconds
        self.ticks_per_decision = decision // self.tick_seconds
        self.ticks_per_day = DAY // self.tick_seconds
        self.horizon_steps = max(round(3600 * settings.horizon_hours / self.step_seconds), 1)
        self.fine_steps = 60 * settings.fine_minutes // decision if decision < self.step_seconds else 0

        if spans:
            first, end = min(span[0] for span in spans), max(span[1] for span in spans)
            if self.step_seconds > finest:  # longer steps follow the local clock
                offset = pd.Timestamp(first, unit="s", tz="UTC").tz_convert(tz).utcoffset()
                first += -(first + int(offset.total_seconds())) % self.step_seconds
        else:
            first = int(local_time(settings.start or DEFAULT_START, tz, "start").timestamp())
            end = first + 366 * DAY
        self.first_second, self.length = first, max((end - first) // self.tick_seconds, 0)
        beyond = self.horizon_steps * self.ticks_per_step + 3 * self.ticks_per_day
        beyond += max((until - end) // self.tick_seconds, 0)
        if self.length + beyond > MOST_TICKS:
            raise InputError(
                f"The series and the horizon span {self.length + beyond:,} steps, above the limit of "
                f"{MOST_TICKS:,}. Check their dates, shorten them, or raise step_minutes."
            )
        self.seconds = first + self.tick_seconds * np.arange(self.length + beyond)
        self.times = pd.to_datetime(self.seconds, unit="s", utc=True).tz_convert(tz).rename("time")
        self.day, second_of_day = np.divmod(seconds_of(self.times.tz_localize(None)), DAY)
        self.hour_of_day = second_of_day / 3600
        self.next_day = np.searchsorted(np.maximum.accumulate(self.day), self.day, side="right")

    def tick_of(self, value: object, field: str = "start") -> int:
        time = local_time(value, self.tz, field)
        tick, rest = divmod(int(time.timestamp()) - self.first_second, self.tick_seconds)
        if rest:
            raise InputError(
                f"{field}: {time} is not the start of a step. Steps last {self.tick_seconds // 60} minutes "
                f"from {self.times[0]}."
            )
        return tick

    def days_after(self, tick: int, days: float) -> int:
        """The tick at the same local time, `days` later."""
        if not 0 < days < 36_500:
            raise InputError(f"days = {days} is out of range. Give a positive number of days.")
        start = pd.Timestamp(self.first_second + tick * self.tick_seconds, unit="s", tz="UTC").tz_convert(
            self.tz
        )
        end = local_time(start.tz_localize(None) + pd.Timedelta(days=days), self.tz, "days")
        return tick + max(round((end - start).total_seconds() / self.tick_seconds), 1)

    def horizon(self, tick: int, steps: int, fine: int = 0) -> np.ndarray:
        """The ticks between which the steps of a plan lie.

        `fine` more steps, each up to the next decision, come first. After them only one step can be short.
        """
        if fine:
            near = (tick // self.ticks_per_decision + np.arange(1, fine + 1)) * self.ticks_per_decision
            return np.concatenate([[tick], near[:-1], self.horizon(near[-1], steps)])
        edges = (tick // self.ticks_per_step + np.arange(steps + 1)) * self.ticks_per_step
        edges[0] = tick
        return edges

    def steps_within(self, hours: float) -> int:
        """The most steps of a plan that can start within so many hours."""
        short = 0 if self.ticks_per_step == 1 else self.fine_steps + 1
        whole = short + math.ceil(3600 * hours / self.step_seconds - 1e-9)
        return max(min(whole, math.ceil(3600 * hours / self.tick_seconds - 1e-9)), 1)

    def clock(self, edges: np.ndarray) -> Clock:
        starts, hours_per_tick = edges[:-1], self.tick_seconds / 3600
        left = np.maximum(self.next_day[starts] - edges[1:], 0) * hours_per_tick
        return Clock(
            self.seconds[starts],
            np.diff(edges) * hours_per_tick,
            self.day[starts],
            self.hour_of_day[starts],
            left,
            self.tick_seconds,
            self.tz,
        )

    def resample(self, values: np.ndarray, first_second: int, step: int, ticks: int) -> np.ndarray:
        """The mean of a regular series over each tick, which keeps its energy. NaN where it has no data."""
        edges = self.first_second + self.tick_seconds * np.arange(ticks + 1) - first_second
        covered = (edges[:-1] >= 0) & (edges[1:] <= step * len(values))
        result = np.full(ticks, np.nan)
        if covered.any():
            edges = edges[np.flatnonzero(covered)[0] :][: covered.sum() + 1]
            cuts = np.union1d(edges, np.arange(-(-edges[0] // step) * step, edges[-1], step))
            pieces = values[cuts[:-1] // step] * (np.diff(cuts) / self.tick_seconds)
            result[covered] = np.add.reduceat(pieces, np.searchsorted(cuts, edges[:-1]))
        return result
