"""The policies that plan on forecasts: model predictive control, and one plan a day."""

import copy
import logging
import time
from abc import abstractmethod
from typing import Any, Self

import numpy as np

from socp_ems.case.case import Case
from socp_ems.control import safety_filter
from socp_ems.control.forecast_provider import Forecast, ForecastProvider
from socp_ems.control.horizon import detail_steps, rolling_edges
from socp_ems.control.policies.base import Action, Policy
from socp_ems.control.policies.memory import Memory
from socp_ems.control.scheduler import Scheduler
from socp_ems.devices.view import State, Window
from socp_ems.errors import InputError, SolverError
from socp_ems.formulations.problem import Scales
from socp_ems.network.switching import label
from socp_ems.optimization.planner import Planner, Schedule
from socp_ems.optimization.playback import commands_at
from socp_ems.system.response import DeviceResponse

logger = logging.getLogger(__name__)


class PlanningPolicy(Policy):
    """Follows its last plan, which the real-time layer corrects. Without a plan, devices follow their rules."""

    def __init__(self, case: Case, network: str | None, forecast: Any, start: int, live: bool) -> None:
        super().__init__(case, network)
        signals, self._timeline = case.signals, case.signals.timeline
        self.forecasts = ForecastProvider(case, forecast, start)
        self._live, self._first_tick, self._memory = live, start, Memory()
        self._schedule: Schedule | None = None
        self._guarded, self._secured = self.network != "lp", case.settings.security is not None

        # Scales come from the past too: even their rounding must not carry news of the future.
        first = max(signals.history_start, start - 7 * self._timeline.ticks_per_day)
        end = start if first < start else start + self._timeline.horizon_steps * self._timeline.ticks_per_step
        typical = signals.typical(min(first, start), end)
        planner = Planner(self.modelled, self.network, typical)
        self._scales = planner.scales if self.modelled is self.system else Scales(self.system, typical)
        self._scheduler = Scheduler(planner, start, self.rolling, self.system)

        self._detail_steps = detail_steps(case)
        edges = self._horizon(start)[0]
        planner.refuse_too_large(len(edges) - 1)
        planner.compile(signals.window(edges) if self._is_uncertain else self.forecasts.at(edges).window)

    @abstractmethod
    def _horizon(self, tick: int) -> tuple[np.ndarray, int]:
        """The ticks between the steps of a plan that is made at `tick`, and the tick at which the next is due."""

    def act(self, tick: int, states: dict[str, State], now: Window) -> Action:
        began, forecast_seconds = time.perf_counter(), np.nan
        if decides := tick >= self._memory.due or (self.rolling and self.case.has_news(now)):
            forecast_seconds = self._plan(tick, states)
        memory, devices = self._memory, DeviceResponse(self.system, states, now)
        step = int(memory.step_at(tick))
        if 0 <= step < len(memory.edges) - 1:
            fallback = memory.failure and f"last plan: {memory.failure}"
            action = Action(commands_at(memory.commands, step), self._schedule, step, fallback)
            action.split = bool(memory.edges[step] % self._timeline.ticks_per_row)
        else:
            action = Action(devices.rules(), fallback=memory.failure and f"rule: {memory.failure}")
        if self._guarded and self.case.settings.realtime:
            self._filter(action, devices)
        if decides:
            action.forecast_seconds = forecast_seconds
            action.decide_seconds = time.perf_counter() - began - forecast_seconds
        return action

    def _filter(self, action: Action, devices: DeviceResponse) -> None:
        # Only a policy that plans again can make up for the energy that this takes. No reserve is spent on it.
        if (
            self.rolling
            and not (action.fallback or self._secured)
            and any(device.takes_up_errors for device in self.case.devices)
        ):
            planned_kw = self._memory.grid_kw[:, action.step]
            safety_filter.balance_meters(devices, self._scales, action.commands, planned_kw)
        action.corrected_kw = safety_filter.keep_limits(devices, self._scales, action.commands)
        if action.corrected_kw:
            logger.info("The real-time layer moved setpoints by %.4g kW and kvar.", action.corrected_kw)
        safety_filter.shed_to_contract(devices, action.commands)

    def _plan(self, tick: int, states: dict[str, State]) -> float:
        """Make a new plan, or note why there is none. Returns the seconds spent on forecasts."""
        memory, seconds, (edges, due) = self._memory, 0.0, self._horizon(tick)
        memory.due, self._schedule = _next_decision(tick, self._timeline.ticks_per_decision), None

        def expect(edges: np.ndarray) -> Forecast:
            nonlocal seconds
            began, forecast = time.perf_counter(), self.forecasts.at(edges)
            seconds += time.perf_counter() - began
            return forecast

        try:
            start = memory.warm_start(edges, self._timeline)
            self._schedule = self._scheduler.plan(
                edges, states, expect, start, self.keeps_margins, self._secured
            )
        except Exception as error:
            refused = isinstance(error, InputError) and tick == self._first_tick  # the user is still there
            if not isinstance(error, SolverError) and (refused or not self._live):
                raise
            memory.failure = f"{type(error).__name__}: {error}"
            logger.info("No plan (%s). The last plan or the rules stand in.", memory.failure)
        else:
            self._memory = memory.followed_by(self._schedule, self._timeline, due)
        return seconds

    @property
    def _is_uncertain(self) -> bool:
        return not self.forecasts.perfect and len(self.case.signals.uncertain) > 0

    @property
    def keeps_margins(self) -> bool:
        return (
            self._guarded and self._is_uncertain and self.case.settings.margins and not self._scheduler.robust
        )

    def uncovered_outages(self, tick: int, states: dict[str, State]) -> list[str]:
        if not (preventive := self._scheduler.preventive):
            return []
        ride, memory = preventive.ride, self._memory
        window = self.forecasts.at(edges := ride.further_edges(tick)).window
        steps = preventive.idle_operation(window)
        if memory.edges[-1] >= edges[-1] and memory.controls.size:
            controls = memory.controls[:, memory.step_at(edges[:-1])]
            steps = ride.system.within_rooms(
                ride.system.of_controls(self.system.injections, window, controls, steps.soc)
            )
        steps.soc[:, 0] = [states[store.name]["soc"] for store in ride.system.stores]
        return [label(found.outage) for found in ride.uncovered(steps, np.zeros(1, int))]

    def observe(self, tick: int, values: np.ndarray) -> None:
        self.forecasts.observe(tick, values)

    def replan_at(self, tick: int) -> None:
        self._memory.due = tick

    def state(self) -> dict[str, Any]:
        return self._memory.to_json()

    def restore(self, state: dict[str, Any]) -> None:
        self._memory = Memory.from_json(state)

    def unguarded(self) -> Self:
        twin = copy.copy(self)
        twin._guarded, twin._secured, twin._memory = False, False, copy.deepcopy(self._memory)
        return twin


class Mpc(PlanningPolicy):
    """Plans a whole horizon at each decision, and carries out its first step."""

    rolling = True

    def _horizon(self, tick: int) -> tuple[np.ndarray, int]:
        edges = rolling_edges(self.case, tick, self._detail_steps)
        return edges, _next_decision(tick, self._timeline.ticks_per_decision)


class DayAhead(PlanningPolicy):
    """Plans at the start and at each midnight, at least to the end of that day."""

    def _horizon(self, tick: int) -> tuple[np.ndarray, int]:
        timeline, midnight = self._timeline, int(self._timeline.next_day[tick])
        steps_left = -(-midnight // timeline.ticks_per_step) - tick // timeline.ticks_per_step
        return timeline.horizon(tick, max(timeline.horizon_steps, steps_left)), midnight


def _next_decision(tick: int, ticks_per_decision: int) -> int:
    return tick + ticks_per_decision - tick % ticks_per_decision
