"""Plans that keep the limits in every interval of their steps.

A plan holds one setpoint for a step, and its model sees the step's means. So it is rehearsed, and made again
with each limit tightened by what the worst interval adds to the mean. Where one setpoint for a whole step
cannot keep the limits and meet the needs, that step is split into its intervals.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from socp_ems.control.rehearsal import KEPT, Findings, Rehearsal
from socp_ems.devices.view import State, Window
from socp_ems.errors import SolverError
from socp_ems.formulations.prices import binds
from socp_ems.modelling.deadline import Deadline
from socp_ems.optimization.planner import Planner, Schedule, Start
from socp_ems.optimization.robust.planner import RobustPlanner
from socp_ems.powerflow.limits import Bounds

logger = logging.getLogger(__name__)

Solve = Callable[[Start, Bounds | None, Deadline], Schedule]  # None stands for the limits as they are stated

MAX_ROUNDS = 8
FREE_ROUNDS = 3  # after these a limit may only get tighter, which ends any cycle
ROUND_SHARE = 0.5  # of the time that is left, for the integer search of one round
MAX_SPLITS = 3
MAX_SPLIT_STEPS = 1500
# A rolling plan is made again before its later steps come, so it spends less on them.
ROLLING_ROUNDS = 3
ROLLING_INTERVALS = 24  # that are run through the devices' models
ROLLING_GROWTH = 4  # of the number of steps, by splitting
ROLLING_SPLIT_STEPS = 120  # to which even a short horizon may grow
LATER_KEPT = 20.0  # tolerances


@dataclass(frozen=True)
class _Attempt:
    schedule: Schedule
    found: Findings | None = None
    # The steps in which holding a setpoint breaks a limit or misses a need.
    hindered: np.ndarray | None = None


@dataclass(frozen=True)
class WithinSteps:
    planner: Planner
    robust: RobustPlanner | None
    states: dict[str, State]
    prepare: Callable[[np.ndarray], tuple[Window, Solve]]  # for the steps between these ticks
    deadline: Deadline  # of all its integer searches
    rolling: bool = False

    def plan(self, edges: np.ndarray, start: Start) -> Schedule:
        best = self._tighten(edges, start)
        for _ in range(1 if self.rolling else MAX_SPLITS):
            if best.found is None or (finer := self._split(best)) is None:
                break
            logger.info(
                "One setpoint a step cannot keep the limits. Splitting into %d steps.", len(finer[0]) - 1
            )
            try:
                split = self._tighten(*finer, rehearse=True)
            except SolverError:
                break
            if not _is_better(split, best):
                break
            best = split
        return best.schedule

    def _tighten(self, edges: np.ndarray, start: Start, rehearse: bool = False) -> _Attempt:
        """With `rehearse`, a plan is rehearsed even if nothing changes within its steps."""
        system, (window, solve) = self.planner.system, self.prepare(edges)
        if window.intervals is None and rehearse:
            window = replace(window, intervals=window)
        if window.intervals is None or not system.has_choice:
            return _Attempt(solve(start, None, self.deadline))
        stated, limits = system.bounds(window), system.limits
        if np.isinf(stated.bound[limits.controllable]).all() and not (
            window.certain or system.accounts.has_limits
        ):
            return _Attempt(solve(start, None, self.deadline))
        step, kept = window.step_of_interval, np.full(len(window), KEPT)
        played = int(step[:ROLLING_INTERVALS][-1]) + 1 if self.rolling else len(window)
        if self.rolling:
            kept[1:] = LATER_KEPT
        rehearsal = Rehearsal(system, window, self.states, played, self.robust)
        bounds = None if start.controls is None else rehearsal.expected_bounds(start.controls)
        tried = []
        for round_ in range(ROLLING_ROUNDS if self.rolling else MAX_ROUNDS):
            schedule, used = solve(start, bounds, self.deadline.part(ROUND_SHARE)), (bounds or stated).bound
            found, freedom = rehearsal.try_out(schedule)
            tried.append((schedule, found, freedom, used))
            flow = schedule.solution.flow
            values = np.where(flow.solved, limits.values(flow), np.nan)
            bounds = rehearsal.bounds(values + (schedule.tightening if self.robust else 0.0), found.over)
            finite = np.isfinite(used) & np.isfinite(bounds.bound)
            change = np.subtract(bounds.bound, used, out=np.zeros(used.shape), where=finite)
            exposed = (found.over > kept * stated.tolerance) & (change < -KEPT / 2 * stated.tolerance)
            wasted = float((schedule.solution.limit_price * np.maximum(change, 0.0)).sum())
            free = round_ < FREE_ROUNDS
            wasteful = (
                free
                and not self.rolling
                and wasted > 10 * schedule.problem.negligible(schedule.solution.objective)
            )
            if not (exposed[limits.controllable].any() or wasteful):
                break
            logger.info(
                "Within its steps the plan strays from their means. Planning again with other bounds."
            )
            bounds = bounds if free else replace(bounds, bound=np.minimum(bounds.bound, used))
            start = Start(schedule.controls, schedule.working_set, schedule.binaries)

        # Later rounds know more, so the last of those that violate least is taken, unless a rule made it.
        schedule, found, freedom, used = min(
            reversed(tried),
            key=lambda attempt: (attempt[1].worse_than_idle, attempt[1].total, bool(attempt[0].rule)),
        )
        found = rehearsal.lift_caps(schedule, found, freedom)
        hindered = found.excess > kept
        if hindered.any() or found.missed:
            hindered |= binds(schedule.problem, schedule.solution.limit_price).any(axis=0)
            # A rule has no prices, so any step with a tightened limit may be the cause.
            if schedule.rule and found.missed:
                hindered |= (used < stated.bound - stated.tolerance).any(axis=0)
        hindered |= found.strained
        tighter = np.subtract(stated.bound, used, out=np.zeros(used.shape), where=np.isfinite(used))
        tightening = schedule.tightening + np.maximum(tighter, 0.0)
        return _Attempt(replace(schedule, commands=found.commands, tightening=tightening), found, hindered)

    def _split(self, attempt: _Attempt) -> tuple[np.ndarray, Start] | None:
        """The edges with the hindered steps split, and a start for them. None if none of them can be."""
        schedule, hindered = attempt.schedule, attempt.hindered
        window, timeline = schedule.problem.window, self.planner.system.case.signals.timeline
        if hindered is None or window.intervals is None:
            return None
        step = window.step_of_interval
        added = np.bincount(step) - 1
        most = max(ROLLING_GROWTH * len(window), ROLLING_SPLIT_STEPS) if self.rolling else MAX_SPLIT_STEPS
        # A loop splits other steps too, up to the same size each time, so that one compiled model serves it.
        order = np.argsort(~hindered, kind="stable") if self.rolling else np.flatnonzero(hindered)
        chosen = order[np.cumsum(added[order]) <= min(most, self.planner.max_steps) - len(window)]
        if not (added * hindered)[chosen].any():
            return None
        coarse, fine = timeline.edges_of(window.clock), timeline.edges_of(window.intervals.clock)
        edges = np.union1d(coarse, fine[:-1][np.isin(step, chosen)])
        origin = np.searchsorted(coarse, edges[:-1], side="right") - 1
        return edges, Start(schedule.controls[:, origin], schedule.working_set)


def _is_better(split: _Attempt, whole: _Attempt) -> bool:
    """Setpoints change within a step only where that breaks limits less, or meets needs at a lower objective."""
    if split.found is None or whole.found is None:
        return False
    if split.found.worse_than_idle != whole.found.worse_than_idle:
        return whole.found.worse_than_idle
    if abs(split.found.total - whole.found.total) > 1e-3 * whole.found.total:
        no_higher = split.found.excess.max() <= 1.001 * whole.found.excess.max() + KEPT
        return split.found.total < whole.found.total and no_higher
    if (
        whole.found.strained.any()
    ):  # the split plan sees the peaks that its customers' controllers had to meet
        return True
    objectives = split.schedule.solution.objective, whole.schedule.solution.objective
    return whole.found.missed and objectives[0] < objectives[1] - 100 * whole.schedule.problem.negligible(
        objectives[1]
    )
