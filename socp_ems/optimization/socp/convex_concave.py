"""Prices out the losses that the relaxation has invented.

With f = (P² + Q²) / v convex, l >= f >= the tangent of f at the last solution. So the penalty
rho (l - tangent) is linear, never negative, and zero only for a true power flow at that solution. Solving
again and again is the convex-concave procedure. rho must exceed what a unit of invented loss earns, and
any excess slows the descent, so it is set from the duals for each branch and step.
"""

import numpy as np

from socp_ems.formulations.distflow.equations import DistFlow, Placed
from socp_ems.formulations.problem import Problem
from socp_ems.modelling.problem import ConicProblem

FIRST_WEIGHT = 1.5  # times the largest price
GROWTH = 6.0
MAX_GROWTH = 1e5  # beyond the penalty of any violation
HEADROOM = 1.3  # over what invented loss earns
MIN_SHARE = 0.03  # of the first weight, kept at a step that has once been inexact


class Repair:
    def __init__(self, network: DistFlow, problem: Problem, shares: np.ndarray | None) -> None:
        """`shares` are weights to start from, as multiples of the first weight."""
        self._below = slice(network.feeder.slacks, None)
        self._area, self._slacks = network.area[self._below], network.feeder.slacks
        self._first = FIRST_WEIGHT * problem.price_scale * network.loss_kva * problem.window.clock.hours
        if shares is not None and shares.shape != self._first.shape:  # by step, or of another reduced network
            shares = np.atleast_2d(shares).max(axis=0)
        self._weights = self._first * (0.0 if shares is None else shares)
        self._slopes = np.zeros((4, *self._first.shape))

    @property
    def shares(self) -> np.ndarray:
        return self._weights / self._first

    @property
    def areas(self) -> np.ndarray:
        """Whether each supply area is charged anything."""
        return np.bincount(self._area, self._weights.any(axis=1), self._slacks) > 0

    def charge(self, conic: ConicProblem, placed: Placed) -> None:
        conic.add_cost(placed.columns[:, self._below], self._weights * self._slopes)

    def charged(self, state: np.ndarray) -> float:
        return float((self._weights * self._slopes * state[:, self._below]).sum())

    def move_tangent(self, state: np.ndarray) -> None:
        v, _, p, q = state[:, self._below]
        v = np.maximum(v, 1e-3)
        self._slopes = np.array([(p**2 + q**2) / v**2, np.ones_like(v), -2 * p / v, -2 * q / v])

    def reweigh(self, inexact: np.ndarray, cone_prices: np.ndarray) -> None:
        """Raise the weights where `inexact` (supply area x step), and ease the others.

        `cone_prices` is what one more unit of l cost in the last solve, with its penalty.
        """
        earned = np.maximum(self._weights - cone_prices, 0.0)
        eased = np.where(self._weights > 0, HEADROOM * earned + MIN_SHARE * self._first, 0.0)
        raised = np.clip(GROWTH * self._weights, self._first, MAX_GROWTH * self._first)
        self._weights = np.where(inexact[self._area], raised, eased)
