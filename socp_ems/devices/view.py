"""What a device is told: the clock, its own varying values, and its own state."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from socp_ems.errors import InputError

State = dict[str, Any]  # plain numbers and lists, so that it can be saved as JSON


@dataclass(frozen=True)
class Clock:
    """One entry for each step. Days and hours of the day are local."""

    seconds: np.ndarray  # the start, since 1970 UTC
    hours: np.ndarray  # the length
    day: np.ndarray  # since 1970
    hour_of_day: np.ndarray
    hours_left_today: np.ndarray  # after the step
    into_row: np.ndarray  # seconds since the start of its row of the results
    tick_seconds: int  # the finest resolution of the inputs
    row_seconds: int  # the step of the results
    tz: Any

    @property
    def end(self) -> float:
        return float(self.seconds[-1] + round(3600 * self.hours[-1]))

    @property
    def edges(self) -> np.ndarray:
        return np.append(self.seconds, self.end)

    @property
    def ends_day(self) -> np.ndarray:
        return self.hours_left_today == 0

    @property
    def ends_row(self) -> np.ndarray:
        return (self.into_row + np.round(3600 * self.hours)) % self.row_seconds == 0

    def in_steps(self, steps: slice | np.ndarray) -> "Clock":
        return Clock(
            self.seconds[steps], self.hours[steps], self.day[steps], self.hour_of_day[steps],
            self.hours_left_today[steps], self.into_row[steps], self.tick_seconds, self.row_seconds, self.tz,
        )  # fmt: skip


@dataclass(frozen=True)
class Window:
    """Some steps, and every varying value in them."""

    clock: Clock
    columns: np.ndarray  # distinct series x step
    fields: np.ndarray  # device field x step
    row_of: dict[tuple[str, str], int]  # by (owner, field)
    certain: bool  # the truth, not a forecast
    day_ends: np.ndarray  # the steps after which rules for the end of a day apply
    known_at: float = math.inf  # the second up to which requests and signals have been announced
    intervals: "Window | None" = None  # the same time in finer steps, if some value changes within a step
    heaviest: "Window | None" = None  # under a forecast: with the peak that load usually has within each step

    def __len__(self) -> int:
        return len(self.clock.hours)

    @property
    def is_of_a_run(self) -> bool:
        """Further plans will follow the one that is made for it."""
        return self.known_at < math.inf

    @property
    def step_of_interval(self) -> np.ndarray:
        assert self.intervals is not None
        return np.searchsorted(self.clock.seconds, self.intervals.clock.seconds, side="right") - 1

    def spread(self) -> "Window":
        """Its own values in each of its intervals."""
        assert self.intervals is not None
        step = self.step_of_interval
        return replace(self.intervals, columns=self.columns[:, step], fields=self.fields[:, step])

    def step(self, number: int) -> "Window":
        return self.in_steps(slice(number, number + 1))

    def in_steps(self, steps: slice | np.ndarray) -> "Window":
        return Window(
            self.clock.in_steps(steps), self.columns[:, steps], self.fields[:, steps], self.row_of,
            self.certain, self.day_ends[steps], self.known_at,
        )  # fmt: skip


@dataclass(frozen=True)
class View:
    """What one device sees of some steps: `view["field"]`, `view.state` and `view.clock`.

    In a plan it spans the horizon. As the argument `now` it spans one step.
    """

    window: Window
    owner: str
    state: State  # at the start of the first step
    peers: Mapping[str, tuple[Any, State]] = field(default_factory=dict)  # each device and its state

    @property
    def clock(self) -> Clock:
        return self.window.clock

    @property
    def hours(self) -> float:
        """The length of the first step."""
        return float(self.window.clock.hours[0])

    def __getitem__(self, name: str) -> np.ndarray:
        """A varying parameter in each step: its forecast in a plan, and the truth in the plant."""
        return self.window.fields[self._row(name)]

    def now(self, name: str) -> float:
        """A varying parameter in the first step."""
        return float(self.window.fields[self._row(name), 0])

    def _row(self, name: str) -> int:
        try:
            return self.window.row_of[self.owner, name]
        except KeyError:
            raise InputError(
                f"{self.owner}.{name} is read from a view, but is unset or does not vary. Declare it as "
                f"Annotated[float, ems.Varies(...)] and give it a value, or read self.{name}."
            ) from None
