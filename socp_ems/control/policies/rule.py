"""The policies without an optimiser."""

import time
from typing import Any

import numpy as np

from socp_ems.case.case import Case
from socp_ems.control.forecast_provider import PERFECT, ForecastProvider
from socp_ems.control.policies.base import Action, Policy
from socp_ems.devices.view import State, Window
from socp_ems.errors import InputError
from socp_ems.optimization.switching.ride_through import RideThrough
from socp_ems.system.power_system import PowerSystem
from socp_ems.system.response import DeviceResponse


class RuleBased(Policy):
    """Each device follows its own rule."""

    def __init__(self, case: Case, network: str | None, forecast: Any, start: int, live: bool) -> None:
        super().__init__(case, network)
        if live and case.settings.security:
            raise InputError(
                "security: live rules have no forecast to judge an outage by. Use the policy 'mpc'."
            )
        if case.settings.security:
            RideThrough(case)  # refuses now what the verdict would refuse at the end
        self.forecasts = ForecastProvider(case, PERFECT, start)  # for values that a live site does not send

    def act(self, tick: int, states: dict[str, State], now: Window) -> Action:
        began = time.perf_counter()
        commands = DeviceResponse(self.system, states, now).rules()
        return Action(commands, decide_seconds=time.perf_counter() - began)

    def observe(self, tick: int, values: np.ndarray) -> None:
        self.forecasts.observe(tick, values)


class Baseline(Policy):
    """Storage is idle, and each other device follows its own rule."""

    def __init__(self, system: PowerSystem) -> None:
        self.case, self.system = system.case, system

    def act(self, tick: int, states: dict[str, State], now: Window) -> Action:
        devices = DeviceResponse(self.system, states, now)
        return Action(devices.rules(devices.resting()))
