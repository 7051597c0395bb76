"""How the voltages and currents of an AC flow follow the controls, to first order. There are two ways to write it.

`DenseFlow` has the derivative of each phasor by each control, and no further variable. It suits few controls.
`SparseFlow` has the network's own equations, and grows only with its nodes.
"""

from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np

from socp_ems.formulations.problem import Problem
from socp_ems.modelling.problem import ConicProblem, Entries, Row
from socp_ems.powerflow.phases.flow import PhaseFlow
from socp_ems.powerflow.phases.limits import PhaseLimits
from socp_ems.powerflow.phases.response import Observer
from socp_ems.powerflow.probes import Probes
from socp_ems.powerflow.response import islanded_matrix, network_matrix
from socp_ems.powerflow.solver import Flow

NUDGE = 1e-5  # of a control's usual size
CHUNK = 2_000_000  # node x step x control entries solved at once
VOLTAGE_UNIT_PU = 0.05
# Solving takes about controls³ with a dense Hessian, and so much for each node with a sparse one.
NODE_EFFORT = 150
ALWAYS_DENSE = 24  # controls


class LinearFlow(Protocol):
    """Around the controls `at`, which are step x control, in the units of their columns."""

    def attach(self, conic: ConicProblem) -> None:
        """Add its own variables and equations."""

    def put(self, conic: ConicProblem, rows: np.ndarray, probes: np.ndarray, factor: np.ndarray) -> None:
        """Add Re(factor x the change of these probes) to `rows`. Rows and factor are probe x step."""

    def add_curvature(self, conic: ConicProblem) -> None:
        """Add Σ price |ΔJ|² over the edges to the cost."""

    def curvature_cost(self, x: np.ndarray) -> float:
        """That sum, in a solution."""


def linear_flow(
    problem: Problem, controls: np.ndarray, flow: Flow, chosen: np.ndarray, price: np.ndarray | None
) -> LinearFlow:
    """Its probes are the current of each source, then what the `chosen` limits read.

    `price` is that of `prices.current_price`. Without it there is no Hessian that could fill in.
    """
    limits, slacks = problem.system.limits, problem.system.feeder.slacks
    if isinstance(limits, PhaseLimits):
        return DenseFlow(problem, controls, flow, chosen, _of_phases(limits, flow, chosen, price), price)
    read = problem.system.balanced.probes_at(flow.setting)[chosen]
    at_sources = np.zeros((slacks, *read.alpha.shape[1:]))
    probes = Probes(
        np.append(np.arange(slacks), read.node),
        np.concatenate([at_sources, read.alpha]),
        np.concatenate([at_sources + 1, read.beta]),
    )
    many = len(controls) > ALWAYS_DENSE and len(controls) ** 3 > NODE_EFFORT * problem.system.feeder.size
    if many and price is not None:
        return SparseFlow(problem, controls, flow, probes, price)
    return DenseFlow(problem, controls, flow, chosen, partial(_of_balanced, probes, slacks, price), price)


# From the steps and the changes of V and J (each x step x control): the probes' slopes, and the Hessian.
Derivatives = Callable[[slice, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray | None]]


def _of_balanced(
    probes: Probes,
    slacks: int,
    price: np.ndarray | None,
    steps: slice,
    voltage: np.ndarray,
    current: np.ndarray,
) -> tuple[np.ndarray, np.ndarray | None]:
    slope = probes.in_columns(steps).read(voltage, current)
    if price is None:
        return slope, None
    weighted = (np.sqrt(2 * price[:, steps, None]) * current[slacks:]).transpose(1, 0, 2)
    return slope, (weighted.conj().transpose(0, 2, 1) @ weighted).real


def _of_phases(limits: PhaseLimits, flow: Flow, chosen: np.ndarray, price: np.ndarray | None) -> Derivatives:
    """The losses that a change of the ports' currents adds are -Re(conj(Δi) . Δu)."""
    assert isinstance(flow, PhaseFlow)
    readings, wanted = (
        limits.feeder.readings,
        np.append(np.arange(limits.feeder.slacks), limits.reading[chosen]),
    )
    observe = Observer(limits.feeder.response, readings.rows_for(wanted))
    at = observe(flow.current[:, :, None], flow.gain)

    def derivatives(
        steps: slice, voltage: np.ndarray, current: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None]:
        slope = readings.slopes(wanted, at[:, steps], observe(current, flow.gain[steps], False))
        if price is None:
            return slope, None
        losses = -(current.transpose(1, 2, 0).conj() @ voltage.transpose(1, 0, 2)).real
        values, vectors = np.linalg.eigh(losses + losses.swapaxes(1, 2))  # rounding can leave one negative
        return slope, (vectors * (price[0, steps, None] * values.clip(0))[:, None]) @ vectors.swapaxes(1, 2)

    return derivatives


class DenseFlow:
    def __init__(
        self,
        problem: Problem,
        controls: np.ndarray,
        flow: Flow,
        chosen: np.ndarray,
        derivatives: Derivatives,
        price: np.ndarray | None,
    ) -> None:
        system, feeder, injections = problem.system, problem.system.feeder, problem.system.injections
        self._at = (controls / problem.scales.control_kva[:, None]).T
        self._columns = problem.power_columns[feeder.slacks :].T
        (steps, width), slacks = self._at.shape, feeder.slacks
        self._slope = np.zeros((slacks + len(chosen), steps, width), complex)
        self._hessian = np.zeros((steps * (price is not None), width, width))

        demand = problem.injection.demand(controls)
        nudges = NUDGE * problem.injection.weights * problem.scales.control_kva[injections.link_control, None]
        powers = int(injections.link_control.max(initial=-1)) + 1  # positions come last, and have no slope
        stride = max(CHUNK // (feeder.width * (powers + 1)), 1)
        for first in range(0, steps if powers else 0, stride):
            part = slice(first, min(first + stride, steps))
            directions = np.zeros((len(demand), part.stop - first, powers), complex)
            directions[injections.link_terminal, :, injections.link_control] = nudges[:, part]
            changes = system.power_flow.sensitivities(demand, flow, directions, part)
            self._slope[:, part, :powers], hessian = derivatives(
                part, *(change / NUDGE for change in changes)
            )
            if hessian is not None:
                self._hessian[part, :powers, :powers] = hessian
        # A control moves nothing outside its own island.
        self._island = feeder.island[np.append(np.arange(slacks), system.limits.area[chosen])]
        self._reaches = np.zeros((slacks, width), bool)
        self._reaches[feeder.island[feeder.area[injections.link_node]], injections.link_control] = True

    def attach(self, conic: ConicProblem) -> None:
        pass

    def put(self, conic: ConicProblem, rows: np.ndarray, probes: np.ndarray, factor: np.ndarray) -> None:
        slope = (factor[:, :, None] * self._slope[probes]).real
        conic.add_constant(rows, -np.einsum("itu,tu->it", slope, self._at))
        item, control = np.nonzero(self._reaches[self._island[probes]])
        conic.put(rows[item], self._columns.T[control], slope[item, :, control])

    def add_curvature(self, conic: ConicProblem) -> None:
        columns, hessian = self._columns, self._hessian
        first, second = np.nonzero(np.triu(self._reaches.T @ self._reaches))
        conic.p.append(Entries.of(columns[:, first], columns[:, second], hessian[:, first, second]))
        gradient = np.einsum("tuw,tw->tu", hessian, self._at)
        conic.add_cost(columns, -gradient)
        conic.offset += 0.5 * float((gradient * self._at).sum())

    def curvature_cost(self, x: np.ndarray) -> float:
        move = x[self._columns] - self._at
        return 0.5 * float(np.einsum("tu,tuw,tw->", move, self._hessian, move))


class SparseFlow:
    """The power flow M (V, J) = (sources, conj(S / V)), differentiated:

        M (ΔV, ΔJ) = (0, conj(ΔS / V - S ΔV / V²))
        ΔS = the controls' move + dS/d|V| Δ|V| - j Δq

    At a PV bus, either Δ|V| = 0, or its gens stand at a limit and Δq = 0.
    """

    def __init__(
        self, problem: Problem, controls: np.ndarray, flow: Flow, probes: Probes, price: np.ndarray
    ) -> None:
        self._problem, self._controls, self._flow, self._probes = problem, controls, flow, probes
        self._feeder = feeder = problem.system.balanced.feeder
        current_unit = problem.scales.node_kva / feeder.base_kva
        self._unit = np.append(np.full(feeder.size, VOLTAGE_UNIT_PU), current_unit)[:, None]
        self._weights = price * current_unit[feeder.slacks :, None] ** 2

    def attach(self, conic: ConicProblem) -> None:
        feeder, voltage = self._feeder, self._flow.voltage
        shape = (2, 2 * feeder.size, voltage.shape[1])  # (real, imaginary) x (V, then J, of each node) x step
        self._columns, rows = conic.add_columns(np.zeros(shape)), conic.add_rows(np.zeros(shape), Row.ZERO)
        matrix, setting = network_matrix(feeder).tocoo(), self._flow.setting
        changes, values = setting and feeder.changes(setting), matrix.data[:, None]
        places = (matrix.row, matrix.col)
        if (islanded := feeder.terminals.is_islanded(self._problem.injection.fixed)).any():
            swap = (islanded_matrix(feeder)[0] - matrix).tocoo()
            places = (np.append(matrix.row, swap.row), np.append(matrix.col, swap.col))
            values = np.vstack([values * np.ones(len(islanded)), swap.data[:, None] * islanded])
        for part_rows, part in zip(rows, (1, -1j), strict=True):  # Im z = Re(-j z)
            self._put(conic, part_rows[places[0]], places[1], part * values)
            if changes:
                self._put(conic, part_rows[changes.rows], changes.columns, part * changes.values)
            # The power that each node draws enters its balance as -conj(S / V).
            self._add_demand(conic, part_rows[feeder.size :], -np.conj(part) / voltage)
        if len(feeder.pv_nodes):
            self._add_gens(conic, rows[:, feeder.size + feeder.pv_nodes])

    def _put(self, conic: ConicProblem, rows: np.ndarray, phasors: np.ndarray, factor: np.ndarray) -> None:
        """Add Re(factor x the change of each of these phasors)."""
        factor = factor * self._unit[phasors]
        for columns, values in zip(self._columns, (factor.real, -factor.imag), strict=True):
            used = values.any(axis=1)
            conic.put(rows[used], columns[phasors[used]], values[used])

    def _add_demand(self, conic: ConicProblem, rows: np.ndarray, factor: np.ndarray) -> None:
        """Add Re(factor (ΔS - S ΔV / V)) at each node, but for Δq."""
        problem, terminals, voltage = self._problem, self._feeder.terminals, self._flow.voltage
        injections, vm, demand = (
            problem.system.injections,
            np.abs(voltage),
            problem.injection.demand(self._controls),
        )
        weights = problem.injection.weights_at(demand, vm)
        on_voltage = -factor * self._flow.drawn / voltage
        if self._feeder.voltage_dependent:
            slope = terminals.slope(demand, vm)
            on_voltage += (factor * slope).real * voltage.conj() / vm
        self._put(conic, rows, np.arange(len(voltage)), on_voltage)

        node, control = injections.link_node, injections.link_control
        per_kw, columns = (factor[node] * weights).real, problem.power_columns[self._feeder.slacks :]
        conic.put(rows[node], columns[control], per_kw * problem.scales.control_kva[control, None])
        conic.add_constant(rows[node], -per_kw * self._controls[control])

    def _add_gens(self, conic: ConicProblem, balances: np.ndarray) -> None:
        nodes, holds = self._feeder.pv_nodes, self._flow.at_limit == 0
        voltage, unit = self._flow.voltage[nodes], self._unit[self._feeder.size + nodes]
        q, current = conic.add_columns(np.zeros(holds.shape)), -1j * unit / voltage.conj()
        conic.put(balances, q, np.array([current.real, current.imag]))
        rows = conic.add_rows(np.zeros(holds.shape), Row.ZERO)
        conic.put(rows, q, 1.0 * ~holds)
        self._put(conic, rows, nodes, holds * voltage.conj())

    def put(self, conic: ConicProblem, rows: np.ndarray, probes: np.ndarray, factor: np.ndarray) -> None:
        chosen = self._probes[probes].by_column
        self._put(conic, rows, chosen.node, factor * chosen.alpha)
        self._put(conic, rows, self._feeder.size + chosen.node, factor * chosen.beta)

    @property
    def _edge_currents(self) -> np.ndarray:
        return self._columns[:, self._feeder.size + self._feeder.slacks :]

    def add_curvature(self, conic: ConicProblem) -> None:
        conic.p.append(Entries.of(self._edge_currents, self._edge_currents, 2 * self._weights))

    def curvature_cost(self, x: np.ndarray) -> float:
        return float((self._weights * x[self._edge_currents] ** 2).sum())
