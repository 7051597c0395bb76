"""The cone relaxation, solved again until the AC flow agrees with it."""

import logging
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from socp_ems.errors import SolverError
from socp_ems.formulations import soft_limits
from socp_ems.formulations.distflow.equations import IDEAL_PRICE, DistFlow, Placed
from socp_ems.formulations.distflow.gen_limits import GenLimits
from socp_ems.formulations.distflow.positions import fixed_limits
from socp_ems.formulations.distflow.reduced_network import ReducedNetwork
from socp_ems.formulations.problem import Problem, Scales, Solution
from socp_ems.modelling.blocks import BlockSolver
from socp_ems.modelling.problem import ConicProblem
from socp_ems.optimization.move_limits import MoveLimits
from socp_ems.optimization.search import Search
from socp_ems.optimization.socp.convex_concave import Repair
from socp_ems.optimization.socp.feasibility import Infeasibility, check_feasibility
from socp_ems.system.power_system import PowerSystem

logger = logging.getLogger(__name__)

MAX_RELAXATIONS = 12
MAX_REPAIRS = 30
BOUND_SOLVES = 3  # each gives a valid bound, and the next a tighter one
SELECTIVE_SOLVES = 3  # after these, every broken limit is added at once


@dataclass(frozen=True)
class _Round:
    """One solve, held against the AC flow."""

    solution: Solution
    controls: np.ndarray
    state: np.ndarray
    cone_prices: np.ndarray
    faults: Infeasibility
    crossings: np.ndarray | None  # see `GenLimits`
    move_limits: MoveLimits


class SocpSolver:
    def __init__(
        self, system: PowerSystem, reduced: ReducedNetwork, scales: Scales, steps: int, fine: bool
    ) -> None:
        self._network, self._solver = DistFlow(system, reduced, scales, steps), BlockSolver(fine)

    def solve(self, problem: Problem, fixed: dict[int, float], guess: np.ndarray, search: Search) -> Solution:
        solution = self._solve(problem, fixed, guess, search)
        if not self._network.feeder.pv_is_limited.any():
            return solution
        # Its bound holds only for schedules that keep each gen in the same state.
        bound = -np.inf
        if problem.thorough and not search.has_bound and self._network.reduced.is_whole:
            with suppress(SolverError):
                bound = self.bound(problem, fixed, problem.powers(solution.x)[1], search)
        return replace(solution, bound=bound)

    def _solve(
        self, problem: Problem, fixed: dict[int, float], guess: np.ndarray, search: Search
    ) -> Solution:
        solve = partial(self._round, problem, fixed, search)
        if search.repair_shares is not None:  # the relaxation has been found inexact already
            return self._repair(problem, solve, None, guess, search)
        relaxed, near = None, guess
        feeder = self._network.feeder
        for attempt in range(
            MAX_RELAXATIONS * (1 + feeder.pv_is_limited.any() + bool(feeder.network.curves))
        ):
            relaxed = solve(near, relaxed, None, thorough=attempt >= SELECTIVE_SOLVES)
            near, faults = relaxed.controls, relaxed.faults
            # More limits would tighten an inexact relaxation's bound, which only a single plan reports.
            if not faults.incomplete.any() or (
                faults.inexact.any() and attempt >= (3 if problem.thorough else 0)
            ):
                break
        assert relaxed is not None
        bound = relaxed.solution.objective
        if not faults.areas.any():
            logger.info("The cone relaxation on %d nodes is exact.", len(self._network.reduced.nodes))
            return replace(relaxed.solution, bound=bound, converged=True)
        logger.info("The cone relaxation is no power flow in %d steps.", faults.inexact.any(axis=0).sum())

        if not guess[problem.system.injections.link_control].any():
            # The relaxation's reactive power only serves its invented losses.
            active = np.array([power == "p_kw" for _, power in problem.system.injections.controls], bool)
            guess = active[:, None] * relaxed.controls
        return replace(self._repair(problem, solve, relaxed, guess, search), bound=bound)

    def bound(self, problem: Problem, fixed: dict[int, float], near: np.ndarray, search: Search) -> float:
        """The optimum of one relaxation, with the limits of the working set."""
        return self._round(
            problem, fixed, search, near, None, None, thorough=False, free_gens=True
        ).solution.objective

    def relax(self, problem: Problem, fixed: dict[int, float], near: np.ndarray, search: Search) -> Solution:
        """The relaxation alone, solved again while its working set grows."""
        for attempt in range(BOUND_SOLVES):
            size = len(search.working_set)
            relaxed = self._round(problem, fixed, search, near, None, None, attempt > 0, free_gens=True)
            if len(search.working_set) == size:
                break
        return relaxed.solution

    def _repair(
        self, problem: Problem, solve: partial, last: _Round | None, start: np.ndarray, search: Search
    ) -> Solution:
        """The convex-concave procedure from the controls `start`, until the cost stalls."""
        logger.info("Convex-concave repair on %d nodes.", len(self._network.reduced.nodes))
        repair, bound = (
            Repair(self._network, problem, search.repair_shares),
            last.solution.objective if last else -np.inf,
        )
        near, flow, best, stalls = start, problem.flow(start), None, 0
        for attempt in range(MAX_REPAIRS):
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
            near, flow, objective = last.controls, last.solution.flow, last.solution.objective
            if last.faults.areas.any():
                continue
            search.repair_shares = repair.shares
            gain = best.objective - objective if best else np.inf
            if gain > 0:
                best = replace(last.solution, converged=True)
            stalls = stalls + 1 if gain <= problem.negligible(objective) else 0
            # A loop goes on from here at its next step, so it may stop once the flows hardly leave the tangent.
            off_tangent = repair.charged(last.state) if problem.window.is_of_a_run else np.inf
            remaining = min(objective - bound, off_tangent)
            if stalls > problem.thorough or remaining <= problem.negligible(objective):
                break
        assert last is not None
        return best or last.solution

    def _round(
        self,
        problem: Problem,
        fixed: dict[int, float],
        search: Search,
        near: np.ndarray,
        last: _Round | None,
        repair: Repair | None,
        thorough: bool,
        free_gens: bool = False,
    ) -> _Round:
        """`near` holds the controls around which passive parts and voltage-dependent loads are linearised."""
        network, limits = self._network, problem.system.balanced
        conic, working_set = problem.conic.copy(), search.working_set.limits
        if problem.travel and problem.injection.pinned is None:
            working_set = working_set[fixed_limits(problem)[working_set]]
        point = (problem.injection.demand(near), problem.flow(near)) if network.is_local else None
        if point and not (network.reduced.is_whole or point[1].solved.all()):
            raise SolverError("The AC power flow has no solution near the relaxed schedule.")
        placed = network.attach(conic, problem, point)
        limit_rows = self._add_limits(conic, problem, placed, working_set)
        ideal = placed.columns[1, network.ideal]
        conic.add_cost(ideal, np.full(ideal.shape, IDEAL_PRICE * problem.cost_scale))
        # The repair starts elsewhere than where the relaxation ended.
        moves = last.move_limits if last and near is last.controls else MoveLimits()
        moves.restrict(conic, problem, near)
        gens = None
        if point and network.feeder.pv_is_limited.any():
            gens = GenLimits(problem, placed, point[0], last.crossings if last else None)
            if free_gens:
                gens.relax(conic)
            else:
                gens.keep_states(conic, point[1])
        finished = ~last.faults.areas if last else np.zeros(limits.feeder.slacks, bool)
        if repair:
            repair.charge(conic, placed)
            finished &= ~repair.areas
        solved = self._solver.solve(conic, problem.cost_scale, fixed, problem.meter_columns, finished)
        search.statistics.count(solved.iterations)
        search.statistics.repairs += repair is not None
        if placed.positions is not None:
            solved = replace(solved, x=problem.with_positions(solved.x, solved.x[placed.positions]))

        added = IDEAL_PRICE * problem.cost_scale * solved.x[ideal].sum()
        state, controls = network.tightened(solved.x[placed.columns]), problem.powers(solved.x)[1]
        flow, everywhere = problem.flow(controls), placed.everywhere(state)
        limit_price = np.zeros(problem.bounds.bound.shape)
        limit_price[working_set] = solved.duals[limit_rows]
        solution = Solution(
            x=solved.x,
            flow=flow,
            objective=solved.objective - added - (repair.charged(state) if repair else 0.0),
            bound=-np.inf,
            meter_price=solved.duals[placed.meter_rows]
            / problem.scales.node_kva[: limits.feeder.slacks, None],
            limit_price=limit_price,
            predict=partial(network.predict, state, everywhere, flow.setting),
            converged=False,
        )
        faults = check_feasibility(
            problem, network, solution, state, everywhere, point and point[1], working_set
        )
        added_limits = search.working_set.add_violated(problem, faults.values, every=thorough)
        faults.incomplete[limits.area[added_limits]] = True
        if gens:
            faults.incomplete[gens.areas_crossed(solved.x)] = True
        logger.debug("Cone program: objective %.8g, %d limits added.", solution.objective, len(added_limits))
        cone_prices = -np.diff(solved.duals[placed.cone_rows], axis=0)[0]
        crossings = gens.crossings if gens else None
        return _Round(
            solution, controls, state, cone_prices, faults, crossings, moves.after(problem, near, controls)
        )

    def _add_limits(
        self, conic: ConicProblem, problem: Problem, placed: Placed, chosen: np.ndarray
    ) -> np.ndarray:
        """The model knows squared sizes. Dividing by twice the limit keeps a row in the limit's own unit."""
        if not len(chosen):
            return np.zeros((0, len(problem.window)), int)
        limits = problem.system.balanced
        sign, on_meter = limits.sign[chosen], limits.on_meter[chosen]
        bound, target = soft_limits.targets(problem, chosen)
        divisor = np.where(on_meter[:, None], 1.0, 2 * np.maximum(np.abs(bound), 1e-6))

        def in_rows(values: np.ndarray) -> np.ndarray:
            return np.where(on_meter[:, None], values, values * np.abs(values)) / divisor

        probes, power = (
            limits.probes_at(problem.setting)[chosen].by_column,
            limits.meter_part[chosen, None][on_meter],
        )
        coefficients = probes.squares
        coefficients[2:, on_meter] = [power.real, -power.imag]
        rows = conic.add_rows(in_rows(target))
        placed.put(conic, rows, probes.node, sign[:, None] * coefficients / divisor)
        soft_limits.soften(conic, problem, rows, chosen, in_rows)
        return rows
