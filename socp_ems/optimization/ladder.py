"""The network models that a planner tries, from the quickest to the surest."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from socp_ems.case.wiring import Wiring
from socp_ems.errors import SolverError
from socp_ems.grid.skeleton import Skeleton
from socp_ems.optimization.gen_limits import PastTheLimits
from socp_ems.optimization.prices import LEAST_PRICE, current_price, flat_current_price
from socp_ems.optimization.reduced import ReducedModel
from socp_ems.optimization.restarts import Restarted
from socp_ems.optimization.socp import SocpModel
from socp_ems.optimization.task import Answer, NetworkModel, Scales, Task, Work

MOST_REDUCED_ENTRIES = 10_000_000  # of the reduced model's Hessian
MOST_KEPT_SHARE = 0.6  # of the nodes: a larger skeleton saves less than its further solves cost
QUICK_NODE_STEPS = 1500  # up to this size, a solve of the whole feeder takes less time than compiling twice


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


@dataclass(frozen=True)
class Bounded:
    """Gives the first answer on a skeleton a lower bound that holds for the whole feeder."""

    model: SocpModel
    whole: Callable[[], SocpModel]

    def solve(self, task: Task, fixed: dict[int, float], guess: np.ndarray, work: Work) -> Answer:
        answer = self.model.solve(task, fixed, guess, work)
        if work.bounded or not answer.settled:
            return answer
        work.bounded, controls = True, task.powers(answer.x)[1]
        # These prices are the multipliers of the cones left out. If none is negative, they would all be tight.
        prices = current_price(task, controls, answer.meter_price, answer.limit_price)
        if answer.bound == answer.objective and (prices >= -flat_current_price(task, LEAST_PRICE)).all():
            return answer
        try:
            return replace(answer, bound=self.whole().bound(task, fixed, controls, work))
        except SolverError:
            return replace(answer, bound=-np.inf)


def network_model(wiring: Wiring, scales: Scales, steps: int, reduced: bool, thorough: bool) -> NetworkModel:
    feeder = wiring.feeder
    whole = cache(
        lambda: SocpModel(wiring, Skeleton(feeder, np.arange(feeder.size)), scales, steps, thorough)
    )
    builders: list[Callable[[], NetworkModel]] = [whole]
    skeleton = Skeleton(feeder, wiring.link_node)
    if len(skeleton.nodes) <= MOST_KEPT_SHARE * feeder.size:
        small = partial(SocpModel, wiring, skeleton, scales, steps, thorough)
        if not thorough:
            builders.insert(0, small)
        elif feeder.size * steps > QUICK_NODE_STEPS or not wiring.controls:
            builders.insert(0, lambda: Bounded(small(), whole))
    if reduced and steps * len(wiring.controls) ** 2 <= MOST_REDUCED_ENTRIES:
        builders.insert(0, ReducedModel)
    ladder = Ladder(builders)
    return Restarted(PastTheLimits(ladder) if feeder.held_is_limited.any() else ladder)
