"""The time grid of a case. Each of these lengths divides the next.

    tick      the finest resolution of any input, and the unit in which time is counted
    row       the step of the result tables
    decision  the time from one plan of MPC to the next
    step      the step of forecasts and plans

Without `decision_minutes` the last three are the same. An interval is a run of ticks within one row in which
no input changes. The plant moves from one interval to the next.
"""

import datetime as dt
import math
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from socp_ems.case.settings import Settings
from socp_ems.devices.parameters import Over
from socp_ems.devices.view import Clock
from socp_ems.errors import InputError
from socp_ems.io.local_time import local_time

DAY = 86_400
DEFAULT_START = "2016-01-01"  # for a case without any series
MAX_TICKS = 6_000_000
MAX_VALUES = 100_000_000  # series x ticks, beyond which ticks are made longer to save memory
REDUCERS: dict[Over, np.ufunc] = {Over.MEAN: np.add, Over.LOWEST: np.minimum, Over.HIGHEST: np.maximum}


def seconds_of(index: pd.DatetimeIndex) -> np.ndarray:
    return index.as_unit("s").asi8


class Timeline:
    """Ticks 0 to `length` - 1 may hold data. The clock goes on beyond them, for the last horizons."""

    def __init__(
        self,
        spans: list[tuple[int, int, int]],
        tz: dt.tzinfo | str,
        settings: Settings,
        until: int = 0,
        edges: Iterable[int] = (),
        detail_seconds: Callable[[int], int] = int,
    ) -> None:
        """`spans` holds the first second, the end and the step of each series.

        `edges` are seconds at which calendars change. `detail_seconds` is that of `Device`, for all devices.
        """
        self.tz = tz
        finest = min([step for _, _, step in spans], default=3600)
        natural = math.gcd(max(finest - finest % 60, 60), 3600)
        self.step_seconds = 60 * settings.step_minutes if settings.step_minutes else natural
        self.row_seconds = decision = self.step_seconds
        if settings.decision_minutes:
            decision = 60 * settings.decision_minutes
            if self.step_seconds % decision:
                raise InputError(
                    f"decision_minutes = {settings.decision_minutes} must divide the step of "
                    f"{self.step_seconds // 60} minutes. Change it, or step_minutes."
                )
            self.row_seconds = math.gcd(decision, natural)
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
        row = self.row_seconds
        rows = max((end - first) // row, 0)
        total = rows + (self.horizon_steps * self.step_seconds + 3 * DAY + max(until - end, 0)) // row
        if total > MAX_TICKS:
            raise InputError(
                f"The series and the horizon span {total:,} steps, above the limit of "
                f"{MAX_TICKS:,}. Check their dates, shorten them, or raise step_minutes."
            )
        of_series = math.gcd(row, *(second for start, _, step in spans for second in (start - first, step)))
        self.detail_seconds = detail_seconds(row)
        self.input_seconds = math.gcd(of_series, self.detail_seconds, *(edge - first for edge in edges))
        wanted = (self.input_seconds, of_series, math.lcm(self.input_seconds, 60), math.gcd(row, natural))
        most_ticks = min(MAX_TICKS, MAX_VALUES // max(len(spans), 1))
        fitting = [tick for tick in wanted if total * row // tick <= most_ticks and not settings.step_means]
        self.tick_seconds = tick = min(fitting, default=row)
        self.ticks_per_row, self.ticks_per_decision = row // tick, decision // tick
        self.ticks_per_step, self.ticks_per_day = self.step_seconds // tick, DAY // tick
        self.first_second, self.length = first, rows * self.ticks_per_row
        self.seconds = first + self.tick_seconds * np.arange(total * self.ticks_per_row)
        self.times = pd.to_datetime(self.seconds, unit="s", utc=True).tz_convert(tz).rename("time")
        self.day, second_of_day = np.divmod(seconds_of(self.times.tz_localize(None)), DAY)
        self.hour_of_day = second_of_day / 3600
        # A row belongs to the day on which it starts.
        days = self.day[:: self.ticks_per_row]
        next_row = np.searchsorted(np.maximum.accumulate(days), days, side="right")
        self.next_day = np.repeat(next_row * self.ticks_per_row, self.ticks_per_row)

    def tick_of(self, value: object, field: str = "start") -> int:
        time = local_time(value, self.tz, field)
        row, rest = divmod(int(time.timestamp()) - self.first_second, self.row_seconds)
        if rest:
            raise InputError(
                f"{field}: {time} is not the start of a step. Steps last {self.row_seconds // 60} minutes "
                f"from {self.times[0]}."
            )
        return row * self.ticks_per_row

    def days_after(self, tick: int, days: float) -> int:
        """The tick at the same local time, `days` later."""
        if not 0 < days < 36_500:
            raise InputError(f"days = {days} is out of range. Give a positive number of days.")
        start = pd.Timestamp(self.first_second + tick * self.tick_seconds, unit="s", tz="UTC").tz_convert(
            self.tz
        )
        end = local_time(start.tz_localize(None) + pd.Timedelta(days=days), self.tz, "days")
        return tick + self.ticks_per_row * max(round((end - start).total_seconds() / self.row_seconds), 1)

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

    def edges_of(self, clock: Clock) -> np.ndarray:
        """The ticks between which its steps lie."""
        return (clock.edges.astype(np.int64) - self.first_second) // self.tick_seconds

    def short_steps(self, clock: Clock) -> int:
        """The most steps that are shorter than a whole one, in a plan like this."""
        usual = 0 if self.ticks_per_decision == self.ticks_per_step else self.fine_steps + 1
        return max(usual, int((np.diff(clock.edges) < self.step_seconds).sum()))

    def is_graded(self, clock: Clock) -> bool:
        """Whether some of its steps are longer than a whole one."""
        return bool(np.diff(clock.edges).max() > self.step_seconds)

    def steps_within(self, hours: float, short_steps: int) -> int:
        """The most steps of a plan that can start within so many hours."""
        whole = short_steps + math.ceil(3600 * hours / self.step_seconds - 1e-9)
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
            starts % self.ticks_per_row * self.tick_seconds,
            self.tick_seconds,
            self.row_seconds,
            self.tz,
        )

    def resample(
        self, values: np.ndarray, first_second: int, step: int, ticks: int, over: Over = Over.MEAN
    ) -> np.ndarray:
        """A regular series over each tick, NaN where it has no data. Its mean keeps its energy."""
        start, rest = divmod(first_second - self.first_second, self.tick_seconds)
        if not rest and step % self.tick_seconds == 0 and start >= 0:  # the usual case, and much quicker
            held = np.repeat(values, step // self.tick_seconds)[: max(ticks - start, 0)]
            return np.concatenate(
                [np.full(min(start, ticks), np.nan), held, np.full(max(ticks - start - len(held), 0), np.nan)]
            )
        edges = self.first_second + self.tick_seconds * np.arange(ticks + 1) - first_second
        covered = (edges[:-1] >= 0) & (edges[1:] <= step * len(values))
        result = np.full(ticks, np.nan)
        if covered.any():
            edges = edges[np.flatnonzero(covered)[0] :][: covered.sum() + 1]
            cuts = np.union1d(edges, np.arange(-(-edges[0] // step) * step, edges[-1], step))
            pieces = values[cuts[:-1] // step]
            if over == Over.MEAN:
                pieces = pieces * (np.diff(cuts) / self.tick_seconds)
            result[covered] = REDUCERS[over].reduceat(pieces, np.searchsorted(cuts, edges[:-1]))
        return result
