"""The network models that a planner tries, from the quickest to the surest."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial

import numpy as np

from socp_ems.case.wiring import Wiring
from socp_ems.errors import SolverError
from socp_ems.grid.skeleton import Skeleton
from socp_ems.optimization.reduced import ReducedModel
from socp_ems.optimization.restarts import Restarted
from socp_ems.optimization.socp import SocpModel
from socp_ems.optimization.task import Answer, NetworkModel, Scales, Task, Work

MOST_REDUCED_ENTRIES = 10_000_000  # of the reduced model's Hessian
MOST_KEPT_SHARE = 0.6  # of the nodes: a larger skeleton saves less than its further solves cost


class Ladder:
    """Each model is built when it is first needed, and takes over a task that the one before did not settle."""

    def __init__(self, builders: list[Callable[[], NetworkModel]]) -> None:
        self._models = [cache(build) for build in builders]
        self._models[0]()

    def solve(self, task: Task, fixed: dict[int, float], guess: np.ndarray, work: Work) -> Answer:
        for model in self._models[:-1]:
            with suppress(SolverError):
                if (answer := model().solve(task, fixed, guess, work)).settled:
                    return answer
        return self._models[-1]().solve(task, fixed, guess, work)


def network_model(wiring: Wiring, scales: Scales, steps: int, reduced: bool, thorough: bool) -> NetworkModel:
    """Only the cone program of the whole feeder gives a lower bound, which a `thorough` plan reports."""
    feeder = wiring.feeder
    skeletons = [Skeleton(feeder, np.arange(feeder.size))]
    if (
        not thorough
        and len((small := Skeleton(feeder, wiring.link_node)).nodes) <= MOST_KEPT_SHARE * feeder.size
    ):
        skeletons.insert(0, small)
    builders: list[Callable[[], NetworkModel]] = [
        partial(SocpModel, wiring, skeleton, scales, steps) for skeleton in skeletons
    ]
    if reduced and steps * len(wiring.controls) ** 2 <= MOST_REDUCED_ENTRIES:
        builders.insert(0, ReducedModel)
    return Restarted(Ladder(builders))
