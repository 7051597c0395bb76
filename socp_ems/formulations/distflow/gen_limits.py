"""Gens with reactive limits in the cone program.

In each step a gen is in one of three states. Each is convex, but their union is not:

    holding       v = v_set    and  q_min <= q <= q_max
    at its most   q = q_max    and  v <= v_set
    at its least  q = q_min    and  v >= v_set

A solve takes the states of the last AC flow. It keeps their equations, and may cross their inequalities, after
which the next solve has other states. Where the optimum lies on the border of two states, the solves would cross
it back and forth for ever. So each further crossing of a gen and step costs more.
"""

import numpy as np

from socp_ems.formulations.distflow.equations import Placed
from socp_ems.formulations.problem import Problem
from socp_ems.modelling.problem import ConicProblem, Row
from socp_ems.powerflow.solver import Flow

FREE_CROSSINGS = 2
FIRST_PRICE = 0.1  # of the largest price, for each kvarh beyond the border
GROWTH = 10.0
MAX_PRICE = 1e5  # beyond the penalty of any violation
CROSSED_PU = 5e-7  # the least error of voltage that counts


class GenLimits:
    """Arrays are limited node x step."""

    def __init__(
        self, problem: Problem, placed: Placed, demand: np.ndarray, crossings: np.ndarray | None
    ) -> None:
        """`crossings` counts how often the solves before this one have left their state."""
        feeder = problem.system.balanced.feeder
        self._limited = limited = feeder.pv_is_limited
        nodes = feeder.pv_nodes[limited]
        kept = placed.expansion.boundary[nodes]
        self._v, self._q, unit = placed.columns[0, kept], placed.pv_q[limited], placed.units[3, kept]
        self._least, self._most = feeder.terminals.reactive_range(demand)[:, limited] / unit
        self._v_set = np.broadcast_to(feeder.pv_vm[limited, None] ** 2, self._v.shape)
        # Roughly what a unit of q adds to v.
        path = feeder.path_impedance[nodes, None]
        self._v_per_q = np.broadcast_to(2 * path * unit, self._v.shape)
        self._price = problem.price_scale * problem.window.clock.hours * feeder.base_kva * unit
        self._area, self._state = feeder.area[nodes], np.zeros(self._v.shape, int)
        self.crossings = np.zeros(self._v.shape, int) if crossings is None else crossings

    def relax(self, conic: ConicProblem) -> None:
        """Any reactive power in its range at any voltage: this covers all three states."""
        for sign, end in ((-1.0, self._least), (1.0, self._most)):
            stated = np.isfinite(end)
            conic.put(conic.add_rows(sign * end[stated]), self._q[stated], sign)

    def keep_states(self, conic: ConicProblem, flow: Flow) -> None:
        # Without a flow, the voltage has collapsed, and each gen gives what it can.
        state = np.where(flow.solved, flow.at_limit[self._limited], np.isfinite(self._most))
        self._state, holds = state, state == 0
        value = np.select([holds, state > 0], [self._v_set, self._most], self._least)
        conic.put(conic.add_rows(value, Row.ZERO), np.where(holds, self._v, self._q), 1.0)

        charged = self.crossings >= FREE_CROSSINGS
        price = np.minimum(FIRST_PRICE * GROWTH ** (self.crossings - FREE_CROSSINGS), MAX_PRICE) * self._price
        for columns, slope, bound in self._borders():
            chosen = charged & np.isfinite(bound)
            rows, beyond = conic.add_rows(bound[chosen]), conic.add_columns(price[chosen])
            conic.put(rows, columns[chosen], slope[chosen])
            conic.put(rows, beyond, -1.0)
            conic.bound(beyond, 0.0, None)

    def areas_crossed(self, x: np.ndarray) -> np.ndarray:
        """The supply areas in which the solution `x` has left a state. Counts these crossings."""
        beyond = np.max([slope * x[columns] - bound for columns, slope, bound in self._borders()], axis=0)
        crossed = beyond * self._v_per_q / 2 > CROSSED_PU
        self.crossings = self.crossings + crossed
        return self._area[crossed.any(axis=1)]

    def _borders(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Each state's inequalities as slope x column <= bound, in units of q. The bound is inf where there is none."""
        holds, ones = self._state == 0, np.ones(self._state.shape)
        per_v = self._state / self._v_per_q
        can_leave = ~holds & (self._least < self._most)
        return [
            (self._q, ones, np.where(holds, self._most, np.inf)),
            (self._q, -ones, np.where(holds, -self._least, np.inf)),
            (self._v, per_v, np.where(can_leave, per_v * self._v_set, np.inf)),
        ]
