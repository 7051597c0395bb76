"""The DistFlow second-order cone relaxation, written in cvxpy over a skeleton's nodes and all steps.

Each node has v = |V|², l = |J|² and P + jQ = V conj(J), where J arrives from its parent. Every squared
voltage, squared current and power of the feeder is linear in these four. The one nonconvex equation,
P² + Q² = v l, is relaxed to <=. Flows are in units of each node's usual power, which keeps the cones round.

On a meshed network, the voltage angles must also add up to zero round each loop. These equations have no angles,
so there they give a lower bound and no schedule (Farivar and Low, 2013).
"""

from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import sparse

from socp_ems.formulations.distflow.reduced_network import Expansion, ReducedNetwork, state_of
from socp_ems.formulations.problem import Prediction, Scales
from socp_ems.modelling.model import Expression, Model
from socp_ems.modelling.problem import ConicProblem
from socp_ems.modelling.program import Program
from socp_ems.network.matrices import incidence
from socp_ems.network.voltage_dependence import scale_parts
from socp_ems.powerflow.solver import Flow
from socp_ems.system.injections import Injection
from socp_ems.system.power_system import PowerSystem

INVENTED_SHARE = 1e-5  # of the site's power: less than this is the solver's rounding
IDEAL_SHARE = 1e-7  # of its own flow: an edge that loses less, such as a coupler, has no loss to keep l down
IDEAL_PRICE = 1e-7  # of the task's cost scale: what a unit of l costs there instead


@dataclass(frozen=True)
class _Demand:
    """Demand at the kept nodes as fixed + weights x controls + slope x v."""

    fixed: np.ndarray
    weights: np.ndarray
    slope: np.ndarray | None = None


@dataclass(frozen=True)
class Placed:
    """Where the network lies in a problem."""

    columns: np.ndarray  # of the state
    units: np.ndarray
    meter_rows: np.ndarray
    cone_rows: np.ndarray  # (v + l, v - l) x node below the meters x step
    pv_q: np.ndarray  # the columns of what each held node's gens feed, in its unit of flow
    expansion: Expansion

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
        self._system, self.reduced, self.feeder = system, reduced, system.feeder
        feeder, kept, boundary = self.feeder, reduced.nodes, reduced.boundary
        size, slacks = len(kept), feeder.slacks
        flow_unit = scales.node_kva[kept] / feeder.base_kva
        units = np.array([np.ones(size), flow_unit**2, flow_unit, flow_unit])
        self._units = units[:, :, None]
        self.loss_kva = (feeder.base_kva * reduced.impedance * flow_unit[slacks:] ** 2)[:, None]  # per l

        self.ideal = slacks + np.flatnonzero(reduced.impedance * flow_unit[slacks:] < IDEAL_SHARE)
        self.area = feeder.area[kept]
        self._loss_by_area = incidence(self.area[slacks:], slacks) @ sparse.diags(self.loss_kva[:, 0])

        model = Model()
        powers = model.variable(len(scales.power_kva), steps)
        state = v, ell, p, q = [model.variable(size, steps) for _ in range(4)]
        held, always = boundary[feeder.pv_nodes], ~feeder.pv_is_limited
        pv_q = model.variable(len(held), steps) if len(held) else None
        if always.any():
            model.require(v[held[always]] == feeder.pv_vm[always, None] ** 2)
        meters = p[:slacks] == powers[:slacks]
        model.require(meters, v[:slacks] == np.abs(feeder.source[:, None]) ** 2, ell[:slacks] == 0)

        def linear(coefficients: np.ndarray, rows: np.ndarray, nodes: np.ndarray) -> Expression:
            scaled = coefficients * units[:, nodes]
            scaled = np.where(np.abs(scaled) < 1e-13 * np.abs(scaled).max(axis=0, initial=0.0), 0.0, scaled)
            return sum(
                sparse.csr_matrix((part, (rows, nodes)), (size, size)) @ variable
                for part, variable in zip(scaled, state, strict=True)
            )

        # What each edge asks of the node above it.
        above = feeder.from_voltage.squares
        sent = feeder.from_voltage.times_conjugate(feeder.from_current)
        taken = np.array([-feeder.shunt[kept].conj(), np.zeros(size), np.ones(size), np.full(size, 1j)])
        nodes, edges, direct = (
            np.arange(size),
            reduced.direct - slacks,
            boundary[reduced.direct],
        )

        def balance(part: Callable[[np.ndarray], np.ndarray]) -> cp.Constraint:
            demand = model.given(lambda given: part(given.fixed), size, steps)
            if len(links := np.flatnonzero(part(system.injections.link_parts))):
                row = slacks + system.injections.link_control[links]
                controls = sparse.diags(scales.power_kva[row]) @ incidence(row, powers.shape[0]).T @ powers
                demand += incidence(boundary[system.injections.link_node[links]], size) @ model.times(
                    lambda given: part(given.weights[links]), controls
                )
            if feeder.voltage_dependent:
                demand += model.times(lambda given: part(given.slope), v)
            if part is np.imag and pv_q is not None:
                demand -= sparse.diags(flow_unit) @ incidence(held, size) @ pv_q
            onward = linear(part(sent[:, edges]), boundary[feeder.from_node[edges]], direct)
            if not feeder.is_meshed:
                return linear(part(taken), nodes, nodes) == demand + onward
            arriving, own = linear(part(taken), feeder.balanced_at, nodes), feeder.balanced_at == nodes
            return (arriving - demand - onward)[np.flatnonzero(own)] == 0

        equations = [balance(np.real), balance(np.imag)]
        cones = []
        if size > slacks:
            upper = incidence(reduced.parent, size).T @ v
            equations.append(linear(above[:, edges], direct, direct)[slacks:] == upper)
            v_, ell_, p_, q_ = (cp.vec(variable[slacks:], order="F") for variable in state)
            cones.append(cp.SOC(v_ + ell_, cp.vstack([v_ - ell_, 2 * p_, 2 * q_]), axis=0))
        model.require(*equations, *cones)
        if feeder.is_meshed:
            model.require(v[feeder.loop_ends] == v[feeder.joined])

        self._program = program = Program(model)
        self._columns = np.array([program.columns(variable) for variable in state])
        self._pv_q = np.zeros((0, steps), int) if pv_q is None else program.columns(pv_q)
        self._meter_rows = program.rows(meters).reshape(steps, slacks).T
        cone_rows = program.rows(cones[0]) if cones else np.zeros(0, int)
        self._cone_rows = cone_rows.reshape(steps, size - slacks, 4).T[:2]

        # The edges out of passive parts enter the same equations, with numbers that `attach` finds.
        rows = np.vstack([program.rows(equation).reshape(steps, -1).T for equation in equations])
        tops, runs = reduced.tops - slacks, reduced.run_tops - slacks
        feeding = boundary[feeder.from_node[tops]]
        self._top_rows = rows[
            np.concatenate([feeding, size + feeding, 2 * size - slacks + boundary[slacks + runs]])
        ]
        self._tops = slacks + np.concatenate([tops, tops, runs])
        self._top_terms = np.hstack([-sent[:, tops].real, -sent[:, tops].imag, above[:, runs]])[:, :, None]

    @property
    def is_local(self) -> bool:
        """Whether the model holds only near some power flow."""
        feeder = self.feeder
        return feeder.voltage_dependent or bool(feeder.pv_is_limited.any()) or not self.reduced.is_whole

    def attach(
        self,
        conic: ConicProblem,
        powers: np.ndarray,
        injection: Injection,
        near: tuple[np.ndarray, Flow] | None,
    ) -> Placed:
        """Add the network to `conic`. A local model is built around `near`: a demand and its flow."""
        feeder, reduced, kept = self.feeder, self.reduced, self.reduced.nodes
        demand = _Demand(injection.fixed_at_nodes[kept], injection.weights)
        if near and feeder.voltage_dependent:
            vm = np.where(near[1].solved, np.abs(near[1].voltage), 1.0)
            terminals = feeder.terminals
            slope = terminals.slope(near[0], vm) / (2 * vm)
            fixed = terminals.drawn(injection.fixed, vm) - slope * vm**2
            weights = scale_parts(
                injection.weights, terminals.factor(vm)[self._system.injections.link_terminal]
            )
            demand = _Demand(fixed[kept], weights, slope[kept])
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

    def predict(self, state: np.ndarray, everywhere: np.ndarray, steps: slice) -> Prediction:
        feeder = self.feeder
        v, ell, p, q = (state[:, :, steps] * self._units)[:, feeder.slacks :]
        squared, weight = p**2 + q**2, np.abs(p)
        gap = np.abs(squared - v * ell) / np.maximum(np.maximum(squared, v * ell), 1e-300)
        # Where the whole feeder carries nothing, the ratio is noise over noise.
        total = np.maximum(weight.sum(axis=0), 1e-3 * self._units[2, : feeder.slacks].sum())
        return Prediction(
            feeder.bus_voltage.sizes(everywhere[:, :, steps]),
            feeder.end_loading.sizes(everywhere[:, :, steps]),
            100 * (weight * gap).sum(axis=0) / total,
        )
