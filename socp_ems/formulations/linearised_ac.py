"""The AC flow's sensitivities to each control. They serve the linearised model, integers and real time."""

import numpy as np

from socp_ems.formulations import soft_limits
from socp_ems.formulations.problem import Problem
from socp_ems.modelling.problem import ConicProblem, Entries, Row
from socp_ems.powerflow.limits import Kind
from socp_ems.powerflow.solver import Flow

NUDGE = 1e-5  # of a control's usual size
CHUNK = 2_000_000  # node x step x control entries solved at once


class LinearisedAc:
    """Around `controls`, whose AC flow is `flow`. Slopes are per unit of each control's column."""

    def __init__(
        self,
        problem: Problem,
        controls: np.ndarray,
        flow: Flow,
        chosen: np.ndarray,
        current_price: np.ndarray | None = None,
    ) -> None:
        """`chosen` holds the numbers of the limits to linearise.

        With `current_price` (edge x step, per unit of |J|²), also find the curvature of what currents cost.
        """
        system, feeder = problem.system, problem.system.feeder
        self._problem, self._flow, self.chosen = problem, flow, chosen
        self._at = (controls / problem.scales.control_kva[:, None]).T
        self._columns = problem.power_columns[feeder.slacks :].T
        (steps, width), slacks = self._at.shape, feeder.slacks
        self._probes = system.limits.probes[self.chosen]
        self._phasor_slope = np.zeros((len(self.chosen), steps, width), complex)
        self._supply_slope = np.zeros((slacks, steps, width), complex)
        self.curvature = np.zeros((steps, width, width))

        demand = problem.injection.demand(controls)
        nudges = (
            NUDGE
            * problem.injection.weights
            * problem.scales.control_kva[system.injections.link_control, None]
        )
        stride = max(CHUNK // (feeder.size * (width + 1)), 1)
        for first in range(0, steps, stride):
            part = slice(first, min(first + stride, steps))
            directions = np.zeros((len(demand), part.stop - first, width), complex)
            directions[system.injections.link_terminal, :, system.injections.link_control] = nudges[:, part]
            voltage, current = (
                x / NUDGE for x in system.power_flow.sensitivities(demand, flow, directions, part)
            )
            self._phasor_slope[:, part] = self._probes.read(voltage, current)
            self._supply_slope[:, part] = feeder.source[:, None, None] * current[:slacks].conj()
            if current_price is not None:
                weighted = (np.sqrt(2 * current_price[:, part, None]) * current[slacks:]).transpose(1, 0, 2)
                self.curvature[part] = (weighted.conj().transpose(0, 2, 1) @ weighted).real
        # A control moves nothing outside its own island.
        reaches = np.zeros((slacks, width), bool)
        reaches[feeder.island[feeder.area[system.injections.link_node]], system.injections.link_control] = (
            True
        )
        self._reaches = reaches[feeder.island]

    def _add(
        self, conic: ConicProblem, b: np.ndarray, slope: np.ndarray, area: np.ndarray, kind: Row | np.ndarray
    ) -> np.ndarray:
        """Rows whose slack is b - slope . (controls - at); `slope` has a last axis over controls."""
        rows = conic.add_rows(b + np.einsum("it...u,tu->it...", slope, self._at), kind)
        item, control = np.nonzero(self._reaches[area])
        columns = self._columns.T[control].reshape(len(item), -1 if len(item) else 1, *[1] * (b.ndim - 2))
        conic.put(rows[item], columns, slope[item, ..., control])
        return rows

    def add_meters(self, conic: ConicProblem) -> np.ndarray:
        """Tie each meter's power to the controls. Returns the rows, in kW."""
        problem, feeder = self._problem, self._problem.system.feeder
        slacks = np.arange(feeder.slacks)
        grid_kw = problem.grid_kw(self._flow)
        rows = self._add(conic, -grid_kw, feeder.base_kva * self._supply_slope.real, slacks, Row.ZERO)
        conic.put(rows, problem.power_columns[slacks], -problem.scales.power_kva[slacks, None])
        return rows

    def add_limits(
        self, conic: ConicProblem, cones: bool = True, back_off: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """Add the chosen limits. Returns the row that prices each, chosen limit x step.

        A current is nearly linear in the controls while its size is not, so it is held in a cone.
        """
        problem, limits, chosen = self._problem, self._problem.system.limits, self.chosen
        if not len(chosen):
            return np.zeros((0, len(self._at)), int)
        probes, on_meter = self._probes, limits.on_meter[chosen]
        phasor, area = probes.read(self._flow.voltage, self._flow.current), limits.area[chosen]
        slope = (self._phasor_slope * (phasor.conj() / np.maximum(np.abs(phasor), 1e-300))[:, :, None]).real
        slope[on_meter] = (
            limits.meter_part[chosen][on_meter, None, None] * self._supply_slope[area[on_meter]]
        ).real
        slope *= limits.sign[chosen, None, None]
        target = soft_limits.targets(problem, chosen)[1]
        room = target - back_off - limits.values(self._flow)[chosen]

        round_ = (limits.kind[chosen] == Kind.LOADING) & cones
        rows = np.zeros(target.shape, int)
        rows[~round_] = self._add(conic, room[~round_], slope[~round_], area[~round_], Row.NONNEGATIVE)
        if round_.any():
            current, change = phasor[round_], self._phasor_slope[round_]
            b = np.stack([room[round_] + np.abs(current), current.real, current.imag], axis=2)
            slopes = np.stack([np.zeros(change.shape), -change.real, -change.imag], axis=2)
            rows[round_] = self._add(
                conic, b, slopes, area[round_], np.array([Row.HEAD, Row.TAIL, Row.TAIL])
            )[:, :, 0]
        soft_limits.soften(conic, problem, rows, chosen)
        return rows

    def add_curvature(self, conic: ConicProblem, damping: float) -> None:
        """Add (controls - at)' (curvature + damping) (controls - at) / 2 to the cost."""
        hessian = self.curvature + damping * np.eye(self._at.shape[1])
        first, second = np.nonzero(
            np.triu(self._reaches.T @ self._reaches | np.eye(len(hessian[0]), dtype=bool))
        )
        conic.p.append(
            Entries.of(self._columns[:, first], self._columns[:, second], hessian[:, first, second])
        )
        gradient = np.einsum("tuw,tw->tu", hessian, self._at)
        conic.add_cost(self._columns, -gradient)
        conic.offset += 0.5 * float((gradient * self._at).sum())

    def curvature_cost(self, x: np.ndarray, damping: float) -> float:
        move = x[self._columns] - self._at
        return 0.5 * float(np.einsum("tu,tuw,tw->", move, self.curvature, move) + damping * (move**2).sum())
