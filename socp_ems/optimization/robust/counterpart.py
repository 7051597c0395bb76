"""What an uncertainty set adds to a problem: tighter limits, a reserve of heat, and the risk of prices."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from socp_ems.case.case import TARIFF, Case
from socp_ems.case.uncertainty import Uncertainty
from socp_ems.devices.base import ROUNDING_KW
from socp_ems.devices.view import View
from socp_ems.formulations.devices import DeviceProgram
from socp_ems.formulations.problem import Problem
from socp_ems.formulations.soft_limits import VIOLATION_PENALTY
from socp_ems.modelling.problem import ConicProblem
from socp_ems.optimization.planner import Schedule
from socp_ems.optimization.robust.deviations import HeatDeviations, protection


def count_prices(case: Case) -> int:
    """How many prices are uncertain in each step."""
    return len(case.network.sources) + sum(device.purchase is not None for device in case.devices)


class Counterpart:
    """Remembers where it put its variables in the last problem."""

    def __init__(self, uncertainty: Uncertainty, heat: list[HeatDeviations]) -> None:
        self._set, self._heat, self._published = uncertainty, heat, uncertainty.method == "published"
        self._price_budget = (
            uncertainty.budget if uncertainty.price_budget is None else uncertainty.price_budget
        )
        self._shares = np.zeros(0, int)
        self._missing: list[np.ndarray] = []
        self._exposures: list[tuple[np.ndarray, np.ndarray]] = []

    def protect(self, rise: np.ndarray, problem: Problem, devices: DeviceProgram) -> Problem:
        conic = problem.conic.copy()
        self._missing, self._exposures = [], []
        if self._published:
            self._shares = self._choose_steps(conic, problem)
            problem = replace(problem, chosen_protection=(self._shares, rise))
        else:
            problem = replace(problem, bounds=replace(problem.bounds, bound=problem.bounds.bound - rise))
        self._reserve_heat(conic, problem, devices)
        if self._set.price and self._price_budget != 0:
            self._exposures = list(_exposures(problem, devices, self._set.price))
            self._insure_prices(conic, problem)
        return replace(problem, conic=conic)

    def _choose_steps(self, conic: ConicProblem, problem: Problem) -> np.ndarray:
        """Equations (95) to (98) of Carli et al.: shares of protection that add up to the budget."""
        shares = conic.add_columns(np.zeros(len(problem.window)))
        conic.bound(shares, 0.0, 1.0)
        conic.put(conic.add_rows(np.array([-min(self._set.budget or 0.0, len(shares))])), shares, -1.0)
        return shares

    def _reserve_heat(self, conic: ConicProblem, problem: Problem, devices: DeviceProgram) -> None:
        """Keep each boiler, and its gas, far enough from their bounds to follow the heat loads."""
        budget = None if self._published else self._set.budget
        if budget == 0 or not self._heat:
            return
        shares = self._choose_steps(conic, problem) if self._published else None

        def keep(
            command: tuple[str, str], sign: float, bound: np.ndarray | float, reserve: np.ndarray
        ) -> None:
            columns, unit = devices.program.variable_of(command)
            rows = conic.add_rows(sign * bound - (reserve if shares is None else 0 * reserve))
            conic.put(rows, columns, sign * unit)
            if shares is not None:
                conic.put(rows, shares, reserve)
            missing = conic.add_columns(VIOLATION_PENALTY * problem.price_scale * problem.window.clock.hours)
            conic.put(rows, missing, -1.0)
            conic.bound(missing, 0.0, None)
            self._missing.append(missing)

        gas_reserve: dict[str, np.ndarray] = {}
        for circuit in self._heat:
            boiler, less, more = (
                circuit.boiler,
                protection(circuit.less, budget),
                protection(circuit.more, budget),
            )
            # A boiler that is off, or that would drop below its minimum, passes the error on to other devices.
            keep((boiler.name, "kw"), -1.0, 0.0, less + boiler.min_kw * (less + more > 0))
            keep((boiler.name, "kw"), 1.0, boiler.max_kw, more)
            gas_reserve[boiler.gas] = gas_reserve.get(boiler.gas, 0.0) + more / boiler.efficiency
        for supply, reserve in gas_reserve.items():
            if (supply, "limit_kw") in problem.window.row_of:
                keep((supply, "gas_kw"), 1.0, View(problem.window, supply, {})["limit_kw"], reserve)

    def _insure_prices(self, conic: ConicProblem, problem: Problem) -> None:
        """Bertsimas and Sim's dual of the worst prices: budget x level, plus what each exposure has above it."""
        unit = self._set.price * problem.cost_scale
        level = conic.add_columns(np.array([unit * (self._price_budget or 0.0)]))
        conic.bound(level, 0.0, None)
        for columns, slopes in self._exposures:
            above = conic.add_columns(np.full(len(columns), unit))
            conic.bound(above, 0.0, None)
            for slope in slopes:
                rows = conic.add_rows(np.zeros(len(columns)))
                conic.put(rows, columns, slope / unit)
                conic.put(rows, above, -1.0)
                if self._price_budget is not None:
                    conic.put(rows, level, -1.0)
        if self._price_budget is None:
            conic.add_cost(level, np.array([unit]))

    def protected_share(self, schedule: Schedule) -> np.ndarray:
        chosen = self._published and not schedule.rule  # a rule protects every step
        return schedule.solution.x[self._shares] if chosen else np.ones(len(schedule.problem.window))

    def holds(self, schedule: Schedule) -> bool:
        if schedule.rule:  # it keeps no reserve of heat
            return not self._missing
        return all(schedule.solution.x[missing].max() <= ROUNDING_KW for missing in self._missing)

    def price_risk(self, schedule: Schedule) -> float:
        """The most that the prices of the set add to the schedule's cost."""
        risks = [(slopes * schedule.solution.x[columns]).max(axis=0) for columns, slopes in self._exposures]
        return float(protection(np.concatenate(risks), self._price_budget)) if risks else 0.0


def _exposures(
    problem: Problem, devices: DeviceProgram, share: float
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each price: the columns of what it is paid on, and the most it adds per unit, either way."""
    window, system, slacks = problem.window, problem.system, problem.system.feeder.slacks

    def slopes(owner: str, up: str, down: str, unit: float) -> np.ndarray:
        view = View(window, owner, {})
        return share * unit * window.clock.hours * np.array([np.abs(view[up]), -np.abs(view[down])])

    for meter in range(slacks):
        yield problem.power_columns[meter], slopes(TARIFF, "buy", "sell", problem.scales.power_kva[meter])
    for device in system.case.devices:
        if device.purchase is None:
            continue
        key, price = device.purchase
        if key in device.controls:
            row = slacks + system.injections.control_of[device.name, key]
            columns, unit = problem.power_columns[row], problem.scales.power_kva[row]
        else:
            columns, unit = devices.program.variable_of((device.name, key))
        yield columns, slopes(device.name, price, price, unit)
