"""The AC power flow of a feeder, for many steps or scenarios at once."""

from dataclasses import dataclass

import numpy as np

from socp_ems.grid.feeder import Feeder, scale_parts
from socp_ems.grid.response import DENSE_NODES, Response

TOLERANCE_PU = 1e-9
MOST_SWEEPS = 300
DERIVATIVE_SWEEPS = 5


@dataclass(frozen=True)
class Flow:
    """Per-unit phasors, node x column. A column that has no solution is not `solved`."""

    voltage: np.ndarray
    current: np.ndarray
    drawn: np.ndarray  # the power that each node takes at its voltage
    held_q: np.ndarray  # what voltage-holding generators feed
    solved: np.ndarray

    def supplied(self, roots: int) -> np.ndarray:
        """The complex power through each meter."""
        return self.voltage[:roots] * self.current[:roots].conj()


class Sweep:
    """Alternates between load currents at the last voltages and the linear network's answer to them."""

    def __init__(self, feeder: Feeder) -> None:
        self.feeder = feeder
        size, roots, held = feeder.size, feeder.roots, feeder.held_nodes
        self._respond = Response(feeder, np.arange(roots, size), np.arange(roots), np.zeros(0, int))
        self._no_load = self._respond.factors.solve(np.pad(feeder.source, (0, 2 * size - roots)))[:, None]
        unit_currents = np.zeros((size, len(held)), complex)
        unit_currents[held, np.arange(len(held))] = 1
        self._held_response = self._respond(unit_currents)[:size]

    def run(
        self,
        demand: np.ndarray,
        start: tuple[np.ndarray, np.ndarray] | None = None,
        sweeps: int = MOST_SWEEPS,
        tolerance: float = TOLERANCE_PU,
    ) -> Flow:
        """Solve for `demand` (node x column, per unit at 1 pu), from the voltages and `held_q` in `start`."""
        feeder, size = self.feeder, self.feeder.size
        no_load, held = self._no_load[:size], feeder.held_nodes
        voltage, held_q = start or (no_load, np.zeros((len(held), demand.shape[1])))
        with np.errstate(all="ignore"):
            for sweep in range(1, sweeps + 1):
                drawn = demand
                if feeder.voltage_dependent:
                    drawn = scale_parts(demand, feeder.voltage_factor(np.abs(voltage)))
                if len(held):
                    drawn = drawn.copy()
                    drawn[held] -= 1j * held_q
                drawn_current, before = (drawn / voltage).conj(), voltage
                voltage = swept = no_load + self._respond(drawn_current, slice(size))
                if len(held):
                    voltage, step = self._hold_voltages(swept)
                    held_q = held_q + step
                # On a small feeder, this test costs as much as a sweep.
                if sweep == sweeps or (tolerance and (sweep % 2 == 0 or size > DENSE_NODES)):
                    change = np.abs(swept - before).max(axis=0)
                    if len(held):
                        change = np.maximum(change, np.abs(voltage - before).max(axis=0))
                    if not (change > tolerance).any():
                        break
            current = self._no_load[size:] + self._respond(drawn_current, slice(size, None))
        return Flow(voltage, current, drawn, held_q, change <= max(tolerance, 1e-7))

    def _held_slopes(self, voltage: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In each column: the held voltages, and the inverse of their slopes against `held_q`."""
        held = self.feeder.held_nodes
        at_held = np.nan_to_num(voltage[held], nan=1.0, posinf=1.0, neginf=1.0).T
        response = self._held_response[held] * (1j / at_held.conj())[:, None, :]
        return at_held, np.linalg.pinv(((at_held.conj() / np.abs(at_held))[:, :, None] * response).real)

    def _hold_voltages(self, voltage: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A Newton step in the reactive power of the generators that hold a voltage."""
        at_held, inverse = self._held_slopes(voltage)
        step = np.einsum("tij,tj->ti", inverse, self.feeder.held_vm - np.abs(at_held))
        return voltage + self._held_response @ (1j * step / at_held.conj()).T, step.T

    def derivatives(
        self, demand: np.ndarray, flow: Flow, directions: np.ndarray, steps: slice = slice(None)
    ) -> tuple[np.ndarray, np.ndarray]:
        """How V and J change along small changes of demand, each node x step x direction.

        The unchanged demand is swept beside the others, so that what is left of the iteration cancels.
        """
        size, count, width = directions.shape
        base = demand[:, steps, None]
        nudged = np.concatenate([base, base + directions], axis=2).reshape(size, -1)
        start = tuple(np.repeat(part[:, steps], width + 1, axis=1) for part in (flow.voltage, flow.held_q))
        near = self.run(nudged, (start[0], start[1]), sweeps=DERIVATIVE_SWEEPS, tolerance=0.0)
        voltage, current = (part.reshape(size, count, width + 1) for part in (near.voltage, near.current))
        return voltage[:, :, 1:] - voltage[:, :, :1], current[:, :, 1:] - current[:, :, :1]

    def marginal(self, demand: np.ndarray, flow: Flow, gradient: np.ndarray) -> np.ndarray:
        """How a function of the state changes with the power drawn at each node: the adjoint sweep.

        In each column the function changes by Re(gradient . [dV, dJ]), and so by Re(result . dS).
        """
        feeder, size, held = self.feeder, self.feeder.size, self.feeder.held_nodes
        voltage, vm = flow.voltage, np.abs(flow.voltage)
        slope = scale_parts(demand, feeder.voltage_slope(vm))
        inverse = self._held_slopes(voltage)[1] if len(held) else None
        value, holding = np.zeros_like(voltage), np.zeros(vm.shape)
        for _ in range(MOST_SWEEPS):
            total = gradient.copy()
            total[:size] += (
                (value * slope).real + holding
            ) * voltage.conj() / vm - value * flow.drawn / voltage
            previous, value = value, self._respond.factors.solve(total, "T")[size:].conj() / voltage
            if inverse is not None:  # where reactive power is free, it is worth nothing
                holding[held] -= np.einsum("tji,jt->it", inverse, value[held].imag)
            if not (np.abs(value - previous) > 1e-8 * np.abs(value).max(axis=0)).any():
                break
        return value
