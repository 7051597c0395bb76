"""The least-cost sizes for some representative days."""

import logging
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from socp_ems.case.case import Case
from socp_ems.devices.sizable import CAPACITY, POWER
from socp_ems.devices.view import Window
from socp_ems.errors import InputError
from socp_ems.formulations.problem import COST_TOLERANCE, Scales
from socp_ems.formulations.sizing import JointDays, Size
from socp_ems.optimization.planner import MAX_DEVICE_STEPS, MAX_NODE_STEPS
from socp_ems.optimization.sizing import JointSolution, solve_jointly
from socp_ems.studies.sizing.candidates import Candidate, Design, for_study
from socp_ems.studies.sizing.days import Days
from socp_ems.studies.sizing.period import Period, start_states
from socp_ems.system.power_system import PowerSystem

logger = logging.getLogger(__name__)

NOT_BUILT = 1e-4  # a smaller share of the most is the solver's rounding
FAR_TOO_LARGE = 0.02  # if no share is above this, the bounds are lowered for a more precise solve
SCRAP_SHARES = (0.1, 0.01)  # of the dearest device of its kind: smaller ones are tried without
SCRAP_GAIN = 0.02  # of their cost: what they must gain over enlarging the others
LEAST_PRICE = 0.1  # a year, times the largest price of a kWh: so that a free size is no larger than needed
DIGITS = 5
LONG_STEP_SECONDS = (900, 1800, 3600)
QUICK_DEVICE_STEPS, QUICK_NODE_STEPS = 5_000, 120_000  # beyond these, longer steps save minutes


@dataclass(frozen=True)
class Estimate:
    design: Design
    operation_per_year: float
    breaks_limits: bool
    converged: bool


@dataclass(frozen=True)
class _Solved:
    design: Design
    solution: JointSolution
    investments: dict[str, float]  # a year, for each device that is built


class Designer:
    def __init__(self, case: Case, candidates: Mapping[str, Candidate], period: Period) -> None:
        self._case, self._candidates, self._period = case, candidates, period
        self._most = {name: candidate.device.sizes for name, candidate in candidates.items()}
        self._has_binaries = False
        self._largest = PowerSystem(for_study(case, candidates, self._most))

    def step_seconds(self, days: int) -> int:
        """The case's own step, or a longer one if so many days would make a slow problem."""
        own, devices = self._period.timeline.step_seconds, self._case.devices
        if not all(device.allows_long_steps or device.by_rule for device in devices):
            return own
        most = min(QUICK_DEVICE_STEPS / len(devices), QUICK_NODE_STEPS / self._largest.feeder.size)
        choices = [own, *(step for step in LONG_STEP_SECONDS if step > own and step % own == 0)]
        return next((step for step in choices if days * 86_400 / step <= most), choices[-1])

    def _window(self, case: Case, day: int, step_seconds: int | None) -> Window:
        """Without a step: at the finest resolution of the inputs, at which limits are judged."""
        signals, (first, end) = case.signals, self._period.edges[day : day + 2].tolist()
        if step_seconds is None:
            return signals.window(signals.plant_edges(first, end), end=end)
        edges = np.append(np.arange(first, end, step_seconds // signals.timeline.tick_seconds), end)
        window = signals.window(edges, end=end)
        return signals.with_intervals(window) if step_seconds == signals.timeline.step_seconds else window

    def _joint_days(self, system: PowerSystem, sizes: list[Size]) -> JointDays:
        typical = system.case.signals.typical(*self._period.edges[[0, -1]].tolist())
        return JointDays(system, Scales(system, typical), start_states(system.case), sizes)

    def _windows(self, system: PowerSystem, days: Days) -> list[Window]:
        step = self.step_seconds(len(days.numbers))
        windows = [
            self._window(system.case, day, None if at_limits else step)
            for day, at_limits in zip(days.numbers.tolist(), days.at_limits, strict=True)
        ]
        _refuse_too_large(system, sum(map(len, windows)))
        return windows

    def _system(self, design: Design) -> PowerSystem:
        if design is self._most:
            return self._largest
        return PowerSystem(for_study(self._case, self._candidates, design))

    def _solve(self, most: Design, days: Days, working_set: frozenset[int] = frozenset()) -> _Solved:
        """With the candidates at these sizes or below."""
        system = self._system(most)
        windows = self._windows(system, days)
        least = LEAST_PRICE * max(map(system.case.signals.price_scale, windows))
        prices = {
            (name, size): bound * max(self._candidates[name].investment.yearly(size), least)
            for name, own in most.items()
            for size, bound in own.items()
        }
        joint_days = self._joint_days(system, list(prices))
        joint = joint_days.problem(windows, days.weights, np.array([*prices.values()]), days.peaks)
        self._has_binaries |= joint_days.has_binaries
        solution = solve_jointly(joint, working_set)
        shares = dict(zip(prices, solution.shares.tolist(), strict=True))
        design = {
            name: {size: _rounded(max(shares[name, size], NOT_BUILT), bound) for size, bound in own.items()}
            for name, own in most.items()
            if shares[name, POWER] >= NOT_BUILT
        }
        costs = {name: sum(prices[name, size] * shares[name, size] for size in most[name]) for name in design}
        return _Solved(design, solution, costs)

    def estimate(self, design: Design, days: Days) -> Estimate:
        """Of a design that is given, in the same model as those that are chosen."""
        system = self._system(design)
        joint = self._joint_days(system, []).problem(
            self._windows(system, days), days.weights, np.zeros(0), days.peaks
        )
        solution = solve_jointly(joint)
        return Estimate(design, solution.operation_per_year, solution.breaks_limits, solution.converged)

    def with_larger_stores(self, design: Design, factor: float) -> Design:
        """Within their bounds."""
        return design | {
            name: {size: _rounded(factor * own[size] / most, most) for size, most in self._most[name].items()}
            for name, own in design.items()
            if CAPACITY in own
        }

    def best(self, days: Days) -> Estimate:
        found = self._without_scraps(self._within_lower_bounds(self._most, days), days)
        logger.info("On %d days, the best design is %s.", len(days.numbers), found.design)
        solution = found.solution
        return Estimate(found.design, solution.operation_per_year, solution.breaks_limits, solution.converged)

    def _within_lower_bounds(
        self, most: Design, days: Days, working_set: frozenset[int] = frozenset()
    ) -> _Solved:
        """The solver's precision is a share of the bounds. So bounds that prove far too large are lowered."""
        found = self._solve(most, days, working_set)
        if not NOT_BUILT**2 < (largest := float(found.solution.shares.max())) < FAR_TOO_LARGE:
            return found
        factor = 10 * max(largest, NOT_BUILT)
        lower = {name: {size: factor * bound for size, bound in own.items()} for name, own in most.items()}
        finer = self._solve(lower, days, found.solution.working_set)
        # If nothing is worth building, the small shares were the solver's rounding, and so are these.
        is_real = sum(finer.investments.values()) > COST_TOLERANCE * abs(finer.solution.operation_per_year)
        return finer if is_real and finer.solution.shares.max() < 1 - NOT_BUILT else found

    def _without_scraps(self, found: _Solved, days: Days) -> _Solved:
        """To save a little on losses, the optimum puts a tiny device at many buses. Nobody would build those."""
        costs, solution, tried = found.investments, found.solution, 0
        kinds = {name: self._candidates[name].device.kind for name in costs}
        dearest = pd.Series(costs, dtype=float).groupby(kinds).transform("max")
        for share in SCRAP_SHARES:
            scraps = [name for name, cost in costs.items() if cost < share * dearest[name]]
            if len(scraps) in (0, tried):
                break
            kept, tried = {name: self._most[name] for name in costs if name not in scraps}, len(scraps)
            fewer = self._within_lower_bounds(kept, days, solution.working_set)
            loss = fewer.solution.objective_per_year - solution.objective_per_year
            allowed = SCRAP_GAIN * sum(costs[name] for name in scraps)
            allowed += COST_TOLERANCE * abs(solution.objective_per_year)
            if loss <= allowed and fewer.solution.breaks_limits <= solution.breaks_limits:
                return fewer
        return found

    def failing(self, design: Design, days: Collection[int]) -> list[int]:
        """Those of these days on which no plan of this design keeps the limits."""
        system = self._system(design)
        joint_days, failing, working_set = self._joint_days(system, []), list[int](), frozenset[int]()
        for day in days:
            joint = joint_days.problem([self._window(system.case, day, None)], np.ones(1), np.zeros(0), [])
            solution = solve_jointly(joint, working_set)
            failing, working_set = failing + [day] * solution.breaks_limits, solution.working_set
        return failing

    def assumptions(self, days: Days) -> list[str]:
        case, step = self._case, self.step_seconds(len(days.numbers))
        count = len(days.numbers)
        chosen = f"Sizes are chosen on {count} of the days, in steps of {step / 60:g} minutes." * (count > 1)
        lines = [
            f"{self._period.describe()} {chosen}".rstrip(),
            "Each day is planned with its loads, sun and prices known. Under forecasts, the saving is smaller, and "
            "limits need margins: run the sized case to see by how much.",
            "The saving is against the case without the candidates, planned in the same way. Prices, loads and "
            "capacities stay the same in every year.",
        ]
        if any(device.category == "storage" for device in case.devices):
            lines.append(
                "Each store starts the data, and each representative day, at the charge with which it must end a "
                "day. No final_value_per_kwh is credited."
            )
        if self._has_binaries:
            lines.append(
                "While sizes are chosen, on/off choices are shares of the time. The run takes them whole."
            )
        if any(tariff.paid_peak_kw for tariff in case.tariffs.values()):
            lines.append("paid_peak_kw is left out, since it holds for one billing period only.")
        return lines


def _rounded(share: float, most: float) -> float:
    return most if share > 1 - NOT_BUILT / 10 else min(float(f"{share * most:.{DIGITS}g}"), most)


def _refuse_too_large(system: PowerSystem, steps: int) -> None:
    for name, count, most in (
        ("nodes", system.feeder.size, 2 * MAX_NODE_STEPS),
        ("devices", len(system.case.devices), MAX_DEVICE_STEPS),
    ):
        if count * steps > most:
            raise InputError(
                f"The problem is too large: {count:,} {name} x {steps:,} steps, above the limit of {most:,}. "
                "Lower representative_days, raise step_minutes, or take one feeder at a time."
            )
