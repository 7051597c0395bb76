"""Network limits in a problem: only those that may bind, and each with a penalised way out."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from socp_ems.case.case import TARIFF
from socp_ems.case.wiring import Wiring
from socp_ems.devices.view import View, Window
from socp_ems.grid.limits import Kind, Limits
from socp_ems.grid.sweep import Flow
from socp_ems.modelling.problem import Problem
from socp_ems.optimization.task import Task

# Times the largest price, for each kWh that it would take to get back within the limit.
VIOLATION_PENALTY = 1000.0
MARGIN_PENALTY = 10.0
WORSENING_PENALTY = 300 * VIOLATION_PENALTY  # on top of it, beyond the ceiling
PEAK_HOURS = 1.0  # under a ceiling, each limit's largest excess is charged as if it lasted so much longer
SLACK_SHARE = 0.01  # of the site's power: the unit of slack variables
BROKEN = 0.05  # of the tolerance: more than this counts as broken while planning
CEILING_ROOM = 0.01  # of the tolerance, so that doing nothing lies strictly below the ceiling
WORSE = 0.5  # of the tolerance: a violation this far above the ceiling is worse than doing nothing


class Unavoidable(Exception):
    """Even the relaxation breaks a limit, so a search should wait until the task has its ceiling."""

    def __init__(self, controls: np.ndarray) -> None:
        self.controls = controls


def breaks(task: Task, flow: Flow) -> bool:
    """Whether a limit on which setpoints have any effect is violated."""
    limits = task.wiring.limits
    return not flow.solved.all() or bool(
        (task.bounds.excess(limits.values(flow))[limits.controllable] > 1).any()
    )


def refuse_unavoidable(task: Task, relaxed: np.ndarray) -> None:
    """`relaxed` holds the controls of a relaxation."""
    if task.ceiling is None and breaks(task, task.flow(relaxed)):
        raise Unavoidable(relaxed)


def with_ceiling(task: Task, idle: np.ndarray) -> Task:
    """With the ceiling of the controls `idle`."""
    flow = task.wiring.sweep.run(task.injection.demand(idle))
    values = np.where(flow.solved, task.wiring.limits.values(flow), np.inf)
    ceiling = ceiling_of(task.wiring, task.window, values, task.bounds.bound)
    return replace(task, ceiling=ceiling + CEILING_ROOM * task.bounds.tolerance)


def ceiling_of(wiring: Wiring, window: Window, idle: np.ndarray, bound: np.ndarray) -> np.ndarray:
    """max(bound, value when doing nothing), for each limit and step.

    Serving the load in an outage changes the lines' reactive losses. So there a meter's reactive power may grow
    by as much as the active power that doing nothing would pass.
    """
    ceiling, limits, tariff = np.maximum(idle, bound), wiring.limits, wiring.case.tariff
    if tariff.outages:
        outage, reactive = tariff.outage_share(View(window, TARIFF, {})) > 0, limits.kind >= Kind.MIN_Q
        passed_kw = np.abs(idle[limits.kind == Kind.MAX_P])
        ceiling[reactive] += np.where(outage, passed_kw[limits.area[reactive]], 0.0)
    return ceiling


def passes_ceiling(task: Task, flow: Flow) -> bool:
    """Whether some violation is worse than that of doing nothing."""
    limits = task.wiring.limits
    values = np.where(flow.solved, limits.values(flow), np.finfo(np.float32).max)
    worse = (task.bounds.excess(values) > 1) & (values > task.ceiling + WORSE * task.bounds.tolerance)
    return bool(worse[limits.controllable].any())


def penalty_per_unit(task: Task, chosen: np.ndarray | slice) -> np.ndarray:
    return task.price_scale * task.scales.limit_kva[chosen, None] * task.window.clock.hours


def penalty(task: Task, values: np.ndarray) -> float:
    """What the problem charges for these values of all limits."""
    chosen = task.wiring.limits.controllable & ~(excess(task, values) <= 0).all(axis=1)
    if not chosen.any():
        return 0.0
    over = values[chosen] - task.bounds.bound[chosen]
    rounding = BROKEN * task.bounds.tolerance[chosen]
    charged = VIOLATION_PENALTY * np.maximum(over - rounding, 0.0)
    peaks = 0.0
    if task.ceiling is not None:
        peaks = PEAK_HOURS * task.price_scale * float(task.scales.limit_kva[chosen] @ charged.max(axis=1))
        charged += WORSENING_PENALTY * np.maximum(values[chosen] - task.ceiling[chosen] - rounding, 0.0)
    if task.margin is not None:
        charged += MARGIN_PENALTY * np.clip(over + task.margin[chosen], 0.0, task.margin[chosen])
    return peaks + float((charged * penalty_per_unit(task, chosen)).sum())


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
    if task.ceiling is not None:
        ceiling = np.minimum(task.ceiling[chosen], bound + 10 * unit / SLACK_SHARE)
        _level(problem, task, beyond, cost, (in_rows(ceiling) - in_rows(bound)) / unit)
    if task.chosen_protection is not None:
        shares, full = task.chosen_protection
        problem.put(rows, shares, in_rows(bound) - in_rows(bound - full[chosen]))
    if task.margin is not None:
        margin = in_rows(bound) - in_rows(target)
        used = problem.add_columns(MARGIN_PENALTY * cost * margin / unit)  # a share of the margin
        problem.put(rows, used, -margin)
        problem.bound(used, 0.0, 1.0)


def _level(problem: Problem, task: Task, beyond: np.ndarray, cost: np.ndarray, allowed: np.ndarray) -> None:
    """beyond[t] <= allowed[t] + worse[t] and beyond[t] <= peak, with a price on `worse` and on `peak`."""
    worse = problem.add_columns(WORSENING_PENALTY * cost)
    problem.bound(worse, 0.0, None)
    peak = problem.add_columns(VIOLATION_PENALTY * PEAK_HOURS * cost[:, :1] / task.window.clock.hours[0])
    for above, room in ((worse, allowed), (peak, np.zeros(beyond.shape))):
        rows = problem.add_rows(room)
        problem.put(rows, beyond, 1.0)
        problem.put(rows, above, -1.0)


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
