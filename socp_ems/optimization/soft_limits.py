"""Network limits in a problem: only those that may bind, and each with a penalised way out."""

from collections.abc import Callable

import numpy as np

from socp_ems.grid.limits import Kind, Limits
from socp_ems.modelling.problem import Problem
from socp_ems.optimization.task import Task

# Times the largest price, for each kWh that it would take to get back within the limit.
VIOLATION_PENALTY = 1000.0
MARGIN_PENALTY = 10.0
SLACK_SHARE = 0.01  # of the site's power: the unit of slack variables
BROKEN = 0.05  # of the tolerance: more than this counts as broken while planning


def penalty_per_unit(task: Task, chosen: np.ndarray | slice) -> np.ndarray:
    return task.price_scale * task.scales.limit_kva[chosen, None] * task.window.clock.hours


def penalty(task: Task, values: np.ndarray) -> float:
    """What the problem charges for these values of all limits."""
    chosen = task.wiring.limits.controllable & ~(excess(task, values) <= 0).all(axis=1)
    if not chosen.any():
        return 0.0
    over = values[chosen] - task.bounds.bound[chosen]
    charged = VIOLATION_PENALTY * np.maximum(over - BROKEN * task.bounds.tolerance[chosen], 0.0)
    if task.margin is not None:
        charged += MARGIN_PENALTY * np.clip(over + task.margin[chosen], 0.0, task.margin[chosen])
    return float((charged * penalty_per_unit(task, chosen)).sum())


def targets(task: Task, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bounds of the chosen limits, and the values to stay below for their margins."""
    far = np.where(task.wiring.limits.on_meter[chosen, None], 10 * task.scales.site_kva, np.inf)
    bound = np.minimum(task.bounds.bound[chosen], far)
    return bound, bound if task.margin is None else bound - task.margin[chosen]


def soften(
    problem: Problem,
    task: Task,
    rows: np.ndarray,
    chosen: np.ndarray,
    in_rows: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> None:
    """Let `rows` (chosen limit x step) be passed: cheaply by their margin, and dearly beyond.

    `in_rows` turns values of the limits into what the rows hold.
    """
    bound, target = targets(task, chosen)
    unit = (SLACK_SHARE * task.scales.site_kva / task.scales.limit_kva[chosen])[:, None]
    cost = penalty_per_unit(task, chosen) * unit
    beyond = problem.add_columns(VIOLATION_PENALTY * cost)
    problem.put(rows, beyond, -unit)
    problem.bound(beyond, 0.0, None)
    if task.chosen_protection is not None:
        shares, full = task.chosen_protection
        problem.put(rows, shares, in_rows(bound) - in_rows(bound - full[chosen]))
    if task.margin is not None:
        margin = in_rows(bound) - in_rows(target)
        used = problem.add_columns(MARGIN_PENALTY * cost * margin / unit)  # a share of the margin
        problem.put(rows, used, -margin)
        problem.bound(used, 0.0, 1.0)


def excess(task: Task, values: np.ndarray) -> np.ndarray:
    """Beyond each limit's margin, in tolerances."""
    return task.bounds.excess(values if task.margin is None else values + task.margin)


def watch_meters(task: Task) -> None:
    limited = np.isfinite(task.bounds.bound).any(axis=1) & task.wiring.limits.on_meter
    task.watched.update(np.flatnonzero(limited).tolist())


def watch_broken(task: Task, values: np.ndarray, thorough: bool) -> list[int]:
    """Add limits that `values` break to those watched, and return them.

    Unless `thorough`, add only those that are worse than their neighbours: holding the end of a lateral
    usually holds all of it.
    """
    limits, over = task.wiring.limits, np.fmax(excess(task, values), -np.inf)
    over[~limits.controllable] = -np.inf
    broken = over > BROKEN
    broken[list(task.watched)] = False
    if not broken.any():
        return []
    if not thorough:
        worst = broken & _peaks(limits, over)
        broken = np.where(np.isin(limits.area, limits.area[worst.any(axis=1)])[:, None], worst, broken)
    added = np.flatnonzero(broken.any(axis=1)).tolist()
    task.watched.update(added)
    return added


def _peaks(limits: Limits, over: np.ndarray) -> np.ndarray:
    feeder = limits.feeder
    place = (limits.kind, limits.probes.node)
    at_node = np.full((len(Kind), feeder.size, over.shape[1]), -np.inf)
    np.maximum.at(at_node, place, over)
    around = at_node.copy()
    around[:, feeder.roots :] = np.maximum(at_node[:, feeder.roots :], at_node[:, feeder.parent])
    np.maximum.at(around.swapaxes(0, 1), feeder.parent, at_node.swapaxes(0, 1)[feeder.roots :])
    return over >= around[place]
