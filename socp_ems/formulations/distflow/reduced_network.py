"""The nodes that setpoints reach directly, and the power flow of the passive parts between and below them.

A passive part holds only fixed loads: a lateral, or the run up from one kept node to the next with its own
laterals. Its power flow is a function of the state of one kept node, its boundary node: the node that the lateral
hangs on, or the lower end of the run. A state is (v, l, P, Q) = (|V|², |J|², V conj(J)), in per unit.
"""

from dataclasses import dataclass

import numpy as np

from socp_ems.powerflow.feeder import Feeder
from socp_ems.powerflow.response import Response, network_matrix
from socp_ems.powerflow.solver import Flow

ITERATIONS = 3  # each one leaves a share of the slopes' error that is about the part's voltage drop


@dataclass(frozen=True)
class Expansion:
    """Every node's state as offset + slopes @ its boundary node's state."""

    slopes: np.ndarray  # part x the boundary node's part x node x step
    offset: np.ndarray  # part x node x step
    boundary: np.ndarray

    def __call__(self, kept: np.ndarray) -> np.ndarray:
        return self.offset + np.einsum("abnt,bnt->ant", self.slopes, kept[:, self.boundary])


class ReducedNetwork:
    """`nodes` are those kept: the meters, the `active` nodes and the forks between them.

    `boundary` and `parent` count in kept nodes.
    """

    def __init__(self, feeder: Feeder, active: np.ndarray) -> None:
        self.feeder, size, slacks = feeder, feeder.size, feeder.slacks
        kept = np.zeros(size, bool)
        kept[:slacks] = kept[active] = kept[feeder.pv_nodes] = True
        live = feeder.downstream_sum(kept.astype(float)) > 0.5
        below, above = np.arange(slacks, size), feeder.from_node
        kept |= np.bincount(above[live[below]], minlength=size) > 1
        self.nodes, self.is_whole = np.flatnonzero(kept), bool(kept.all())
        self._passive = ~kept

        on_run = live[below] & ~kept[above]  # edges whose upper node follows from the lower one
        self.boundary = np.cumsum(kept) - 1
        for child, parent in zip(below[on_run][::-1].tolist(), above[on_run][::-1].tolist(), strict=True):
            self.boundary[parent] = self.boundary[child]
        for child, parent in zip(below[~live[below]].tolist(), above[~live[below]].tolist(), strict=True):
            self.boundary[child] = self.boundary[parent]
        # The nodes right below a kept one: those kept too, the tops of runs, and the tops of laterals.
        hung = below[kept[above]]
        self.direct, self.tops = hung[kept[hung]], hung[~kept[hung]]
        self.run_tops = self.tops[live[self.tops]]
        self.parent = np.zeros(len(self.nodes) - slacks, int)
        self.parent[self.boundary[hung[live[hung]]] - slacks] = self.boundary[
            above[hung[live[hung]] - slacks]
        ]
        length = np.abs(feeder.impedance) * live[below]
        self.impedance = np.bincount(self.boundary[below], length, len(self.nodes))[slacks:]

        if not self.is_whole:
            edge_rows = np.where(on_run, above, np.where(live[below], -1, below))
            self._response = Response(feeder, network_matrix(feeder, edge_rows, self.nodes, self.nodes))
            # Without load, each node's V and J are fixed multiples of its boundary node's V and J.
            ones = np.kron(np.eye(2, dtype=complex), kept[:, None])
            self._gains = self._response.factors.solve(ones).T.reshape(2, 2, size, 1)

    def identity(self, steps: int) -> Expansion:
        """For a reduced network that is the whole feeder."""
        shape = (4, self.feeder.size, steps)
        slopes = np.broadcast_to(np.eye(4)[:, :, None, None], (4, *shape))
        return Expansion(slopes, np.broadcast_to(0.0, shape), self.boundary)

    def expand(self, demand: np.ndarray, flow: Flow) -> Expansion:
        """Around `flow`, exact to first order.

        The boundary node's l carries the curvature: whatever it has above its tangent also flows through the run.
        """
        voltage, current = flow.voltage, flow.current
        d_voltage, d_current = self._derivatives(demand, flow)
        on_voltage, on_current = self._gains[1]
        slopes = np.empty((4, 4, *voltage.shape))
        d_power = d_voltage * current.conj() + voltage * d_current.conj()
        slopes[:, [0, 2, 3]] = (
            2 * (d_voltage * voltage.conj()).real,
            2 * (d_current * current.conj()).real,
            d_power.real,
            d_power.imag,
        )
        slopes[:, 1] = state_of(on_voltage, on_current)
        state = state_of(voltage, current)
        v, ell, p, q = at_boundary = state[:, self.nodes[self.boundary]]
        slopes[:, [0, 2, 3]] -= slopes[:, 1:2] * (np.array([-ell, 2 * p, 2 * q]) / v)
        slopes[:, :, self.nodes] = np.eye(4)[:, :, None, None]
        return Expansion(slopes, state - np.einsum("abnt,bnt->ant", slopes, at_boundary), self.boundary)

    def _derivatives(self, demand: np.ndarray, flow: Flow) -> np.ndarray:
        """Of V and J against the boundary node's v, P and Q, with its angle held: 2 x 3 x node x step."""
        feeder, size, voltage = self.feeder, self.feeder.size, flow.voltage
        at_v, at_j = voltage[self.nodes], flow.current[self.nodes]
        per_p = 1 / at_v.conj()
        per_v = 0.5 * (per_p / at_v).real
        moves = np.array([at_v * per_v, -at_j * per_v, per_p, -1j * per_p])[:, self.boundary]
        unloaded = self._gains[1][:, None] * moves[1:]
        unloaded[:, 0] += self._gains[0] * moves[0]

        passive = self._passive[:, None]
        per_volt = -flow.drawn * passive / voltage**2
        if feeder.voltage_dependent:
            vm = np.abs(voltage)
            per_vm = feeder.terminals.slope(demand, vm) * passive / voltage
        change = unloaded
        for _ in range(ITERATIONS):
            drawn = per_volt * change[0]
            if feeder.voltage_dependent:
                drawn += per_vm * (change[0] * voltage.conj()).real / vm
            solution = self._response(drawn.conj().transpose(1, 0, 2).reshape(size, -1))
            change = unloaded + solution.reshape(2, size, 3, -1).transpose(0, 2, 1, 3)
        return change


def state_of(voltage: np.ndarray, current: np.ndarray) -> np.ndarray:
    power = voltage * current.conj()
    return np.array([np.abs(voltage) ** 2, np.abs(current) ** 2, power.real, power.imag])
