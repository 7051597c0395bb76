"""Discrete choices: the binaries of devices, and the direction of pairs that the relaxation lets overlap.

HiGHS chooses on the linearised network; the network model then finds the rest with the choices held, and
its AC flow is the next point of linearisation.
"""

import logging
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from socp_ems.errors import SolverError
from socp_ems.formulations import soft_limits
from socp_ems.formulations.devices import OVERLAP, Pairs
from socp_ems.formulations.linearised_ac import LinearisedAc
from socp_ems.formulations.problem import Problem, Solution
from socp_ems.modelling.deadline import OutOfTime
from socp_ems.modelling.integer import Effort, IntegerSolution, solve_integer
from socp_ems.modelling.problem import ConicProblem, Row
from socp_ems.modelling.rounding import least_harm
from socp_ems.optimization.search import NetworkSolver, Search

logger = logging.getLogger(__name__)

UNDECIDED = -1
MAX_DIVES = 12
MAX_ROUNDS = 6
ROUNDING = 1e-4  # kW or less: a row that is broken by no more counts as kept
ROUNDING_SHARE = 0.25  # of the allowed gap
# A search for better directions is optional, so it is kept small.
MAX_DIRECTIONS = 600
DIRECTION_NODES = 100
ROUND_SHARE = (
    0.75  # of the time that is left, for HiGHS; the rest is for the network model and further rounds
)


@dataclass
class MixedIntegerHeuristic:
    problem: Problem
    network: NetworkSolver
    pairs: Pairs
    binaries: np.ndarray
    effort: Effort
    search: Search
    few_solves: bool = (
        False  # one overlap decides the directions of its whole group, and no search improves them
    )

    def solve(self, guess: np.ndarray, hint: dict[int, float], on_off_only: bool = False) -> Solution:
        """`hint` holds likely values of binaries. If they are `on_off_only`, rounding is tried before a search."""
        feeder = self.problem.system.feeder
        undecided = np.full(len(self.pairs.group), UNDECIDED)
        if len(self.binaries):
            self.effort.deadline.start()  # so that the relaxation counts
            self.effort.deadline.final.check()
        if len(self.binaries) and feeder.is_linear:
            # Without a network the linear problem is exact, and the relaxation would teach nothing.
            self.search.working_set.add_meters(self.problem)
            return self._branch_and_bound(None, guess, np.isfinite(self.pairs.surcharge[0]), hint)
        relaxed = self.network.solve(self.problem, {}, guess, self.search)
        overlapping = self.pairs.overlap(relaxed.x)
        contested = np.isin(self.pairs.group, self.pairs.group[overlapping])
        controls = self.problem.powers(relaxed.x)[1]
        if len(self.binaries) or overlapping.any():
            soft_limits.refuse_unavoidable(self.problem, controls)
        if len(self.binaries):
            rounded = self._round(relaxed) if on_off_only else None
            solution = rounded or self._branch_and_bound(None, controls, contested, hint)
        elif overlapping.any():
            solution = self._dive({}, undecided, relaxed)
            loss = solution.objective - relaxed.objective
            hopeless = soft_limits.breaks(self.problem, relaxed.flow)  # even with the overlaps
            worthwhile = loss > 10 * self.problem.negligible(solution.objective) and not hopeless
            if worthwhile and contested.sum() <= MAX_DIRECTIONS and not self.few_solves:
                self.effort = replace(self.effort, nodes=DIRECTION_NODES, gap=1e-4)
                solution = self._branch_and_bound(solution, self.problem.powers(solution.x)[1], contested, {})
        else:
            return relaxed
        return replace(solution, bound=relaxed.bound)

    def _round(self, relaxed: Solution) -> Solution | None:
        """The relaxation with whole binaries, or None if that loses more than a small share of the allowed gap.

        In a fleet, most units are off or above their minimum, and others can make up for the few that are not.
        """
        conic, binaries = self.problem.conic, self.binaries
        matrix, x = conic.matrix(), relaxed.x.copy()
        slack, equal = conic.b - matrix @ x[: len(conic.q)], conic.kinds != Row.NONNEGATIVE
        columns = matrix[:, binaries]
        whole, stuck = least_harm(columns.tocoo(), slack, equal, conic.q[binaries], x[binaries], ROUNDING)
        change, x[binaries] = columns @ (whole - x[binaries]), whole
        harm = np.where(equal, np.abs(change), change - np.maximum(slack, 0.0))
        if not (stuck.any() or harm.max() > ROUNDING or self.pairs.overlap(x).any()):
            logger.info("The relaxation keeps every minimum power, so no integer search is needed.")
            self.search.statistics.integer_gap = 0.0
            return replace(relaxed, x=x)
        size = max(abs(relaxed.objective), self.effort.least_objective)
        undecided = np.full(len(self.pairs.group), UNDECIDED)
        unconverged = self.search.statistics.unconverged
        # Switching off may miss a deadline, which switching on does not.
        for values in np.unique([whole, np.maximum(whole, stuck)], axis=0):
            logger.info("Rounding %d on/off states.", stuck.sum())
            fixed = dict(zip(binaries.tolist(), values.tolist(), strict=True))
            with suppress(SolverError):
                held = self._hold(fixed, undecided, self.problem.powers(x)[1])
                solution = self._dive(fixed, undecided, held)
                gap = max(solution.objective - relaxed.objective, 0.0) / size
                if solution.converged and gap <= ROUNDING_SHARE * self.effort.gap:
                    self.search.statistics.integer_gap = gap
                    return solution
            # A rounding may break a minimum time. That it has no solution says nothing of the plan.
            self.search.statistics.unconverged = unconverged
        return None

    def _net_direction(self, x: np.ndarray) -> np.ndarray:
        return np.argmax(x[self.pairs.columns] * np.nan_to_num(self.pairs.surcharge, nan=1.0), axis=0)

    def _hold(self, fixed: dict[int, float], direction: np.ndarray, guess: np.ndarray) -> Solution:
        """Solve the continuous subproblem, with the binaries fixed.

        In each complementarity pair (charge/discharge, import/export) whose direction is decided, the inactive
        variable is fixed at zero or penalised.
        """
        decided = np.flatnonzero(direction != UNDECIDED)
        losers = (1 - direction[decided], decided)
        columns, surcharge = self.pairs.columns[losers], self.pairs.surcharge[losers]
        held, conic = np.isnan(surcharge), self.problem.conic.copy()
        conic.add_cost(columns[~held], surcharge[~held])
        fixed = fixed | dict.fromkeys(columns[held].tolist(), 0.0)
        # The guess comes from the relaxation, which has had its further starts.
        return self.network.solve(replace(self.problem, conic=conic, restarts=0), fixed, guess, self.search)

    def _dive(self, fixed: dict[int, float], direction: np.ndarray, solution: Solution) -> Solution:
        """Give each overlapping pair the direction of its net flow, until none overlaps."""
        for dive in range(MAX_DIVES):
            net, used = self._net_direction(solution.x), solution.x[self.pairs.columns].max(axis=0) > OVERLAP
            wrong = self.pairs.overlap(solution.x) | ((direction != UNDECIDED) & (direction != net) & used)
            if not wrong.any():
                break
            if len(self.binaries) and not self.effort.deadline.final.left():
                self.search.timed_out = True
                break
            if self.few_solves or dive >= MAX_DIVES // 3:  # the overlap keeps moving to other steps
                wrong |= np.isin(self.pairs.group, self.pairs.group[wrong])
            direction = np.where(wrong, net, direction)
            solution = self._hold(fixed, direction, self.problem.powers(solution.x)[1])
        return solution

    def _branch_and_bound(
        self, best: Solution | None, controls: np.ndarray, contested: np.ndarray, hint: dict[int, float]
    ) -> Solution:
        problem, limits = self.problem, self.problem.system.limits
        flow, back_off = problem.flow(controls), np.zeros(problem.bounds.bound.shape)
        for _ in range(MAX_ROUNDS):
            try:
                if not flow.solved.all():
                    raise SolverError("The AC power flow has no solution near the relaxed schedule.")
                linear, conic = (
                    LinearisedAc(problem, controls, flow, self.search.working_set.limits),
                    problem.conic.copy(),
                )
                linear.add_meters(conic)
                linear.add_limits(conic, cones=False, back_off=back_off[linear.chosen])
                found = self._choose(conic, contested, hint)
                hint = dict(zip(self.binaries.tolist(), found.x[self.binaries].round().tolist(), strict=True))
                used = contested & (found.x[self.pairs.columns].max(axis=0) > OVERLAP)
                direction = np.where(used, self._net_direction(found.x), UNDECIDED)
                solution = self._dive(
                    hint, direction, self._hold(hint, direction, problem.pinned(controls).powers(found.x)[1])
                )
            except SolverError as error:
                self.search.timed_out |= isinstance(error, OutOfTime)
                if best is None:
                    raise
                break
            if best is None or solution.objective < best.objective:
                best, self.search.statistics.integer_gap = replace(solution, bound=-np.inf), found.gap
                if problem.system.feeder.width == problem.system.feeder.slacks:
                    best = replace(best, bound=found.bound)
            controls, flow = problem.powers(solution.x)[1], solution.flow
            # Go on only while the linear network misled HiGHS: by a limit that it did not know or got wrong.
            over = np.maximum(limits.values(flow) - problem.bounds.bound, 0.0) * limits.controllable[:, None]
            broken = over > soft_limits.BROKEN * problem.bounds.tolerance
            misled = solution.objective - found.objective > max(self.effort.gap, 1e-2) * abs(found.objective)
            newly = self.pairs.overlap(found.x) & ~contested
            if not (
                misled and (broken.any() or newly.any() or len(self.search.working_set) > len(linear.chosen))
            ):
                break
            contested = contested | np.isin(self.pairs.group, self.pairs.group[newly])
            back_off += (
                np.where(broken, problem.bounds.tolerance + 0.25 * over, 0.0)
                * np.isin(np.arange(len(limits)), linear.chosen)[:, None]
            )
        assert best is not None
        return best

    def _choose(self, conic: ConicProblem, contested: np.ndarray, hint: dict[int, float]) -> IntegerSolution:
        is_first = self.pairs.add_binaries(conic, contested)
        self.search.used_integers = True
        logger.info(
            "Integer search on the linearised network: %d binaries.", len(self.binaries) + len(is_first)
        )
        effort = replace(self.effort, deadline=self.effort.deadline.part(ROUND_SHARE))
        found = solve_integer(conic, np.concatenate([self.binaries, is_first]), effort, hint)
        self.search.timed_out |= found.timed_out
        return found
