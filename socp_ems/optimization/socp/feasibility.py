"""Holds a solution of the cone program against its AC flow."""

from dataclasses import dataclass

import numpy as np

from socp_ems.formulations.distflow.equations import DistFlow
from socp_ems.formulations.problem import Problem, Solution
from socp_ems.powerflow.limits import Kind
from socp_ems.powerflow.solver import Flow

VOLTAGE_MOVE_PU = 1e-4  # the error of a linearised load is about the square of this
VOLTAGE_ERROR_PU = 5e-7  # the most by which linearised loads may put a voltage off
# In the steps that a rolling plan will not carry out, errors matter less, unless they hide a broken limit.
LATER_VOLTAGE_ERROR_PU = 1e-4
LATER_COST_WEIGHT = 0.1
HIDDEN = 0.2  # tolerances


@dataclass(frozen=True)
class Infeasibility:
    inexact: np.ndarray  # supply area x step: the relaxation has invented losses
    incomplete: np.ndarray  # by supply area: a limit was missing, or loads were linearised too far away
    values: np.ndarray  # limit x step: the higher of the predicted value and that of the AC flow

    @property
    def areas(self) -> np.ndarray:
        return self.inexact.any(axis=1) | self.incomplete


def check_feasibility(
    problem: Problem,
    network: DistFlow,
    solution: Solution,
    state: np.ndarray,
    everywhere: np.ndarray,
    near: Flow | None,
    working_set: np.ndarray,
) -> Infeasibility:
    """`near` is the flow around which the model was built. `working_set` holds the limits that it had."""
    limits, feeder, flow = problem.system.balanced, problem.system.balanced.feeder, solution.flow

    def in_areas(area: np.ndarray, found: np.ndarray) -> np.ndarray:
        marked, (item, step) = np.zeros(solution.meter_price.shape, bool), np.nonzero(found)
        marked[area[item], step] = True
        return marked

    predicted = limits.values_of_state(everywhere, flow.setting)
    values = np.where(flow.solved, limits.values(flow), predicted)
    # A limit that the model holds and the AC flow breaks also shows invented losses.
    hidden = values[working_set] - np.maximum(predicted[working_set], problem.bounds.bound[working_set])
    hides = in_areas(limits.area[working_set], hidden > HIDDEN * problem.bounds.tolerance[working_set])
    stale = np.zeros(hides.shape, bool)
    if near:  # or that loads were linearised too far away
        moved = in_areas(feeder.area, np.abs(_voltages(flow) - _voltages(near)) > VOLTAGE_MOVE_PU)
        later, errors = (np.arange(len(problem.window)) > 0) & problem.rolling, np.abs(values - predicted)
        misbilled = np.abs(solution.meter_price * (problem.grid_kw(flow) - problem.powers(solution.x)[0]))
        at_stake = misbilled.sum(axis=0) + (solution.limit_price[working_set] * errors[working_set]).sum(
            axis=0
        )
        cheap = at_stake @ np.where(later, LATER_COST_WEIGHT, 1.0) <= problem.negligible(solution.objective)
        allowed_pu = np.where(later, LATER_VOLTAGE_ERROR_PU, VOLTAGE_ERROR_PU)
        off = in_areas(limits.area, (errors > allowed_pu) & (limits.kind <= Kind.MAX_VM)[:, None])
        hides, stale = hides & ~moved, moved & (hides | off | (not cheap))
    inexact = network.invents_losses(state, problem.scales.site_kva) | hides
    return Infeasibility(inexact, np.asarray(stale.any(axis=1)), np.maximum(values, predicted))


def _voltages(flow: Flow) -> np.ndarray:
    return np.where(flow.solved, flow.voltage, 1.0)
