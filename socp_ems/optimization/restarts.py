"""Further starts for a day on which losses earn money.

Then more current is better, and reactive power is best at either end of its range. Each step has a local
optimum at both ends, and a descent finds only the nearer one.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from socp_ems.errors import SolverError
from socp_ems.optimization.task import Answer, NetworkModel, Task, Work

START_SHARE = 0.5  # of a device's size


@dataclass(frozen=True)
class Restarted:
    model: NetworkModel

    def solve(self, task: Task, fixed: dict[int, float], guess: np.ndarray, work: Work) -> Answer:
        best = self.model.solve(task, fixed, guess, work)
        reactive = np.array([power == "q_kvar" for _, power in task.wiring.controls], bool)
        earning = (best.meter_price < -1e-3 * task.price_scale * task.window.clock.hours).any(axis=0)
        if not (task.thorough and reactive.any() and earning.any()):
            return best
        answers, controls = [best], task.powers(best.x)[1]
        with suppress(SolverError):
            for share in (START_SHARE, -START_SHARE):
                start = np.where(
                    reactive[:, None] & earning, share * task.scales.control_kva[:, None], controls
                )
                answers.append(self.model.solve(task, fixed, start, work))
            # The best end differs from step to step.
            choice = np.argmin(
                [(best.meter_price * _losses_kw(task, a)).sum(axis=0) for a in answers], axis=0
            )
            if len(set(choice[earning])) > 1:
                mixed = np.choose(choice * earning, [task.powers(answer.x)[1] for answer in answers])
                answers.append(self.model.solve(task, fixed, mixed, work))
        return replace(
            min(answers, key=lambda answer: (not answer.settled, answer.objective)), bound=best.bound
        )


def _losses_kw(task: Task, answer: Answer) -> np.ndarray:
    drawn = task.wiring.areas @ answer.flow.drawn.real
    return task.grid_kw(answer.flow) - task.wiring.feeder.base_kva * drawn
