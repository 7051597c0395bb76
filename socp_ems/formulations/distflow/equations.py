"""The DistFlow second-order cone relaxation, written in cvxpy over a reduced network's nodes and all steps.

Each node has v = |V|², l = |J|² and P + jQ = V conj(J), where J arrives from its parent. Every squared
voltage, squared current and power of the feeder is linear in these four. The one nonconvex equation,
P² + Q² = v l, is relaxed to <=. Flows are in units of each node's usual power, which keeps the cones round.

On a meshed network, the voltage angles must also add up to zero round each loop. These equations have no angles,
so there they give a lower bound and no schedule (Farivar and Low, 2013).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
from scipy import sparse

from socp_ems.formulations.distflow.positions import relax_positions, terms_of
from socp_ems.formulations.distflow.reduced_network import Expansion, ReducedNetwork, state_of
from socp_ems.formulations.problem import Prediction, Problem, Scales
from socp_ems.modelling.model import Expression, Model
from socp_ems.modelling.problem import ConicProblem
from socp_ems.modelling.program import Program
from socp_ems.network.matrices import incidence
from socp_ems.powerflow.regulation import Setting
from socp_ems.powerflow.solver import Flow
from socp_ems.system.power_system import PowerSystem

INVENTED_SHARE = 1e-5  # of the site's power: less than this is the solver's rounding
IDEAL_SHARE = 1e-7  # of its own flow: an edge that loses less, such as a coupler, has no loss to keep l down
IDEAL_PRICE = 1e-7  # of the problem's cost scale: what a unit of l costs there instead


@dataclass(frozen=True)
class _Demand:
    """Demand at the kept nodes as fixed + weights x controls + slope x v."""

    fixed: np.ndarray
    weights: np.ndarray
    slope: np.ndarray | None = None
    islanded: np.ndarray | None = None  # by step


@dataclass(frozen=True)
class Placed:
    """Where the network lies in a problem."""

    columns: np.ndarray  # of the state
    units: np.ndarray
    meter_rows: np.ndarray
    cone_rows: np.ndarray  # (v + l, v - l) x node below the meters x step
    pv_q: np.ndarray  # the columns of what each PV bus's gens feed, in its unit of flow
    expansion: Expansion
    positions: np.ndarray | None = None  # their columns, where they are relaxed

    def put(self, conic: ConicProblem, rows: np.ndarray, nodes: np.ndarray, coefficients: np.ndarray) -> None:
        """Add coefficients . (the per-unit state of any of the feeder's `nodes`) to `rows`, item x step."""
        expansion, boundary = self.expansion, self.expansion.boundary[nodes]
        slopes = np.einsum("ait,abit->bit", coefficients, expansion.slopes[:, :, nodes])
        part, item = np.nonzero(slopes.any(axis=2))
        values = slopes[part, item] * self.units[part, boundary[item]]
        conic.put(rows[item], self.columns[part, boundary[item]], values)
        conic.add_constant(rows, (coefficients * expansion.offset[:, nodes]).sum(axis=0))

    def everywhere(self, state: np.ndarray) -> np.ndarray:
        """The per-unit state of all the feeder's nodes."""
        return self.expansion(state * self.units)


class DistFlow:
    """A state is (v, l, P, Q) x kept node x step, in the problem's units."""

    def __init__(self, system: PowerSystem, reduced: ReducedNetwork, scales: Scales, steps: int) -> None:
        self._system, self.reduced, self.feeder = system, reduced, system.balanced.feeder
        feeder, kept = self.feeder, reduced.nodes
        size, slacks = len(kept), feeder.slacks
        flow_unit = scales.node_kva[kept] / feeder.base_kva
        units = np.array([np.ones(size), flow_unit**2, flow_unit, flow_unit])
        self._units = units[:, :, None]
        self.loss_kva = (feeder.base_kva * reduced.impedance * flow_unit[slacks:] ** 2)[:, None]  # per l

        self.ideal = slacks + np.flatnonzero(reduced.impedance * flow_unit[slacks:] < IDEAL_SHARE)
        self.area = feeder.area[kept]
        self._loss_by_area = incidence(self.area[slacks:], slacks) @ sparse.diags(self.loss_kva[:, 0])

        # What each branch asks of the node that it leaves.
        self._v_above = feeder.from_voltage.squares
        self._sent = feeder.from_voltage.times_conjugate(feeder.from_current)
        self._scales, self._steps = scales, steps
        self._model = model = Model()
        self._powers = model.variable(len(scales.power_kva), steps)
        self._state = [model.variable(size, steps) for _ in range(4)]
        self._gens_q = model.variable(len(feeder.pv_nodes), steps) if len(feeder.pv_nodes) else None

        meters, cones = self._meter_power(), self._current_cones()
        flows = [self._power_balance(np.real), self._power_balance(np.imag), *self._voltage_drop()]
        model.require(
            *self._pv_voltage(), meters, *self._source_voltage(), *flows, *cones, *self._loop_voltage()
        )

        self._program = program = Program(model)
        self._columns = np.array([program.columns(variable) for variable in self._state])
        self._pv_q = np.zeros((0, steps), int) if self._gens_q is None else program.columns(self._gens_q)
        self._meter_rows = program.rows(meters).reshape(steps, slacks).T
        cone_rows = program.rows(cones[0]) if cones else np.zeros(0, int)
        self._cone_rows = cone_rows.reshape(steps, size - slacks, 4).T[:2]
        flow_rows = np.vstack([program.rows(flow).reshape(steps, -1).T for flow in flows])
        self._find_passive_rows(flow_rows)
        if feeder.regulation:
            self._rows_by_node = self._find_rows_by_node(flow_rows)

    def _meter_power(self) -> cp.Constraint:
        """P at a source is what its meter bills."""
        return self._state[2][: self.feeder.slacks] == self._powers[: self.feeder.slacks]

    def _source_voltage(self) -> list[cp.Constraint]:
        """v = |V_source|². A source has no branch, so its l is not used.

        In an islanded step, v = vm² at the reference takes the place of that, and Q = 0 at each further source.
        """
        (v, ell, _, q), feeder, slacks = self._state, self.feeder, self.feeder.slacks
        stated = np.abs(feeder.source[:, None]) ** 2
        if not feeder.network.references:
            return [v[:slacks] == stated, ell[:slacks] == 0]
        own, model = feeder.references, self._model
        floats, held, held_v = np.zeros((3, slacks, 1))
        floats[feeder.floating_sources], held[own.sources], held_v[own.sources, 0] = 1.0, 1.0, own.vm**2
        nodes = np.arange(slacks)
        nodes[own.sources] = self.reduced.boundary[own.nodes]
        instead = sparse.diags(held[:, 0]) @ v[nodes] + sparse.diags((floats - held)[:, 0]) @ q[:slacks]
        value = model.given(
            lambda given: np.where(floats * given.islanded, held_v, stated), slacks, self._steps
        )
        swapped = model.times(lambda given: floats * given.islanded, instead - v[:slacks])
        return [v[:slacks] + swapped == value, ell[:slacks] == 0]

    def _pv_voltage(self) -> list[cp.Constraint]:
        """v = V_set² at a PV bus. `gen_limits.py` does this for gens whose reactive power is limited."""
        feeder, always = self.feeder, ~self.feeder.pv_is_limited
        nodes = self.reduced.boundary[feeder.pv_nodes[always]]
        return [self._state[0][nodes] == feeder.pv_vm[always, None] ** 2] if len(nodes) else []

    def _power_balance(self, part: Callable[[np.ndarray], np.ndarray]) -> cp.Constraint:
        """S that arrives - conj(y_shunt) v = demand + S that leaves by other branches; its real or imaginary `part`."""
        feeder, reduced, size = self.feeder, self.reduced, len(self.reduced.nodes)
        nodes, edges = np.arange(size), reduced.direct - feeder.slacks
        taken = np.array(
            [-feeder.shunt[reduced.nodes].conj(), np.zeros(size), np.ones(size), np.full(size, 1j)]
        )
        left_nodes, lower_nodes = reduced.boundary[feeder.from_node[edges]], reduced.boundary[reduced.direct]
        demand, leaving = (
            self._demand(part),
            self._linear(part(self._sent[:, edges]), left_nodes, lower_nodes),
        )
        if not feeder.is_meshed:
            return self._linear(part(taken), nodes, nodes) == demand + leaving
        arriving = self._linear(part(taken), feeder.balanced_at, nodes)
        return (arriving - demand - leaving)[np.flatnonzero(feeder.balanced_at == nodes)] == 0

    def _demand(self, part: Callable[[np.ndarray], np.ndarray]) -> Expression:
        """fixed + weights x controls + slope x v, less the reactive power of the gens at PV buses."""
        feeder, model, injections = self.feeder, self._model, self._system.injections
        boundary, size = self.reduced.boundary, len(self.reduced.nodes)
        demand = model.given(lambda given: part(given.fixed), size, self._steps)
        if len(links := np.flatnonzero(part(injections.link_moves))):
            row, kva = feeder.slacks + injections.link_control[links], self._scales.power_kva
            controls = sparse.diags(kva[row]) @ incidence(row, len(kva)).T @ self._powers
            at_links = model.times(lambda given: part(given.weights[links]), controls)
            demand += incidence(boundary[injections.link_node[links]], size) @ at_links
        if feeder.voltage_dependent:
            demand += model.times(lambda given: part(given.slope), self._state[0])
        if part is np.imag and self._gens_q is not None:
            demand -= (
                sparse.diags(self._units[3, :, 0]) @ incidence(boundary[feeder.pv_nodes], size) @ self._gens_q
            )
        return demand

    def _voltage_drop(self) -> list[cp.Constraint]:
        """v_above = |A V + B J|², which for a line without charging is v + 2 (r P + x Q) + |z|² l."""
        reduced, slacks, size = self.reduced, self.feeder.slacks, len(self.reduced.nodes)
        if size == slacks:
            return []
        lower_nodes = reduced.boundary[reduced.direct]
        from_below = self._linear(self._v_above[:, reduced.direct - slacks], lower_nodes, lower_nodes)
        return [from_below[slacks:] == incidence(reduced.parent, size).T @ self._state[0]]

    def _current_cones(self) -> list[cp.Constraint]:
        """P² + Q² <= v l, as |(v - l, 2P, 2Q)| <= v + l."""
        if len(self.reduced.nodes) == self.feeder.slacks:
            return []
        v, ell, p, q = (cp.vec(variable[self.feeder.slacks :], order="F") for variable in self._state)
        return [cp.SOC(v + ell, cp.vstack([v - ell, 2 * p, 2 * q]), axis=0)]

    def _loop_voltage(self) -> list[cp.Constraint]:
        """A loop end has the v of the node that it joins."""
        v, feeder = self._state[0], self.feeder
        return [v[feeder.loop_ends] == v[feeder.joined]] if feeder.is_meshed else []

    def _linear(self, coefficients: np.ndarray, rows: np.ndarray, nodes: np.ndarray) -> Expression:
        """In each of `rows`: coefficients . (the per-unit state of its entry of `nodes`)."""
        scaled, size = coefficients * self._units[:, nodes, 0], len(self.reduced.nodes)
        scaled = np.where(np.abs(scaled) < 1e-13 * np.abs(scaled).max(axis=0, initial=0.0), 0.0, scaled)
        return sum(
            sparse.csr_matrix((part, (rows, nodes)), (size, size)) @ variable
            for part, variable in zip(scaled, self._state, strict=True)
        )

    def _find_passive_rows(self, rows: np.ndarray) -> None:
        """The branches out of passive parts enter the same equations, with numbers that `attach` finds."""
        reduced, slacks, size = self.reduced, self.feeder.slacks, len(self.reduced.nodes)
        tops, runs = reduced.tops - slacks, reduced.run_tops - slacks
        feeding, sent = reduced.boundary[self.feeder.from_node[tops]], self._sent[:, tops]
        drops = 2 * size - slacks + reduced.boundary[slacks + runs]
        self._top_rows = rows[np.concatenate([feeding, size + feeding, drops])]
        self._tops = slacks + np.concatenate([tops, tops, runs])
        self._top_terms = np.hstack([-sent.real, -sent.imag, self._v_above[:, runs]])[:, :, None]

    def _find_rows_by_node(self, rows: np.ndarray) -> np.ndarray:
        """(P, Q, voltage drop) x node x step. Only those of kept nodes mean anything."""
        feeder, kept, boundary = self.feeder, self.reduced.nodes, self.reduced.boundary
        has_balance = feeder.balanced_at[kept] == kept
        balance, count = (np.cumsum(has_balance) - 1)[boundary], has_balance.sum()
        return rows[np.array([balance, count + balance, 2 * count + boundary - feeder.slacks])]

    @property
    def is_local(self) -> bool:
        """Whether the model holds only near some power flow."""
        feeder = self.feeder
        return feeder.voltage_dependent or bool(feeder.pv_is_limited.any()) or not self.reduced.is_whole

    def attach(self, conic: ConicProblem, problem: Problem, near: tuple[np.ndarray, Flow] | None) -> Placed:
        """Add the network to `conic`. A local model is built around `near`: a demand and its flow.

        Positions that the problem has not pinned are relaxed.
        """
        powers, injection = problem.power_columns, problem.injection
        feeder, reduced, kept = self.feeder, self.reduced, self.reduced.nodes
        demand = _Demand(injection.fixed_at_nodes[kept], injection.weights)
        if near and feeder.voltage_dependent:
            vm = np.where(near[1].solved, np.abs(near[1].voltage), 1.0)
            terminals = feeder.terminals
            slope = terminals.slope(near[0], vm) / (2 * vm)
            by_controls = terminals.at_nodes(terminals.moved(near[0], vm, near[0] - injection.fixed))
            fixed = terminals.drawn(near[0], vm) - by_controls - slope * vm**2
            demand = _Demand(fixed[kept], injection.weights_at(near[0], vm), slope[kept])
        demand = replace(demand, islanded=feeder.terminals.is_islanded(injection.fixed))
        rows, columns = conic.attach(self._program.instance(demand).problem, powers.ravel("F"))
        expansion = (
            reduced.expand(*near) if near and not reduced.is_whole else reduced.identity(powers.shape[1])
        )
        placed = Placed(
            columns[self._columns],
            self._units,
            rows[self._meter_rows],
            rows[self._cone_rows],
            columns[self._pv_q],
            expansion,
        )
        if not reduced.is_whole:
            placed.put(conic, rows[self._top_rows], self._tops, self._top_terms)
        if feeder.regulation and injection.pinned is None:
            means = relax_positions(conic, problem, placed.columns, self._units, rows[self._rows_by_node])
            return replace(placed, positions=means)
        if setting := problem.setting:
            terms = terms_of(feeder, setting)
            placed.put(
                conic, rows[self._rows_by_node[terms.equation, terms.at]], terms.node, terms.coefficients
            )
        return placed

    def tightened(self, state: np.ndarray) -> np.ndarray:
        """With the true l on ideal edges, where a slack cone changes nothing else."""
        v, _, p, q = state[:, self.ideal]
        state[1, self.ideal] = (p**2 + q**2) / np.maximum(v, 1e-9)
        return state

    def state_of(self, flow: Flow) -> np.ndarray:
        kept = self.reduced.nodes
        return state_of(flow.voltage[kept], flow.current[kept]) / self._units

    def invents_losses(self, state: np.ndarray, site_kva: float) -> np.ndarray:
        """For each supply area and step, whether its currents are larger than its flows explain."""
        v, ell, p, q = state[:, self.feeder.slacks :]
        invented_kva = self._loss_by_area @ (ell - (p**2 + q**2) / np.maximum(v, 1e-9))
        return invented_kva > INVENTED_SHARE * site_kva

    def predict(
        self, state: np.ndarray, everywhere: np.ndarray, setting: Setting | None, steps: slice
    ) -> Prediction:
        feeder = self.feeder
        v, ell, p, q = (state[:, :, steps] * self._units)[:, feeder.slacks :]
        squared, weight = p**2 + q**2, np.abs(p)
        gap = np.abs(squared - v * ell) / np.maximum(np.maximum(squared, v * ell), 1e-300)
        # Where the whole feeder carries nothing, the ratio is noise over noise.
        total = np.maximum(weight.sum(axis=0), 1e-3 * self._units[2, : feeder.slacks].sum())
        return Prediction(
            feeder.bus_voltage.sizes(everywhere[:, :, steps]),
            feeder.loading_at(setting).in_columns(steps).sizes(everywhere[:, :, steps]),
            100 * (weight * gap).sum(axis=0) / total,
        )
