"""The policy of `optimize`: one plan with the future known, followed without any correction."""

import time
from typing import Self

import numpy as np

from socp_ems.case.case import Case
from socp_ems.control.forecast_provider import Forecast
from socp_ems.control.policies.base import Action, Policy
from socp_ems.control.scheduler import Scheduler
from socp_ems.devices.view import State, Window
from socp_ems.errors import SolverError
from socp_ems.optimization.planner import Planner, Schedule, Start
from socp_ems.optimization.playback import commands_at
from socp_ems.system.response import DeviceResponse


class OpenLoop(Policy):
    """If the solvers give no schedule, each device follows its rule."""

    def __init__(self, case: Case, network: str | None, edges: np.ndarray) -> None:
        """Plans the steps between the ticks `edges`."""
        super().__init__(case, network)
        signals, self._edges = case.signals, edges
        planner = Planner(self.modelled, self.network, signals.typical(edges[0], edges[-1]), thorough=True)
        planner.refuse_too_large(len(edges) - 1)
        self.scheduler = Scheduler(planner, edges[0], False, self.system)

        def truth(edges: np.ndarray) -> Forecast:
            return Forecast(signals.with_intervals(signals.window(edges, end=edges[-1])))

        planner.compile(truth(edges).window)
        self.schedule: Schedule | None = None
        self._failure, began = "", time.perf_counter()
        try:
            self.schedule = self.scheduler.plan(edges, case.initial_states(), truth, Start())
        except SolverError as error:
            self._failure = f"rule: SolverError: {error}"
        self._seconds = time.perf_counter() - began

    def unguarded(self) -> Self:
        return type(self)(self.case.replace(security=None), self.network, self._edges)

    def act(self, tick: int, states: dict[str, State], now: Window) -> Action:
        timeline, seconds = self.case.signals.timeline, self._seconds if tick == self._edges[0] else np.nan
        if self.schedule is None:
            rules = DeviceResponse(self.system, states, now).rules()
            return Action(rules, fallback=self._failure, decide_seconds=seconds)
        edges = timeline.edges_of(self.schedule.problem.window.clock)
        step = int(np.searchsorted(edges, tick, side="right")) - 1
        commands, split = (
            commands_at(self.schedule.commands, step),
            bool(edges[step] % timeline.ticks_per_row),
        )
        return Action(commands, self.schedule, step, split=split, decide_seconds=seconds)
