"""Stretches of local time that recur or happen once: opening hours, requests, signals and outages."""

import datetime as dt
import math
import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Annotated, Any, Literal, NamedTuple, Self

import pandas as pd
from pydantic import ConfigDict, Field, PlainValidator, WithJsonSchema, model_validator

from socp_ems.devices.field_docs import Documented
from socp_ems.devices.view import Clock, View

DAY = 86_400
WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
EPOCH = dt.datetime(1970, 1, 1)


def clock_hour(text: object) -> float:
    """'16:30' as 16.5."""
    match = re.fullmatch(r"(\d{1,2}):([0-5]\d)(:00)?", str(text))
    if not match or (hour := int(match[1]) + int(match[2]) / 60) > 24:
        raise ValueError(f"'{text}' is not a time of day. Write it like \"16:00\"")
    return hour


def _moment(value: Any) -> dt.time | dt.datetime:
    if isinstance(value, dt.time) or (isinstance(value, str) and "-" not in value):
        return dt.time(*divmod(round(60 * clock_hour(value)) % 1440, 60))
    try:
        stamp = pd.Timestamp(value) if isinstance(value, str | dt.date) else pd.NaT
    except ValueError:
        stamp = pd.NaT
    if stamp is pd.NaT:
        raise ValueError(f"'{value}' is not a time. Write it like \"16:00\" or 2016-06-14T16:00:00")
    return stamp.to_pydatetime()


Moment = Annotated[Any, PlainValidator(_moment), WithJsonSchema({"type": "string"})]


class Period(Documented):
    """Two times of day recur, and run over midnight if the end is not later. Two dates happen once."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    start: Moment = dt.time()
    """Like "17:00", or a date and time."""
    end: Moment = dt.time()
    """Likewise."""
    days: tuple[Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"], ...] = ()
    """The weekdays on which it starts. All if unset."""
    months: tuple[Annotated[int, Field(ge=1, le=12)], ...] = ()
    """The months in which it starts. All if unset."""

    @model_validator(mode="after")
    def _check_times(self) -> Self:
        if isinstance(self.start, dt.time) != isinstance(self.end, dt.time):
            raise ValueError("start and end must both be times of day, or both have a date")
        if isinstance(self.start, dt.datetime):
            if self.days or self.months:
                raise ValueError("a period with dates happens once. Remove days and months")
            if (self.start.tzinfo is None) != (self.end.tzinfo is None):
                raise ValueError("only one of start and end has a time zone. Give it to both, or to neither")
            if self.end <= self.start:
                raise ValueError("end is not after start. Correct the dates")
        return self

    def spans(self, first: float, end: float, tz: Any) -> tuple[tuple[float, float], ...]:
        """The start and end, in seconds since 1970, of each occurrence that touches `first` to `end`."""
        near = _occurrences(self, int(first // DAY) - 2, int(end // DAY) + 2, tz)
        return tuple(span for span in near if span[0] < end and span[1] > first)

    def sample_edges(self, tz: Any) -> list[int]:
        """Some of its starts and ends, in seconds since 1970. A time grid that holds these holds them all."""
        if isinstance(self.start, dt.datetime):
            return [_second(self.start, tz), _second(self.end, tz)]
        return clock_edges([time.hour + time.minute / 60 for time in (self.start, self.end)], tz)


def clock_edges(hours: Sequence[float], tz: Any) -> list[int]:
    """These hours of the local clock on a winter and a summer day, in seconds since 1970."""
    days = (dt.datetime(2024, 1, 15), dt.datetime(2024, 7, 15))
    return [_second(day + dt.timedelta(seconds=round(3600 * hour)), tz) for day in days for hour in hours]


def _second(time: dt.datetime, tz: Any) -> int:
    if time.tzinfo is None:
        time = pd.Timestamp(time).tz_localize(tz, ambiguous=True, nonexistent="shift_forward")
    return round(time.timestamp())


@lru_cache(maxsize=4096)
def _occurrences(period: Period, first_day: int, end_day: int, tz: Any) -> list[tuple[float, float]]:
    def second(time: dt.datetime) -> float:
        return float(_second(time, tz))

    if isinstance(period.start, dt.datetime):
        return [(second(period.start), second(period.end))]
    overnight = dt.timedelta(days=period.end <= period.start)
    return [
        (
            second(dt.datetime.combine(date, period.start)),
            second(dt.datetime.combine(date + overnight, period.end)),
        )
        for date in (EPOCH + dt.timedelta(days=day) for day in range(first_day, end_day))
        if WEEKDAYS[date.weekday()] in (period.days or WEEKDAYS)
        and (not period.months or date.month in period.months)
    ]


class Setting(Period):
    """A value that holds during a period."""

    value: float


class Event(Period):
    """A period of which the controller may learn late."""

    notice_hours: float | None = Field(None, ge=0)
    """It is announced this long before it starts. If unset, it is known from the outset."""


class Occurrence(NamedTuple):
    start: float  # seconds since 1970
    end: float
    key: float  # tells it from the others of its device, in states and commands
    event: Any

    @property
    def opened(self) -> float:
        """Its start as it was given."""
        return self.key // 1


def occurrences(events: Sequence[Event], view: View, until: float = 0.0) -> Iterator[Occurrence]:
    """Those that have been announced, and touch the steps of `view` or the time up to `until`."""
    clock = view.clock
    for number, event in enumerate(events):
        notice = math.inf if event.notice_hours is None else 3600 * event.notice_hours
        for start, end in event.spans(clock.seconds[0], max(clock.end, until), clock.tz):
            if start - notice <= view.window.known_at:
                yield Occurrence(start, end, start // 1 + number / 2**16, event)


def announcements(event: Event, after: float, until: float, tz: Any) -> list[float]:
    """The seconds, later than `after` and up to `until`, at which an occurrence is announced."""
    if event.notice_hours is None:
        return []
    notice = 3600 * event.notice_hours
    starts = (start - notice for start, _ in event.spans(after + notice, until + notice + 1, tz))
    return [second for second in starts if after < second <= until]


def overlap(periods: Sequence[Period]) -> bool:
    """Whether any two can hold at once."""
    dates = [pd.Timestamp(p.start).timestamp() for p in periods if isinstance(p.start, dt.datetime)]
    stretches = [(0.0, 366.0 * DAY), *((date - DAY, date + 31 * DAY) for date in dates)]
    spans = sorted(
        {
            (*span, n)
            for stretch in stretches
            for n, p in enumerate(periods)
            for span in p.spans(*stretch, dt.UTC)
        }
    )
    return any(later[0] < earlier[1] for earlier, later in pairwise(spans))


def on_grid(occurrence: Occurrence, clock: Clock, seconds: int) -> Occurrence:
    """Cut to whole steps of this length, which divides a row of the results."""
    origin, start, end = float(clock.seconds[0] - clock.into_row[0]), occurrence.start, occurrence.end
    return occurrence._replace(start=start + (origin - start) % seconds, end=end - (end - origin) % seconds)
