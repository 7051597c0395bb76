"""The interface of an AC power flow, for many steps or scenarios at once."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from socp_ems.powerflow.regulation import Setting

TOLERANCE_PU = 1e-9
ADJOINT_TOLERANCE = 1e-8  # of the largest value
MAX_ITERATIONS = 300


@dataclass(frozen=True)
class Flow:
    """Per-unit phasors, node x column. A column that has no solution is not `solved`."""

    voltage: np.ndarray
    current: np.ndarray
    drawn: np.ndarray  # the power that each node takes at its voltage
    pv_q: np.ndarray  # what voltage-holding generators feed
    at_limit: np.ndarray  # PV bus x column: 1 at its most reactive power, -1 at its least, else 0
    solved: np.ndarray
    setting: Setting | None = None  # of the taps and capacitor banks that devices move

    def in_columns(self, columns: np.ndarray) -> "Flow":
        arrays = {name: value[..., columns] for name, value in vars(self).items() if name != "setting"}
        setting = self.setting and Setting(*(part[..., columns] for part in vars(self.setting).values()))
        return Flow(**arrays, setting=setting)

    def supplied(self, slacks: int) -> np.ndarray:
        """The complex power that each source supplies."""
        return self.voltage[:slacks] * self.current[:slacks].conj()


class PowerFlow(ABC):
    """A demand is terminal x column, in per unit at 1 pu of voltage. Its last rows may hold positions."""

    @abstractmethod
    def solve(
        self,
        demand: np.ndarray,
        start: tuple[np.ndarray, np.ndarray] | None = None,
        tolerance: float = TOLERANCE_PU,
    ) -> Flow:
        """`start` holds the `voltage` and the `pv_q` of a flow that is near."""

    @abstractmethod
    def sensitivities(
        self, demand: np.ndarray, flow: Flow, directions: np.ndarray, steps: slice = slice(None)
    ) -> tuple[np.ndarray, np.ndarray]:
        """How V and J change along small changes of demand, each node x step x direction.

        `directions` is terminal x step x direction, for these `steps` of the flow. No gen reaches or leaves a
        limit meanwhile.
        """

    @abstractmethod
    def adjoint(
        self, demand: np.ndarray, flow: Flow, gradient: np.ndarray, tolerance: float = ADJOINT_TOLERANCE
    ) -> np.ndarray:
        """How a function of the state changes with the power drawn at each node.

        In each column the function changes by Re(gradient . [dV, dJ]), and so by Re(result . dS).
        """
