"""The default network model: the cone relaxation, solved again until the AC flow agrees with it."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from socp_ems.case.wiring import Wiring
from socp_ems.errors import SolverError
from socp_ems.grid.skeleton import Skeleton
from socp_ems.modelling.blocks import BlockSolver
from socp_ems.modelling.problem import Problem
from socp_ems.optimization import soft_limits
from socp_ems.optimization.agreement import Disagreement, disagreement
from socp_ems.optimization.branch_flow import IDEAL_PRICE, BranchFlow, Placed
from socp_ems.optimization.exactness import Repair
from socp_ems.optimization.gen_limits import GenLimits
from socp_ems.optimization.task import Answer, Scales, Task, Work

MOST_RELAXATIONS = 12
MOST_REPAIRS = 30
SELECTIVE_SOLVES = 3  # after these, every broken limit is added at once


@dataclass(frozen=True)
class _Round:
    """One solve, held against the AC flow."""

    answer: Answer
    controls: np.ndarray
    state: np.ndarray
    cone_prices: np.ndarray
    faults: Disagreement
    crossings: np.ndarray | None  # see `GenLimits`


class SocpModel:
    def __init__(self, wiring: Wiring, skeleton: Skeleton, scales: Scales, steps: int, fine: bool) -> None:
        self._network, self._solver = BranchFlow(wiring, skeleton, scales, steps), BlockSolver(fine)

    def solve(self, task: Task, fixed: dict[int, float], guess: np.ndarray, work: Work) -> Answer:
        answer = self._solve(task, fixed, guess, work)
        if not self._network.feeder.held_is_limited.any():
            return answer
        # Its bound holds only for schedules that keep each gen in the same state.
        bound = -np.inf
        if task.thorough and not work.bounded and self._network.skeleton.is_whole:
            with suppress(SolverError):
                bound = self.bound(task, fixed, task.powers(answer.x)[1], work)
        return replace(answer, bound=bound)

    def _solve(self, task: Task, fixed: dict[int, float], guess: np.ndarray, work: Work) -> Answer:
        solve = partial(self._round, task, fixed, work)
        if work.repair_shares is not None:  # the relaxation has been found inexact already
            return self._repair(task, solve, None, guess, work)
        relaxed, near = None, guess
        for attempt in range(MOST_RELAXATIONS * (1 + self._network.feeder.held_is_limited.any())):
            relaxed = solve(near, relaxed, None, thorough=attempt >= SELECTIVE_SOLVES)
            near, faults = relaxed.controls, relaxed.faults
            # More limits would tighten an inexact relaxation's bound, which only a single plan reports.
            if not faults.incomplete.any() or (
                faults.inexact.any() and attempt >= (3 if task.thorough else 0)
            ):
                break
        assert relaxed is not None
        bound = relaxed.answer.objective
        if not faults.areas.any():
            return replace(relaxed.answer, bound=bound, settled=True)

        if not guess.any():  # the relaxation's reactive power only serves its invented losses
            active = np.array([power == "p_kw" for _, power in task.wiring.controls], bool)
            guess = active[:, None] * relaxed.controls
        return replace(self._repair(task, solve, relaxed, guess, work), bound=bound)

    def bound(self, task: Task, fixed: dict[int, float], near: np.ndarray, work: Work) -> float:
        """The optimum of one relaxation, with the limits that are watched."""
        return self._round(
            task, fixed, work, near, None, None, thorough=False, free_gens=True
        ).answer.objective

    def _repair(
        self, task: Task, solve: partial, last: _Round | None, start: np.ndarray, work: Work
    ) -> Answer:
        """The convex-concave procedure from the controls `start`, until the cost stalls."""
        repair, bound = (
            Repair(self._network, task, work.repair_shares),
            last.answer.objective if last else -np.inf,
        )
        near, flow, best, stalls = start, task.flow(start), None, 0
        for attempt in range(MOST_REPAIRS):
            # The tangent lies at a true power flow: the model's own state may be the low-voltage solution.
            repair.move_tangent(
                np.where(flow.solved, self._network.state_of(flow), last.state if last else 1.0)
            )
            if last:
                repair.reweigh(last.faults.inexact, last.cone_prices)
            try:
                last = solve(near, last, repair, thorough=attempt >= SELECTIVE_SOLVES)
            except SolverError:
                if last is None:
                    raise
                break
            near, flow, objective = last.controls, last.answer.flow, last.answer.objective
            if last.faults.areas.any():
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
        last: _Round | None,
        repair: Repair | None,
        thorough: bool,
        free_gens: bool = False,
    ) -> _Round:
        """`near` holds the controls around which passive parts and voltage-dependent loads are linearised."""
        network, limits = self._network, task.wiring.limits
        problem, watched = task.problem.copy(), np.array(sorted(task.watched), int)
        point = (task.injection.demand(near), task.flow(near)) if network.is_local else None
        if point and not (network.skeleton.is_whole or point[1].solved.all()):
            raise SolverError("The AC power flow has no solution near the relaxed schedule.")
        placed = network.attach(problem, task.ports, task.injection, point)
        limit_rows = self._add_limits(problem, task, placed, watched)
        ideal = placed.columns[1, network.ideal]
        problem.add_cost(ideal, np.full(ideal.shape, IDEAL_PRICE * task.cost_scale))
        gens = None
        if point and network.feeder.held_is_limited.any():
            gens = GenLimits(task, placed, point[0], last.crossings if last else None)
            if free_gens:
                gens.relax(problem)
            else:
                gens.keep_states(problem, point[1])
        finished = ~last.faults.areas if last else np.zeros(limits.feeder.roots, bool)
        if repair:
            repair.charge(problem, placed)
            finished &= ~repair.areas
        solution = self._solver.solve(problem, task.cost_scale, fixed, task.meter_ports, finished)
        work.solves, work.iterations = work.solves + 1, work.iterations + solution.iterations
        work.repairs += repair is not None

        added = IDEAL_PRICE * task.cost_scale * solution.x[ideal].sum()
        state, controls = network.tightened(solution.x[placed.columns]), task.powers(solution.x)[1]
        flow, everywhere = task.flow(controls), placed.everywhere(state)
        limit_price = np.zeros(task.bounds.bound.shape)
        limit_price[watched] = solution.duals[limit_rows]
        answer = Answer(
            x=solution.x,
            flow=flow,
            objective=solution.objective - added - (repair.charged(state) if repair else 0.0),
            bound=-np.inf,
            meter_price=solution.duals[placed.meter_rows] / task.scales.node_kva[: limits.feeder.roots, None],
            limit_price=limit_price,
            predict=partial(network.predict, state, everywhere),
            settled=False,
        )
        faults = disagreement(task, network, answer, state, everywhere, point and point[1], thorough)
        if gens:
            faults.incomplete[gens.areas_crossed(solution.x)] = True
        cone_prices = -np.diff(solution.duals[placed.cone_rows], axis=0)[0]
        return _Round(answer, controls, state, cone_prices, faults, gens.crossings if gens else None)

    def _add_limits(self, problem: Problem, task: Task, placed: Placed, chosen: np.ndarray) -> np.ndarray:
        """The model knows squared sizes. Dividing by twice the limit keeps a row in the limit's own unit."""
        if not len(chosen):
            return np.zeros((0, len(task.window)), int)
        limits = task.wiring.limits
        sign, on_meter = limits.sign[chosen], limits.on_meter[chosen]
        bound, target = soft_limits.targets(task, chosen)
        divisor = np.where(on_meter[:, None], 1.0, 2 * np.maximum(np.abs(bound), 1e-6))

        def in_rows(values: np.ndarray) -> np.ndarray:
            return np.where(on_meter[:, None], values, values * np.abs(values)) / divisor

        coefficients, power = limits.probes.squares[:, chosen], limits.meter_part[chosen][on_meter]
        coefficients[2:, on_meter] = [power.real, -power.imag]
        rows = problem.add_rows(in_rows(target))
        placed.put(problem, rows, limits.probes.node[chosen], (sign * coefficients)[:, :, None] / divisor)
        soft_limits.soften(problem, task, rows, chosen, in_rows)
        return rows
