"""The DistFlow second-order cone relaxation, written in cvxpy over all nodes and steps.

Each node has v = |V|², l = |J|² and P + jQ = V conj(J), where J arrives from its parent. Every squared
voltage, squared current and power of the feeder is linear in these four. The one nonconvex equation,
P² + Q² = v l, is relaxed to <=. Flows are in units of each node's usual power, which keeps the cones round.
"""

from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import sparse

from socp_ems.case.wiring import Injection, Wiring, incidence
from socp_ems.grid.feeder import Probes, scale_parts
from socp_ems.grid.sweep import Flow
from socp_ems.modelling.model import Expression, Model
from socp_ems.modelling.problem import Problem
from socp_ems.modelling.program import Program
from socp_ems.optimization.task import Prediction, Scales

INVENTED_SHARE = 1e-5  # of the site's power: less than this is the solver's rounding


@dataclass(frozen=True)
class _Demand:
    """Node demand as fixed + weights x controls + slope x v."""

    fixed: np.ndarray
    weights: np.ndarray
    slope: np.ndarray | None = None


class BranchFlow:
    """A state is (v, l, P, Q) x node x step, in the problem's units."""

    def __init__(self, wiring: Wiring, scales: Scales, steps: int) -> None:
        self._wiring, self.feeder = wiring, wiring.feeder
        feeder, size, roots = self.feeder, self.feeder.size, self.feeder.roots
        self.flow_unit = flow_unit = scales.node_kva / feeder.base_kva
        self.units = np.array([np.ones(size), flow_unit**2, flow_unit, flow_unit])
        self.loss_kva = (feeder.base_kva * np.abs(feeder.impedance) * flow_unit[roots:] ** 2)[
            :, None
        ]  # per unit of l

        model = Model()
        ports = model.variable(len(scales.port_kva), steps)
        state = v, ell, p, q = [model.variable(size, steps) for _ in range(4)]
        meters = p[:roots] == ports[:roots]
        model.require(meters, v[:roots] == np.abs(feeder.source[:, None]) ** 2, ell[:roots] == 0)

        def linear(coefficients: np.ndarray, rows: np.ndarray, nodes: np.ndarray) -> Expression:
            scaled = coefficients * self.units[:, nodes]
            scaled = np.where(np.abs(scaled) < 1e-13 * np.abs(scaled).max(axis=0, initial=0.0), 0.0, scaled)
            return sum(
                sparse.csr_matrix((part, (rows, nodes)), (size, size)) @ variable
                for part, variable in zip(scaled, state, strict=True)
            )

        nodes, below = np.arange(size), np.arange(roots, size)
        sent = feeder.parent_voltage.times_conjugate(feeder.parent_current)
        kept = np.array([-feeder.shunt.conj(), np.zeros(size), np.ones(size), np.full(size, 1j)])

        def balance(part: Callable[[np.ndarray], np.ndarray]) -> None:
            demand = model.given(lambda given: part(given.fixed), size, steps)
            if len(links := np.flatnonzero(part(wiring.link_parts))):
                port = roots + wiring.link_control[links]
                controls = sparse.diags(scales.port_kva[port]) @ incidence(port, ports.shape[0]).T @ ports
                demand += wiring.link_nodes[:, links] @ model.times(
                    lambda given: part(given.weights[links]), controls
                )
            if feeder.voltage_dependent:
                demand += model.times(lambda given: part(given.slope), v)
            if part is np.imag and len(held := feeder.held_nodes):
                demand -= sparse.diags(flow_unit) @ incidence(held, size) @ model.variable(len(held), steps)
                model.require(v[held] == feeder.held_vm[:, None] ** 2)
            model.require(
                linear(part(kept), nodes, nodes) == demand + linear(part(sent), feeder.parent, below)
            )

        balance(np.real)
        balance(np.imag)

        cones = None
        if len(below):
            above = feeder.parent_voltage.times_conjugate(feeder.parent_voltage).real
            model.require(linear(above, below, below)[roots:] == incidence(feeder.parent, size).T @ v)
            v_, ell_, p_, q_ = (cp.vec(variable[roots:], order="F") for variable in state)
            cones = cp.SOC(v_ + ell_, cp.vstack([v_ - ell_, 2 * p_, 2 * q_]), axis=0)
            model.require(cones)

        self._program = program = Program(model)
        self._columns = np.array([program.columns(variable) for variable in state])
        self._meter_rows = program.rows(meters).reshape(steps, roots).T
        cone_rows = np.zeros(0, int) if cones is None else program.rows(cones)
        self._cone_rows = cone_rows.reshape(steps, len(below), 4).T[:2]

    def attach(
        self,
        problem: Problem,
        ports: np.ndarray,
        injection: Injection,
        near: tuple[np.ndarray, np.ndarray] | None,
    ) -> "Placed":
        """Add the network to `problem`. Voltage-dependent loads are linear around `near`: vm and demand."""
        demand = _Demand(injection.fixed, injection.weights)
        if near is not None:
            vm, drawn = near
            factor = self.feeder.voltage_factor(vm)
            slope = scale_parts(drawn, self.feeder.voltage_slope(vm)) / (2 * vm)
            weights = scale_parts(injection.weights, factor[self._wiring.link_node])
            demand = _Demand(scale_parts(injection.fixed, factor) - slope * vm**2, weights, slope)
        rows, columns = problem.attach(self._program.instance(demand).problem, ports.ravel("F"))
        return Placed(columns[self._columns], rows[self._meter_rows], rows[self._cone_rows])

    def state_of(self, flow: Flow) -> np.ndarray:
        power = flow.voltage * flow.current.conj()
        parts = [np.abs(flow.voltage) ** 2, np.abs(flow.current) ** 2, power.real, power.imag]
        return np.array(parts) / self.units[:, :, None]

    def invents_losses(self, state: np.ndarray, site_kva: float) -> np.ndarray:
        """For each step, whether its currents are larger than its flows explain."""
        v, ell, p, q = state[:, self.feeder.roots :]
        invented_kva = (self.loss_kva * (ell - (p**2 + q**2) / np.maximum(v, 1e-9))).sum(axis=0)
        return invented_kva > INVENTED_SHARE * site_kva

    def squares(self, probes: Probes) -> np.ndarray:
        """The coefficients that give each probe's squared size from its node's state."""
        return probes.times_conjugate(probes).real * self.units[:, probes.node]

    def sizes(self, probes: Probes, state: np.ndarray) -> np.ndarray:
        return np.sqrt(np.maximum(np.einsum("kp,kpt->pt", self.squares(probes), state[:, probes.node]), 0.0))

    def limit_values(self, state: np.ndarray) -> np.ndarray:
        """As `Limits.values`, from a state of the model."""
        limits = self._wiring.limits
        values, node = self.sizes(limits.probes, state), limits.probes.node[limits.on_meter]
        supplied = (state[2, node] + 1j * state[3, node]) * self.flow_unit[node, None]
        values[limits.on_meter] = (limits.meter_part[limits.on_meter, None] * supplied).real
        return limits.sign[:, None] * values

    def predict(self, state: np.ndarray) -> Prediction:
        feeder = self.feeder
        v, ell, p, q = (state * self.units[:, :, None])[:, feeder.roots :]
        squared, weight = p**2 + q**2, np.abs(p)
        gap = np.abs(squared - v * ell) / np.maximum(np.maximum(squared, v * ell), 1e-300)
        # Where the whole feeder carries nothing, the ratio is noise over noise.
        total = np.maximum(weight.sum(axis=0), 1e-3 * self.flow_unit[: feeder.roots].sum())
        return Prediction(
            self.sizes(feeder.bus_voltage, state),
            self.sizes(feeder.end_loading, state),
            100 * (weight * gap).sum(axis=0) / total,
        )


@dataclass(frozen=True)
class Placed:
    """Where the network lies in a problem."""

    columns: np.ndarray  # of the state
    meter_rows: np.ndarray
    cone_rows: np.ndarray  # (v + l, v - l) x node below the meters x step
