"""Chooses positions and setpoints in turn.

With the positions held, the network model finds the setpoints. From that plan, `StepCosts` estimates each step at other
positions, and a dynamic programme picks the cheapest path through them. The plan is solved again on that path, and is
kept only if it is better. Where no device carries energy from step to step, the estimates are nearly exact, and so
the path is the global optimum. Otherwise it is a local one.
"""

import logging
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations, product

import numpy as np

from socp_ems.errors import SolverError
from socp_ems.formulations.problem import Problem, Solution, rank
from socp_ems.optimization.positions.anticipation import anticipate, solve_anticipating
from socp_ems.optimization.positions.estimates import StepCosts
from socp_ems.optimization.positions.paths import cheapest_path
from socp_ems.optimization.search import NetworkSolver, Search
from socp_ems.optimization.socp.solver import SocpSolver
from socp_ems.optimization.working_set import WorkingSet

logger = logging.getLogger(__name__)

MAX_NODE_CANDIDATES = 3_000_000  # nodes x steps x candidates
MAX_PAIRED = 4  # more devices than this in one island are moved one at a time
OPEN_GAP = 100  # times the tolerance on cost
TIE_BREAKER = 1e-7  # of the cost scale, for each move: a free move needs a reason too


@dataclass(frozen=True)
class _Effort:
    candidates: int  # in each step, for each group of devices
    reach: int  # the most positions between a candidate and the plan
    group: int  # the most devices that move together
    boldness: tuple[float, ...]  # see `StepCosts`
    trials: int  # the most solves at each boldness


FULL = _Effort(candidates=400, reach=20, group=3, boldness=(0.0, 1.0, 0.3, 0.1, 0.03, 0.0), trials=5)
# A rolling plan starts from the one before, and the next one goes on from here. Its bold trials often fail.
ROLLING = _Effort(candidates=9, reach=1, group=2, boldness=(0.0,), trials=1)
BOLD = replace(ROLLING, boldness=(0.0, 0.3))
BOLD_EVERY_HOURS = 3


@dataclass(frozen=True)
class PositionSearch:
    model: NetworkSolver
    relaxation: Callable[[], SocpSolver] | None  # on the whole feeder, if it can relax the positions

    def solve(self, problem: Problem, fixed: dict[int, float], guess: np.ndarray, search: Search) -> Solution:
        travel, injections = problem.travel, problem.system.injections
        assert travel
        is_cold, wants_bound = (
            not guess[injections.link_control].any(),
            problem.thorough and not search.has_bound,
        )
        search.has_bound = True  # one for given positions would be of no use
        guess = _allowed(problem, guess)
        if is_cold and problem.system.has_choice:
            guess = anticipate(problem, StepCosts(problem, guess).merit.released.controls)
            guess = _better_positions(problem, StepCosts(problem, guess), guess, FULL)[0]

        solve = partial(solve_anticipating, solve=partial(self._at_positions, fixed, search))
        # Further starts wait for the last positions.
        quick = problem if travel.automatic.all() else replace(problem, restarts=0)
        effort, hour = FULL, problem.window.clock.hour_of_day[0]
        if search.has_positions and not is_cold:  # only some on/off choices have changed since
            effort = ROLLING
        elif problem.rolling and hour and not is_cold:
            effort = ROLLING if hour % BOLD_EVERY_HOURS else BOLD
        search.has_positions = True
        descend = partial(_descend, quick, partial(solve, quick), effort)
        best, bound = descend(guess), -np.inf
        if wants_bound and (relaxed := self._relax(problem, fixed, best, search)):
            bound, guess = relaxed.objective, _allowed(problem, problem.powers(relaxed.x)[1])
            # The relaxation sees what stores gain over the whole horizon, so its positions are a second start.
            is_open = best.objective - bound > OPEN_GAP * problem.negligible(bound)
            if is_open and quick is not problem and StepCosts(problem, guess).merit.has_shifts:
                with suppress(SolverError):
                    best = min(best, descend(guess), key=rank)
        if problem.restarts > quick.restarts and best.objective - best.bound > problem.negligible(
            best.objective
        ):
            with suppress(SolverError):
                best = min(best, solve(problem, guess=problem.powers(best.x)[1]), key=rank)
        return replace(best, bound=bound)

    def _at_positions(
        self, fixed: dict[int, float], search: Search, problem: Problem, guess: np.ndarray
    ) -> Solution:
        assert problem.travel
        positions = guess[problem.system.injections.position_controls]
        solution = self.model.solve(problem.pinned(guess), fixed, guess, search)
        bound = solution.bound + problem.travel.cost(positions)  # for these positions only
        return replace(solution, x=problem.with_positions(solution.x, positions), bound=bound)

    def _relax(
        self, problem: Problem, fixed: dict[int, float], best: Solution, search: Search
    ) -> Solution | None:
        # The limits that only the relaxation breaks would slow the further solves.
        apart = replace(search, working_set=WorkingSet(search.working_set.limits))
        with suppress(SolverError):
            return self.relaxation and self.relaxation().relax(
                problem, fixed, problem.powers(best.x)[1], apart
            )
        return None


def _allowed(problem: Problem, controls: np.ndarray) -> np.ndarray:
    """With the nearest positions that each device may take."""
    travel, own, controls = problem.travel, problem.system.injections.position_controls, controls.copy()
    assert travel
    for device in np.flatnonzero(~travel.allows(controls[own])).tolist():
        values = np.arange(travel.low[device], travel.high[device] + 1)
        distance = problem.cost_scale * (values - controls[own[device], :, None]) ** 2
        controls[own[device]] = cheapest_path(travel, [device], [values], distance)
    return controls


def _descend(
    problem: Problem, solve: Callable[..., Solution], effort: _Effort, guess: np.ndarray
) -> Solution:
    assert problem.travel
    own, best, tried = problem.system.injections.position_controls, solve(guess=guess), set[bytes]()
    cautious_at = None  # the plan on which the cautious estimates have been tried
    for boldness in () if problem.travel.automatic.all() else effort.boldness:
        for _ in range(effort.trials):
            if not boldness and cautious_at is best:
                break
            controls, cautious_at = problem.powers(best.x)[1], cautious_at if boldness else best
            costs = StepCosts(problem, controls, (best.meter_price, best.limit_price), boldness)
            if boldness and not costs.merit.has_shifts:
                break
            # Shadow prices hold only nearby.
            guess, gain = _better_positions(
                problem, costs, controls, replace(effort, reach=1) if boldness else effort
            )
            if gain <= problem.negligible(best.objective) or guess[own].tobytes() in tried:
                break
            tried.add(guess[own].tobytes())
            trial = best
            with suppress(SolverError):
                trial = solve(guess=guess)
            logger.info(
                "Other positions should gain %.4g, and gain %.4g.", gain, best.objective - trial.objective
            )
            if rank(trial) >= rank(best):
                break
            best = trial
    return best


def _better_positions(
    problem: Problem, costs: StepCosts, controls: np.ndarray, effort: _Effort
) -> tuple[np.ndarray, float]:
    """The controls on the cheapest path that the estimates show, and how much that should gain."""
    travel, own, steps = problem.travel, problem.system.injections.position_controls, len(problem.window)
    assert travel
    travel, gain = replace(travel, price=travel.price + TIE_BREAKER * problem.cost_scale), 0.0
    for group in _groups(problem, effort):
        positions, every = controls[own].astype(int), np.arange(steps)
        candidates, at = _candidates(problem, positions, group, effort)
        values = [np.unique(own_positions) for own_positions in candidates[group]]
        estimate = costs.of(_with_controllers(problem, controls, candidates, at), at)
        number = np.full((steps, *map(len, values)), -1)
        number[_places(at, values, candidates[group])] = np.arange(len(at))
        path = positions.copy()
        path[group] = cheapest_path(travel, group, values, np.append(estimate.cost, np.inf)[number])
        old, new = (number[_places(every, values, route[group])] for route in (positions, path))
        saved = (estimate.cost[old] - estimate.cost[new]).sum() + travel.cost(positions) - travel.cost(path)
        if saved > 0:
            controls, gain = estimate.controls[:, new], gain + saved
    return controls, gain


def _places(steps: np.ndarray, values: list[np.ndarray], positions: np.ndarray) -> tuple[np.ndarray, ...]:
    return steps, *(np.searchsorted(own, taken) for own, taken in zip(values, positions, strict=True))


def _groups(problem: Problem, effort: _Effort) -> Iterator[list[int]]:
    """Devices in one island may help only together, as a tap that rises while a bank drops out."""
    travel, feeder = problem.travel, problem.system.feeder
    assert travel
    island = feeder.island[feeder.regulated_areas]
    free = (
        ~travel.automatic
        & (travel.low < travel.high)
        & ((travel.may_move & (travel.allowance[:, travel.day] > 0)).any(1))
    )
    for number in np.unique(island[free]):
        members = np.flatnonzero(free & (island == number)).tolist()
        # Counting the moves of more than two takes too many states.
        most = effort.group if np.isinf(travel.allowance[members]).all() else min(effort.group, 2)
        size = len(members) if len(members) <= most else 2 if len(members) <= MAX_PAIRED else 1
        yield from map(list, combinations(members, size))


def _candidates(
    problem: Problem, positions: np.ndarray, group: list[int], effort: _Effort
) -> tuple[np.ndarray, np.ndarray]:
    """Device x candidate, and the step of each: the positions around the plan's, as many as the effort allows."""
    travel, steps = problem.travel, len(problem.window)
    assert travel
    most = min(effort.candidates, MAX_NODE_CANDIDATES // (problem.system.feeder.width * steps))
    spans = (travel.high - travel.low)[group]
    reach = max(
        (r for r in range(1, effort.reach + 1) if (np.minimum(2 * r, spans) + 1).prod() <= most), default=1
    )
    moves = np.array(list(product(*(range(-min(reach, span), min(reach, span) + 1) for span in spans)))).T
    at = np.repeat(np.arange(steps), moves.shape[1])
    candidates = positions[:, at]
    candidates[group] += np.tile(moves, steps)
    valid = ((travel.low[:, None] <= candidates) & (candidates <= travel.high[:, None])).all(axis=0)
    return candidates[:, valid], at[valid]


def _with_controllers(
    problem: Problem, controls: np.ndarray, candidates: np.ndarray, at: np.ndarray
) -> np.ndarray:
    """With the positions to which the automatic devices would go from the plan's."""
    travel, regulators = problem.travel, problem.system.regulators
    assert travel and regulators
    if not travel.automatic.any():
        return candidates
    low, high = (
        np.where(travel.automatic[:, None], end[:, None], candidates) for end in (travel.low, travel.high)
    )
    return regulators.settle(problem.injection.demand(controls)[:, at], candidates, low, high).positions
