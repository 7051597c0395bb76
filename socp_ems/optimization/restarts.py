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
MOST_GROUPS = 6  # of inverters, each turned round against the others
MOST_ROUNDS = 2
NEW_OPTIMUM = 50  # times the tolerance on cost: a smaller gain only polishes the same optimum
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
        # What one kind of start finds can give the other new ground.
        for turn, starts in enumerate((_from_reactive_ends, _from_even_charging) * MOST_ROUNDS):
            before = best.objective
            with suppress(SolverError):
                for answer in starts(task, best, descend):
                    best = min(best, answer, key=lambda answer: (not answer.settled, answer.objective))
            if turn and before - best.objective <= NEW_OPTIMUM * task.negligible(before):
                break
        return replace(best, bound=first.bound)


def _from_reactive_ends(task: Task, best: Answer, descend: Descent) -> Iterator[Answer]:
    """Where losses earn money, more current is better, and reactive power is best at either end of its range.

    Each step has a local optimum at both ends, and a descent finds only the nearer one. Inverters on
    different laterals, or against a voltage limit, can be best at opposite ends.
    """
    reactive = np.flatnonzero([power == "q_kvar" for _, power in task.wiring.controls])
    earning = _earning(task, best)
    if not (len(reactive) and earning.any()):
        return
    answers, ends = [best], START_SHARE * task.scales.control_kva[:, None]

    def moved(controls: np.ndarray, inverters: np.ndarray, signs: np.ndarray | float) -> Answer:
        chosen = np.isin(np.arange(len(controls)), inverters)[:, None] & earning
        answers.append(descend(np.where(chosen, signs * ends, controls)))
        return answers[-1]

    for sign in (1.0, -1.0):
        yield moved(task.powers(best.x)[1], reactive, sign)
    if len(reactive) > 1:
        for group in (reactive, *np.array_split(reactive, min(len(reactive), MOST_GROUPS))):
            controls = _best_of_each_step(task, answers, earning)
            yield moved(controls, group, -np.copysign(1.0, controls))
    controls = _best_of_each_step(task, answers, earning)
    if not any(np.array_equal(controls, task.powers(answer.x)[1]) for answer in answers):
        yield descend(controls)


def _best_of_each_step(task: Task, answers: list[Answer], earning: np.ndarray) -> np.ndarray:
    """In each supply area and step, the controls of the answer whose losses earn most."""
    wiring = task.wiring
    choice = np.argmin([answers[0].meter_price * _losses_kw(task, answer) for answer in answers], axis=0)
    area = [wiring.area_of[name] for name, _ in wiring.controls]
    controls = np.array([task.powers(answer.x)[1] for answer in answers])
    return np.take_along_axis(controls, (choice * earning)[None, area], axis=0)[0]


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
