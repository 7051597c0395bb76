"""The AC flow's sensitivities to each control. They serve the reduced model, integers and real time."""

import numpy as np

from socp_ems.grid.limits import Kind
from socp_ems.grid.sweep import Flow
from socp_ems.modelling.problem import Entries, Problem, Row
from socp_ems.optimization import soft_limits
from socp_ems.optimization.task import Task

NUDGE = 1e-5  # of a control's usual size
CHUNK = 2_000_000  # node x step x control entries swept at once


class Linearisation:
    """Around `controls`, whose AC flow is `flow`. Slopes are per unit of each control's column."""

    def __init__(
        self, task: Task, controls: np.ndarray, flow: Flow, current_price: np.ndarray | None = None
    ) -> None:
        """With `current_price` (edge x step, per unit of |J|²), also find the curvature of what currents cost."""
        wiring, feeder = task.wiring, task.wiring.feeder
        self._task, self._flow, self.chosen = task, flow, np.array(sorted(task.watched), int)
        self._at = (controls / task.scales.control_kva[:, None]).T
        self._columns = task.ports[feeder.roots :].T
        (steps, width), roots = self._at.shape, feeder.roots
        self._probes = wiring.limits.probes[self.chosen]
        self._phasor_slope = np.zeros((len(self.chosen), steps, width), complex)
        self._supply_slope = np.zeros((roots, steps, width), complex)
        self.curvature = np.zeros((steps, width, width))

        demand = task.injection.demand(controls)
        nudges = NUDGE * task.injection.weights * task.scales.control_kva[wiring.link_control, None]
        stride = max(CHUNK // (feeder.size * (width + 1)), 1)
        for first in range(0, steps, stride):
            part = slice(first, min(first + stride, steps))
            directions = np.zeros((len(demand), part.stop - first, width), complex)
            directions[wiring.link_terminal, :, wiring.link_control] = nudges[:, part]
            voltage, current = (x / NUDGE for x in wiring.sweep.derivatives(demand, flow, directions, part))
            self._phasor_slope[:, part] = self._probes.read(voltage, current)
            self._supply_slope[:, part] = feeder.source[:, None, None] * current[:roots].conj()
            if current_price is not None:
                weighted = (np.sqrt(2 * current_price[:, part, None]) * current[roots:]).transpose(1, 0, 2)
                self.curvature[part] = (weighted.conj().transpose(0, 2, 1) @ weighted).real
        # A control moves nothing outside its own supply area.
        self._reaches = np.zeros((roots, width), bool)
        self._reaches[feeder.area[wiring.link_node], wiring.link_control] = True

    def _add(
        self, problem: Problem, b: np.ndarray, slope: np.ndarray, area: np.ndarray, kind: Row | np.ndarray
    ) -> np.ndarray:
        """Rows whose slack is b - slope . (controls - at); `slope` has a last axis over controls."""
        rows = problem.add_rows(b + np.einsum("it...u,tu->it...", slope, self._at), kind)
        item, control = np.nonzero(self._reaches[area])
        columns = self._columns.T[control].reshape(len(item), -1 if len(item) else 1, *[1] * (b.ndim - 2))
        problem.put(rows[item], columns, slope[item, ..., control])
        return rows

    def add_meters(self, problem: Problem) -> np.ndarray:
        """Tie each meter's power to the controls. Returns the rows, in kW."""
        task, feeder = self._task, self._task.wiring.feeder
        roots = np.arange(feeder.roots)
        grid_kw = task.grid_kw(self._flow)
        rows = self._add(problem, -grid_kw, feeder.base_kva * self._supply_slope.real, roots, Row.ZERO)
        problem.put(rows, task.ports[roots], -task.scales.port_kva[roots, None])
        return rows

    def add_limits(
        self, problem: Problem, cones: bool = True, back_off: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """Add the watched limits. Returns the row that prices each, chosen limit x step.

        A current is nearly linear in the controls while its size is not, so it is held in a cone.
        """
        task, limits, chosen = self._task, self._task.wiring.limits, self.chosen
        if not len(chosen):
            return np.zeros((0, len(self._at)), int)
        probes, on_meter = self._probes, limits.on_meter[chosen]
        phasor, area = probes.read(self._flow.voltage, self._flow.current), limits.area[chosen]
        slope = (self._phasor_slope * (phasor.conj() / np.maximum(np.abs(phasor), 1e-300))[:, :, None]).real
        slope[on_meter] = (
            limits.meter_part[chosen][on_meter, None, None] * self._supply_slope[area[on_meter]]
        ).real
        slope *= limits.sign[chosen, None, None]
        target = soft_limits.targets(task, chosen)[1]
        room = target - back_off - limits.values(self._flow)[chosen]

        round_ = (limits.kind[chosen] == Kind.LOADING) & cones
        rows = np.zeros(target.shape, int)
        rows[~round_] = self._add(problem, room[~round_], slope[~round_], area[~round_], Row.NONNEGATIVE)
        if round_.any():
            current, change = phasor[round_], self._phasor_slope[round_]
            b = np.stack([room[round_] + np.abs(current), current.real, current.imag], axis=2)
            slopes = np.stack([np.zeros(change.shape), -change.real, -change.imag], axis=2)
            rows[round_] = self._add(
                problem, b, slopes, area[round_], np.array([Row.HEAD, Row.TAIL, Row.TAIL])
            )[:, :, 0]
        soft_limits.soften(problem, task, rows, chosen)
        return rows

    def add_curvature(self, problem: Problem, damping: float) -> None:
        """Add (controls - at)' (curvature + damping) (controls - at) / 2 to the cost."""
        hessian = self.curvature + damping * np.eye(self._at.shape[1])
        first, second = np.nonzero(
            np.triu(self._reaches.T @ self._reaches | np.eye(len(hessian[0]), dtype=bool))
        )
        problem.p.append(
            Entries.of(self._columns[:, first], self._columns[:, second], hessian[:, first, second])
        )
        gradient = np.einsum("tuw,tw->tu", hessian, self._at)
        problem.add_cost(self._columns, -gradient)
        problem.offset += 0.5 * float((gradient * self._at).sum())

    def curvature_cost(self, x: np.ndarray, damping: float) -> float:
        move = x[self._columns] - self._at
        return 0.5 * float(np.einsum("tu,tuw,tw->", move, self.curvature, move) + damping * (move**2).sum())
