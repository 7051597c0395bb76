"""Decides the commands of each step, from the past and the present measurement alone."""

import time
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from socp_ems.case.case import Case
from socp_ems.case.wiring import Wiring
from socp_ems.control.corrections import balance_meters, keep_limits
from socp_ems.control.margins import margins
from socp_ems.control.outlook import PERFECT, Forecast, Outlook
from socp_ems.control.plant import rule_commands, shed_to_contract
from socp_ems.control.within_steps import Solve, WithinSteps
from socp_ems.devices.base import Command
from socp_ems.devices.view import State, Window
from socp_ems.errors import InputError, SolverError, suggest
from socp_ems.grid.limits import Bounds
from socp_ems.modelling.deadline import Deadline
from socp_ems.optimization.planner import Planner, Schedule, Start, believed_wiring
from socp_ems.optimization.playback import commands_at
from socp_ems.optimization.robust import robust_planner

POLICIES = ("mpc", "day-ahead", "rule")
ARRAYS = ("edges", "controls", "grid_kw", "binaries", "repair_shares")
WATCH_DECISIONS = 24  # a limit stays in the problem this long after it was last near


@dataclass
class Memory:
    """All that a policy carries from one step to the next, besides what it has observed."""

    edges: np.ndarray = field(default_factory=lambda: np.zeros(1, int))  # of the last plan
    commands: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)
    controls: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    grid_kw: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    binaries: np.ndarray = field(default_factory=lambda: np.zeros(0))
    repair_shares: np.ndarray = field(default_factory=lambda: np.zeros(0))
    watched: dict[int, int] = field(default_factory=dict)  # decisions left, by limit
    due: int = 0  # the tick of the next decision
    failure: str = ""  # why the last decision gave no plan

    def step_at(self, ticks: Any) -> Any:
        return np.searchsorted(self.edges, ticks, side="right") - 1

    def to_json(self) -> dict[str, Any]:
        commands = {name: {k: v.tolist() for k, v in parts.items()} for name, parts in self.commands.items()}
        arrays = {name: getattr(self, name).tolist() for name in ARRAYS}
        return {**vars(self), **arrays, "commands": commands, "watched": sorted(self.watched.items())}

    @staticmethod
    def from_json(saved: dict[str, Any]) -> "Memory":
        commands = {
            name: {k: np.array(v) for k, v in parts.items()} for name, parts in saved["commands"].items()
        }
        arrays = {name: np.array(saved[name]) for name in ARRAYS}
        return Memory(**{**saved, **arrays, "commands": commands, "watched": dict(saved["watched"])})


@dataclass
class Action:
    commands: dict[str, Command]
    schedule: Schedule | None = None  # the plan that it follows, if that is at hand
    step: int = 0  # of that plan
    fallback: str = ""
    corrected_kw: float = 0.0
    split: bool = False  # its step of the plan was split, so that setpoints change within a row
    decide_seconds: float = np.nan  # NaN between decisions
    forecast_seconds: float = np.nan


class Policy:
    def __init__(
        self, case: Case, policy: str, network: str, forecast: Any, start: int, live: bool = False
    ) -> None:
        """A `live` policy steers a real site, and falls back whatever keeps it from planning."""
        self._live = live
        if policy not in POLICIES:
            raise InputError(f"There is no policy '{policy}'. {suggest(policy, POLICIES)}")
        self.case, self.name, self.wiring, self.memory = case, policy, Wiring(case), Memory()
        self._timeline = timeline = case.signals.timeline
        believed = believed_wiring(case, network, self.wiring)
        self.outlook = Outlook(case, PERFECT if policy == "rule" else forecast, start)
        # Scales come from the past too: even their rounding must not carry news of the future.
        first = max(case.signals.history_start, start - 7 * timeline.ticks_per_day)
        end = start if first < start else start + timeline.horizon_steps * timeline.ticks_per_step
        typical = case.signals.typical(min(first, start), end)
        self.planner = Planner(believed, network, typical)
        self._true_scales = (
            self.planner if believed is self.wiring else Planner(self.wiring, network, typical)
        ).scales
        self._robust, self._first_tick = robust_planner(self.planner), start
        self.guarded = policy != "rule" and network != "lp"
        self._corrects = self.guarded and case.settings.realtime
        # Only a policy that plans again can make up for the energy that this takes.
        self._balancing = policy == "mpc" and any(
            getattr(device, "balances_meter", False) for device in case.devices
        )
        self._schedule: Schedule | None = None
        if policy != "rule":
            steps, fine = timeline.horizon_steps, timeline.fine_steps * (policy == "mpc")
            self.planner.refuse_too_large(steps + fine)
            if self.outlook.perfect or not len(case.signals.uncertain):
                self.planner.compile(self.outlook.at(timeline.horizon(start, steps, fine)).window)
            else:
                self.planner.compile(case.signals.window(timeline.horizon(start, steps, fine)))

    def act(self, tick: int, states: dict[str, State], now: Window) -> Action:
        """`now` is the present measurement. Plans never see it; only rules and the real-time layer do."""
        began, forecast_seconds = time.perf_counter(), np.nan
        decides = self.name == "rule" or tick >= self.memory.due
        decides = decides or (self.name == "mpc" and self.case.has_news(now))
        if decides and self.name != "rule":
            forecast_seconds = self._plan(tick, states)
        memory = self.memory
        step = int(memory.step_at(tick))
        if 0 <= step < len(memory.edges) - 1:
            commands = commands_at(memory.commands, step)
            action = Action(commands, self._schedule, step, memory.failure and f"last plan: {memory.failure}")
            action.split = bool(memory.edges[step] % self._timeline.ticks_per_row)
        else:
            action = Action(
                rule_commands(self.wiring, states, now), fallback=memory.failure and f"rule: {memory.failure}"
            )
        if self._corrects and self._balancing and not action.fallback:
            balance_meters(
                self.wiring, self._true_scales, action.commands, states, now, memory.grid_kw[:, step]
            )
        if self._corrects and self.guarded:
            action.corrected_kw = keep_limits(self.wiring, self._true_scales, action.commands, states, now)
            shed_to_contract(self.wiring, action.commands, states, now)
        if decides:
            action.forecast_seconds = forecast_seconds
            action.decide_seconds = time.perf_counter() - began - np.nan_to_num(forecast_seconds)
        return action

    def _plan(self, tick: int, states: dict[str, State]) -> float:
        """Make a new plan, or note why there is none. Returns the seconds spent on forecasts."""
        timeline, memory = self._timeline, self.memory
        steps, due = (
            timeline.horizon_steps,
            tick + timeline.ticks_per_decision - tick % timeline.ticks_per_decision,
        )
        memory.due, self._schedule = due, None
        rolling = self.name == "mpc"
        if not rolling:
            due = int(timeline.next_day[tick])
            steps = max(steps, -(-due // timeline.ticks_per_step) - tick // timeline.ticks_per_step)
        edges, seconds = timeline.horizon(tick, steps, timeline.fine_steps * rolling), 0.0

        def prepare(edges: np.ndarray) -> tuple[Window, Solve]:
            nonlocal seconds
            began, forecast = time.perf_counter(), self.outlook.at(edges)
            seconds += time.perf_counter() - began
            return forecast.window, partial(self._schedule_for, forecast, states)

        try:
            deadline = Deadline(self.case.settings.integer_seconds)
            within = WithinSteps(self.planner, self._robust, states, prepare, deadline, rolling)
            schedule = within.plan(edges, self._start(edges))
        except Exception as error:
            refused = isinstance(error, InputError) and tick == self._first_tick  # the user is still there
            if not isinstance(error, SolverError) and (refused or not self._live):
                raise
            memory.failure = f"{type(error).__name__}: {error}"
            return seconds
        watched = {limit: left - 1 for limit, left in memory.watched.items() if left > 1}
        watched |= dict.fromkeys(schedule.near_limits(), WATCH_DECISIONS)
        self.memory = Memory(
            timeline.edges_of(schedule.task.window.clock),
            schedule.commands,
            schedule.controls,
            schedule.grid_kw,
            schedule.binaries,
            schedule.repair_shares,
            watched,
            due,
        )
        self._schedule = schedule
        return seconds

    def _schedule_for(
        self,
        forecast: Forecast,
        states: dict[str, State],
        start: Start,
        bounds: Bounds | None,
        deadline: Deadline,
    ) -> Schedule:
        window, rolling = forecast.window, self.name == "mpc"
        if self._robust is None:
            margin = None
            if self.keeps_margins:
                if start.controls is None:  # a margin depends on which way the current flows
                    rough = self.planner.plan(window, states, rolling=rolling, deadline=deadline.part(0.5))
                    start = replace(start, controls=rough.controls)
                assert start.controls is not None
                margin = margins(self.planner.wiring, forecast, start.controls, self.case.settings.realtime)
            return self.planner.plan(
                window, states, start, margin, rolling=rolling, bounds=bounds, deadline=deadline
            )
        interval = forecast.low, forecast.high
        first = bounds is None and self._timeline.edges_of(window.clock)[0] == self._first_tick
        if first:
            self._robust.check_budgets(window, interval)
        schedule = self._robust.plan(window, states, start, interval, rolling, bounds, deadline)
        if first and not schedule.covered:  # later steps do what they can, and are counted
            self._robust.refuse_uncovered(window, states)
        return schedule

    @property
    def keeps_margins(self) -> bool:
        forecasts = not self.outlook.perfect and len(self.case.signals.uncertain) > 0
        return self.guarded and forecasts and self.case.settings.margins and self._robust is None

    def _start(self, edges: np.ndarray) -> Start:
        memory = self.memory
        if not memory.controls.size:
            return Start(watched=frozenset(memory.watched))
        # Beyond the last plan, the same time a day earlier is the best guess.
        ticks = np.where(edges[:-1] < memory.edges[-1], edges[:-1], edges[:-1] - self._timeline.ticks_per_day)
        steps = np.clip(memory.step_at(ticks), 0, memory.controls.shape[1] - 1)
        binaries = None
        if memory.binaries.size:
            binaries = np.where(edges[:-1] < memory.edges[-1], memory.binaries[:, steps], np.nan)
        repairs = memory.repair_shares[steps] * (edges[:-1] < memory.edges[-1])
        return Start(
            memory.controls[:, steps], frozenset(memory.watched), binaries, repairs if repairs.any() else None
        )
