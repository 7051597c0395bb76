"""The controllers of tap changers and capacitor banks, which act on what they measure.

As in pandapower's control loop, all controllers of a level move one step at a time on the same power flow, until each
is in its band or at an end of its range. Positions are device x column.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from socp_ems.powerflow.feeder import Feeder
from socp_ems.powerflow.limits import Limits
from socp_ems.powerflow.solver import Flow, PowerFlow

MAX_MOVES = 500  # a cycle is found long before
TOLERANCE_PU = 1e-8


class Rest(NamedTuple):
    positions: np.ndarray
    hunting: np.ndarray  # it goes round a cycle, and `positions` is the worst state of that


class Regulators(ABC):
    def __init__(
        self, power_flow: PowerFlow, limits: Limits, initial: np.ndarray, levels: list[float]
    ) -> None:
        self._power_flow, self._limits = power_flow, limits
        self._initial, self._level = initial[:, None], np.array(levels)[:, None]

    def flow(self, demand: np.ndarray, positions: np.ndarray, near: Flow | None = None) -> Flow:
        demand = demand.copy()
        demand[-len(positions) :] = positions - self._initial
        start = (near.voltage, near.pv_q) if near and near.solved.all() else None
        return self._power_flow.solve(demand, start, TOLERANCE_PU)

    @abstractmethod
    def moved(self, flow: Flow, here: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """The positions after one round of the control loop, from `here`. None moves without a power flow."""

    def settle(self, demand: np.ndarray, start: np.ndarray, low: np.ndarray, high: np.ndarray) -> Rest:
        """Each column on its own. A device that may not move has `low` and `high` at its `start`."""
        rest = Rest(np.rint(start).astype(int), np.zeros(start.shape, bool))
        low, high = (np.broadcast_to(np.rint(end).astype(int), start.shape) for end in (low, high))
        for level in np.unique(self._level[(low < high).any(axis=1)]):
            going, history = np.arange(start.shape[1]), [rest.positions.copy()]
            flow = None
            while len(going) and len(history) <= MAX_MOVES:
                here = rest.positions[:, going]
                reach = (np.where(self._level == level, end[:, going], here) for end in (low, high))
                flow = self.flow(demand[:, going], here, flow)
                rest.positions[:, going] = self.moved(flow, here, *reach)
                seen = (np.array(history)[:, :, going] == rest.positions[:, going]).all(axis=1)
                for place in np.flatnonzero(seen[:-1].any(axis=0)):
                    column, cycle = (
                        going[place],
                        np.array(history)[seen[:, place].argmax() :, :, going[place]].T,
                    )
                    rest.positions[:, column] = self._worst(demand[:, column], cycle)
                    rest.hunting[:, column] |= np.ptp(cycle, axis=1) > 0
                going, flow = going[~seen.any(axis=0)], flow.in_columns(~seen.any(axis=0))
                history.append(rest.positions.copy())
            rest.hunting[:, going] |= history[-1][:, going] != history[-2][:, going]
        return rest

    def _worst(self, demand: np.ndarray, cycle: np.ndarray) -> np.ndarray:
        """The network passes through every state of a cycle, so the one nearest to a limit is judged."""
        flow, limits = self.flow(np.repeat(demand[:, None], cycle.shape[1], axis=1), cycle), self._limits
        unlimited = np.full(cycle.shape[1], np.inf)
        excess = limits.bounds(unlimited, unlimited).excess(limits.values(flow))[limits.controllable]
        return cycle[:, np.round(excess.max(axis=0), 3).argmax()]


class BalancedRegulators(Regulators):
    def __init__(self, feeder: Feeder, power_flow: PowerFlow, limits: Limits) -> None:
        assert feeder.regulation
        self._feeder, self._regulation = feeder, feeder.regulation
        self._bands = bands = [device.band for device in feeder.network.adjustables.values()]
        super().__init__(power_flow, limits, feeder.regulation.initial, [band.level for band in bands])
        self._low, self._high, self._raises = (
            np.array([[getattr(band, name)] for band in bands]) for name in ("low", "high", "raises")
        )
        self._nodes = feeder.of_network_node[[band.node for band in bands]]

    def moved(self, flow: Flow, here: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        measured = self._measured(flow)
        wishes = self._raises * ((measured < self._low) * 1 - (measured > self._high)) * flow.solved
        return np.clip(here + wishes, low, high)

    def _measured(self, flow: Flow) -> np.ndarray:
        voltage = flow.voltage[self._nodes]
        measured = np.abs(voltage)
        for number, band in enumerate(self._bands):
            if band.ends:
                into = sum(self._current(flow, branch, end) for branch, end in band.ends)
                power, compensated = (
                    voltage[number] * np.conj(into),
                    voltage[number] + band.compensation * into,
                )
                measured[number] = power.imag if band.reactive else np.abs(compensated)
            elif band.reactive:
                measured[number] = flow.supplied(self._feeder.slacks)[
                    self._feeder.area[self._nodes[number]]
                ].imag
        return measured

    def _current(self, flow: Flow, branch: int, end: int) -> np.ndarray:
        """Into a branch at this end."""
        network, regulated = self._feeder.network, self._regulation.branches
        admittance = network.admittance[branch, end, :, None]
        if branch in regulated and flow.setting:
            admittance = flow.setting.admittance[np.searchsorted(regulated, branch), end]
        return (admittance * flow.voltage[self._feeder.of_network_node[network.ends[branch]]]).sum(axis=0)
