"""The worst that an uncertainty set does to each limit, in the AC flow.

Each limit has its own worst vertex of the set. From the heaviest corner, and from the lightest, the search
moves to the vertex that the AC flow's gradient points to, until it stays there.
"""

import numpy as np

from socp_ems.optimization.robust.deviations import Deviations, within_budget
from socp_ems.powerflow.limits import Bounds
from socp_ems.powerflow.solver import Flow
from socp_ems.system.power_system import PowerSystem

MAX_MOVES = 5
SCREEN = 1.5  # times the change at the corners: a limit further away than this is not searched
CHUNK = 1_000_000  # quantity or node x column entries at once
COLLAPSE = 100.0  # tolerances added to a limit's value where the flow has no solution


def worst_rise(
    system: PowerSystem, demand: np.ndarray, deviations: Deviations, budget: float | None, bounds: Bounds
) -> np.ndarray:
    """Limit x step: the most by which the set raises each value. Zero for limits that it cannot reach."""
    limits, size, count = system.limits, system.feeder.width, demand.shape[1]
    rise = np.zeros(bounds.bound.shape)
    if not len(deviations.node) or budget == 0:
        return rise
    heavy, flow = deviations.heaviest(), system.power_flow.solve(deviations.with_corners(demand))
    values = limits.values(flow).reshape(len(limits), -1, count)
    phasors = limits.phasors(flow).reshape(values.shape)
    change = np.maximum(np.abs(values - values[:, :1]), np.abs(phasors - phasors[:, :1])).max(axis=1)
    safe = flow.solved.reshape(-1, count).all(axis=0) & (values[:, 0] + SCREEN * change < bounds.bound)
    chosen, at = np.nonzero(~safe & limits.controllable[:, None] & np.isfinite(bounds.bound))

    stride = max(CHUNK // max(size, len(deviations.node)), 1)
    for first in range(0, len(chosen), stride):
        limit, step = chosen[first : first + stride], at[first : first + stride]
        for sign in (1, -1):
            start = sign * heavy[:, step] * (1.0 if budget is None else min(budget / len(heavy), 1.0))
            found = (
                _climb(system, demand[:, step], deviations, budget, limit, step, start)
                - values[limit, 0, step]
            )
            collapse = (
                COLLAPSE * bounds.tolerance[limit, step] + np.abs(bounds.bound - values[:, 0])[limit, step]
            )
            rise[limit, step] = np.maximum(rise[limit, step], np.where(np.isfinite(found), found, collapse))
    return np.nan_to_num(rise)


def _climb(
    system: PowerSystem,
    demand: np.ndarray,
    deviations: Deviations,
    budget: float | None,
    limit: np.ndarray,
    step: np.ndarray,
    shares: np.ndarray,
) -> np.ndarray:
    """The highest value of limit k in column k. Infinite where a vertex has no power flow."""
    limits, columns = system.limits, np.arange(len(limit))
    highest = np.full(len(limit), -np.inf)
    for _ in range(MAX_MOVES):
        moved = demand + deviations.demand(shares, step)
        flow: Flow = system.power_flow.solve(moved)
        highest = np.maximum(highest, np.where(flow.solved, limits.values_at(flow, limit, columns), np.inf))
        with np.errstate(all="ignore"):
            slope = system.power_flow.adjoint(
                moved, flow, limits.gradient(flow, limit, columns, np.ones(len(limit)))
            )
            ends = deviations.ends[:, :, step]
            if system.feeder.voltage_dependent:
                vm = np.abs(flow.voltage)
                ends = deviations.terminals.moved(moved, vm, ends, deviations.terminal)
        gains = np.nan_to_num((slope[deviations.node] * ends).real)
        vertex = np.where(gains[1] >= gains[0], 1.0, -1.0) * within_budget(gains.max(axis=0), budget)
        if np.array_equal(vertex, shares):
            break
        shares = vertex
    return highest
