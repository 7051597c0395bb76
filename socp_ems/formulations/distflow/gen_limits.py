"""Gens with reactive limits in the cone program.

In each step a gen is in one of three states. Each is convex, but their union is not:

    holding       v = v_set    and  q_min <= q <= q_max
    at its most   q = q_max    and  v <= v_set
    at its least  q = q_min    and  v >= v_set

A solve takes the states of the last AC flow. It keeps their equations, and may cross their inequalities, after
which the next solve has other states. Where the optimum lies on the border of two states, the solves would cross
it back and forth for ever. So each further crossing of a gen and step costs more.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from socp_ems.errors import SolverError
from socp_ems.formulations.conic import NetworkSolver, Problem, Solution, Work
from socp_ems.formulations.distflow.equations import Placed
from socp_ems.modelling.conic import ConicProblem, Row
from socp_ems.powerflow.limits import Kind
from socp_ems.powerflow.solver import Flow
from socp_ems.system.power_system import incidence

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
        feeder = problem.system.feeder
        self._limited = limited = feeder.pv_is_limited
        nodes = feeder.pv_nodes[limited]
        kept = placed.expansion.boundary[nodes]
        self._v, self._q, unit = placed.columns[0, kept], placed.pv_q[limited], placed.units[3, kept]
        self._least, self._most = feeder.terminals.reactive_range(demand)[:, limited] / unit
        self._v_set = np.broadcast_to(feeder.pv_vm[limited, None] ** 2, self._v.shape)
        # Roughly what a unit of q adds to v.
        path = feeder.path_sum(np.pad(np.abs(feeder.impedance), (feeder.slacks, 0)))[nodes, None]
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


@dataclass(frozen=True)
class PastTheLimits:
    """A further start for a plan that breaks a voltage limit.

    While a gen holds its voltage, it cancels what the devices do, and a descent finds no slope. With the devices
    at full power it may be at its limit, where they do act.
    """

    model: NetworkSolver

    def solve(self, problem: Problem, fixed: dict[int, float], guess: np.ndarray, work: Work) -> Solution:
        first, system = self.model.solve(problem, fixed, guess, work), problem.system
        limits, feeder = system.limits, system.feeder
        broken = (problem.bounds.excess(limits.values(first.flow)) > 1) & (limits.kind <= Kind.MAX_VM)[
            :, None
        ]
        broken &= limits.controllable[:, None]
        # By supply area and step: 1 to raise the voltage, -1 to lower it.
        wanted = np.sign(incidence(limits.area, feeder.slacks) @ (-limits.sign[:, None] * broken))
        push = np.zeros(guess.shape)
        push[system.link_control] = wanted[feeder.area[system.link_node]]
        if not push.any():
            return first
        best = first
        # A wrong state in another step can pull the pushed ones back, so those steps get two starts.
        for others in (problem.powers(first.x)[1], 0.0):
            with suppress(SolverError):
                start = np.where(push != 0, push * problem.scales.control_kva[:, None], others)
                solution = self.model.solve(problem, fixed, start, work)
                best = min(best, solution, key=lambda solution: (not solution.converged, solution.objective))
        return replace(best, bound=first.bound)
