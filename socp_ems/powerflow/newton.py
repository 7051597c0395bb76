"""The power flow of a meshed network with PV buses, or of one with inverter curves, by Newton's method in polar form.

    V conj(Y V) + S(|V|) = 0

The unknowns of a column are the angle and then the size of V at each node. An unknown that is given, as at a source,
has a row of the identity in place of its balance. The Jacobians of many columns form one block-diagonal matrix.
"""

from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from socp_ems.network.matrices import incidence
from socp_ems.powerflow.feeder import Feeder, References
from socp_ems.powerflow.probes import Probes
from socp_ems.powerflow.regulation import Changes, Setting
from socp_ems.powerflow.solver import ADJOINT_TOLERANCE, TOLERANCE_PU, Flow, PowerFlow

MAX_STEPS = 25
MAX_STEPS_ON_CURVES = 80
HALVINGS = 5
MAX_SWITCHINGS = 40  # of gens between holding their voltage and standing at a limit of reactive power
FREE_SWITCHINGS = 10  # after these, only one gen of a column leaves its limit at a time, which ends a cycle
MAX_MOVE = 1.0  # in radians or per unit: a longer step is shortened
RELEASE_PU = 1e-9
CHUNK = 100_000  # node x column entries at once


class NewtonFlow(PowerFlow):
    def __init__(self, feeder: Feeder, islanded: bool = False) -> None:
        self.feeder = feeder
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
        own = feeder.references if islanded else References(*np.zeros((4, 0), int))
        self._references = own._replace(nodes=self._node_of[own.nodes])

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
        voltage, current, drawn, pv_q, at_limit, solved = (
            np.concatenate(a, -1) for a in zip(*parts, strict=True)
        )
        return Flow(voltage, current, drawn, pv_q, at_limit, solved, self.feeder.setting(demand))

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
        repeated, vm = (np.repeat(part[:, steps], width, axis=1) for part in (demand, np.abs(flow.voltage)))
        drawn = (self._gather @ terminals.at_nodes(terminals.moved(repeated, vm, flat))).reshape(
            nodes, count, width
        )
        free = self._free(flow.at_limit[:, steps])
        right = -np.concatenate([drawn.real, drawn.imag]) * free[:, :, None]
        moves = self._factors(demand[:, steps], voltage, free).solve(
            right.transpose(1, 0, 2).reshape(-1, width)
        )
        angle, size = np.split(moves.reshape(count, 2 * nodes, width).transpose(1, 0, 2), 2)
        d_voltage = voltage[:, :, None] * (1j * angle + size / np.abs(voltage)[:, :, None])
        d_current = self._current(repeated, d_voltage.reshape(nodes, -1)).reshape(feeder.size, count, width)
        if len(self._references.nodes):  # what a source's own node draws meets another voltage
            drawn -= (self._gather @ flow.drawn[:, steps] / voltage)[:, :, None] * d_voltage
        d_current[: feeder.slacks] += (drawn / voltage[:, :, None])[: feeder.slacks].conj()
        return d_voltage[self._node_of], d_current

    def adjoint(
        self, demand: np.ndarray, flow: Flow, gradient: np.ndarray, tolerance: float = ADJOINT_TOLERANCE
    ) -> np.ndarray:
        size, slacks = self.feeder.size, self.feeder.slacks
        value = np.full((len(self._nodes), len(flow.solved)), np.nan, complex)
        for chunk in self._chunks(len(flow.solved)):
            if not len(chosen := np.arange(len(flow.solved))[chunk][flow.solved[chunk]]):
                continue
            voltage, free = flow.voltage[self._nodes][:, chosen], self._free(flow.at_limit[:, chosen])
            on_voltage = self._gather @ gradient[:size, chosen] + self._currents.T @ gradient[size:, chosen]
            if setting := self.feeder.setting(demand[:, chosen]):
                self._changes(setting)[1].transposed.add_product(on_voltage, gradient[size:, chosen])
            on_voltage *= voltage
            on_unknowns = np.concatenate([-on_voltage.imag, on_voltage.real / np.abs(voltage)])
            prices = self._factors(demand[:, chosen], voltage, free).solve(on_unknowns.ravel("F"), "T")
            on_p, on_q = np.split(-prices.reshape(free.shape, order="F") * free, 2)
            value[:, chosen] = on_p - 1j * on_q
        at_sources = gradient[size : size + slacks].conj() / flow.voltage[:slacks]
        value[:slacks] = np.nan_to_num(value[:slacks]) + at_sources
        return value[self._node_of]

    def _chunks(self, columns: int) -> list[slice]:
        stride = max(CHUNK // len(self._nodes), 1)
        return [slice(first, first + stride) for first in range(0, max(columns, 1), stride)]

    def _solve(self, demand: np.ndarray, near: np.ndarray | None, tolerance: float) -> tuple[np.ndarray, ...]:
        """The fields of a `Flow`. Gens start by holding their voltage, and stop at the limits that they pass."""
        feeder, pv, set_vm = self.feeder, self._pv, self.feeder.pv_vm[:, None]
        least, most = feeder.terminals.reactive_range(demand)
        voltage = self._first_guess(demand) if near is None else near.copy()
        held = self._references.nodes
        voltage[held] *= self._references.vm[:, None] / np.abs(voltage[held])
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
        current = self._current(demand, voltage)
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
        has_curves = bool(self.feeder.network.curves)
        for _ in range(MAX_STEPS_ON_CURVES if has_curves else MAX_STEPS):
            if not len(going):
                break
            own, here = voltage[:, going], (demand[:, going], fed_q[:, going], free[:, going])
            try:
                correct = partial(self._correction, self._factors(here[0], own, here[2]), *here)
            except RuntimeError:  # singular, at the point of collapse
                break
            moves = correct(own)
            longest = np.abs(moves).max(axis=0)
            share = np.minimum(MAX_MOVE / longest, 1.0)
            # A whole step can jump across the steep part of a curve, and the next one back (Deuflhard's test).
            for _ in range(HALVINGS * has_curves):
                left = np.linalg.norm(correct(_moved(own, share * moves)), axis=0)
                if not (
                    overshoots := left > (1 - share / 2) * np.linalg.norm(moves, axis=0) + tolerance
                ).any():
                    break
                share[overshoots] /= 2
            voltage[:, going] = _moved(own, share * moves)
            # What a step leaves is about its square.
            converged[going] = longest**2 <= 1e-3 * tolerance
            going = going[~converged[going] & np.isfinite(voltage[:, going]).all(axis=0)]
        return voltage, converged

    def _correction(
        self, factors: SuperLU, demand: np.ndarray, fed_q: np.ndarray, free: np.ndarray, voltage: np.ndarray
    ) -> np.ndarray:
        mismatch = self._mismatch(demand, voltage)
        mismatch[self._pv] -= 1j * fed_q
        right = -np.concatenate([mismatch.real, mismatch.imag]) * free
        return factors.solve(right.ravel("F")).reshape(right.shape, order="F")

    def _mismatch(self, demand: np.ndarray, voltage: np.ndarray) -> np.ndarray:
        """The power that each node would have to be fed."""
        drawn = self._gather @ self.feeder.terminals.drawn(demand, np.abs(voltage)[self._node_of])
        fed = self._admittance @ voltage
        if setting := self.feeder.setting(demand):
            self._changes(setting)[0].add_product(fed, voltage)
        return voltage * fed.conj() + drawn

    def _current(self, demand: np.ndarray, voltage: np.ndarray) -> np.ndarray:
        current, setting = self._currents @ voltage, self.feeder.setting(demand)
        return self._changes(setting)[1].add_product(current, voltage) if setting else current

    def _changes(self, setting: Setting) -> tuple[Changes, Changes]:
        """What a setting adds to the admittance matrix, and to the matrix that gives J."""
        feeder, slacks = self.feeder, self.feeder.slacks
        assert feeder.regulation
        edges, shunts = feeder.regulation.edges, self._node_of[feeder.regulation.nodes]
        here, above = self._node_of[edges], self._node_of[feeder.from_node[edges - slacks]]
        given = (probes[edges - slacks].by_column for probes in (feeder.from_voltage, feeder.from_current))
        added = _edge_admittances(*feeder.edge_probes(setting)) - _edge_admittances(*given)
        ends = np.concatenate([here, above])
        nodal = Changes(
            np.concatenate([here, here, above, above, shunts]),
            np.concatenate([ends, ends, shunts]),
            np.concatenate([-added[0], -added[1], added[2], added[3], setting.shunt]),
        )
        supplies = nodal.rows < slacks
        arriving = (np.tile(edges, 2), ends, np.concatenate(added[:2]))
        return nodal, Changes(
            *(np.concatenate([a[supplies], b]) for a, b in zip(nodal, arriving, strict=True))
        )

    def _free(self, at_limit: np.ndarray) -> np.ndarray:
        """Unknown x column: those that are not given."""
        free = np.ones((2, len(self._nodes), at_limit.shape[1]), bool)
        free[:, : self.feeder.slacks], free[1, self._pv] = False, at_limit != 0
        free[:, self._references.idle] = True
        return free.reshape(2 * len(self._nodes), -1)

    def _factors(self, demand: np.ndarray, voltage: np.ndarray, free: np.ndarray) -> SuperLU:
        """Of the Jacobian of P and Q against angle and size."""
        (count, columns), entries, vm = voltage.shape, self._admittance.tocoo(), np.abs(voltage)
        slope = self._gather @ self.feeder.terminals.slope(
            self.feeder.terminals.padded(demand), vm[self._node_of]
        )
        row, column, admittance, fed = (
            entries.row,
            entries.col,
            entries.data[:, None],
            self._admittance @ voltage,
        )
        if setting := self.feeder.setting(demand):
            changes = self._changes(setting)[0]
            row, column = np.append(row, changes.rows), np.append(column, changes.columns)
            admittance = np.vstack([np.repeat(admittance, columns, axis=1), changes.values])
            changes.add_product(fed, voltage)
        mutual, own = voltage[row] * (admittance * voltage[column]).conj(), voltage * fed.conj()
        by_angle, by_size = (
            np.vstack([-1j * mutual, 1j * own]),
            np.vstack([mutual / vm[column], own / vm + slope]),
        )
        row, column = (np.append(part, np.arange(count)) for part in (row, column))
        row = np.concatenate([row, row, row + count, row + count])
        column = np.concatenate([column, column + count, column, column + count])
        values = np.vstack([by_angle.real, by_size.real, by_angle.imag, by_size.imag]) * free[row]
        offset = 2 * count * np.arange(columns)
        places = ((row[:, None] + offset).ravel(), (column[:, None] + offset).ravel())
        jacobian = sparse.csc_matrix((values.ravel(), places), (free.size, free.size))
        # In an island, the row for the size of a source's voltage holds that of the reference.
        given, unknown = np.flatnonzero(~free.ravel("F")), np.arange(free.size).reshape(free.shape, order="F")
        unknown[count + self._references.sources] = unknown[count + self._references.nodes]
        held = (np.ones(len(given)), (given, unknown.ravel("F")[given]))
        return splu(jacobian + sparse.csc_matrix(held, jacobian.shape))


def _moved(voltage: np.ndarray, moves: np.ndarray) -> np.ndarray:
    angle, size = np.split(moves, 2)
    return voltage * np.exp(1j * angle) * (1 + size / np.abs(voltage))


def _edge_admittances(up_v: Probes, up_j: Probes) -> np.ndarray:
    """The current that arrives, then the current that leaves above, each per unit of V here and of V above."""
    on_here, on_above = -up_v.alpha / up_v.beta, 1 / up_v.beta
    return np.array([on_here, on_above, up_j.alpha + up_j.beta * on_here, up_j.beta * on_above])
