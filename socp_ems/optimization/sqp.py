"""`network="reduced"`: the network leaves the solver, and its AC sensitivities take its place.

Each round solves a small QP in the device variables and checks it by the AC flow. It is sequential
quadratic programming with the curvature of the priced losses as the Hessian, so it gives no lower bound.
"""

from functools import partial

import numpy as np

from socp_ems.case.case import TARIFF
from socp_ems.devices.view import View
from socp_ems.errors import SolverError
from socp_ems.formulations import soft_limits
from socp_ems.formulations.conic import Prediction, Problem, Solution, Work
from socp_ems.formulations.linearised_ac import LinearisedAc
from socp_ems.formulations.prices import current_price, flat_current_price
from socp_ems.modelling.conic import ConicSolver
from socp_ems.powerflow.feeder import Feeder
from socp_ems.powerflow.solver import Flow

MAX_ROUNDS = 20
SELECTIVE_ROUNDS = 4
MIN_LOSS_PRICE = 0.004  # of the largest price: keeps the QP convex where losses earn money
FIRST_DAMPING = 1e-4  # of the task's cost scale
SLACKNESS = 5.0  # times the SOCP's tolerance on cost; a loop refines its plan at each step


class SqpSolver:
    def __init__(self) -> None:
        self._solver = ConicSolver()

    def solve(self, problem: Problem, fixed: dict[int, float], guess: np.ndarray, work: Work) -> Solution:
        try:
            return self._refine(problem, fixed, guess, work)
        except SolverError:
            work.unsettled += 1
            raise

    def _refine(
        self, problem: Problem, fixed: dict[int, float], controls: np.ndarray, work: Work
    ) -> Solution:
        system, limit_price = problem.system, np.zeros(problem.bounds.bound.shape)
        bill = partial(system.case.tariff.energy_cost, View(problem.window, TARIFF, {}))
        flow = problem.flow(controls)
        grid_kw = problem.grid_kw(flow)
        meter_price = bill(np.where(grid_kw > 0, 1.0, -1.0)) * np.where(grid_kw > 0, 1.0, -1.0)
        least_price = flat_current_price(problem, MIN_LOSS_PRICE)
        damping, last_merit = 0.0, np.inf
        for attempt in range(MAX_ROUNDS):
            if not flow.solved.all():
                break
            price = np.maximum(current_price(problem, controls, meter_price, limit_price), least_price)
            linear, conic = LinearisedAc(problem, controls, flow, price), problem.conic.copy()
            meter_rows, limit_rows = linear.add_meters(conic), linear.add_limits(conic)
            slacks = slice(len(problem.conic.q), None)
            linear.add_curvature(conic, damping)
            solved = self._solver.solve(conic, problem.cost_scale, fixed)
            work.solves, work.iterations = work.solves + 1, work.iterations + solved.iterations

            x, meter_price = solved.x, solved.duals[meter_rows]
            limit_price[linear.chosen] = solved.duals[limit_rows]
            predicted_kw, controls = problem.powers(x)
            flow = problem.flow(controls)
            values = system.limits.values(flow)
            if soft_limits.watch_broken(problem, values, thorough=attempt >= SELECTIVE_ROUNDS):
                last_merit = np.inf
                continue
            planned_penalty, true_penalty = (
                float(conic.q[slacks] @ x[slacks]),
                soft_limits.penalty(problem, values),
            )
            misbilled = bill(problem.grid_kw(flow)) - bill(predicted_kw)
            cost = solved.objective - linear.curvature_cost(x, damping) - planned_penalty + misbilled.sum()
            tolerance = (1.0 if problem.thorough else SLACKNESS) * problem.negligible(cost + true_penalty)
            # Room left at a limit that the QP paid to hold is a gain still to be had.
            room = np.maximum(-soft_limits.excess(problem, values) * problem.bounds.tolerance, 0.0)[
                linear.chosen
            ]
            unused = float((limit_price[linear.chosen] * np.minimum(room, 1e9)).sum())
            error = abs(misbilled.sum() - linear.curvature_cost(x, 0.0)) + unused
            held = true_penalty <= planned_penalty + tolerance
            merit = cost + true_penalty
            if held and flow.solved.all() and (
                (error <= tolerance and not damping) or abs(last_merit - merit) <= tolerance
            ):  # fmt: skip
                predict = partial(predict_as_flow, system.feeder, flow)
                return Solution(x, flow, merit, -np.inf, meter_price, limit_price, predict)
            if merit > last_merit and attempt > 2:
                damping = max(5 * damping, FIRST_DAMPING * problem.cost_scale)
            last_merit = merit
        raise SolverError("The reduced model did not settle.")


def predict_as_flow(feeder: Feeder, flow: Flow, steps: slice) -> Prediction:
    """This model relaxes nothing, and its voltages and currents are those of its last AC flow."""
    voltage, current = flow.voltage[:, steps], flow.current[:, steps]
    sizes = (np.abs(probes.read(voltage, current)) for probes in (feeder.bus_voltage, feeder.end_loading))
    return Prediction(next(sizes), next(sizes), np.zeros(voltage.shape[1]))
