"""An appliance in a plan.

Each step lies in the window of at most one request. A binary says whether that request's cycle has begun by
that step, and one more for each stage of free length whether it has ended. Order, durations and delays are
then inequalities between two binaries, whose relaxation is nearly always whole.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from socp_ems.devices.builder import ModelBuilder
from socp_ems.devices.calendar import Occurrence
from socp_ems.devices.loads.cycle import EXACT, Cycle, Progress, Stage
from socp_ems.devices.view import View
from socp_ems.modelling.model import Expression


@dataclass(frozen=True)
class Agenda:
    """The requests of one solve, as one value for each step."""

    windows: list[Occurrence]
    progress: Progress | None  # of the cycle that runs
    key: np.ndarray  # of the step's request; 0 for none
    deadline: np.ndarray
    runs: np.ndarray  # its request is the one that runs
    may_start: np.ndarray
    last_chance: np.ndarray

    @staticmethod
    def of(queue: list[Occurrence], progress: Progress | None, cycle: Cycle, view: View) -> "Agenda":
        """If there is `progress`, it is that of the first request in the queue."""
        seconds, length = view.clock.seconds, cycle.rest()
        now, running, waiting = (
            float(seconds[0]),
            queue[: progress is not None],
            queue[progress is not None :],
        )
        lengths = [length] * len(queue)
        if progress is not None:
            lengths[0] = cycle.course(progress, now)[0][-1] - now
        orders = (running + waiting, running + sorted(waiting, key=lambda request: request.start))
        windows = max((_apart(order, lengths, now) for order in orders), key=len)
        key, deadline, last_chance = np.zeros((3, len(seconds)))
        for window in windows:
            own = (window.start <= seconds) & (seconds < window.end)
            key[own], deadline[own] = window.key, window.end
        runs = key == running[0].key if running else np.zeros(len(key), bool)
        may_start = ~runs & (view.clock.into_row == 0) & (seconds + length <= deadline + EXACT)
        for window in windows:
            if window.end - length < view.clock.end:
                last_chance[np.flatnonzero(may_start & (key == window.key))[-1:]] = 1.0
        return Agenda(windows, progress, key, deadline, runs, may_start, last_chance)

    def same(self, lag: int) -> np.ndarray:
        """Whether each step has the request of the step `lag` before it."""
        earlier = np.concatenate([np.zeros(lag), self.key])[: len(self.key)]
        return (self.key == earlier) & (self.key > 0)

    def time_of(self, event: int) -> float:
        """When a stage of the running cycle began; infinite if it has not."""
        times = self.progress.times if self.progress else []
        return times[event] if event < len(times) else np.inf


def _apart(queue: list[Occurrence], lengths: list[float], now: float) -> list[Occurrence]:
    """Windows that do not overlap: each ends in time for the next. One that has no room is left out."""
    ends = [request.end for request in queue]
    for number in reversed(range(len(queue) - 1)):
        soonest = max(queue[number].start, now) + lengths[number]
        ends[number] = min(ends[number], max(ends[number + 1] - lengths[number + 1], soonest))
    windows, free = [], now
    for request, end, length in zip(queue, ends, lengths, strict=True):
        start = max(request.start, free)
        if start + length <= request.end + EXACT:
            free = max(end, start + length)
            windows.append(request._replace(start=start, end=free))
    return windows


class AppliancePlan:
    def __init__(self, builder: ModelBuilder, cycle: Cycle, agenda: Callable[[View], Agenda]) -> None:
        self._builder, self._cycle, self._agenda = builder, cycle, agenda
        self._inside = builder.given(lambda view: agenda(view).key > 0)
        self.starts = builder.variable(1.0, 0.0, lambda view: agenda(view).may_start)
        self.begun = self._event(0)
        resumed = builder.given(lambda view: agenda(view).runs & ~agenda(view).same(1))
        builder.require(self.begun == self._carried(self.begun, 1) + resumed + self.starts)
        self.steered = bool(cycle.row_seconds) and builder.step_hours == cycle.row_seconds / 3600
        self.kw, self.finished = self._chain() if self.steered else self._rigid()

    def _event(self, number: int) -> Expression:
        happened = self._builder.binary()
        past = self._builder.given(
            lambda view: self._agenda(view).runs & (self._agenda(view).time_of(number) < np.inf)
        )
        self._builder.require(happened <= self._inside, happened >= past)
        return happened

    def _carried(self, values: Expression, lag: int) -> Expression:
        """`values` so many steps earlier, where that is in the same window."""
        earlier = values[np.maximum(np.arange(self._builder.steps) - lag, 0)]
        return self._builder.times(lambda view: self._agenda(view).same(lag), earlier)

    def _rigid(self) -> tuple[Expression, Expression]:
        """Only the start is chosen, so the steps may have any length."""
        builder, cycle, length = self._builder, self._cycle, self._cycle.rest()
        course = cycle.course(Progress([0.0]), 0.0)

        def mean_kw(view: View, step: np.ndarray, start: np.ndarray) -> np.ndarray:
            edges = view.clock.edges
            before, after = (np.interp(edges[edge] - edges[start], *course) for edge in (step, step + 1))
            return (after - before) / view.clock.hours[step]

        def under_way(view: View, step: np.ndarray, start: np.ndarray) -> np.ndarray:
            return view.clock.seconds[step] - view.clock.seconds[start] < length - EXACT

        def rest(view: View) -> tuple[np.ndarray, np.ndarray]:
            now, progress = float(view.clock.seconds[0]), self._agenda(view).progress
            return cycle.course(progress, now) if progress else (np.array([now]), np.zeros(1))

        kw = builder.given(lambda view: np.diff(np.interp(view.clock.edges, *rest(view))) / view.clock.hours)
        busy = builder.given(lambda view: view.clock.seconds < rest(view)[0][-1] - EXACT)
        return (
            kw + builder.spread(mean_kw, self.starts, length / 3600),
            self.begun - busy - builder.spread(under_way, self.starts, length / 3600),
        )

    def _chain(self) -> tuple[Expression, Expression]:
        """The end of a stage of fixed length is an earlier event, shifted."""
        builder, agenda, row_seconds = self._builder, self._agenda, self._cycle.row_seconds
        events = {0: self.begun}

        @cache
        def since(event: int, seconds: float) -> Expression:
            """The event lies at least so long before each step."""
            if not (lag := round(seconds / row_seconds)):
                return events[event]

            def past(view: View) -> np.ndarray:
                earlier = view.clock.seconds - seconds
                return (
                    agenda(view).runs
                    & (earlier < view.clock.seconds[0])
                    & (agenda(view).time_of(event) <= earlier)
                )

            return self._carried(events[event], lag) + builder.given(past)

        def in_time(event: int) -> Expression:
            rest = self._cycle.rest(event)
            return builder.given(
                lambda view: view.clock.seconds + row_seconds + rest <= agenda(view).deadline + EXACT
            )

        kw, base, offset = builder.given(0.0), 0, 0.0
        for number, stage in enumerate(self._cycle.stages):
            begun = since(base, offset)
            if stage.longest > stage.shortest:
                events[number + 1] = ended = self._event(number + 1)
                builder.require(
                    ended >= self._carried(ended, 1),
                    ended <= since(base, offset + stage.shortest),
                    ended >= since(base, offset + stage.longest),
                    ended >= self.begun - in_time(number + 1),
                )
                base, offset = number + 1, 0.0
            else:
                offset += stage.shortest
            kw = kw + self._power(number, stage, begun, since(base, offset))
        return kw, since(base, offset)

    def _power(self, number: int, stage: Stage, begun: Expression, ended: Expression) -> Expression:
        if not stage.modulates:
            return stage.max_kw * (begun - ended)
        builder, agenda, hours = self._builder, self._agenda, self._cycle.row_seconds / 3600

        def delivered(view: View) -> np.ndarray:
            kwh, progress = np.zeros(builder.steps), agenda(view).progress
            if progress and number < len(progress.times):
                kwh[0] = progress.kwh if number == len(progress.times) - 1 else stage.kwh
            return kwh

        kw, total = builder.variable(stage.max_kw, low=0.0), builder.variable(stage.kwh)
        goes_on = builder.given(lambda view: view.clock.edges[1:] < agenda(view).deadline - EXACT)
        builder.require(
            kw >= stage.min_kw * (begun - ended),
            kw <= stage.max_kw * (begun - ended),
            total == self._carried(total, 1) + builder.given(delivered) + hours * kw,
            total <= stage.kwh * begun,
            total - hours * kw >= stage.kwh * ended,
            total >= stage.kwh * (begun - goes_on),
        )
        return kw
