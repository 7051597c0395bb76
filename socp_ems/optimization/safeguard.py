"""Stands between the solvers and a plan, where limits cannot all be kept or a search runs out of time.

A plan that breaks a limit is solved again under a ceiling: in each step, no limit may be broken by more than
doing nothing would break it. The solution is then played through the devices. If it passes the ceiling, or if a
search that was cut short has left a limit or a need, the schedules of the priority rules compete with it.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from socp_ems.devices.builder import SHORTFALL_PENALTY
from socp_ems.devices.commands import CAP_KW, MISSED_KWH
from socp_ems.devices.view import State
from socp_ems.errors import SolverError
from socp_ems.formulations import soft_limits
from socp_ems.formulations.devices import DeviceProgram
from socp_ems.formulations.problem import Problem, Solution
from socp_ems.modelling.deadline import OutOfTime
from socp_ems.optimization.integers.busbar import is_busbar
from socp_ems.optimization.playback import Course, Plan, commands_at, play
from socp_ems.optimization.priority_rule import priority_courses
from socp_ems.optimization.search import Search
from socp_ems.optimization.sqp import predict_as_flow

logger = logging.getLogger(__name__)

SAME = 1.01  # violations, or unmet needs, that differ by less than this factor count as equal
SHED_WEIGHT = 100.0  # shed load and a broken gas limit make a result insecure, so they outweigh other needs
UNSET = {CAP_KW: 1e9}  # in the steps in which a rule's command lacks the key; zero for other keys


class Choice(NamedTuple):
    problem: Problem
    solution: Solution
    commands: Plan
    rule: str = ""  # the rule that made it in place of the solvers, and why


@dataclass(frozen=True)
class _Candidate:
    choose: Callable[[], Choice]
    worse_than_idle: bool
    violation: float
    unmet: float

    @property
    def is_flawless(self) -> bool:
        return not (self.worse_than_idle or self.violation or self.unmet)


@dataclass
class Safeguard:
    problem: Problem
    states: dict[str, State]
    devices: DeviceProgram
    commands_of: Callable[[Solution], Plan]
    search: Search

    def choose(self, solve: Callable[[Problem, np.ndarray], Solution], guess: np.ndarray) -> Choice:
        """`solve` takes a problem, and controls near its solution."""
        solutions, unavoidable, reason = [], False, "the solvers' schedule broke a limit that it need not"
        try:
            solutions.append(first := solve(self.problem, guess))
            guess = self.problem.powers(first.x)[1]
            is_sound = not (self.search.timed_out or soft_limits.breaks(self.problem, first.flow))
            if is_sound or not self.problem.system.has_choice:
                return Choice(self.problem, first, self.commands_of(first))
        except soft_limits.Unavoidable as broken:
            guess, unavoidable = broken.controls, True
        except OutOfTime:
            self.search.timed_out = True

        logger.info("A limit is broken, or time ran out. The plan may now be no worse than doing nothing.")
        self.problem = soft_limits.with_ceiling(self.problem, self._idle.controls)
        if not self.search.timed_out:
            try:
                solutions.insert(0, solve(replace(self.problem, restarts=0), guess))
            except OutOfTime:
                self.search.timed_out = True
            except SolverError as error:
                reason = f"a solver failed ({error})"
        if self.search.timed_out:
            reason = "the integer search ran out of time. Raise integer_seconds for a cheaper one"

        candidates = []
        for solution in solutions:
            candidates.append(played := self._of_solution(solution))
            # On a feeder, even a search that is complete has seen only the linearised network.
            misled = (
                self.search.used_integers
                and played.violation
                and not (unavoidable or is_busbar(self.problem))
            )
            doubtful = self.search.timed_out or misled
            if played.is_flawless or not (played.worse_than_idle or doubtful):
                return played.choose()
        for name, course in priority_courses(self.problem, self.states, self._idle):
            candidates.append(self._of_course(course, f"The schedule is that of {name}, since {reason}."))
            if candidates[-1].is_flawless:
                return candidates[-1].choose()
        candidates.append(self._of_course(self._idle, f"The schedule leaves storage idle, since {reason}."))
        return _best(candidates).choose()

    @cached_property
    def _idle(self) -> Course:
        return play(
            self.problem.system, self.problem.window, self.states, lambda step, devices: devices.idle()
        )

    def _of_solution(self, solution: Solution) -> _Candidate:
        problem, plan = self.problem, self.commands_of(solution)
        course = play(
            problem.system, problem.window, self.states, lambda step, devices: commands_at(plan, step)
        )
        if problem.rolling:  # its far steps may hold fractions, which no device follows
            course = replace(course, controls=problem.powers(solution.x)[1])
        return self._judge(course, lambda: Choice(problem, solution, plan))

    def _of_course(self, course: Course, rule: str) -> _Candidate:
        def choose() -> Choice:
            penalty = judged.violation + SHORTFALL_PENALTY * self.problem.price_scale * judged.unmet
            if self.search.timed_out:  # nothing is known of its distance from the optimum
                self.search.statistics.integer_gap = 1.0
            return Choice(self.problem, self._as_solution(course, penalty), _as_plan(course), rule)

        judged = self._judge(course, choose)
        return judged

    def _judge(self, course: Course, choose: Callable[[], Choice]) -> _Candidate:
        problem, flow = self.problem, self.problem.flow(course.controls)
        violation = 0.0
        if soft_limits.breaks(problem, flow):
            values = problem.system.limits.values(flow)
            violation = (
                soft_limits.penalty(replace(problem, margin=None), values) if flow.solved.all() else np.inf
            )
        weights = {device.name: 1 + device.priority_level for device in problem.system.case.devices}
        unmet = 0.0
        for _, outcomes in course.outcomes:
            for name, outcome in outcomes.items():
                insecure = outcome.unserved_kw + sum(abs(a - b) for a, b in outcome.broken.values())
                unmet += weights[name] * (sum(outcome.unmet.values()) + SHED_WEIGHT * insecure)
        return _Candidate(choose, soft_limits.passes_ceiling(problem, flow), violation, unmet)

    def _as_solution(self, course: Course, penalty: float) -> Solution:
        """Of the variables it holds only the powers and the gas. A kWh is priced at the tariff."""
        problem, flow = self.problem, self.problem.flow(course.controls)
        grid_kw = problem.system.meters.metered_kw(problem.injection.demand(course.controls), flow)
        x = np.zeros(len(problem.conic.q))
        x[problem.power_columns] = np.vstack([grid_kw, course.controls]) / problem.scales.power_kva[:, None]
        for step, outcomes in course.outcomes:
            for name, outcome in outcomes.items():
                if "gas_kw" in outcome.readings and "gas_kw" in course.commands[step][name]:
                    columns, unit = self.devices.program.variable_of((name, "gas_kw"))
                    x[columns[step]] = outcome.readings["gas_kw"] / unit
        accounts, powers = problem.system.accounts, (problem.window, grid_kw, course.controls)
        cost, limit_price = float(accounts.costs(*powers).sum()), np.zeros(problem.bounds.bound.shape)
        predict = partial(predict_as_flow, problem.system.feeder, flow)
        return Solution(
            x, flow, cost + penalty, -np.inf, accounts.marginal_costs(*powers), limit_price, predict
        )


def _best(candidates: list[_Candidate]) -> _Candidate:
    """The least violation, then the least unmet, then the first. Doing nothing is among them."""
    # Where a load's power jumps with its voltage, even doing nothing can have two flows.
    allowed = [candidate for candidate in candidates if not candidate.worse_than_idle] or candidates[-1:]
    least = min(candidate.violation for candidate in allowed)
    allowed = [candidate for candidate in allowed if candidate.violation <= SAME * least]
    least = min(candidate.unmet for candidate in allowed)
    return next(candidate for candidate in allowed if candidate.unmet <= SAME * least)


def _as_plan(course: Course) -> Plan:
    plan: Plan = {}
    for name in course.commands[0]:
        own = [commands[name] for commands in course.commands]
        keys = dict.fromkeys(key for command in own for key in command)
        plan[name] = {key: np.array([c.get(key, UNSET.get(key, 0.0)) for c in own], float) for key in keys}
    for step, outcomes in course.outcomes:  # as in a solver's plan, for the notice of an outage
        for name, outcome in outcomes.items():
            if missed := sum(outcome.unmet.get(need, 0.0) for need in ("energy_kwh", "shed_kwh", "request")):
                plan[name].setdefault(MISSED_KWH, np.zeros(len(course.commands)))[step] += missed
    return plan
