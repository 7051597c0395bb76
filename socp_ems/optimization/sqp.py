"""`network="reduced"`: sequential quadratic programming on the linearised AC model.

Each round solves a QP and checks it by the AC flow. Its Hessian is the curvature of
the priced losses. Where a round makes things worse, a growing proximal term shortens the steps that follow. The
result is a local optimum, without a lower bound.
"""

import logging
from functools import partial

import numpy as np

from socp_ems.errors import SolverError
from socp_ems.formulations import soft_limits
from socp_ems.formulations.linearised_ac import LinearisedAc
from socp_ems.formulations.prices import current_price, flat_current_price
from socp_ems.formulations.problem import Prediction, Problem, Solution
from socp_ems.modelling.conic import ConicSolver
from socp_ems.optimization.move_limits import MoveLimits
from socp_ems.optimization.search import Search
from socp_ems.optimization.working_set import many_broken
from socp_ems.powerflow.feeder import Feeder
from socp_ems.powerflow.phases.feeder import PhaseFeeder
from socp_ems.powerflow.solver import Flow

logger = logging.getLogger(__name__)

MAX_ROUNDS = 20
MAX_LAST_ROUNDS = 60  # where no other model can take over
MAX_HALVINGS = 8
SELECTIVE_ROUNDS = 4  # after these, every broken limit is added at once
MIN_LOSS_PRICE = 0.004  # of the largest price: keeps the QP convex where losses earn money
FIRST_DAMPING = 1e-4  # of the problem's cost scale
SLACKNESS = 5.0  # times the SOCP's tolerance on cost; a loop refines its plan at each step


class SqpSolver:
    def __init__(self, is_last: bool = False) -> None:
        """If it `is_last` in its chain, it goes on for longer, and gives its best round if it does not converge."""
        self._solver, self._is_last = ConicSolver(), is_last

    def solve(self, problem: Problem, fixed: dict[int, float], guess: np.ndarray, search: Search) -> Solution:
        tried: list[Solution] = []
        try:
            return self._refine(problem, fixed, guess, search, tried)
        except SolverError:
            search.statistics.unconverged += 1
            if not (self._is_last and tried):
                raise
        logger.info("The linearised model did not converge. Its best round stands.")
        return min(tried, key=lambda solution: solution.objective)

    def _refine(
        self,
        problem: Problem,
        fixed: dict[int, float],
        controls: np.ndarray,
        search: Search,
        tried: list[Solution],
    ) -> Solution:
        """Each round that has a power flow is added to `tried`."""
        system, limit_price = problem.system, np.zeros(problem.bounds.bound.shape)
        bill, flow = partial(system.accounts.costs, problem.window), problem.flow(controls)
        meter_price = system.accounts.marginal_costs(problem.window, problem.grid_kw(flow), controls)
        least_price = flat_current_price(problem, MIN_LOSS_PRICE)
        damping, last_merit, moves = 0.0, np.inf, MoveLimits()
        for attempt in range(MAX_LAST_ROUNDS if self._is_last else MAX_ROUNDS):
            if not flow.solved.all():
                raise SolverError("The AC power flow has no solution near the schedule.")
            price = np.maximum(current_price(problem, controls, meter_price, limit_price), least_price)
            linear = LinearisedAc(problem, controls, flow, search.working_set.limits, price)
            conic, penalties = problem.conic.copy(), slice(len(problem.conic.q), None)
            linear.add_network(conic, damping)
            meter_rows, limit_rows = linear.add_meters(conic), linear.add_limits(conic)
            moves.restrict(conic, problem, controls)
            solved = self._solver.solve(conic, problem.cost_scale, fixed)
            search.statistics.count(solved.iterations)

            x, meter_price, limit_price = solved.x, solved.duals[meter_rows], limit_price.copy()
            limit_price[linear.chosen] = solved.duals[limit_rows]
            before, (predicted_kw, controls) = controls, problem.powers(x)
            flow, moves = problem.flow(controls), moves.after(problem, before, controls)
            if self._is_last and not flow.solved.all():
                moves = MoveLimits()
                controls, flow = _step_back(problem, before, controls)
                search.working_set.add_violated(problem, system.limits.values(flow), every=False)
                damping, last_merit = max(5 * damping, FIRST_DAMPING * problem.cost_scale), np.inf
                continue
            values = system.limits.values(flow)
            planned_penalty, true_penalty = (
                float(conic.q[penalties] @ x[penalties]),
                soft_limits.penalty(problem, values),
            )
            # Further rows are of no use without any power to choose, or where even the QP breaks many limits.
            is_hopeless = self._is_last and not len(system.injections.link_control)
            is_hopeless |= (
                many_broken(problem, values, linear.chosen) and planned_penalty > problem.cost_scale
            )
            every = attempt >= SELECTIVE_ROUNDS
            added = [] if is_hopeless else search.working_set.add_violated(problem, values, every).tolist()
            misbilled = float((bill(problem.grid_kw(flow), controls) - bill(predicted_kw, controls)).sum())
            merit = (
                solved.objective
                - linear.curvature_cost(x, damping)
                - planned_penalty
                + misbilled
                + true_penalty
            )
            logger.debug(
                "Linearised model, round %d: objective %.8g, %d limits added.", attempt + 1, merit, len(added)
            )
            found = partial(
                Solution,
                x,
                flow,
                merit,
                -np.inf,
                meter_price,
                limit_price,
                partial(predict_as_flow, system.feeder, flow),
            )
            if self._is_last:
                tried.append(found(converged=False))
            if len(added):
                last_merit = np.inf
                continue
            tolerance = (1.0 if problem.thorough else SLACKNESS) * problem.negligible(merit)
            # Room left at a limit that the QP paid to hold is a gain still to be had.
            room = np.maximum(-soft_limits.excess(problem, values) * problem.bounds.tolerance, 0.0)[
                linear.chosen
            ]
            unused = float((limit_price[linear.chosen] * np.minimum(room, 1e9)).sum())
            error = abs(misbilled - linear.curvature_cost(x, 0.0)) + unused
            stalled = (error <= tolerance and not damping) or abs(last_merit - merit) <= tolerance
            if stalled and (is_hopeless or true_penalty <= planned_penalty + tolerance) and flow.solved.all():
                logger.info("The linearised model converged in round %d.", attempt + 1)
                return found()
            if merit > last_merit and attempt > 2:
                damping = max(5 * damping, FIRST_DAMPING * problem.cost_scale)
            last_merit = merit
        raise SolverError("The linearised model did not converge.")


def _step_back(problem: Problem, before: np.ndarray, controls: np.ndarray) -> tuple[np.ndarray, Flow]:
    """In each step whose voltage collapses, halve the move from `before` until it has a power flow."""
    flow = problem.flow(controls)
    for _ in range(MAX_HALVINGS):
        controls = np.where(flow.solved, controls, (before + controls) / 2)
        if (flow := problem.flow(controls)).solved.all():
            break
    return controls, flow


def predict_as_flow(feeder: Feeder | PhaseFeeder, flow: Flow, steps: slice) -> Prediction:
    """This model relaxes nothing, and its voltages and currents are those of its last AC flow."""
    vm_pu, loading_percent = feeder.sizes(flow, steps)
    return Prediction(vm_pu, loading_percent, np.zeros(vm_pu.shape[1]))
