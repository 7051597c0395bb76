"""The default network model: the cone relaxation, solved again until the AC flow agrees with it."""

from dataclasses import dataclass, replace
from functools import partial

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

MOST_RELAXATIONS = 12
MOST_REPAIRS = 30
SELECTIVE_SOLVES = 3  # after these, every broken limit is added at once
VOLTAGE_MOVE_PU = 1e-4  # the error of a linearised voltage-dependent load is about the square of this


@dataclass(frozen=True)
class _Round:
    """One solve, held against the AC flow."""

    answer: Answer
    controls: np.ndarray
    state: np.ndarray
    cone_prices: np.ndarray
    inexact: np.ndarray  # by step
    incomplete: bool  # a limit was missing, or voltage-dependent loads were linearised too far away


class SocpModel:
    def __init__(self, wiring: Wiring, scales: Scales, steps: int) -> None:
        self._network, self._solver = BranchFlow(wiring, scales, steps), ConicSolver()

    def solve(self, task: Task, fixed: dict[int, float], guess: np.ndarray, work: Work) -> Answer:
        solve = partial(self._round, task, fixed, work)
        if work.repair_shares is not None:  # the relaxation has been found inexact already
            return self._repair(task, solve, None, guess, work)
        relaxed, near = None, guess
        for attempt in range(MOST_RELAXATIONS):
            relaxed = solve(near, None, thorough=attempt >= SELECTIVE_SOLVES)
            near = relaxed.controls
            # More limits would tighten an inexact relaxation's bound, which only a single plan reports.
            if not relaxed.incomplete or (relaxed.inexact.any() and attempt >= (3 if task.thorough else 0)):
                break
        assert relaxed is not None
        bound = relaxed.answer.objective
        if not relaxed.inexact.any() and not relaxed.incomplete:
            return replace(relaxed.answer, bound=bound, settled=True)

        if not guess.any():  # the relaxation's reactive power only serves its invented losses
            active = np.array([power == "p_kw" for _, power in task.wiring.controls], bool)
            guess = active[:, None] * relaxed.controls
        return replace(self._repair(task, solve, relaxed, guess, work), bound=bound)

    def _repair(
        self, task: Task, solve: partial, last: _Round | None, start: np.ndarray, work: Work
    ) -> Answer:
        """The convex-concave procedure from the controls `start`, until the cost stalls."""
        repair, bound = (
            Repair(self._network, task, work.repair_shares),
            last.answer.objective if last else -np.inf,
        )
        flow, best, stalls = task.flow(start), None, 0
        for attempt in range(MOST_REPAIRS):
            # The tangent lies at a true power flow: the model's own state may be the low-voltage solution.
            repair.move_tangent(
                np.where(flow.solved, self._network.state_of(flow), last.state if last else 1.0)
            )
            if last:
                repair.reweigh(last.inexact, last.cone_prices)
            try:
                last = solve(last.controls if last else start, repair, thorough=attempt >= SELECTIVE_SOLVES)
            except SolverError:
                if last is None:
                    raise
                break
            flow, objective = last.answer.flow, last.answer.objective
            if last.inexact.any() or last.incomplete:
                continue
            work.repair_shares = repair.shares
            gain = best.objective - objective if best else np.inf
            if gain > 0:
                best = replace(last.answer, settled=True)
            stalls = stalls + 1 if gain <= task.negligible(objective) else 0
            # A loop goes on from here at its next step, so it may stop once the flows hardly leave the tangent.
            remaining = min(objective - bound, np.inf if task.thorough else repair.charged(last.state))
            if stalls > task.thorough or remaining <= task.negligible(objective):
                break
        assert last is not None
        return best or last.answer

    def _round(
        self,
        task: Task,
        fixed: dict[int, float],
        work: Work,
        near: np.ndarray,
        repair: Repair | None,
        thorough: bool,
    ) -> _Round:
        """`near` holds the controls around which voltage-dependent loads are linearised."""
        network, limits = self._network, task.wiring.limits
        problem, watched = task.problem.copy(), np.array(sorted(task.watched), int)
        point = (
            (_voltages(task.flow(near)), task.injection.demand(near))
            if network.feeder.voltage_dependent
            else None
        )
        placed = network.attach(problem, task.ports, task.injection, point)
        limit_rows = self._add_limits(problem, task, placed, watched)
        if repair:
            repair.charge(problem, placed)
        solution = self._solver.solve(problem, task.cost_scale, fixed)
        work.solves, work.iterations = work.solves + 1, work.iterations + solution.iterations
        work.repairs += repair is not None

        state, controls = solution.x[placed.columns], task.powers(solution.x)[1]
        flow, believed = task.flow(controls), network.limit_values(state)
        values = np.where(flow.solved, limits.values(flow), believed)
        limit_price = np.zeros(values.shape)
        limit_price[watched] = solution.duals[limit_rows]
        answer = Answer(
            x=solution.x,
            flow=flow,
            objective=solution.objective - (repair.charged(state) if repair else 0.0),
            bound=-np.inf,
            meter_price=solution.duals[placed.meter_rows] / task.scales.node_kva[: limits.feeder.roots, None],
            limit_price=limit_price,
            predict=lambda steps: network.predict(state[:, :, steps]),
            settled=False,
        )
        # A limit that the model holds and the AC flow breaks also shows invented losses.
        hidden = np.minimum(task.bounds.excess(values), (values - believed) / task.bounds.tolerance)
        inexact = network.invents_losses(state, task.scales.site_kva) | (hidden[watched] > 0.2).any(axis=0)
        incomplete = soft_limits.watch_broken(task, np.maximum(values, believed), thorough)
        if point is not None:
            incomplete |= bool(np.abs(_voltages(flow) - point[0]).max() > VOLTAGE_MOVE_PU)
        return _Round(
            answer,
            controls,
            state,
            -np.diff(solution.duals[placed.cone_rows], axis=0)[0],
            inexact,
            incomplete,
        )

    def _add_limits(self, problem: Problem, task: Task, placed: Placed, chosen: np.ndarray) -> np.ndarray:
        """The model knows squared sizes. Dividing by twice the limit keeps a row in the limit's own unit."""
        limits, network = task.wiring.limits, self._network
        probes, sign, on_meter = limits.probes[chosen], limits.sign[chosen], limits.on_meter[chosen]
        bound, target = soft_limits.targets(task, chosen)
        divisor = np.where(on_meter[:, None], 1.0, 2 * np.maximum(np.abs(bound), 1e-6))

        def in_rows(values: np.ndarray) -> np.ndarray:
            return np.where(on_meter[:, None], values, values * np.abs(values)) / divisor

        coefficients = network.squares(probes)
        power = (limits.meter_part[chosen] * network.flow_unit[probes.node])[on_meter]
        coefficients[2:, on_meter] = [power.real, -power.imag]
        rows = problem.add_rows(in_rows(target))
        part, limit = np.nonzero(coefficients)
        values = (sign * coefficients)[part, limit, None] / divisor[limit]
        problem.put(rows[limit], placed.columns[part, probes.node[limit]], values)
        soft_limits.soften(problem, task, rows, chosen, in_rows)
        return rows


def _voltages(flow: Flow) -> np.ndarray:
    return np.where(flow.solved, np.abs(flow.voltage), 1.0)
