"""From a window of series and the devices' states to a schedule."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from socp_ems.case.case import Case
from socp_ems.case.wiring import Wiring
from socp_ems.devices.view import State, Window
from socp_ems.errors import InputError, suggest
from socp_ems.grid.limits import Bounds
from socp_ems.grid.tree import tree_of
from socp_ems.modelling.deadline import Deadline
from socp_ems.modelling.integer import Effort
from socp_ems.optimization import soft_limits
from socp_ems.optimization.busbar import is_busbar, solve_busbar
from socp_ems.optimization.choices import Chooser
from socp_ems.optimization.device_program import DeviceProgram
from socp_ems.optimization.ladder import network_model
from socp_ems.optimization.playback import Plan
from socp_ems.optimization.safeguard import Safeguard
from socp_ems.optimization.task import Answer, NetworkModel, Scales, Task, Work

NETWORKS = ("socp", "reduced", "socp-active", "lp")
MOST_NODE_STEPS = 400_000
MOST_DEVICE_STEPS = 300_000
LEAST_OBJECTIVE = 0.01  # of the cost of running the whole site at the largest price
NEAR = 20  # tolerances: a limit this close stays in the next problem


@dataclass(frozen=True)
class Start:
    """What an earlier plan suggests for this one."""

    controls: np.ndarray | None = None
    watched: frozenset[int] = frozenset()
    binaries: np.ndarray | None = None  # binary x step, NaN or -1 where it is not known
    repair_shares: np.ndarray | None = None  # by step: the weights with which it was made exact


@dataclass(frozen=True)
class Schedule:
    commands: dict[str, dict[str, np.ndarray]]  # by device, then by name, over steps
    grid_kw: np.ndarray
    controls: np.ndarray
    task: Task
    answer: Answer
    work: Work
    binaries: np.ndarray  # of the variables that have one for each step
    tightening: np.ndarray  # limit x step: how far inside each limit it was asked to stay
    covered: bool = True  # against the whole uncertainty set, if there is one
    price_risk: float = 0.0  # the most that the set's prices add to its cost
    protected: np.ndarray | None = None  # by step: the share of the set that it withstands
    rule: str = ""  # a sentence, if a rule made it in place of the solvers

    @property
    def repair_shares(self) -> np.ndarray:
        shares = self.work.repair_shares
        return np.zeros(len(self.task.window)) if shares is None else np.atleast_2d(shares).max(axis=0)

    def near_limits(self) -> list[int]:
        """The watched limits that the next plan is likely to need."""
        if not self.task.watched:
            return []
        watched = np.array(sorted(self.task.watched), int)
        values = self.task.wiring.limits.values(self.answer.flow)
        return watched[(soft_limits.excess(self.task, values)[watched] > -NEAR).any(axis=1)].tolist()


def believed_wiring(case: Case, network: str, true: Wiring) -> Wiring:
    """The network as the chosen model takes it to be."""
    if network not in NETWORKS:
        raise InputError(f"There is no network model '{network}'. {suggest(network, NETWORKS)}")
    if network == "lp":
        return Wiring(case, case.circuit.lumped(tree_of(case.circuit).area))
    return Wiring(case, case.circuit.resistive()) if network == "socp-active" else true


class Planner:
    """Compiles a model for each length of horizon that it meets, and keeps it."""

    def __init__(self, wiring: Wiring, network: str, typical: Window, thorough: bool = False) -> None:
        """A `thorough` planner makes single plans, which are worth a lower bound and further solves."""
        self.wiring, self.scales = wiring, Scales(wiring, typical)
        self._network, self._thorough = network, thorough
        self._networks: dict[int, NetworkModel] = {}
        self._programs: dict[tuple[int, int, bool], DeviceProgram] = {}

    def compile(self, window: Window) -> tuple[DeviceProgram, NetworkModel]:
        """For all windows with steps like these."""
        steps, short_steps = len(window), self.wiring.case.signals.timeline.short_steps(window.clock)
        if steps not in self._networks:
            self.refuse_too_large(steps)
            reduced = self._network == "reduced"
            self._networks[steps] = network_model(self.wiring, self.scales, steps, reduced, self._thorough)
        shape = (steps, short_steps, window.certain and window.intervals is not None)
        if shape not in self._programs:
            self._programs[shape] = DeviceProgram(self.wiring, self.scales, *shape)
        return self._programs[shape], self._networks[steps]

    @property
    def max_steps(self) -> int:
        devices = max(len(self.wiring.case.devices), 1)
        return min(MOST_NODE_STEPS // self.wiring.feeder.size, MOST_DEVICE_STEPS // devices)

    def refuse_too_large(self, steps: int) -> None:
        sizes = (
            ("nodes", self.wiring.feeder.size, MOST_NODE_STEPS),
            ("devices", len(self.wiring.case.devices), MOST_DEVICE_STEPS),
        )
        for name, count, most in sizes:
            if count * steps > most:
                raise InputError(
                    f"The problem is too large: {count:,} {name} x {steps:,} steps, above the limit of "
                    f"{most:,}. Raise step_minutes, lower horizon_hours, or take one feeder at a time."
                )

    def plan(
        self,
        window: Window,
        states: dict[str, State],
        start: Start | None = None,
        margin: np.ndarray | None = None,
        extend: Callable[[Task, DeviceProgram], Task] | None = None,
        rolling: bool = False,
        bounds: Bounds | None = None,
        deadline: Deadline | None = None,
    ) -> Schedule:
        """`margin` is kept from each limit where that is affordable; `extend` may add to the task.

        Of a `rolling` plan only the first steps will be carried out. `bounds` replace the stated limits.
        Plans that serve one decision share a `deadline`; without one, this has `integer_seconds` to itself.
        """
        wiring, case, start = self.wiring, self.wiring.case, start or Start()
        devices, network = self.compile(window)
        injection, price_scale = wiring.injection(window), case.price_scale(window)
        instance, pairs = devices.instance(window, states, injection, price_scale)
        # A rolling plan hands its local optimum on, so one search a day reaches every step.
        restarts = not rolling or start.controls is None or bool(window.clock.hour_of_day[0] == 0)
        task = Task(
            instance.problem, devices.ports, wiring, self.scales, window, injection,
            bounds or wiring.bounds(window), margin, price_scale, set(start.watched), self._thorough, rolling, restarts,
        )  # fmt: skip
        task = extend(task, devices) if extend else task
        guess = np.zeros((len(wiring.controls), len(window))) if start.controls is None else start.controls
        settings, work, binaries = case.settings, Work(repair_shares=start.repair_shares), devices.binaries
        least = LEAST_OBJECTIVE * task.cost_scale * window.clock.hours.sum() / window.clock.hours.max()
        effort = Effort(
            deadline or Deadline(settings.integer_seconds), settings.integer_gap, least_objective=least
        )
        if rolling and settings.integer_hours is not None:
            far = window.clock.seconds - window.clock.seconds[0] >= 3600 * settings.integer_hours
            binaries, pairs = np.setdiff1d(binaries, devices.switches[:, far]), pairs.where(~far[pairs.step])
        hint: dict[int, float] = {}
        if start.binaries is not None and start.binaries.shape == devices.step_binaries.shape:
            known = start.binaries >= 0
            hint = dict(
                zip(devices.step_binaries[known].tolist(), start.binaries[known].tolist(), strict=True)
            )

        def solve(task: Task, guess: np.ndarray) -> Answer:
            # The baseline is a simplex solution, as in the paper: an interior one spreads its charging by chance.
            if (len(binaries) or self._network == "lp") and is_busbar(task):
                return solve_busbar(task, pairs, binaries, effort, hint, work)
            return Chooser(task, network, pairs, binaries, effort, work).solve(guess, hint)

        def commands_of(answer: Answer) -> Plan:
            commands: Plan = {name: {} for name in case.device_names}
            for (owner, name), values in devices.program.outputs(instance, answer.x).items():
                commands[owner][name] = values
            return commands

        task, answer, commands, rule = Safeguard(task, states, devices, commands_of, work).choose(
            solve, guess
        )
        tightening = np.zeros(task.bounds.bound.shape) if margin is None else margin
        whole = np.isin(devices.step_binaries, binaries) & (not rule)
        chosen = np.where(whole, answer.x[devices.step_binaries], -1.0)
        return Schedule(commands, *task.powers(answer.x), task, answer, work, chosen, tightening, rule=rule)
