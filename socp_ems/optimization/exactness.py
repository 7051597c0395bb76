"""Finds losses that the relaxation has invented, and prices them out.

With f = (P² + Q²) / v convex, l >= f >= the tangent of f at the last solution. So the penalty
rho (l - tangent) is linear, never negative, and zero only for a true power flow at that solution. Solving
again and again is the convex-concave procedure. rho must exceed what a unit of invented loss earns, and
any excess slows the descent, so it is set from the duals for each branch and step.
"""

import numpy as np

from socp_ems.modelling.problem import Problem, Solution
from socp_ems.optimization.branch_flow import BranchFlow, Placed
from socp_ems.optimization.task import Task

INVENTED_SHARE = 2e-6  # of the site's power: less than this is the solver's rounding
FIRST_WEIGHT = 1.5  # times the largest price
GROWTH = 4.0
HEADROOM = 1.3  # over what invented loss earns
LEAST_SHARE = 0.03  # of the first weight, kept at a step that has once been inexact


class Repair:
    def __init__(self, network: BranchFlow, task: Task) -> None:
        feeder = network.feeder
        self._below, self._task = slice(feeder.roots, None), task
        self._kva = (feeder.base_kva * np.abs(feeder.impedance) * network.units[1, self._below])[:, None]
        self._first = FIRST_WEIGHT * task.price_scale * self._kva * task.window.clock.hours
        self._weight = np.zeros_like(self._first)
        self._slopes = np.zeros((4, *self._first.shape))

    @property
    def active(self) -> bool:
        return bool(self._weight.any())

    def charge(self, problem: Problem, placed: Placed) -> None:
        if self.active:
            problem.add_cost(placed.columns[:, self._below], self._weight * self._slopes)

    def charged(self, state: np.ndarray) -> float:
        return float((self._weight * self._slopes * state[:, self._below]).sum())

    def inexact_steps(self, state: np.ndarray) -> np.ndarray:
        v, ell, p, q = state[:, self._below]
        invented_kva = (self._kva * (ell - (p**2 + q**2) / np.maximum(v, 1e-9))).sum(axis=0)
        return invented_kva > INVENTED_SHARE * self._task.scales.site_kva

    def update(self, state: np.ndarray, inexact: np.ndarray, solution: Solution, placed: Placed) -> None:
        """Move the tangent to `state`, raise the weights where it is inexact, and ease them elsewhere."""
        v, _, p, q = state[:, self._below]
        v = np.maximum(v, 1e-3)
        self._slopes = np.array([(p**2 + q**2) / v**2, np.ones_like(v), -2 * p / v, -2 * q / v])
        plus, minus = solution.duals[placed.cone_rows]
        earned = self._weight - (plus - minus)
        eased = np.where(
            self._weight > 0, HEADROOM * np.maximum(earned, 0.0) + LEAST_SHARE * self._first, 0.0
        )
        raised = np.maximum(GROWTH * self._weight, self._first)
        self._weight = np.where(inexact, raised, eased)
