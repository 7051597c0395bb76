"""The default network model: the cone relaxation, solved again until the AC flow agrees with it."""

from dataclasses import replace

import numpy as np

from socp_ems.case.wiring import Wiring
from socp_ems.errors import SolverError
from socp_ems.grid.sweep import Flow
from socp_ems.modelling.conic import ConicSolver
from socp_ems.modelling.problem import Problem
from socp_ems.optimization import soft_limits
from socp_ems.optimization.branch_flow import BranchFlow, Placed
from socp_ems.optimization.exactness import Repair
from socp_ems.optimization.task import Answer, Scales, Task, Work

MOST_SOLVES = 40
SELECTIVE_SOLVES = 3  # after these, every broken limit is added at once
VOLTAGE_MOVE_PU = 1e-4  # the error of a linearised voltage-dependent load is about the square of this


class SocpModel:
    def __init__(self, wiring: Wiring, scales: Scales, steps: int) -> None:
        self._network, self._solver = BranchFlow(wiring, scales, steps), ConicSolver()

    def solve(self, task: Task, fixed: dict[int, float], guess: np.ndarray, work: Work) -> Answer:
        network, limits = self._network, task.wiring.limits
        repair = Repair(network, task)
        near = _operating_point(task, guess, task.flow(guess)) if network.feeder.voltage_dependent else None
        bound, best, last = -np.inf, None, None
        for attempt in range(MOST_SOLVES):
            problem, watched = task.problem.copy(), np.array(sorted(task.watched), int)
            placed = network.attach(problem, task.ports, task.injection, near)
            limit_rows = self._add_limits(problem, task, placed, watched)
            repair.charge(problem, placed)
            try:
                solution = self._solver.solve(problem, task.cost_scale, fixed)
            except SolverError:
                if last is None:
                    raise
                break
            work.solves, work.iterations = work.solves + 1, work.iterations + solution.iterations
            work.repairs += repair.active

            state, controls = solution.x[placed.columns], task.powers(solution.x)[1]
            flow, objective = task.flow(controls), solution.objective - repair.charged(state)
            believed = network.limit_values(state)
            values = np.where(flow.solved, limits.values(flow), believed)
            if not repair.active:
                bound = objective
            limit_price = np.zeros(values.shape)
            limit_price[watched] = solution.duals[limit_rows]
            meter_price = (
                solution.duals[placed.meter_rows] / task.scales.node_kva[: limits.feeder.roots, None]
            )
            last = Answer(
                solution.x, flow, objective, bound, meter_price, limit_price,
                lambda steps, state=state: network.predict(state[:, :, steps]), settled=False,
            )  # fmt: skip

            again = soft_limits.watch_broken(task, values, thorough=attempt >= SELECTIVE_SOLVES)
            # A limit that the model holds and the AC flow breaks also shows invented losses.
            hidden = np.minimum(task.bounds.excess(values), (values - believed) / task.bounds.tolerance)
            inexact = repair.inexact_steps(state) | (hidden[watched] > 0.2).any(axis=0)
            if near is not None:
                before, near = near, _operating_point(task, controls, flow)
                moved = np.abs(near[0] - before[0]).max() > VOLTAGE_MOVE_PU
                again |= bool(moved and not (inexact.any() and attempt))
            if again and not repair.active:
                continue
            if not again and not inexact.any():
                gain = (best.objective if best else np.inf) - objective
                if gain > 0:
                    best = replace(last, settled=True)
                if min(gain, objective - bound) <= task.negligible(objective):
                    break
            repair.update(state, inexact, solution, placed)
        answer = best or last
        assert answer is not None
        return answer

    def _add_limits(self, problem: Problem, task: Task, placed: Placed, chosen: np.ndarray) -> np.ndarray:
        """The model knows squared sizes. Dividing by twice the limit keeps each row in the limit's own unit."""
        limits, network = task.wiring.limits, self._network
        probes, sign, on_meter = limits.probes[chosen], limits.sign[chosen], limits.on_meter[chosen]
        bound, target = soft_limits.targets(task, chosen)
        divisor = np.where(on_meter[:, None], 1.0, 2 * np.maximum(np.abs(bound), 1e-6))
        target = np.where(
            sign[:, None] > 0, np.where(on_meter[:, None], target, np.maximum(target, 0)), target
        )
        bound, target = (np.where(on_meter[:, None], x, x * np.abs(x)) / divisor for x in (bound, target))
        coefficients = network.squares(probes)
        power = (limits.meter_part[chosen] * network.flow_unit[probes.node])[on_meter]
        coefficients[2:, on_meter] = [power.real, -power.imag]
        rows = problem.add_rows(target)
        part, limit = np.nonzero(coefficients)
        values = (sign * coefficients)[part, limit, None] / divisor[limit]
        problem.put(rows[limit], placed.columns[part, probes.node[limit]], values)
        soft_limits.soften(problem, task, rows, chosen, bound - target)
        return rows


def _operating_point(task: Task, controls: np.ndarray, flow: Flow) -> tuple[np.ndarray, np.ndarray]:
    return np.where(flow.solved, np.abs(flow.voltage), 1.0), task.injection.demand(controls)
