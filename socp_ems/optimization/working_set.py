"""Constraint generation: a problem holds only the limits that some solution has broken."""

from collections.abc import Iterable

import numpy as np

from socp_ems.formulations import soft_limits
from socp_ems.formulations.problem import Problem
from socp_ems.powerflow.limits import Kind, Limits


class WorkingSet:
    """The numbers of the limits that are in the problem."""

    def __init__(self, limits: Iterable[int] = ()) -> None:
        self.limits = np.array(sorted(limits), int)

    def __len__(self) -> int:
        return len(self.limits)

    def add_meters(self, problem: Problem) -> None:
        limited = np.isfinite(problem.bounds.bound).any(axis=1) & problem.system.limits.on_meter
        self.limits = np.union1d(self.limits, np.flatnonzero(limited))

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
        self.limits = np.union1d(self.limits, added)
        return added


def _local_peaks(limits: Limits, over: np.ndarray) -> np.ndarray:
    """Where no limit of the same kind is broken by more, at the same node or the next."""
    feeder = limits.feeder
    place = (limits.kind, limits.probes.node)
    at_node = np.full((len(Kind), feeder.size, over.shape[1]), -np.inf)
    np.maximum.at(at_node, place, over)
    around = at_node.copy()
    around[:, feeder.slacks :] = np.maximum(at_node[:, feeder.slacks :], at_node[:, feeder.from_node])
    np.maximum.at(around.swapaxes(0, 1), feeder.from_node, at_node.swapaxes(0, 1)[feeder.slacks :])
    return over >= around[place]
