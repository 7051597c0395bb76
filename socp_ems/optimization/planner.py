"""From a window of series and the devices' states to a schedule."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from socp_ems.devices.view import State, Window
from socp_ems.errors import InputError
from socp_ems.formulations import soft_limits
from socp_ems.formulations.devices import DeviceProgram, objective_weights
from socp_ems.formulations.problem import Problem, Scales, Solution
from socp_ems.formulations.reserve import with_reserve
from socp_ems.formulations.travel import Travel
from socp_ems.modelling.deadline import Deadline
from socp_ems.modelling.integer import Effort
from socp_ems.optimization.fallback_chain import network_solver
from socp_ems.optimization.integers.busbar import is_busbar, solve_busbar
from socp_ems.optimization.integers.heuristic import MixedIntegerHeuristic
from socp_ems.optimization.playback import Plan
from socp_ems.optimization.safeguard import Safeguard
from socp_ems.optimization.search import NetworkSolver, Search
from socp_ems.optimization.working_set import WorkingSet
from socp_ems.powerflow.limits import Bounds
from socp_ems.system.power_system import PowerSystem

logger = logging.getLogger(__name__)

MAX_NODE_STEPS = 400_000
MAX_DEVICE_STEPS = 300_000
# Beyond these sizes, further solves take minutes and gain thousandths of a percent.
THOROUGH_NODE_STEPS, RESTART_CONTROL_STEPS = 30_000, 4_000
ALL_RESTARTS = 100  # more than the multistart knows
MIN_OBJECTIVE = 0.01  # of the cost of running the whole site at the largest price
NEAR = 20  # tolerances: a limit this close stays in the next problem


@dataclass(frozen=True)
class Start:
    """What an earlier plan suggests for this one."""

    controls: np.ndarray | None = None
    working_set: frozenset[int] = frozenset()
    binaries: np.ndarray | None = None  # binary x step, NaN or -1 where it is not known
    repair_shares: np.ndarray | None = None  # by step: the weights with which it was made exact


@dataclass(frozen=True)
class Schedule:
    commands: dict[str, dict[str, np.ndarray]]  # by device, then by name, over steps
    grid_kw: np.ndarray
    controls: np.ndarray
    problem: Problem
    solution: Solution
    search: Search
    binaries: np.ndarray  # of the variables that have one for each step
    tightening: np.ndarray  # limit x step: how far inside each limit it was asked to stay
    covered: bool = True  # against the whole uncertainty set, if there is one
    price_risk: float = 0.0  # the most that the set's prices add to its cost
    protected: np.ndarray | None = None  # by step: the share of the set that it withstands
    rule: str = ""  # a sentence, if a rule made it in place of the solvers
    reserved_for: tuple[str, ...] = ()  # the outages that have entered its problem

    @property
    def working_set(self) -> frozenset[int]:
        return frozenset(self.search.working_set.limits.tolist())

    @property
    def repair_shares(self) -> np.ndarray:
        shares = self.search.repair_shares
        return np.zeros(len(self.problem.window)) if shares is None else np.atleast_2d(shares).max(axis=0)

    def near_limits(self) -> list[int]:
        """The limits of the working set that the next plan is likely to need."""
        if not len(chosen := self.search.working_set.limits):
            return []
        values = self.problem.system.limits.values(self.solution.flow)
        return chosen[(soft_limits.excess(self.problem, values)[chosen] > -NEAR).any(axis=1)].tolist()


class Planner:
    """Compiles a model for each length of horizon that it meets, and keeps it."""

    def __init__(self, system: PowerSystem, network: str, typical: Window, thorough: bool = False) -> None:
        """A `thorough` planner makes single plans, which are worth a lower bound and further solves."""
        self.system, self.scales = system, Scales(system, typical)
        self._network, self._thorough = network, thorough
        self._networks: dict[int, NetworkSolver] = {}
        self._programs: dict[tuple[int, int, bool, bool], DeviceProgram] = {}

    def compile(self, window: Window) -> tuple[DeviceProgram, NetworkSolver]:
        """For all windows with steps like these."""
        steps, timeline = len(window), self.system.case.signals.timeline
        if steps not in self._networks:
            self.refuse_too_large(steps)
            linearised = self._network == "reduced"
            self._networks[steps] = network_solver(
                self.system, self.scales, steps, linearised, self._thorough
            )
        short_steps = timeline.short_steps(window.clock)
        even = not (short_steps or timeline.is_graded(window.clock))
        shape = (steps, short_steps, even, window.certain and window.intervals is not None)
        if shape not in self._programs:
            self._programs[shape] = DeviceProgram(self.system, self.scales, *shape)
        return self._programs[shape], self._networks[steps]

    @property
    def max_steps(self) -> int:
        devices = max(len(self.system.case.devices), 1)
        return min(MAX_NODE_STEPS // self.system.feeder.size, MAX_DEVICE_STEPS // devices)

    def refuse_too_large(self, steps: int) -> None:
        sizes = (
            ("nodes", self.system.feeder.size, MAX_NODE_STEPS),
            ("devices", len(self.system.case.devices), MAX_DEVICE_STEPS),
        )
        for name, count, most in sizes:
            if count * steps > most:
                raise InputError(
                    f"The problem is too large: {count:,} {name} x {steps:,} steps, above the limit of "
                    f"{most:,}. Raise step_minutes, lower horizon_hours, or take one feeder at a time."
                )

    def _effort(self, steps: int) -> tuple[int, bool]:
        """The most further starts, and whether to be thorough. The settings say, or else the size."""
        system, settings = self.system, self.system.case.settings
        small_network = system.feeder.size * steps <= THOROUGH_NODE_STEPS
        few_controls = len(system.injections.controls) * steps <= RESTART_CONTROL_STEPS
        restarts = ALL_RESTARTS * (small_network and few_controls)
        thorough = small_network if settings.lower_bound is None else settings.lower_bound
        return restarts if settings.restarts is None else settings.restarts, thorough and self._thorough

    def plan(
        self,
        window: Window,
        states: dict[str, State],
        start: Start | None = None,
        margin: np.ndarray | None = None,
        extend: Callable[[Problem, DeviceProgram], Problem] | None = None,
        rolling: bool = False,
        bounds: Bounds | None = None,
        deadline: Deadline | None = None,
    ) -> Schedule:
        """`margin` is kept from each limit where that is affordable; `extend` may add to the problem.

        Of a `rolling` plan only the first steps will be carried out. `bounds` replace the stated limits.
        Plans that serve one decision share a `deadline`; without one, this has `integer_seconds` to itself.
        """
        system, case, start = self.system, self.system.case, start or Start()
        devices, network = self.compile(window)
        injection, price_scale = system.injections.at(window), case.price_scale(window)
        instance, pairs = devices.instance(window, states, injection, price_scale)
        # A rolling plan hands its local optimum on, so one search a day reaches every step.
        searches = not rolling or start.controls is None or window.clock.hour_of_day[0] == 0
        restarts, thorough = self._effort(len(window))
        bounds = system.islands.for_plans(bounds or system.bounds(window), window, self.scales.node_kva)
        problem = Problem(
            instance.problem, devices.power_columns, system, self.scales, window, injection,
            bounds, margin, price_scale, thorough, rolling, restarts if searches else 0,
        )  # fmt: skip
        if system.feeder.regulation:
            money = objective_weights(case.settings)[0]
            problem = replace(problem, travel=Travel.of(case.positioned, window, states, money))
        problem = with_reserve(problem, devices)
        margin = problem.margin
        problem = extend(problem, devices) if extend else problem
        guess = start.controls
        if guess is None:
            guess = system.injections.idle(len(window))
            if problem.travel:
                guess[system.injections.position_controls] = problem.travel.resting
        settings, binaries = case.settings, devices.binaries
        # A live case may have lost limits since its last plan.
        working_set = WorkingSet(limit for limit in start.working_set if limit < len(system.limits))
        working_set.add_balances(problem)
        search = Search(working_set, start.repair_shares)
        least = MIN_OBJECTIVE * problem.cost_scale * window.clock.hours.sum() / window.clock.hours.max()
        effort = Effort(
            deadline or Deadline(settings.integer_seconds), settings.integer_gap, least_objective=least
        )
        if rolling and settings.integer_hours is not None:
            far = window.clock.seconds - window.clock.seconds[0] >= 3600 * settings.integer_hours
            binaries, pairs = (
                np.setdiff1d(binaries, devices.on_off_states[:, far]),
                pairs.where(~far[pairs.step]),
            )
        elif case.signals.timeline.is_graded(window.clock):
            # Only the first step is carried out.
            binaries = np.setdiff1d(binaries, devices.on_off_states[:, 1:])
        hint: dict[int, float] = {}
        if start.binaries is not None and start.binaries.shape == devices.step_binaries.shape:
            known = start.binaries >= 0
            hint = dict(
                zip(devices.step_binaries[known].tolist(), start.binaries[known].tolist(), strict=True)
            )

        def solve(problem: Problem, guess: np.ndarray) -> Solution:
            # The baseline is a simplex solution, as in the paper: an interior one spreads its charging by chance.
            if (len(binaries) or self._network == "lp") and is_busbar(problem):
                return solve_busbar(problem, pairs, binaries, effort, hint, search)
            heuristic = MixedIntegerHeuristic(problem, network, pairs, binaries, effort, search)
            return heuristic.solve(guess, hint, bool(np.isin(binaries, devices.on_off_states).all()))

        def commands_of(solution: Solution) -> Plan:
            commands: Plan = {name: {} for name in case.device_names}
            for (owner, name), values in devices.program.outputs(instance, solution.x).items():
                commands[owner][name] = values
            return commands

        problem, solution, commands, rule = Safeguard(problem, states, devices, commands_of, search).choose(
            solve, guess
        )
        tightening = np.zeros(problem.bounds.bound.shape) if margin is None else margin
        whole = np.isin(devices.step_binaries, binaries) & (not rule)
        chosen = np.where(whole, solution.x[devices.step_binaries], -1.0)
        grid_kw, controls = problem.powers(solution.x)
        logger.info("%s", rule or _describe(solution, search))
        return Schedule(commands, grid_kw, controls, problem, solution, search, chosen, tightening, rule=rule)


def _describe(solution: Solution, search: Search) -> str:
    counts, agrees = search.statistics, "agrees" if solution.converged else "does not agree"
    return (
        f"Objective {solution.objective:,.6g}. Solves: {counts.solves}. Limits in the working set: "
        f"{len(search.working_set)}. The AC flow {agrees}."
    )
