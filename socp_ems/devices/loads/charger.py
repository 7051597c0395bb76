"""What electric vehicles and flexible loads have in common: an amount of energy by a deadline."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from socp_ems.devices.base import ROUNDING_KW, Command, Device, Headroom, Outcome, Priority, clip
from socp_ems.devices.builder import ModelBuilder, once
from socp_ems.devices.calendar import Occurrence, occurrences, on_grid, overlap
from socp_ems.devices.claims import Claim
from socp_ems.devices.commands import MISSED_KWH
from socp_ems.devices.parameters import Allowance
from socp_ems.devices.view import State, View

LEVEL_TOLERANCE = 1e-3  # of the target
NEWS_SHARE = 0.02  # of the reservoir: a measured level that is further off calls for a new plan
LEVEL_SLACK, LARGEST_LEVEL = 0.05, 2.0  # of the reservoir: a measured level beyond these is a fault


@dataclass(frozen=True)
class Reservoir:
    """What a charger fills. A flexible load fills a perfect one, from empty to the energy of its request."""

    most_kwh: float
    least_kwh: float = 0.0
    charge_efficiency: float = 1.0
    discharge_efficiency: float = 1.0
    discharge_kw: float = 0.0
    wear_per_kwh: float = 0.0


@dataclass
class _Windows:
    """One value for each step."""

    key: np.ndarray  # of its request; 0 for none
    share: np.ndarray  # of the step that lies in the window
    carried: np.ndarray  # it continues the window of the step before
    start_kwh: np.ndarray  # the level at the start of its window, or now
    floor_kwh: np.ndarray  # what the deadline asks of the level after it
    beyond: np.ndarray  # its window reaches past the horizon


class Charger(Device):
    """In each window, E[t] = E[t-1] + Δt (η_c charge[t] - discharge[t] / η_d), and E reaches its target.

    Each power is zero or at least min_kw. Where a window reaches past the horizon, the target stays within
    reach, and energy that is left for later is priced at the mean of the horizon.
    """

    category: ClassVar[str] = "load"
    allows_long_steps: ClassVar[bool] = True

    max_kw: float = Field(gt=0)
    """The most that it draws."""
    min_kw: Allowance = 0.0
    """The least while it is on."""
    priority: Priority = 5
    """From 1 to 10. When not every need can be met, the lowest goes first."""
    requests: tuple[Any, ...]

    @model_validator(mode="after")
    def _check_requests(self) -> Self:
        if len(self.requests) > 1 and overlap(self.requests):
            raise ValueError("requests: two windows overlap. Keep them apart, or give each its own device")
        return self

    @property
    def _reservoir(self) -> Reservoir:
        raise NotImplementedError

    def _levels_kwh(self, window: Occurrence, second: float) -> tuple[float, float]:
        """The level when a window is first seen at `second`, and its target."""
        raise NotImplementedError

    def _readings(self, level_kwh: float | None) -> dict[str, float]:
        raise NotImplementedError

    @property
    def events(self) -> tuple[Any, ...]:
        return self.requests

    @property
    def priority_level(self) -> int:
        return self.priority

    def reach_kw(self, view: View) -> tuple[float, float]:
        return -self.max_kw, self._reservoir.discharge_kw

    def initial_state(self) -> State:
        return {"request": 0.0, "kwh": 0.0}

    def stored_kwh(self, start: View, end: View) -> float:
        """What it has gained towards a deadline that is still to come."""
        if (present := self._present(end)) is None:
            return 0.0
        window, level, _ = present
        return level - self._levels_kwh(window, max(window.start, float(start.clock.seconds[0])))[0]

    def is_news(self, expected: State, measured: State) -> bool:
        off_kwh = abs(measured["kwh"] - expected["kwh"])
        return (
            off_kwh > NEWS_SHARE * self._reservoir.most_kwh or measured | {"kwh": expected["kwh"]} != expected
        )

    def _plausible(self, level_kwh: float) -> float:
        most = self._reservoir.most_kwh
        if not -LEVEL_SLACK * most <= level_kwh <= LARGEST_LEVEL * most:
            raise ValueError(f"{level_kwh:g} kWh is not plausible beside its {most:g} kWh")
        return clip(level_kwh, 0.0, most)

    def _at_level(self, level_kwh: float, now: View) -> State:
        """Its state with this level in the present window. Outside a window there is no level."""
        if (present := self._present(now)) is None or math.isclose(level_kwh, present[1]):
            return now.state
        return now.state | {"request": present[0].key, "kwh": level_kwh}

    def _requested(self, view: View) -> Iterator[Occurrence]:
        return occurrences(self.requests, view)

    def _least_kw(self, view: View) -> np.ndarray:
        return np.minimum(view["min_kw"], self.max_kw)

    def _open(self, view: View) -> list[tuple[Occurrence, float, float]]:
        """Each window, with its present level and its target."""
        now, found = float(view.clock.seconds[0]), []
        windows = (on_grid(o, view.clock, view.clock.tick_seconds) for o in self._requested(view))
        for window in sorted(windows, key=lambda o: o[:3]):
            level, target = self._levels_kwh(window, now)
            found.append(
                (window, view.state["kwh"] if view.state["request"] == window.key else level, target)
            )
        return found

    def _windows(self, view: View) -> _Windows:
        edges, reservoir = view.clock.edges, self._reservoir
        steps = _Windows(*np.zeros((6, len(view.window))))
        for window, level, target in self._open(view):
            share = np.diff(np.clip(edges, window.start, max(window.end, window.start))) / np.diff(edges)
            if len(own := np.flatnonzero((share > 0) & (steps.key == 0))):
                later_hours = max(window.end - edges[-1], 0.0) / 3600
                steps.key[own], steps.share[own], steps.carried[own[1:]] = window.key, share[own], 1.0
                steps.start_kwh[own], steps.beyond[own] = level, later_hours > 0
                steps.floor_kwh[own[-1]] = target - later_hours * self.max_kw * reservoir.charge_efficiency
        return steps

    def formulate(self, builder: ModelBuilder) -> None:
        reservoir, windows = self._reservoir, once(self._windows)

        def least_charge(view: View) -> np.ndarray:
            """What is too little for a whole step at min_kw takes a part of one."""
            room = np.maximum(reservoir.most_kwh - windows(view).start_kwh, 0.0) / reservoir.charge_efficiency
            return np.minimum(
                self._least_kw(view), np.where(room > ROUNDING_KW, room / view.clock.hours, np.inf)
            )

        least = 0.0 if self.min_kw == 0 else self._least_kw
        inside = builder.given(lambda view: windows(view).share > 0)
        charge, charging = builder.semicontinuous(least and least_charge, self.max_kw)
        builder.require(charge <= self.max_kw * inside)
        kw, stored_kw, moved_kw = -charge, reservoir.charge_efficiency * charge, charge
        if reservoir.discharge_kw:
            discharge, discharging = builder.semicontinuous(least, reservoir.discharge_kw)
            builder.require(discharge <= reservoir.discharge_kw * inside)
            if least:
                builder.require(charging + discharging <= inside)
            else:
                first, second = builder.exclusive()
                builder.require(charge == self.max_kw * first, discharge == reservoir.discharge_kw * second)
            kw, moved_kw = discharge - charge, discharge + charge
            stored_kw = stored_kw - discharge / reservoir.discharge_efficiency

        level = builder.variable(
            reservoir.most_kwh,
            low=lambda view: np.minimum(windows(view).start_kwh, reservoir.least_kwh),
            high=lambda view: np.maximum(windows(view).start_kwh, reservoir.most_kwh),
        )
        before = builder.times(lambda view: windows(view).carried, builder.before(level, lambda view: 0.0))
        fresh = builder.given(lambda view: windows(view).start_kwh * (1 - windows(view).carried))
        stored = builder.times(lambda view: windows(view).share * view.clock.hours, stored_kw)
        missed = builder.shortfall(reservoir.most_kwh, kwh_per_unit=1 + self.priority)
        builder.require(
            level == before + fresh + stored,
            level + missed >= builder.given(lambda view: windows(view).floor_kwh),
        )
        builder.pay(lambda view: reservoir.wear_per_kwh * windows(view).share, moved_kw)
        builder.bring_forward(lambda view: windows(view).beyond * windows(view).share, stored_kw)
        builder.inject(builder.times(lambda view: windows(view).share, kw))
        builder.command("kw", kw)
        builder.command(MISSED_KWH, missed)
        builder.command("request", builder.given(lambda view: windows(view).key))

    def _present(self, now: View) -> tuple[Occurrence, float, float] | None:
        second = now.clock.seconds[0]
        return next((item for item in self._open(now) if item[0].start <= second < item[0].end), None)

    def _range_kw(self, level: float, now: View) -> tuple[float, float]:
        reservoir = self._reservoir
        room, spare = reservoir.most_kwh - level, level - reservoir.least_kwh
        return (
            -clip(room / reservoir.charge_efficiency / now.hours, 0.0, self.max_kw),
            clip(spare * reservoir.discharge_efficiency / now.hours, 0.0, reservoir.discharge_kw),
        )

    def headroom(self, now: View) -> Headroom | None:
        """Only without a minimum power, and only while the deadline stays within reach."""
        if now.now("min_kw") or (present := self._present(now)) is None:
            return None
        (window, level, target), efficiency = present, self._reservoir.charge_efficiency
        low, high = self._range_kw(level, now)
        later_kwh = self.max_kw * ((window.end - now.clock.seconds[0]) / 3600 - now.hours)
        slack_kw = (later_kwh - (target - level) / efficiency) / now.hours
        return Headroom((low, clip(min(slack_kw, slack_kw * efficiency**2), low, high)))

    def step(self, command: Command, now: View) -> Outcome:
        if (present := self._present(now)) is None:
            # A window that holds no whole step of the plant cannot be served.
            short = sum(
                target - level
                for window, level, target in self._open(now)
                if window.end <= window.start and window.opened >= now.clock.seconds[0]
            )
            unmet = {"energy_kwh": short} if short > 0 else {}
            return Outcome(
                0.0, state=now.state | self.initial_state(), readings=self._readings(None), unmet=unmet
            )
        (window, level, target), reservoir = present, self._reservoir
        if command.get("request", window.key) != window.key:  # the plan is older than the request
            command = self.rule(now, 0.0)
        kw = command.get("kw", command["p_kw"])
        kw = 0.0 if abs(kw) < ROUNDING_KW else float(np.copysign(max(abs(kw), self._least_kw(now)[0]), kw))
        kw = clip(kw, *self._range_kw(level, now))  # when it is full, it stops within the step
        level -= now.hours * (
            kw / reservoir.discharge_efficiency if kw > 0 else kw * reservoir.charge_efficiency
        )
        short = target - level if now.clock.end >= window.end else 0.0
        return Outcome(
            kw,
            cost=reservoir.wear_per_kwh * abs(kw) * now.hours,
            state=now.state | {"request": window.key, "kwh": level},
            readings=self._readings(level),
            unmet={"energy_kwh": short} if short > LEVEL_TOLERANCE * target + ROUNDING_KW else {},
        )

    def rule(self, now: View, surplus_kw: float) -> Command:
        """Full power from the start of the window, until the target is reached."""
        present = self._present(now)
        needed_kw = (
            (present[2] - present[1]) / self._reservoir.charge_efficiency / now.hours if present else 0.0
        )
        return {"p_kw": -max(needed_kw, self._least_kw(now)[0]) if needed_kw > ROUNDING_KW else 0.0}

    def claim(self, rule: Command, outcome: Outcome, now: View) -> Claim | None:
        if outcome.p_kw > -ROUNDING_KW or (present := self._present(now)) is None:
            return None
        window, level, target = present
        kwh, least_kw = (target - level) / self._reservoir.charge_efficiency, float(self._least_kw(now)[0])
        hours = min(now.hours, (window.end - now.clock.seconds[0]) / 3600)
        full = {"p_kw": -max(kwh / hours, least_kw)}
        latest_start = window.end - 3600 * kwh / self.max_kw
        return Claim(self, full, lambda kw: {"p_kw": -kw}, least_kw, window.end, latest_start)

    def turning_points(self, view: View) -> list[float]:
        return [second for window, _, _ in self._open(view) for second in window[:2]]
