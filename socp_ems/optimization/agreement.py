"""Holds a solution of the cone program against its AC flow."""

from dataclasses import dataclass

import numpy as np

from socp_ems.grid.limits import Kind
from socp_ems.grid.sweep import Flow
from socp_ems.optimization import soft_limits
from socp_ems.optimization.branch_flow import BranchFlow
from socp_ems.optimization.task import Answer, Task

VOLTAGE_MOVE_PU = 1e-4  # the error of a linearised load is about the square of this
VOLTAGE_ERROR_PU = 5e-7  # the most by which linearised loads may put a voltage off
# In the steps that a rolling plan will not carry out, errors matter less, unless they hide a broken limit.
LATER_VOLTAGE_ERROR_PU = 1e-4
LATER_COST_WEIGHT = 0.1
HIDDEN = 0.2  # tolerances


@dataclass(frozen=True)
class Disagreement:
    inexact: np.ndarray  # supply area x step: the relaxation has invented losses
    incomplete: np.ndarray  # by supply area: a limit was missing, or loads were linearised too far away

    @property
    def areas(self) -> np.ndarray:
        return self.inexact.any(axis=1) | self.incomplete


def disagreement(
    task: Task,
    network: BranchFlow,
    answer: Answer,
    state: np.ndarray,
    everywhere: np.ndarray,
    near: Flow | None,
    thorough: bool,
) -> Disagreement:
    """`near` is the flow around which the model was built. Missing limits are added to those watched."""
    limits, feeder, flow = task.wiring.limits, task.wiring.feeder, answer.flow

    def in_areas(area: np.ndarray, found: np.ndarray) -> np.ndarray:
        marked, (item, step) = np.zeros(answer.meter_price.shape, bool), np.nonzero(found)
        marked[area[item], step] = True
        return marked

    believed, watched = limits.values_of_state(everywhere), np.array(sorted(task.watched), int)
    values = np.where(flow.solved, limits.values(flow), believed)
    # A limit that the model holds and the AC flow breaks also shows invented losses.
    hidden = values[watched] - np.maximum(believed[watched], task.bounds.bound[watched])
    hides = in_areas(limits.area[watched], hidden > HIDDEN * task.bounds.tolerance[watched])
    stale = np.zeros(hides.shape, bool)
    if near:  # or that loads were linearised too far away
        moved = in_areas(feeder.area, np.abs(_voltages(flow) - _voltages(near)) > VOLTAGE_MOVE_PU)
        later, errors = (np.arange(len(task.window)) > 0) & task.rolling, np.abs(values - believed)
        misbilled = np.abs(answer.meter_price * (task.grid_kw(flow) - task.powers(answer.x)[0]))
        at_stake = misbilled.sum(axis=0) + (answer.limit_price[watched] * errors[watched]).sum(axis=0)
        cheap = at_stake @ np.where(later, LATER_COST_WEIGHT, 1.0) <= task.negligible(answer.objective)
        allowed_pu = np.where(later, LATER_VOLTAGE_ERROR_PU, VOLTAGE_ERROR_PU)
        off = in_areas(limits.area, (errors > allowed_pu) & (limits.kind <= Kind.MAX_VM)[:, None])
        hides, stale = hides & ~moved, moved & (hides | off | (not cheap))
    incomplete = np.asarray(stale.any(axis=1))
    incomplete[limits.area[soft_limits.watch_broken(task, np.maximum(values, believed), thorough)]] = True
    return Disagreement(network.invents_losses(state, task.scales.site_kva) | hides, incomplete)


def _voltages(flow: Flow) -> np.ndarray:
    return np.where(flow.solved, flow.voltage, 1.0)
