"""Meters and limits on the linearised AC flow. They serve the linearised model, integers and real time."""

import numpy as np

from socp_ems.formulations import soft_limits
from socp_ems.formulations.linear_flow import linear_flow
from socp_ems.formulations.problem import Problem
from socp_ems.modelling.problem import ConicProblem, Entries, Row
from socp_ems.powerflow.limits import Kind
from socp_ems.powerflow.solver import Flow


class LinearisedAc:
    """Around `controls`, whose AC flow is `flow`."""

    def __init__(
        self,
        problem: Problem,
        controls: np.ndarray,
        flow: Flow,
        chosen: np.ndarray,
        current_price: np.ndarray | None = None,
    ) -> None:
        """`chosen` holds the numbers of the limits to linearise.

        With `current_price` (edge x step, per unit of |J|²), `add_network` must come before meters and limits.
        """
        feeder = problem.system.feeder
        self._problem, self._flow, self.chosen = problem, flow, chosen
        self._at = (controls / problem.scales.control_kva[:, None]).T
        self._columns = problem.power_columns[feeder.slacks :].T
        self._linear = linear_flow(problem, controls, flow, chosen, current_price)
        # In an island it is not given. Its change then counts for nothing, since no current passes the source.
        self._source_voltage = (
            flow.voltage[: feeder.slacks] if feeder.network.references else feeder.source[:, None]
        )

    def add_network(self, conic: ConicProblem, damping: float) -> None:
        """The linear flow, and in the cost its curvature and damping x |controls - at|² / 2."""
        self._linear.attach(conic)
        self._linear.add_curvature(conic)
        conic.p.append(Entries.of(self._columns, self._columns, damping))
        conic.add_cost(self._columns, -damping * self._at)
        conic.offset += 0.5 * damping * float((self._at**2).sum())

    def curvature_cost(self, x: np.ndarray, damping: float) -> float:
        move = x[self._columns] - self._at
        return self._linear.curvature_cost(x) + 0.5 * damping * float((move**2).sum())

    def add_meters(self, conic: ConicProblem) -> np.ndarray:
        """Tie each meter's power, Re(conj(V) J), to the controls. Returns the rows, in kW."""
        problem, feeder = self._problem, self._problem.system.feeder
        slacks, rows = np.arange(feeder.slacks), conic.add_rows(-problem.grid_kw(self._flow), Row.ZERO)
        self._linear.put(conic, rows, slacks, feeder.base_kva * self._source_voltage.conj())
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
        feeder, on_meter, area = problem.system.feeder, limits.on_meter[chosen], limits.area[chosen]
        phasor = limits.phasors(self._flow, chosen)
        probe = np.where(on_meter, area, feeder.slacks + np.arange(len(chosen)))
        along = phasor.conj() / np.maximum(np.abs(phasor), 1e-300)
        along[on_meter] = (limits.meter_part[chosen, None] * self._source_voltage[area]).conj()[on_meter]
        target = soft_limits.targets(problem, chosen)[1]
        room = target - back_off - limits.values(self._flow)[chosen]

        round_ = np.isin(limits.kind[chosen], (Kind.LOADING, Kind.UNBALANCE)) & cones
        rows = np.zeros(target.shape, int)
        rows[~round_] = conic.add_rows(room[~round_])
        self._linear.put(conic, rows[~round_], probe[~round_], (limits.sign[chosen, None] * along)[~round_])
        if round_.any():
            current = phasor[round_]
            b = np.stack([room[round_] + np.abs(current), current.real, current.imag], axis=2)
            cone = conic.add_rows(b, np.array([Row.HEAD, Row.TAIL, Row.TAIL]))
            for tail, factor in ((1, -1), (2, 1j)):  # the slack gains the real and the imaginary part
                self._linear.put(conic, cone[:, :, tail], probe[round_], np.full((len(current), 1), factor))
            rows[round_] = cone[:, :, 0]
        soft_limits.soften(conic, problem, rows, chosen)
        return rows
