"""What each step of a plan would cost at other positions, without solving the plan again.

Each candidate gets an AC flow. Where that breaks a limit, the controls relieve the worst one in merit order, and the
flow is solved again. So a candidate is charged for the curtailment that it needs, and not for a violation.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from socp_ems.formulations import soft_limits
from socp_ems.formulations.devices import objective_weights
from socp_ems.formulations.problem import Problem
from socp_ems.optimization.positions.merit_order import Dispatch, MeritOrder, Prices, tariff_prices
from socp_ems.powerflow.solver import Flow

MAX_FLOWS = 6
INSIDE = 0.2  # tolerances: how far within a limit a relief aims
WASTE = 2e-4  # of the cost scale: a relief that overshoots by less is only credited for that
TOLERANCE_PU, SLOPE_TOLERANCE = 1e-7, 1e-2


class Estimate(NamedTuple):
    """By candidate."""

    cost: np.ndarray
    controls: np.ndarray


def bills(problem: Problem, grid_kw: np.ndarray, controls: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """By column: what the objective charges for the energy through the meters (meter x column)."""
    window, (money, exchange) = (
        problem.window.in_steps(steps),
        objective_weights(problem.system.case.settings),
    )
    per_kwh = exchange * problem.price_scale / 2  # stands in for the mean price
    costs = problem.system.accounts.costs(window, grid_kw, controls).sum(axis=0)
    return money * costs + per_kwh * np.abs(grid_kw).sum(axis=0) * window.clock.hours


class StepCosts:
    """Around the plan with these `controls` and `prices`.

    `boldness`, from 0 to 1, is how far stores and loads are taken to follow: by helping with a limit, or by using the
    room that it gains. Only a solve can tell, since their steps depend on each other.
    """

    def __init__(
        self, problem: Problem, controls: np.ndarray, prices: Prices | None = None, boldness: float = 0.0
    ) -> None:
        prices = prices or tariff_prices(problem, controls)
        self._problem, self._credit = problem, boldness * prices[1]
        self.merit = MeritOrder(problem, controls, prices, boldness)

    def of(self, positions: np.ndarray, steps: np.ndarray) -> Estimate:
        """For candidates with these positions (device x candidate), each in its step."""
        kept, released = self.merit.kept, self.merit.released
        best = _Candidates(self._problem, self.merit, kept, positions, steps).relieved(self._credit)
        differs = np.abs(released.controls - kept.controls) > 1e-4 * self._problem.scales.control_kva[:, None]
        if len(held := np.flatnonzero(differs.any(axis=0)[steps])):
            other = _Candidates(
                self._problem, self.merit, released, positions[:, held], steps[held]
            ).relieved(None)
            better = other.cost < best.cost[held]
            best.cost[held[better]], best.controls[:, held[better]] = (
                other.cost[better],
                other.controls[:, better],
            )
        return best


@dataclass
class _Relief:
    """The last one of each candidate."""

    limit: np.ndarray
    needed: np.ndarray  # in the limit's unit
    price: np.ndarray  # of its last unit
    is_enough: np.ndarray
    moves: np.ndarray  # control x candidate


class _Candidates:
    """`own` arguments hold the numbers of some of them."""

    def __init__(
        self, problem: Problem, merit: MeritOrder, start: Dispatch, positions: np.ndarray, steps: np.ndarray
    ) -> None:
        self._problem, self._merit, self._steps, limits = problem, merit, steps, problem.system.limits
        self._dispatch = Dispatch(*(part[:, steps] for part in start))
        self._dispatch.controls[problem.system.injections.position_controls] = positions
        self._bound, target = soft_limits.targets(problem, np.arange(len(limits)))
        self._target = np.where(limits.controllable[:, None], target, np.inf)
        none = np.zeros(len(steps))
        self._last = _Relief(none.astype(int), none, none.copy(), none == 0, 0.0 * self._dispatch.controls)

    def relieved(self, credit: np.ndarray | None) -> Estimate:
        """The best that each reaches. `credit` (limit x step) is what a unit of room at a limit earns."""
        problem, controls, last = self._problem, self._dispatch.controls, self._last
        best, own, start = (
            Estimate(np.full(len(self._steps), np.inf), controls.copy()),
            np.arange(len(self._steps)),
            None,
        )
        for _ in range(MAX_FLOWS):
            steps = self._steps[own]
            demand = problem.injection.in_steps(steps).demand(controls[:, own])
            flow = problem.system.power_flow.solve(demand, start, TOLERANCE_PU)
            values = np.where(flow.solved, problem.system.limits.values(flow), self._bound[:, steps])
            room = np.clip(self._target[:, steps] - values, 0.0, 1e9)
            unused = room[last.limit[own], np.arange(len(own))]
            overshoots = (wasted := last.price[own] * unused) > WASTE * problem.cost_scale

            cost = self._cost(own, flow, values) - wasted * ~overshoots
            if credit is not None:
                cost -= (credit[:, steps] * room).sum(axis=0)
            better = own[cost < best.cost[own]]
            best.cost[own], best.controls[:, better] = np.minimum(cost, best.cost[own]), controls[:, better]

            self._take_back(own[overshoots], unused[overshoots])
            may_move = flow.solved & ~overshoots & last.is_enough[own]
            again = overshoots | self._relieve(own, may_move, demand, flow, values)
            if not len(own := own[again]):
                break
            start = flow.voltage[:, again], flow.pv_q[:, again]
        return best

    def _cost(self, own: np.ndarray, flow: Flow, values: np.ndarray) -> np.ndarray:
        problem, steps = self._problem, self._steps[own]
        controls = self._dispatch.controls[:, own]
        cost = bills(problem, problem.grid_kw(flow), controls, steps) + soft_limits.charges(
            problem, values, steps
        )
        cost += self._merit.cost(controls, steps)
        return np.where(flow.solved, cost, soft_limits.WORSENING_PENALTY**2 * problem.cost_scale)

    def _take_back(self, own: np.ndarray, unused: np.ndarray) -> None:
        """What the last relief did too much, by the secant."""
        undone = self._last.moves[:, own] * unused / (unused + self._last.needed[own])
        self._dispatch.controls[:, own] -= undone
        self._last.moves[:, own] -= undone

    def _relieve(
        self, own: np.ndarray, may_move: np.ndarray, demand: np.ndarray, flow: Flow, values: np.ndarray
    ) -> np.ndarray:
        """The worst limit of each. Returns which have moved."""
        problem, system, last, steps = self._problem, self._problem.system, self._last, self._steps[own]
        tolerance = problem.bounds.tolerance[:, steps]
        over = values - self._target[:, steps] - soft_limits.BROKEN * tolerance
        worst, moved = (over * problem.scales.limit_kva[:, None]).argmax(axis=0), np.zeros(len(own), bool)
        broken = np.flatnonzero(may_move & (over[worst, np.arange(len(own))] > 0))
        if not (len(broken) and (self._dispatch.low < self._dispatch.high).any()):
            return moved
        own, steps, limit, demand, flow = (
            own[broken],
            steps[broken],
            worst[broken],
            demand[:, broken],
            flow.in_columns(broken),
        )

        gradient = system.limits.gradient(flow, limit, np.arange(len(own)), np.ones(len(own)))
        at_nodes = system.power_flow.adjoint(demand, flow, gradient, SLOPE_TOLERANCE)
        slope = problem.injection.in_steps(steps).per_control(demand, flow.voltage, at_nodes)
        # Where the limit itself holds, only its margin is at stake.
        is_violated = values[limit, broken] > self._bound[limit, steps]
        weight = np.where(is_violated, soft_limits.VIOLATION_PENALTY, soft_limits.MARGIN_PENALTY)
        worth = weight * soft_limits.penalty_per_unit(problem, slice(None))[limit, steps]

        last.limit[own], last.needed[own] = limit, (over + INSIDE * tolerance)[limit, broken]
        now = Dispatch(*(part[:, own] for part in self._dispatch))
        moves, last.price[own], last.is_enough[own] = self._merit.relieve(
            now, steps, slope, last.needed[own], worth
        )
        last.moves[:, own], moved[broken] = moves, moves.any(axis=0)
        self._dispatch.controls[:, own] += moves
        return moved
