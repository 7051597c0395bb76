"""The balanced power flow of any state of the switches, on the nodal admittance matrix Y.

    V = V0 - Y⁻¹ conj(S / V)

V0 is the voltage without load. All states share one sparsity pattern, so a new one costs a single factorisation.
A `Feeder` is quicker to solve and to plan on, but takes twenty times as long to build.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from socp_ems.network.islands import without_setpoints
from socp_ems.network.model import joined_by_node
from socp_ems.network.switching import Configuration, Switchgear
from socp_ems.powerflow.fixed_point import Relaxation
from socp_ems.powerflow.limits import (
    LOADING_TOLERANCE_POINTS,
    METER_TOLERANCE_KW,
    METER_TOLERANCE_SHARE,
    VOLTAGE_TOLERANCE_PU,
)
from socp_ems.powerflow.terminals import Terminals
from socp_ems.powerflow.voltage_control import VoltageControl

TOLERANCE_PU = 1e-5  # of the last change. About a tenth of that is left
MAX_ITERATIONS = 100
ADJOINT_ITERATIONS = 2
DIVERGED_PU = 3.0
CACHED_NODES = 100_000  # of all the states that keep their factors
METER_PARTS = np.array([-1, 1, -1j, 1j])  # Re(part conj(S)) is -P, P, -Q and Q


class SwitchedNetwork:
    """What all states share. `flow(configuration)` gives the power flow of one."""

    def __init__(self, gear: Switchgear, former_vm: Mapping[str, float]) -> None:
        self.gear, self.network, self.former_vm = gear, (network := gear.network), former_vm
        self.size = size = len(network.shunt)
        buses = network.buses[network.buses.node >= 0]
        self.terminals = Terminals(network, buses.node, size)
        at_grid = buses.node.isin([grid.node for grid in gear.grids.values()])
        buses = without_setpoints(buses, at_grid)  # that grid may be lost
        self.min_vm, self.max_vm = np.full(size, -np.inf), np.full(size, np.inf)
        np.maximum.at(self.min_vm, buses.node, buses.min_vm_pu)
        np.minimum.at(self.max_vm, buses.node, buses.max_vm_pu)

        ratings = network.ratings
        self.rated = ratings.branch.to_numpy(int), ratings.end.to_numpy(int)
        self.percent_per_pu, self.max_percent = (
            ratings[name].to_numpy(float) for name in ("percent_per_pu", "max_loading_percent")
        )
        self.max_current = np.full(len(network.ends), np.inf)  # by branch
        np.minimum.at(self.max_current, self.rated[0], self.max_percent / self.percent_per_pu)

        rows = np.append(np.repeat(network.ends, 2, axis=1), np.arange(size))
        columns = np.append(np.tile(network.ends, 2), np.arange(size))
        cells, self._cell = np.unique(columns * size + rows, return_inverse=True)
        self.rows, self.columns = (cells % size).astype(np.int32), cells // size
        self._starts = np.searchsorted(cells, np.arange(size + 1) * size).astype(np.int32)
        self.diagonal = self._cell[-size:]
        self.flow = lru_cache(max(CACHED_NODES // size, 16))(lambda state: SwitchedFlow(self, state))

    def entries(self, admittance: np.ndarray, shunt: np.ndarray) -> np.ndarray:
        """Those of Y, at its `rows` and `columns`."""
        values = np.append(admittance, shunt)
        return np.bincount(self._cell, values.real) + 1j * np.bincount(self._cell, values.imag)

    def matrix(self, entries: np.ndarray) -> sparse.csc_matrix:
        return sparse.csc_matrix((entries, self.rows, self._starts), (self.size, self.size))


@dataclass(frozen=True)
class State:
    """Per unit, x column. A column that is not `solved` holds the first, linear estimate."""

    voltage: np.ndarray  # by node; 1 without supply
    drawn: np.ndarray  # by node
    supplied_kva: np.ndarray  # by slack bus
    solved: np.ndarray


class SwitchedFlow:
    """Its limits have the form value <= bound, in this order:

    the lower and the upper voltage of each node, each rated branch end, and -P, P, -Q and Q of each slack bus.
    The slack bus of an island may supply nothing, since its unit is among the injections.
    """

    def __init__(self, shared: SwitchedNetwork, state: Configuration) -> None:
        self.shared, self.configuration, gear, network = shared, state, shared.gear, shared.network
        connected = gear.connected_ends(state)
        self.closed = connected[:, 0] & connected[:, 1]
        self.forest = forest = gear.forest(state, self.closed)
        self.supplied = forest.supplied
        self._connected = connected & self.supplied[network.ends]
        self._grids = joined_by_node(grid for key, grid in gear.grids.items() if key not in state.lost)
        self._free = self.supplied.copy()
        self._free[forest.slacks] = False

    @cached_property
    def _admittances(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the branches and the shunts. A branch that is open at one end still draws its charging current."""
        network, connected = self.shared.network, self._connected
        admittance, shunt = network.admittance.copy(), network.shunt.copy()
        for device, position in zip(network.adjustables.values(), self.configuration.positions, strict=True):
            admittance[device.branches] = device.admittance[position - device.first]
            shunt[device.node] += device.shunt[position - device.first]
        half = np.flatnonzero(connected[:, 0] != connected[:, 1])
        near = connected[half, 1].astype(int)
        mutual = admittance[half, 0, 1] * admittance[half, 1, 0]
        admittance[half, near, near] -= mutual / admittance[half, 1 - near, 1 - near]
        return admittance * (connected[:, :, None] & connected[:, None, :]), shunt

    @cached_property
    def _factors(self) -> tuple[object, np.ndarray, np.ndarray]:
        """Of Y with a row of the identity where the voltage is given; V0; and the rows of the slack buses."""
        shared, slacks = self.shared, self.forest.slacks
        entries, of_slacks = shared.entries(*self._admittances), np.zeros((len(slacks), shared.size), complex)
        own = np.flatnonzero((self.supplied & ~self._free)[shared.rows])
        of_slacks[self.forest.part[shared.rows[own]], shared.columns[own]] = entries[own]
        entries *= self._free[shared.rows]
        entries[shared.diagonal[~self._free]] = 1.0
        factors = splu(shared.matrix(entries), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, relax=1, panel_size=1)
        given = (~self.supplied).astype(complex)
        given[slacks] = [*(g.voltage for g in self._grids), *map(shared.former_vm.get, self.forest.formers)]
        return factors, factors.solve(given)[:, None], of_slacks

    @property
    def no_load(self) -> np.ndarray:
        return self._factors[1]

    def _drop(self, current: np.ndarray, transposed: bool = False) -> np.ndarray:
        return self._factors[0].solve(current, "T" if transposed else "N")  # type: ignore[attr-defined]

    def solve(self, demand: np.ndarray, start: State | None = None, tolerance: float = TOLERANCE_PU) -> State:
        """`demand` is terminal x column. What lies at a node without supply is left out."""
        network, terminals, no_load = self.shared.network, self.shared.terminals, self.no_load
        voltage = no_load if start is None else start.voltage
        free, drawn = self._free[:, None], terminals.at_nodes(demand)
        holds = np.array([self._free[node] for node in network.pv_vm], bool)
        if holds.any():
            pv, vm = np.array(list(network.pv_vm))[holds], np.array(list(network.pv_vm.values()))[holds]
            unit_currents = (np.arange(self.shared.size)[:, None] == pv).astype(complex)
            control, pv_q = VoltageControl(pv, vm, -self._drop(unit_currents)), np.zeros(drawn[pv].shape)
            q_range = terminals.reactive_range(demand)[:, holds] if network.limited_gens else None
        relaxation, first = Relaxation() if network.curves else None, voltage
        taken = np.asfortranarray((free * drawn).conj())
        with np.errstate(all="ignore"):
            for iteration in range(MAX_ITERATIONS):
                if terminals.voltage_dependent:
                    drawn = terminals.drawn(demand, np.abs(voltage))
                if terminals.voltage_dependent or holds.any():
                    taken = (free * drawn).conj()
                if holds.any():
                    taken[pv] += 1j * pv_q
                before, voltage = voltage, no_load - self._drop(taken / voltage.conj())
                first, change = first if iteration else voltage, np.abs(voltage - before).max(axis=0)
                if holds.any():
                    voltage, pv_q, _ = control.step(voltage, pv_q, q_range)
                    change = np.maximum(change, np.abs(voltage - before).max(axis=0))
                elif relaxation:
                    voltage = before + relaxation.step(voltage - before)
                if not ((change > tolerance) & (change < DIVERGED_PU)).any():
                    break
        if not (solved := change <= tolerance).all():
            voltage = np.where(solved, voltage, first)
        slacks, voltage = self.forest.slacks, np.ascontiguousarray(voltage)
        supplied = voltage[slacks] * (self._factors[2] @ voltage).conj() + drawn[slacks]
        return State(voltage, drawn, network.base_kva * supplied, solved)

    def end_currents(self, state: State, branch: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Into these branches, at these ends."""
        admittance, nodes = self._admittances[0][branch, end], self.shared.network.ends[branch]
        return admittance[:, :1] * state.voltage[nodes[:, 0]] + admittance[:, 1:] * state.voltage[nodes[:, 1]]

    def loading(self, state: State) -> np.ndarray:
        """The phasor of each rated end, in percent."""
        return self._percent @ state.voltage

    @cached_property
    def _percent(self) -> sparse.csr_matrix:
        """Rated end x node."""
        shared, (branch, end) = self.shared, self.shared.rated
        values = shared.percent_per_pu[:, None] * self._admittances[0][branch, end]
        starts, nodes = np.arange(0, values.size + 1, 2), shared.network.ends[branch]
        return sparse.csr_matrix((values.ravel(), nodes.ravel(), starts), (len(branch), shared.size))

    def values(self, state: State) -> np.ndarray:
        """Limit x column."""
        vm, meters = np.abs(state.voltage), METER_PARTS[:, None, None] * state.supplied_kva.conj()
        return np.concatenate([-vm, vm, np.abs(self.loading(state)), *meters.real])

    def bounds(self, contract: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Limit x column, with their tolerances. `contract` bounds -P, P, -Q and Q of each grid in each column."""
        shared, meters = self.shared, np.zeros((4, len(self.forest.slacks), contract.shape[1]))
        for number, grid in enumerate(self._grids):
            stated = np.array([-1, 1, -1, 1]) * [*grid.p_range_kw, *grid.q_range_kvar]
            meters[:, number] = np.minimum(stated[:, None], contract)
        voltages = [np.where(self.supplied, limit, np.inf) for limit in (-shared.min_vm, shared.max_vm)]
        bound = np.empty((self.first_meter + 4 * meters.shape[1], contract.shape[1]))
        bound[: self.first_meter] = np.concatenate([*voltages, shared.max_percent])[:, None]
        bound[self.first_meter :] = meters = np.concatenate(meters)
        tolerance = np.full(bound.shape, VOLTAGE_TOLERANCE_PU)
        tolerance[2 * shared.size :] = LOADING_TOLERANCE_POINTS
        size = np.where(np.isfinite(meters), np.abs(meters), 0.0)
        tolerance[self.first_meter :] = np.maximum(METER_TOLERANCE_SHARE * size, METER_TOLERANCE_KW)
        return bound, tolerance

    @property
    def first_meter(self) -> int:
        return 2 * self.shared.size + len(self.shared.max_percent)

    def slopes(self, state: State, limits: np.ndarray) -> np.ndarray:
        """Each limit reads a phasor. Returns its slopes g along itself and across: 2 x limit x node x column.

        Either changes by Re Σ g conj(ΔS) over the nodes, in kVA. With the phasor C V, g = λ / conj(V), where

            λ = -Y⁻ᵀ Cᵀ + Y⁻ᵀ (conj(λ) S / V²)

        The slope across is found only for a current, whose size is far from linear.
        """
        shared, size, slacks = self.shared, self.shared.size, self.forest.slacks
        reads, own = np.zeros((2, len(limits), size), complex)
        voltage, meter = np.flatnonzero(limits < 2 * size), np.flatnonzero(limits >= self.first_meter)
        rated = np.flatnonzero((limits >= 2 * size) & (limits < self.first_meter))
        reads[voltage, limits[voltage] % size] = 1.0
        reads[rated] = self._percent[limits[rated] - 2 * size].toarray()
        part, slack = np.divmod(limits[meter] - self.first_meter, max(len(slacks), 1))
        at = np.array(slacks, int)[slack]
        own[meter, at] = to_kva = shared.network.base_kva * self.no_load[at, 0].conj()
        reads[meter] = to_kva[:, None] * self._factors[2][slack]
        phasor = reads @ state.voltage
        phasor[meter] = state.supplied_kva[slack].conj()
        along = np.where(limits < size, -1, 1)[:, None] * np.exp(-1j * np.angle(phasor))
        along[meter] = METER_PARTS[part, None]

        free, gain = self._free[:, None], own.T - self._drop(reads.T, transposed=True) * self._free[:, None]
        direct = np.concatenate([gain[:, :, None] * along, -1j * gain[:, rated, None] * along[rated]], axis=1)
        feedback, weights = (free * state.drawn / state.voltage**2)[:, None], direct
        for _ in range(ADJOINT_ITERATIONS):
            right = (weights.conj() * feedback).reshape(size, -1)
            weights = direct + (free * self._drop(right, transposed=True)).reshape(direct.shape)
        slopes = np.zeros((2, len(limits), *state.voltage.shape), complex)
        slopes[0], slopes[1, rated] = np.split(weights.swapaxes(0, 1) / state.voltage.conj(), [len(limits)])
        return slopes / shared.network.base_kva
