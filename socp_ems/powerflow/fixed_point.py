"""The power flow of a distribution network, by fixed-point iteration on one factorised matrix.

    x = x0 + Z conj(S / V)

x holds V and J, x0 is the state without load, and Z the linear network's response to the currents that are drawn. Each
iteration leaves a share of the error that is about the voltage drop.

Taps and capacitor banks change the network's matrix M by ΔM in each column. That adds -M⁻¹ ΔM x to the right side, so
one factorisation serves all positions.
"""

import numpy as np

from socp_ems.powerflow.feeder import Feeder
from socp_ems.powerflow.regulation import Setting
from socp_ems.powerflow.response import DENSE_NODES, Response, islanded_matrix, network_matrix
from socp_ems.powerflow.solver import ADJOINT_TOLERANCE, MAX_ITERATIONS, TOLERANCE_PU, Flow, PowerFlow
from socp_ems.powerflow.voltage_control import VoltageControl

DERIVATIVE_ITERATIONS = 5
MIN_SHARE = 0.05


class Relaxation:
    """Aitken's: a curve makes each iteration overshoot, and the last two show by how much (Irons and Tuck, 1969)."""

    def __init__(self) -> None:
        self._last: np.ndarray | None = None
        self._share: np.ndarray | float = 1.0

    def step(self, change: np.ndarray) -> np.ndarray:
        if self._last is not None:
            turn = change - self._last
            slope = (self._last.conj() * turn).real.sum(axis=0) / (np.abs(turn) ** 2).sum(axis=0)
            self._share = np.clip(np.nan_to_num(-self._share * slope, nan=1.0), MIN_SHARE, 1.0)
        self._last = change
        return self._share * change


class FixedPointFlow(PowerFlow):
    def __init__(self, feeder: Feeder, islanded: bool = False) -> None:
        self.feeder = feeder
        size, slacks, pv = feeder.size, feeder.slacks, feeder.pv_nodes
        matrix, given = islanded_matrix(feeder) if islanded else (network_matrix(feeder), feeder.source)
        self._respond = Response(feeder, matrix, islanded)
        self._no_load = self._respond.factors.solve(np.pad(given, (0, 2 * size - slacks)))[:, None]
        unit_currents = np.zeros((size, len(pv)), complex)
        unit_currents[pv, np.arange(len(pv))] = 1
        self._control = VoltageControl(pv, feeder.pv_vm, self._respond(unit_currents)[:size])

    def solve(
        self,
        demand: np.ndarray,
        start: tuple[np.ndarray, np.ndarray] | None = None,
        tolerance: float = TOLERANCE_PU,
        iterations: int = MAX_ITERATIONS,
        q_range: np.ndarray | None = None,
    ) -> Flow:
        """`q_range` takes the place of the gens' own reactive limits."""
        feeder, size, terminals = self.feeder, self.feeder.size, self.feeder.terminals
        demand = terminals.padded(demand)
        if q_range is None and feeder.network.limited_gens:
            q_range = terminals.reactive_range(demand)
        no_load, pv = self._no_load[:size], feeder.pv_nodes
        voltage, pv_q = start or (no_load, np.zeros((len(pv), demand.shape[1])))
        nominal, at_limit = terminals.at_nodes(demand), np.zeros(pv_q.shape, int)
        changes = feeder.changes(setting) if (setting := feeder.setting(demand)) else None
        relaxation = Relaxation() if feeder.network.curves else None
        with np.errstate(all="ignore"):
            state = self._first_state(voltage, setting) if setting else self._no_load
            for iteration in range(1, iterations + 1):
                drawn = terminals.drawn(demand, np.abs(voltage)) if feeder.voltage_dependent else nominal
                if len(pv):
                    drawn = drawn.copy()
                    drawn[pv] -= 1j * pv_q
                drawn_current, before = (drawn / voltage).conj(), voltage
                if changes:
                    right = np.concatenate([np.zeros_like(drawn_current), drawn_current])
                    state = self._no_load + self._respond.of_all_rows(changes.add_product(right, state, -1.0))
                    voltage = updated = state[:size]
                else:
                    voltage = updated = no_load + self._respond(drawn_current, slice(size))
                if len(pv):
                    voltage, pv_q, at_limit = self._control.step(updated, pv_q, q_range)
                elif relaxation:
                    voltage = before + relaxation.step(updated - before)
                # On a small feeder, this test costs as much as an iteration.
                if iteration == iterations or (tolerance and (iteration % 2 == 0 or size > DENSE_NODES)):
                    change = np.abs(updated - before).max(axis=0)
                    if len(pv):
                        change = np.maximum(change, np.abs(voltage - before).max(axis=0))
                    if not (change > tolerance).any():
                        break
            current = (
                state[size:]
                if changes
                else self._no_load[size:] + self._respond(drawn_current, slice(size, None))
            )
        return Flow(voltage, current, drawn, pv_q, at_limit, change <= max(tolerance, 1e-7), setting)

    def _first_state(self, voltage: np.ndarray, setting: Setting) -> np.ndarray:
        """With the currents that these voltages drive through the regulated edges."""
        feeder, size = self.feeder, self.feeder.size
        state = np.zeros((2 * size, setting.shunt.shape[1]), complex)
        state[:size], up = voltage, feeder.edge_probes(setting)[0]
        above = state[feeder.from_node[up.node - feeder.slacks]]
        state[size + up.node] = (above - up.alpha * state[up.node]) / up.beta
        return state

    def sensitivities(
        self, demand: np.ndarray, flow: Flow, directions: np.ndarray, steps: slice = slice(None)
    ) -> tuple[np.ndarray, np.ndarray]:
        """The unchanged demand is solved beside the others, so that what is left of the iteration cancels."""
        size, (terminals, count, width) = self.feeder.size, directions.shape
        base = demand[:, steps, None]
        nudged = np.concatenate([base, base + directions], axis=2).reshape(terminals, -1)
        start, pv_q, at_limit = (
            np.repeat(part[:, steps], width + 1, axis=1) for part in (flow.voltage, flow.pv_q, flow.at_limit)
        )
        q_range = None
        if self.feeder.network.limited_gens:
            q_range = np.array([np.where(at_limit != 0, pv_q, end) for end in (-np.inf, np.inf)])
        near = self.solve(
            nudged, (start, pv_q), 0.0, DERIVATIVE_ITERATIONS * (1 + bool(flow.setting)), q_range
        )
        voltage, current = (part.reshape(size, count, width + 1) for part in (near.voltage, near.current))
        return voltage[:, :, 1:] - voltage[:, :, :1], current[:, :, 1:] - current[:, :, :1]

    def adjoint(
        self, demand: np.ndarray, flow: Flow, gradient: np.ndarray, tolerance: float = ADJOINT_TOLERANCE
    ) -> np.ndarray:
        feeder, size, pv = self.feeder, self.feeder.size, self.feeder.pv_nodes
        voltage, vm = flow.voltage, np.abs(flow.voltage)
        slope = feeder.terminals.slope(demand, vm) if feeder.voltage_dependent else 0.0
        inverse = self._control.inverse_slopes(voltage, flow.at_limit) if len(pv) else None
        value, holding = np.zeros_like(voltage), np.zeros(vm.shape)
        changes = feeder.changes(flow.setting).transposed if flow.setting else None
        duals = np.zeros(gradient.shape, complex)
        for _ in range(MAX_ITERATIONS):
            total = changes.add_product(gradient.copy(), duals, -1.0) if changes else gradient.copy()
            total[:size] += (
                (value * slope).real + holding
            ) * voltage.conj() / vm - value * flow.drawn / voltage
            duals = self._respond.transposed(total)
            previous, value = value, duals[size:].conj() / voltage
            if inverse is not None:  # where reactive power is free, it is worth nothing
                holding[pv] -= np.einsum("tji,jt->it", inverse, value[pv].imag)
            if not (np.abs(value - previous) > tolerance * np.abs(value).max(axis=0)).any():
                break
        return value[feeder.balanced_at]
