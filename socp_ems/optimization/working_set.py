"""Constraint generation: a problem holds only the limits that some solution has broken."""

from collections.abc import Iterable

import numpy as np

from socp_ems.formulations import soft_limits
from socp_ems.formulations.problem import Problem
from socp_ems.powerflow.limits import Kind, Limits

MANY = 300  # limits


class WorkingSet:
    """The numbers of the limits that are in the problem."""

    def __init__(self, limits: Iterable[int] = ()) -> None:
        self.limits = np.array(sorted(limits), int)

    def __len__(self) -> int:
        return len(self.limits)

    def add_meters(self, problem: Problem) -> None:
        limited = np.isfinite(problem.bounds.bound).any(axis=1) & problem.system.limits.on_meter
        self.limits = np.union1d(self.limits, np.flatnonzero(limited))

    def add_balances(self, problem: Problem) -> None:
        """Those of the islands, which always bind."""
        balances = problem.system.islands.balances(problem.window).any(axis=1)
        self.limits = np.union1d(self.limits, np.flatnonzero(balances))

    def add_violated(self, problem: Problem, values: np.ndarray, every: bool) -> np.ndarray:
        """Add limits that `values` break, and return them.

        Unless `every`, add only those that are worse than their neighbours: holding the end of a lateral
        usually holds all of it.
        """
        limits, over = problem.system.limits, np.fmax(soft_limits.excess(problem, values), -np.inf)
        over[~limits.controllable] = -np.inf
        broken = over > soft_limits.BROKEN
        broken[self.limits] = False
        if not broken.any():
            return self.limits[:0]
        if not every:
            worst = broken & _local_peaks(limits, over)
            broken = np.where(np.isin(limits.area, limits.area[worst.any(axis=1)])[:, None], worst, broken)
        added = np.flatnonzero(broken.any(axis=1))
        if problem.system.feeder.network.phases and len(added) > MANY:  # the worst mostly hold the others
            added = np.sort(added[np.argsort(-over[added].max(axis=1))[:MANY]])
        self.limits = np.union1d(self.limits, added)
        return added


def many_broken(problem: Problem, values: np.ndarray, chosen: np.ndarray | slice = slice(None)) -> bool:
    """Whether a network with phases breaks so many of these limits that further ones would only slow its plan."""
    if not problem.system.feeder.network.phases:
        return False
    return int((problem.bounds.excess(values)[chosen] > 1).any(axis=1).sum()) >= MANY / 2


def _local_peaks(limits: Limits, over: np.ndarray) -> np.ndarray:
    """Where no limit of the same kind is broken by more, at the same node or the next."""
    places, pairs, count = limits.places()
    at_place = np.full((count, len(Kind), over.shape[1]), -np.inf)
    np.maximum.at(at_place, (places, limits.kind), over)
    around = at_place.copy()
    for here, there in (pairs, pairs[::-1]):
        np.maximum.at(around, here, at_place[there])
    return over >= around[places, limits.kind]
