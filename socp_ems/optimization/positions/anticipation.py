"""Plans among controllers that act on their own.

A plan is made at the positions that the controllers are expected to take, and they are then run on it. If they go
elsewhere, the plan is made again for those positions. Where that goes round in a circle and a limit breaks, the limits
are tightened so that one plan keeps them at both.
"""

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from socp_ems.formulations import soft_limits
from socp_ems.formulations.problem import Problem, Solution, rank
from socp_ems.optimization.positions.estimates import bills
from socp_ems.optimization.working_set import many_broken

logger = logging.getLogger(__name__)

MAX_ROUNDS = 6
ROLLING_ROUNDS = 2  # it is made again before its later steps come
TIGHTENINGS = 3
LARGE_NODES = 3000  # from here on, steps that are solved in vain cost more than solving them one by one
LOOK_AHEAD = 8  # steps that are solved at once, in search of the next move

Solve = Callable[
    [Problem, np.ndarray], Solution
]  # at the positions of these controls, and starting from them


def anticipate(problem: Problem, controls: np.ndarray) -> np.ndarray:
    """`controls` with the positions that the controllers would take, step after step."""
    travel, regulators, own = (
        problem.travel,
        problem.system.regulators,
        problem.system.injections.position_controls,
    )
    assert travel and regulators
    if not travel.automatic.any():
        return controls
    demand, acts = problem.injection.demand(controls), travel.automatic[:, None]
    controls, positions = controls.copy(), np.where(acts, travel.resting, controls[own]).astype(int)
    step, left = 0, travel.allowance.copy()
    # A rolling plan without any choice has no use for its later steps.
    end = len(problem.window) if problem.system.has_choice or not problem.rolling else 1
    is_large, look_ahead = problem.system.feeder.width > LARGE_NODES, LOOK_AHEAD
    while step < end:
        ahead = slice(step, min(step + look_ahead, end))
        here, reach = positions[:, ahead], np.where(acts, left[:, travel.day[ahead]], 0)
        low, high = (
            np.maximum(travel.low[:, None], here - reach),
            np.minimum(travel.high[:, None], here + reach),
        )
        wished = regulators.moved(regulators.flow(demand[:, ahead], here), here, low, high)
        if not len(moving := np.flatnonzero((wished != here).any(axis=0))):
            step, look_ahead = ahead.stop, min(2 * look_ahead, LOOK_AHEAD)
            continue
        first, step = moving[:1], step + moving[0]
        rest = regulators.settle(demand[:, [step]], here[:, first], low[:, first], high[:, first]).positions
        look_ahead = 1 if is_large else LOOK_AHEAD
        left[:, travel.day[step]] -= np.abs(rest - here[:, first])[:, 0]
        positions[:, step:], step = np.where(acts, rest, positions[:, step:]), step + 1
    controls[own] = positions
    return controls


def solve_anticipating(problem: Problem, solve: Solve, guess: np.ndarray) -> Solution:
    """Its positions and its flow are those that the controllers bring about, and its objective has their moves."""
    own, tried = problem.system.injections.position_controls, dict[bytes, tuple[Solution, Solution]]()
    guess = anticipate(problem, guess)
    while len(tried) < (ROLLING_ROUNDS if problem.rolling else MAX_ROUNDS) and _key(guess[own]) not in tried:
        planned = solve(problem, guess)
        tried[_key(guess[own])] = planned, (played := _played(problem, problem, planned))
        guess, expected = problem.powers(played.x)[1], guess[own]
        if np.array_equal(guess[own], expected):
            break
        logger.info(
            "The controllers move otherwise than expected in %d steps.", (guess[own] != expected).any(0).sum()
        )
    planned, best = min(tried.values(), key=lambda pair: rank(pair[1]))
    played, tight, limits = best, problem, problem.system.limits
    is_hopeless = not len(problem.system.injections.link_control) or many_broken(
        problem, limits.values(planned.flow)
    )
    for _ in range(0 if is_hopeless else TIGHTENINGS):
        # A rolling plan leaves its later steps to the plans that follow.
        values, steps = limits.values(played.flow), slice(1 if problem.rolling else None)
        rise = np.nan_to_num(values - limits.values(planned.flow))
        if not ((problem.bounds.excess(values) > 0.5) & (rise > problem.bounds.tolerance / 2))[
            :, steps
        ].any():
            break
        logger.info("Tightening the limits, so that they hold wherever the controllers come to rest.")
        bound = np.minimum(tight.bounds.bound, problem.bounds.bound - np.maximum(rise, 0.0))
        tight = replace(problem, bounds=replace(problem.bounds, bound=bound))
        planned = solve(tight, problem.powers(planned.x)[1])
        best = min(best, played := _played(problem, tight, planned), key=rank)
    return best


def _key(positions: np.ndarray) -> bytes:
    return positions.astype(int).tobytes()


def _played(problem: Problem, solved: Problem, planned: Solution) -> Solution:
    """`planned` is a solution of `solved`, which may have tighter limits."""
    assert problem.travel
    system, before = problem.system, problem.powers(planned.x)[1]
    controls, own = anticipate(problem, before), system.injections.position_controls
    objective = planned.objective + problem.travel.cost(controls[own])
    if solved is problem and np.array_equal(controls, before):
        return replace(planned, objective=objective)
    flow, steps = problem.flow(controls), np.arange(len(problem.window))
    for sign, stated, its_flow in ((1, problem, flow), (-1, solved, planned.flow)):
        objective += sign * bills(problem, problem.grid_kw(its_flow), controls, steps).sum()
        objective += sign * soft_limits.penalty(stated, system.limits.values(its_flow))
    objective = objective if flow.solved.all() else np.inf
    return replace(
        planned, x=problem.with_positions(planned.x, controls[own]), flow=flow, objective=objective
    )
