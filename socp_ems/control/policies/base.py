"""What the closed loop needs of a policy."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from socp_ems.case.case import Case
from socp_ems.control.policies.memory import Memory
from socp_ems.devices.view import State, Window
from socp_ems.optimization.network_models import choose_model, modelled_system
from socp_ems.optimization.planner import Schedule
from socp_ems.system.power_system import PowerSystem
from socp_ems.system.response import Commands


@dataclass
class Action:
    commands: Commands
    schedule: Schedule | None = None  # the plan that it follows, if that is at hand
    step: int = 0  # of that plan
    fallback: str = ""
    corrected_kw: float = 0.0
    split: bool = False  # its step of the plan was split, so that setpoints change within a row
    decide_seconds: float = np.nan  # NaN between decisions
    forecast_seconds: float = np.nan


class Policy(ABC):
    """Decides the commands of each interval, from the past and the present measurement alone."""

    rolling: ClassVar[bool] = False  # it plans again whenever it learns something

    def __init__(self, case: Case, network: str | None) -> None:
        self.case, self.system = case, PowerSystem(case)
        self.network = choose_model(case, network)
        self.modelled = modelled_system(self.system, self.network)  # what its plans take the system to be

    @abstractmethod
    def act(self, tick: int, states: dict[str, State], now: Window) -> Action:
        """`now` is the present measurement. Plans never see it; only rules and the real-time layer do."""

    def observe(self, tick: int, values: np.ndarray) -> None:  # noqa: B027 - not every policy looks back
        """Learn the series (column x tick) from `tick` on, once that time is over."""

    def replan_at(self, tick: int) -> None:  # noqa: B027 - not every policy plans
        """Take its plan to be outdated from `tick` on."""

    def state(self) -> dict[str, Any]:
        """All that it carries from one interval to the next besides what it has observed, as JSON."""
        return Memory().to_json()

    def restore(self, state: dict[str, Any]) -> None:  # noqa: B027 - not every policy has a state
        """Go on from what `state` gave."""

    @property
    def keeps_margins(self) -> bool:
        return False

    def uncovered_outages(self, tick: int, states: dict[str, State]) -> list[str]:
        """Those of `security` that the devices could not ride through from `tick`, as far as it can foresee."""
        return []

    def unguarded(self) -> Self:
        """A copy in its present state, without margins, reserves for outages and the real-time layer."""
        return self
