"""Further starts for a plan that may have ended in a local optimum."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from socp_ems.errors import SolverError
from socp_ems.grid.limits import Kind
from socp_ems.optimization.prices import binds
from socp_ems.optimization.task import Answer, NetworkModel, Task, Work

START_SHARE = 0.5  # of a device's size
EARNING_SHARE = 1e-3  # of the largest price

Descent = Callable[[np.ndarray], Answer]  # from these controls


@dataclass(frozen=True)
class Restarted:
    model: NetworkModel

    def solve(self, task: Task, fixed: dict[int, float], guess: np.ndarray, work: Work) -> Answer:
        descend = partial(self.model.solve, task, fixed, work=work)
        best = first = descend(guess)
        if not task.restarts or first.objective - first.bound <= task.negligible(first.objective):
            return first
        for starts in (_from_reactive_ends, _from_even_charging):
            with suppress(SolverError):
                for answer in starts(task, best, descend):
                    best = min(best, answer, key=lambda answer: (not answer.settled, answer.objective))
        return replace(best, bound=first.bound)


def _from_reactive_ends(task: Task, best: Answer, descend: Descent) -> Iterator[Answer]:
    """Where losses earn money, more current is better, and reactive power is best at either end of its range.

    Each step has a local optimum at both ends, and a descent finds only the nearer one.
    """
    reactive = np.array([power == "q_kvar" for _, power in task.wiring.controls], bool)
    earning = _earning(task, best)
    if not (reactive.any() and earning.any()):
        return
    answers, controls = [best], task.powers(best.x)[1]
    for share in (START_SHARE, -START_SHARE):
        ends = share * task.scales.control_kva[:, None]
        answers.append(descend(np.where(reactive[:, None] & earning, ends, controls)))
        yield answers[-1]
    # The best end differs from step to step.
    choice = np.argmin([(best.meter_price * _losses_kw(task, a)).sum(axis=0) for a in answers], axis=0)
    if len(set(choice[earning])) > 1:
        yield descend(np.choose(choice * earning, [task.powers(answer.x)[1] for answer in answers]))


def _from_even_charging(task: Task, best: Answer, descend: Descent) -> Iterator[Answer]:
    """Against an upper voltage limit, and where losses earn money, each kW of charging pays more than the last.

    So a descent keeps charging in whichever of these steps it began with. From an even start, it ranks them
    by what they earn.
    """
    held = binds(task, best.limit_price)[task.wiring.limits.kind == Kind.MAX_VM].any(axis=0)
    earning, controls = _earning(task, best), task.powers(best.x)[1]
    for steps in (held & ~earning, earning):
        if steps.sum() > 1:
            yield descend(np.where(steps, controls[:, steps].mean(axis=1, keepdims=True), controls))


def _earning(task: Task, answer: Answer) -> np.ndarray:
    """The steps in which losses earn money."""
    return (answer.meter_price < -EARNING_SHARE * task.price_scale * task.window.clock.hours).any(axis=0)


def _losses_kw(task: Task, answer: Answer) -> np.ndarray:
    drawn = task.wiring.areas @ answer.flow.drawn.real
    return task.grid_kw(answer.flow) - task.wiring.feeder.base_kva * drawn
