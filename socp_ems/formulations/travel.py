"""How far tap changers and capacitor banks may move over a horizon, and at what cost.

low <= n[t] <= high,    Σ |n[t] - n[t-1]| <= the allowance of each day,    cost = price Σ |n[t] - n[t-1]|
"""

from dataclasses import dataclass

import numpy as np

from socp_ems.devices.commands import POSITION
from socp_ems.devices.grid.positioned import Positioned
from socp_ems.devices.view import State, View, Window


@dataclass(frozen=True)
class Travel:
    """Arrays are by device. Positions are device x step."""

    start: np.ndarray
    low: np.ndarray
    high: np.ndarray
    price: np.ndarray
    automatic: np.ndarray  # its own controller moves it
    may_move: np.ndarray  # device x step
    allowance: np.ndarray  # device x day; that of the first day is what is left of it
    day: np.ndarray  # by step, from 0

    @staticmethod
    def of(devices: list[Positioned], window: Window, states: dict[str, State], money: float) -> "Travel":
        """`money` is the weight of costs in the objective."""
        day = np.unique(window.clock.day, return_inverse=True)[1]
        most = [
            np.inf if device.max_steps_per_day is None else device.max_steps_per_day for device in devices
        ]
        allowance = np.repeat(np.array(most, float)[:, None], day[-1] + 1, axis=1)
        allowance[:, 0] = [
            device.moves_left(View(window, device.name, states[device.name])) for device in devices
        ]
        start = np.array([states[device.name][POSITION] for device in devices], int)
        low, high = np.array([device.position_range for device in devices]).T
        return Travel(
            start,
            np.minimum(low, start),
            np.maximum(high, start),
            abs(money) * np.array([device.cost_per_step for device in devices]),
            np.array([device.by_rule for device in devices]),
            ~np.array([[device.moves_once] for device in devices]) | (np.arange(len(window)) == 0),
            allowance,
            day,
        )

    @property
    def resting(self) -> np.ndarray:
        return np.repeat(self.start[:, None], len(self.day), axis=1)

    def moves(self, positions: np.ndarray) -> np.ndarray:
        return np.abs(np.diff(positions, prepend=self.start[:, None]))

    def cost(self, positions: np.ndarray) -> float:
        return float(self.price @ self.moves(positions).sum(axis=1))

    def allows(self, positions: np.ndarray) -> np.ndarray:
        moves = self.moves(positions)
        by_day = moves @ (self.day[:, None] == np.arange(self.allowance.shape[1]))
        in_range = (self.low[:, None] <= positions) & (positions <= self.high[:, None])
        return (in_range & (self.may_move | (moves == 0))).all(axis=1) & (by_day <= self.allowance).all(
            axis=1
        )
