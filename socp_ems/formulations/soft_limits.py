"""Network limits in a problem: each with a penalised way out."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from socp_ems.case.case import TARIFF
from socp_ems.devices.view import View, Window
from socp_ems.formulations.problem import Problem
from socp_ems.modelling.problem import ConicProblem
from socp_ems.powerflow.limits import Kind
from socp_ems.powerflow.solver import Flow
from socp_ems.system.power_system import PowerSystem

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
    """Even the relaxation breaks a limit, so a search should wait until the problem has its ceiling."""

    def __init__(self, controls: np.ndarray) -> None:
        self.controls = controls


def breaks(problem: Problem, flow: Flow) -> bool:
    """Whether a limit on which setpoints have any effect is violated."""
    limits = problem.system.limits
    return not flow.solved.all() or bool(
        (problem.bounds.excess(limits.values(flow))[limits.controllable] > 1).any()
    )


def refuse_unavoidable(problem: Problem, relaxed: np.ndarray) -> None:
    """`relaxed` holds the controls of a relaxation."""
    if problem.ceiling is None and breaks(problem, problem.flow(relaxed)):
        raise Unavoidable(relaxed)


def with_ceiling(problem: Problem, idle: np.ndarray) -> Problem:
    """With the ceiling of the controls `idle`."""
    flow = problem.system.power_flow.solve(problem.injection.demand(idle))
    values = np.where(flow.solved, problem.system.limits.values(flow), np.inf)
    ceiling = ceiling_of(problem.system, problem.window, values, problem.bounds.bound)
    return replace(problem, ceiling=ceiling + CEILING_ROOM * problem.bounds.tolerance)


def ceiling_of(system: PowerSystem, window: Window, idle: np.ndarray, bound: np.ndarray) -> np.ndarray:
    """max(bound, value when doing nothing), for each limit and step.

    Serving the load in an outage changes the lines' reactive losses. So there a meter's reactive power may grow
    by as much as the active power that doing nothing would pass.
    """
    ceiling, limits, tariff = np.maximum(idle, bound), system.limits, system.case.tariff
    if tariff.outages:
        outage, reactive = tariff.outage_share(View(window, TARIFF, {})) > 0, limits.kind >= Kind.MIN_Q
        passed_kw = np.abs(idle[limits.kind == Kind.MAX_P])
        ceiling[reactive] += np.where(outage, passed_kw[limits.area[reactive]], 0.0)
    return ceiling


def passes_ceiling(problem: Problem, flow: Flow) -> bool:
    """Whether some violation is worse than that of doing nothing."""
    limits = problem.system.limits
    values = np.where(flow.solved, limits.values(flow), np.finfo(np.float32).max)
    worse = (problem.bounds.excess(values) > 1) & (
        values > problem.ceiling + WORSE * problem.bounds.tolerance
    )
    return bool(worse[limits.controllable].any())


def penalty_per_unit(problem: Problem, chosen: np.ndarray | slice) -> np.ndarray:
    hours = problem.limit_weight * problem.window.clock.hours
    return problem.price_scale * problem.scales.limit_kva[chosen, None] * hours


def penalty(problem: Problem, values: np.ndarray) -> float:
    """What the problem charges for these values of all limits."""
    chosen = problem.system.limits.controllable & ~(excess(problem, values) <= 0).all(axis=1)
    if not chosen.any():
        return 0.0
    cost = float(charges(problem, values, slice(None), chosen).sum())
    if problem.ceiling is not None:
        peaks = _beyond(problem, values, problem.bounds.bound, slice(None), chosen).max(axis=1)
        per_hour = penalty_per_unit(problem, chosen)[:, 0] / problem.window.clock.hours[0]
        cost += VIOLATION_PENALTY * PEAK_HOURS * float(per_hour @ peaks)
    return cost


def charges(
    problem: Problem, values: np.ndarray, steps: np.ndarray | slice, chosen: np.ndarray | None = None
) -> np.ndarray:
    """`penalty` without its peaks, for each column of `values`. Each lies in its entry of `steps`."""
    chosen = problem.system.limits.controllable if chosen is None else chosen
    charged = VIOLATION_PENALTY * _beyond(problem, values, problem.bounds.bound, steps, chosen)
    if problem.ceiling is not None:
        charged += WORSENING_PENALTY * _beyond(problem, values, problem.ceiling, steps, chosen)
    if problem.margin is not None:
        over, margin = (
            values[chosen] - problem.bounds.bound[chosen][:, steps],
            problem.margin[chosen][:, steps],
        )
        charged += MARGIN_PENALTY * np.clip(over + margin, 0.0, margin)
    return (charged * penalty_per_unit(problem, chosen)[:, steps]).sum(axis=0)


def _beyond(
    problem: Problem, values: np.ndarray, bound: np.ndarray, steps: np.ndarray | slice, chosen: np.ndarray
) -> np.ndarray:
    allowed = bound[chosen] + BROKEN * problem.bounds.tolerance[chosen]
    return np.maximum(values[chosen] - allowed[:, steps], 0.0)


def targets(problem: Problem, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bounds of the chosen limits, and the values to stay below for their margins."""
    far = np.where(problem.system.limits.on_meter[chosen, None], 10 * problem.scales.site_kva, np.inf)
    bound = np.minimum(problem.bounds.bound[chosen], far)
    return bound, bound if problem.margin is None else bound - problem.margin[chosen]


def soften(
    conic: ConicProblem,
    problem: Problem,
    rows: np.ndarray,
    chosen: np.ndarray,
    in_rows: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> None:
    """Let `rows` (chosen limit x step) be passed: cheaply by their margin, and dearly beyond.

    `in_rows` turns values of the limits into what the rows hold.
    """
    bound, target = targets(problem, chosen)
    unit = (SLACK_SHARE * problem.scales.site_kva / problem.scales.limit_kva[chosen])[:, None]
    cost = penalty_per_unit(problem, chosen) * unit
    beyond = conic.add_columns(VIOLATION_PENALTY * cost)
    conic.put(rows, beyond, -unit)
    conic.bound(beyond, 0.0, None)
    if problem.ceiling is not None:
        ceiling = np.minimum(problem.ceiling[chosen], bound + 10 * unit / SLACK_SHARE)
        _level(conic, problem, beyond, cost, (in_rows(ceiling) - in_rows(bound)) / unit)
    if problem.chosen_protection is not None:
        shares, full = problem.chosen_protection
        conic.put(rows, shares, in_rows(bound) - in_rows(bound - full[chosen]))
    if problem.margin is not None:
        margin = in_rows(bound) - in_rows(target)
        used = conic.add_columns(MARGIN_PENALTY * cost * margin / unit)  # a share of the margin
        conic.put(rows, used, -margin)
        conic.bound(used, 0.0, 1.0)


def _level(
    conic: ConicProblem, problem: Problem, beyond: np.ndarray, cost: np.ndarray, allowed: np.ndarray
) -> None:
    """beyond[t] <= allowed[t] + worse[t] and beyond[t] <= peak, with a price on `worse` and on `peak`."""
    worse = conic.add_columns(WORSENING_PENALTY * cost)
    conic.bound(worse, 0.0, None)
    peak = conic.add_columns(VIOLATION_PENALTY * PEAK_HOURS * cost[:, :1] / problem.window.clock.hours[0])
    for above, room in ((worse, allowed), (peak, np.zeros(beyond.shape))):
        rows = conic.add_rows(room)
        conic.put(rows, beyond, 1.0)
        conic.put(rows, above, -1.0)


def excess(problem: Problem, values: np.ndarray) -> np.ndarray:
    """Beyond each limit's margin, in tolerances."""
    return problem.bounds.excess(values if problem.margin is None else values + problem.margin)
