"""One decision: a plan that keeps clear of the limits by a margin or against an uncertainty set."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from socp_ems.control.forecast_provider import Forecast
from socp_ems.control.margins import margins
from socp_ems.control.outage_scenarios import outage_scenarios
from socp_ems.control.within_steps import Solve, WithinSteps
from socp_ems.devices.view import State, Window
from socp_ems.modelling.deadline import Deadline
from socp_ems.optimization.planner import Planner, Schedule, Start
from socp_ems.optimization.robust.planner import robust_planner
from socp_ems.optimization.switching.preventive import Extend, PreventivePlanner, Scenario
from socp_ems.powerflow.limits import Bounds
from socp_ems.system.power_system import PowerSystem

logger = logging.getLogger(__name__)


class Scheduler:
    def __init__(self, planner: Planner, first_tick: int, rolling: bool, system: PowerSystem) -> None:
        """Of a `rolling` plan only the first step will be carried out. `system` is the true one."""
        self.preventive = PreventivePlanner(system) if system.case.settings.security else None
        self.planner, self.robust = planner, robust_planner(planner)
        self._case, self._first_tick, self._rolling = planner.system.case, first_tick, rolling
        self.deadline = Deadline()  # of the last decision's integer searches

    def plan(
        self,
        edges: np.ndarray,
        states: dict[str, State],
        expect: Callable[[np.ndarray], Forecast],
        start: Start,
        with_margins: bool = False,
        secured: bool = True,
    ) -> Schedule:
        """For the steps between the ticks `edges`. `expect` gives the forecast for any such ticks.

        Unless it is `secured`, it keeps no reserve for outages.
        """

        def prepare(edges: np.ndarray) -> tuple[Window, Solve]:
            forecast = expect(edges)
            scenarios = []
            if self.preventive and secured:
                scenarios = outage_scenarios(self.preventive.ride, edges, expect, with_margins)
            solve = self._robust_plan if self.robust else partial(self._nominal_plan, with_margins, scenarios)
            return forecast.window, partial(solve, forecast, states)

        if logger.isEnabledFor(logging.INFO):
            time = self._case.signals.timeline.times[edges[0]]
            logger.info("%s: planning %d steps.", f"{time:%Y-%m-%d %H:%M}", len(edges) - 1)
        self.deadline = Deadline(self._case.settings.integer_seconds)
        return WithinSteps(self.planner, self.robust, states, prepare, self.deadline, self._rolling).plan(
            edges, start
        )

    def _nominal_plan(
        self,
        with_margins: bool,
        scenarios: list[Scenario],
        forecast: Forecast,
        states: dict[str, State],
        start: Start,
        bounds: Bounds | None,
        deadline: Deadline,
    ) -> Schedule:
        plan, margin = partial(self.planner.plan, forecast.window, states, rolling=self._rolling), None
        if with_margins and self.planner.system.has_choice:
            # A margin depends on which way the current flows.
            controls = (
                plan(deadline=deadline.part(0.5)).controls if start.controls is None else start.controls
            )
            start = replace(start, controls=controls)
            margin = margins(self.planner.system, forecast, controls, self._case.settings.realtime)
        if not (self.preventive and scenarios and self.planner.system.has_choice):
            return plan(start, margin, bounds=bounds, deadline=deadline)

        def solve(start: Start, extend: Extend | None) -> Schedule:
            return plan(start, margin, extend, bounds=bounds, deadline=deadline.part(0.5))

        return self.preventive.plan(solve, start, states, scenarios)

    def _robust_plan(
        self,
        forecast: Forecast,
        states: dict[str, State],
        start: Start,
        bounds: Bounds | None,
        deadline: Deadline,
    ) -> Schedule:
        assert self.robust is not None
        window, timeline = forecast.window, self._case.signals.timeline
        first = bounds is None and timeline.edges_of(window.clock)[0] == self._first_tick
        if first:
            self.robust.check_budgets(window, forecast.interval)
        schedule = self.robust.plan(window, states, start, forecast.interval, self._rolling, bounds, deadline)
        if first and not schedule.covered:  # later steps do what they can, and are counted
            self.robust.refuse_uncovered(window, states)
        return schedule
