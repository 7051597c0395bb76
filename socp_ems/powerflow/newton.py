"""The power flow of a meshed network with PV buses, by Newton's method in polar form.

    V conj(Y V) + S(|V|) = 0

The unknowns of a column are the angle and then the size of V at each node. An unknown that is given, as at a source,
has a row of the identity in place of its balance. The Jacobians of many columns form one block-diagonal matrix.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from socp_ems.network.matrices import incidence
from socp_ems.powerflow.feeder import Feeder
from socp_ems.powerflow.solver import TOLERANCE_PU, Flow, PowerFlow

MAX_STEPS = 25
MAX_SWITCHINGS = 40  # of gens between holding their voltage and standing at a limit of reactive power
FREE_SWITCHINGS = 10  # after these, only one gen of a column leaves its limit at a time, which ends a cycle
MAX_MOVE = 1.0  # in radians or per unit: a longer step is shortened
RELEASE_PU = 1e-9
CHUNK = 100_000  # node x column entries at once


class NewtonFlow(PowerFlow):
    def __init__(self, feeder: Feeder) -> None:
        super().__init__(feeder)
        size, slacks, below = feeder.size, feeder.slacks, np.arange(feeder.slacks, feeder.size)
        up_v, up_j = feeder.from_voltage, feeder.from_current
        # Loop ends are no nodes of their own here.
        self._nodes, self._node_of = np.unique(feeder.balanced_at, return_inverse=True)
        self._gather = gather = incidence(self._node_of, len(self._nodes))
        here, above = incidence(below, size).T, incidence(feeder.from_node, size).T
        arriving = sparse.diags(1 / up_v.beta) @ (above - sparse.diags(up_v.alpha) @ here)
        leaving = sparse.diags(up_j.alpha) @ here + sparse.diags(up_j.beta) @ arriving
        admittance = gather @ (sparse.diags(feeder.shunt) + above.T @ leaving - here.T @ arriving) @ gather.T
        self._admittance = admittance.tocsr()
        # J from V, but for what a source's own node draws.
        self._currents = sparse.vstack([self._admittance[:slacks], arriving @ gather.T], format="csr")
        self._pv = self._node_of[feeder.pv_nodes]

        # The DC power flow, for the angles to start from.
        self._open_angle = np.angle(feeder.open_voltage[self._nodes])
        shift = np.angle(feeder.open_voltage[below] / feeder.open_voltage[feeder.balanced_at[below]])
        across, weight = ((above - here) @ gather.T).tocsc()[:, slacks:], 1 / np.abs(up_v.beta)
        self._dc = splu((across.T @ sparse.diags(weight) @ across).tocsc())
        self._dc_shift = across.T @ (weight * shift)

    def solve(
        self,
        demand: np.ndarray,
        start: tuple[np.ndarray, np.ndarray] | None = None,
        tolerance: float = TOLERANCE_PU,
    ) -> Flow:
        demand, parts = self.feeder.terminals.padded(demand), []
        with np.errstate(all="ignore"):
            for chosen in self._chunks(demand.shape[1]):
                near = None if start is None else start[0][self._nodes, chosen]
                parts.append(self._solve(demand[:, chosen], near, tolerance))
        return Flow(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))

    def sensitivities(
        self, demand: np.ndarray, flow: Flow, directions: np.ndarray, steps: slice = slice(None)
    ) -> tuple[np.ndarray, np.ndarray]:
        feeder, terminals, (_, count, width) = self.feeder, self.feeder.terminals, directions.shape
        if not width:
            return np.zeros((feeder.size, count, 0), complex), np.zeros((feeder.size, count, 0), complex)
        voltage, nodes, flat = (
            flow.voltage[self._nodes, steps],
            len(self._nodes),
            directions.reshape(len(directions), -1),
        )
        drawn = terminals.drawn(flat, np.repeat(np.abs(flow.voltage[:, steps]), width, axis=1))
        drawn = (self._gather @ drawn).reshape(nodes, count, width)
        free = self._free(flow.at_limit[:, steps])
        right = -np.concatenate([drawn.real, drawn.imag]) * free[:, :, None]
        moves = self._factors(demand[:, steps], voltage, free).solve(
            right.transpose(1, 0, 2).reshape(-1, width)
        )
        angle, size = np.split(moves.reshape(count, 2 * nodes, width).transpose(1, 0, 2), 2)
        d_voltage = voltage[:, :, None] * (1j * angle + size / np.abs(voltage)[:, :, None])
        d_current = (self._currents @ d_voltage.reshape(nodes, -1)).reshape(feeder.size, count, width)
        d_current[: feeder.slacks] += (drawn / voltage[:, :, None])[: feeder.slacks].conj()
        return d_voltage[self._node_of], d_current

    def adjoint(self, demand: np.ndarray, flow: Flow, gradient: np.ndarray) -> np.ndarray:
        size, slacks = self.feeder.size, self.feeder.slacks
        value = np.full((len(self._nodes), len(flow.solved)), np.nan, complex)
        for chunk in self._chunks(len(flow.solved)):
            if not len(chosen := np.arange(len(flow.solved))[chunk][flow.solved[chunk]]):
                continue
            voltage, free = flow.voltage[self._nodes][:, chosen], self._free(flow.at_limit[:, chosen])
            on_voltage = voltage * (
                self._gather @ gradient[:size, chosen] + self._currents.T @ gradient[size:, chosen]
            )
            on_unknowns = np.concatenate([-on_voltage.imag, on_voltage.real / np.abs(voltage)])
            prices = self._factors(demand[:, chosen], voltage, free).solve(on_unknowns.ravel("F"), "T")
            on_p, on_q = np.split(-prices.reshape(free.shape, order="F") * free, 2)
            value[:, chosen] = on_p - 1j * on_q
        value[:slacks] = gradient[size : size + slacks].conj() / flow.voltage[:slacks]
        return value[self._node_of]

    def _chunks(self, columns: int) -> list[slice]:
        stride = max(CHUNK // len(self._nodes), 1)
        return [slice(first, first + stride) for first in range(0, max(columns, 1), stride)]

    def _solve(self, demand: np.ndarray, near: np.ndarray | None, tolerance: float) -> tuple[np.ndarray, ...]:
        """The fields of a `Flow`. Gens start by holding their voltage, and stop at the limits that they pass."""
        feeder, pv, set_vm = self.feeder, self._pv, self.feeder.pv_vm[:, None]
        least, most = feeder.terminals.reactive_range(demand)
        voltage = self._first_guess(demand) if near is None else near.copy()
        at_limit, pv_q = np.zeros(least.shape, int), np.zeros(least.shape)
        solved, pending = np.zeros(demand.shape[1], bool), np.arange(demand.shape[1])
        for switching in range(MAX_SWITCHINGS):
            side, bounds = at_limit[:, pending], (least[:, pending], most[:, pending])
            own, fed = voltage[:, pending], np.select([side < 0, side > 0], bounds, 0.0)
            own[pv] *= np.where(side == 0, set_vm / np.abs(own[pv]), 1.0)
            own, converged = self._iterate(demand[:, pending], own, side, fed, tolerance)
            voltage[:, pending], pv_q[:, pending] = own, self._mismatch(demand[:, pending], own)[pv].imag
            q, overshoot = pv_q[:, pending], side * (np.abs(own[pv]) - set_vm) * (bounds[0] < bounds[1])
            wanted = np.select([side != 0, q > bounds[1], q < bounds[0]], [side, 1, -1], 0)
            released = (overshoot > RELEASE_PU) & (wanted == side).all(axis=0)
            if switching >= FREE_SWITCHINGS:
                released &= overshoot == overshoot.max(axis=0)
            wanted[released] = 0
            changed = converged & (wanted != side).any(axis=0)
            solved[pending], at_limit[:, pending] = converged & ~changed, wanted
            if not len(pending := pending[changed]):
                break
        whole = voltage[self._node_of]
        drawn = feeder.terminals.drawn(demand, np.abs(whole))
        drawn[feeder.pv_nodes] -= 1j * pv_q
        current = self._currents @ voltage
        current[: feeder.slacks] += (drawn / whole)[: feeder.slacks].conj()
        return whole, current, drawn, pv_q, at_limit, solved

    def _first_guess(self, demand: np.ndarray) -> np.ndarray:
        feeder, slacks = self.feeder, self.feeder.slacks
        drawn = self._gather @ (feeder.terminals.at_nodes(demand) + feeder.shunt[:, None]).real
        voltage = np.repeat(np.exp(1j * self._open_angle)[:, None], demand.shape[1], axis=1)
        voltage[slacks:] *= np.exp(-1j * self._dc.solve(drawn[slacks:] + self._dc_shift[:, None]))
        voltage *= np.mean([*np.abs(feeder.source), *feeder.pv_vm])
        voltage[:slacks] = feeder.source[:, None]
        return voltage

    def _iterate(
        self,
        demand: np.ndarray,
        voltage: np.ndarray,
        at_limit: np.ndarray,
        fed_q: np.ndarray,
        tolerance: float,
    ) -> tuple[np.ndarray, np.ndarray]:
        """With each gen in its state. Returns the voltages, and which columns have converged."""
        free, converged = self._free(at_limit), np.zeros(voltage.shape[1], bool)
        going = np.flatnonzero(np.isfinite(voltage).all(axis=0) & np.isfinite(demand).all(axis=0))
        for _ in range(MAX_STEPS):
            if not len(going):
                break
            own = voltage[:, going]
            mismatch = self._mismatch(demand[:, going], own)
            mismatch[self._pv] -= 1j * fed_q[:, going]
            right = -np.concatenate([mismatch.real, mismatch.imag]) * free[:, going]
            try:
                moves = self._factors(demand[:, going], own, free[:, going]).solve(right.ravel("F"))
            except RuntimeError:  # singular, at the point of collapse
                break
            moves = moves.reshape(right.shape, order="F")
            longest = np.abs(moves).max(axis=0)
            angle, size = np.split(moves * np.minimum(MAX_MOVE / longest, 1.0), 2)
            voltage[:, going] = own * np.exp(1j * angle) * (1 + size / np.abs(own))
            # What a step leaves is about its square.
            converged[going] = longest**2 <= 1e-3 * tolerance
            going = going[~converged[going] & np.isfinite(voltage[:, going]).all(axis=0)]
        return voltage, converged

    def _mismatch(self, demand: np.ndarray, voltage: np.ndarray) -> np.ndarray:
        """The power that each node would have to be fed."""
        drawn = self._gather @ self.feeder.terminals.drawn(demand, np.abs(voltage)[self._node_of])
        return voltage * (self._admittance @ voltage).conj() + drawn

    def _free(self, at_limit: np.ndarray) -> np.ndarray:
        """Unknown x column: those that are not given."""
        free = np.ones((2, len(self._nodes), at_limit.shape[1]), bool)
        free[:, : self.feeder.slacks], free[1, self._pv] = False, at_limit != 0
        return free.reshape(2 * len(self._nodes), -1)

    def _factors(self, demand: np.ndarray, voltage: np.ndarray, free: np.ndarray) -> SuperLU:
        """Of the Jacobian of P and Q against angle and size."""
        (count, columns), entries, vm = voltage.shape, self._admittance.tocoo(), np.abs(voltage)
        slope = self._gather @ self.feeder.terminals.slope(
            self.feeder.terminals.padded(demand), vm[self._node_of]
        )
        mutual = voltage[entries.row] * (entries.data[:, None] * voltage[entries.col]).conj()
        own = voltage * (self._admittance @ voltage).conj()
        by_angle, by_size = (
            np.vstack([-1j * mutual, 1j * own]),
            np.vstack([mutual / vm[entries.col], own / vm + slope]),
        )
        row, column = (np.append(part, np.arange(count)) for part in (entries.row, entries.col))
        row = np.concatenate([row, row, row + count, row + count])
        column = np.concatenate([column, column + count, column, column + count])
        values = np.vstack([by_angle.real, by_size.real, by_angle.imag, by_size.imag]) * free[row]
        offset = 2 * count * np.arange(columns)
        places = ((row[:, None] + offset).ravel(), (column[:, None] + offset).ravel())
        jacobian = sparse.csc_matrix((values.ravel(), places), (free.size, free.size))
        return splu(jacobian + sparse.diags((~free).ravel("F").astype(float), format="csc"))
