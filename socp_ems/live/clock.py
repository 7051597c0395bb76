"""Reads the stamps of live messages. A local stamp of the repeated autumn hour has two meanings."""

import datetime as dt
import time
from typing import Any

import pandas as pd

from socp_ems.case.timeline import DAY, Timeline
from socp_ems.devices.calendar import clock_hour
from socp_ems.io.local_time import local_time

JITTER_SECONDS = 300  # by which the stamps of a regular sender may differ within their steps


def wall_clock() -> int:
    return int(time.time())


def tick_at(timeline: Timeline, second: int) -> int:
    return (second - timeline.first_second) // timeline.tick_seconds


def meanings(value: Any, tz: Any, field: str) -> tuple[int, int]:
    """The earlier and the later second since 1970 that a stamp can mean. They are nearly always the same."""
    first = second = local_time(value, tz, field)
    if (stamp := pd.Timestamp(value)).tzinfo is None:
        second = stamp.tz_localize(tz, ambiguous=False, nonexistent="shift_forward")
    return int(min(first, second).timestamp()), int(max(first, second).timestamp())


def time_of_call(value: Any, timeline: Timeline, last: int | None, repeats: bool) -> int:
    """The second that a message is stamped with.

    `last` is that of the call before it, and `repeats` says whether the two hold the same values.
    """
    now = wall_clock()
    if value is None:
        return now
    earlier, later = meanings(value, timeline.tz, "time")
    for second in (earlier, later):
        if 2 * abs(second - now) < later - earlier:
            return second
    # The wall clock is of no help, as in a replay. What is left is the order of the calls.
    if last is None:
        return earlier
    behind, ahead = (
        tick_at(timeline, last) - tick_at(timeline, earlier),
        tick_at(timeline, later) - tick_at(timeline, last),
    )
    if behind == 0 and ahead == 1:  # at hourly steps: this step again, or the next
        moved_on = earlier < last - JITTER_SECONDS or (not repeats and earlier < last + JITTER_SECONDS)
        return later if moved_on else earlier
    return later if ahead - 1 < behind + 1 and behind > 0 else earlier  # the nearer to the step that is due


def start_of_update(value: Any, tz: Any, now: int, seconds: int) -> int:
    """The start of values that last so many `seconds`: the earlier meaning, unless that pass is over."""
    earlier, later = meanings(value, tz, "start")
    clock_went_back = now > earlier and local(now, tz).utcoffset() == local(later, tz).utcoffset()
    return later if clock_went_back or earlier + seconds <= now else earlier


def coming_time(value: Any, tz: Any, field: str, after: int) -> int:
    """A date and time, or the first time after the second `after` that the clock shows a time of day."""
    stamps = [value]
    if isinstance(value, dt.time) or (isinstance(value, str) and "-" not in value):
        today = local(after, tz).tz_localize(None).normalize() + pd.Timedelta(
            seconds=round(3600 * clock_hour(value)) % DAY
        )
        stamps = [today, today + pd.Timedelta(days=1)]
    seconds = [second for stamp in stamps for second in meanings(stamp, tz, field)]
    return next((second for second in seconds if second > after), seconds[-1])


def local(second: int, tz: Any) -> pd.Timestamp:
    return pd.Timestamp(second, unit="s", tz="UTC").tz_convert(tz)
