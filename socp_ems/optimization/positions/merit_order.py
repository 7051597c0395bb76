"""Where each control of a plan could go in a single step, what that would cost, and which relieve a limit first."""

from typing import NamedTuple

import numpy as np

from socp_ems.devices.commands import P_KW, Q_KVAR
from socp_ems.devices.view import View
from socp_ems.formulations.devices import objective_weights
from socp_ems.formulations.problem import Problem

# Of the largest price, for each kWh or kvarh that is moved.
SHIFT_PRICE = 0.15  # energy that a store or a load must make up for in another step
LEAST_PRICE = 1e-3

Prices = tuple[np.ndarray, np.ndarray]  # of the meters and of the limits, by step


class Dispatch(NamedTuple):
    """Control x step: setpoints, and how far each can go from there."""

    controls: np.ndarray
    low: np.ndarray
    high: np.ndarray


def tariff_prices(problem: Problem, controls: np.ndarray) -> Prices:
    """They stand in for those of a solution."""
    system, demand = problem.system, problem.injection.demand(controls)
    grid_kw = system.meters.metered_kw(demand, problem.flow(controls))
    return system.accounts.marginal_costs(problem.window, grid_kw, controls), np.zeros(
        problem.bounds.bound.shape
    )


class MeritOrder:
    """`kept` is the plan. In `released`, plants and reactive power are where they would be if no limit held them.

    Plants have a known range and price. Stores and loads are taken to go the share `boldness` of the way to their
    ratings, at the price of their bus in the plan.
    """

    def __init__(self, problem: Problem, controls: np.ndarray, prices: Prices, boldness: float) -> None:
        self._problem, self._controls = problem, controls
        self._least = LEAST_PRICE * problem.price_scale * problem.window.clock.hours
        at_meters = self._network_cost(prices[0], np.zeros(prices[1].shape))
        with_limits = self._network_cost(*prices) if prices[1].any() else at_meters

        low, high, is_plant = controls.copy(), controls.copy(), np.zeros((len(controls), 1), bool)
        self._own_price, self._spread = np.zeros(controls.shape), np.zeros(controls.shape)
        case, hours = problem.system.case, problem.window.clock.hours
        money, shared = objective_weights(case.settings)[0], {hybrid.solar.name for hybrid in case.hybrids}
        for device in (device for device in case.electric_devices if not device.by_rule):
            view, p = (
                View(problem.window, device.name, {}),
                problem.system.injections.control_of[device.name, P_KW],
            )
            if device.name not in shared and (ends := device.cap_range_kw(view)):
                low[p], high[p], is_plant[p] = *ends, True
                self._own_price[p] = money * hours * view[device.purchase[1]] if device.purchase else 0.0
            elif device.category != "generation" or device.ports or device.name in shared:
                least, most = device.reach_kw(view)
                low[p] += boldness * np.minimum(least - controls[p], 0.0)
                high[p] += boldness * np.maximum(most - controls[p], 0.0)
                self._own_price[p], self._spread[p] = (
                    -with_limits[p],
                    SHIFT_PRICE * problem.price_scale * hours,
                )
        self._price = self._own_price + at_meters
        self.kept = self._with_reactive_ranges(controls, low, high)

        free = np.select([self._price < -self._least, self._price > self._least], [high, low], controls)
        reactive = np.array([[name == Q_KVAR] for _, name in problem.system.injections.controls])
        serves_a_limit = reactive & (np.abs(with_limits - at_meters) > self._least)
        self.released = self._with_reactive_ranges(
            np.select([is_plant, serves_a_limit], [free, 0.0], controls), low, high
        )

    @property
    def has_shifts(self) -> bool:
        """Whether there are stores or loads, on which `boldness` acts."""
        return bool(self._spread.any())

    def _network_cost(self, meter_price: np.ndarray, limit_price: np.ndarray) -> np.ndarray:
        """Of one more kW of each control."""
        problem = self._problem
        demand, flow = problem.injection.demand(self._controls), problem.flow(self._controls)
        at_nodes = problem.system.prices(demand, flow, meter_price, limit_price)
        return np.nan_to_num(problem.injection.per_control(demand, flow.voltage, at_nodes))

    def _with_reactive_ranges(self, controls: np.ndarray, low: np.ndarray, high: np.ndarray) -> Dispatch:
        """What each rating leaves beside these active powers."""
        system, low, high = self._problem.system, low.copy(), high.copy()
        for device in system.case.electric_devices:
            view, p = (
                View(self._problem.window, device.name, {}),
                system.injections.control_of[device.name, P_KW],
            )
            if (
                device.gives_reactive_power
                and not device.by_rule
                and (ends := device.kvar_range(view, controls[p]))
            ):
                low[p + 1], high[p + 1] = ends
        return Dispatch(np.clip(controls, low, high), low, high)

    def cost(self, controls: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """By column: what the devices themselves pay for leaving the plan."""
        moves = controls - self._controls[:, steps]
        return (self._own_price[:, steps] * moves + self._spread[:, steps] * np.abs(moves)).sum(axis=0)

    def relieve(
        self, now: Dispatch, steps: np.ndarray, slope: np.ndarray, needed: np.ndarray, worth: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """In each column: the cheapest moves that lower a limit's value by `needed`, at less than `worth` a unit.

        Also returns the price of the last unit, and whether they are enough. `slope` is that of the value.
        """
        direction, effect = -np.sign(slope), np.maximum(np.abs(slope), 1e-300)
        room = np.maximum(direction * (np.where(direction > 0, now.high, now.low) - now.controls), 0.0)
        per_kw = np.maximum(direction * self._price[:, steps], self._least[steps]) + self._spread[:, steps]
        affordable = per_kw < worth * effect
        price = np.divide(per_kw, effect, out=np.full(effect.shape, np.inf), where=affordable)
        order, offers = np.argsort(price, axis=0), room * effect * affordable
        in_order, taken = np.take_along_axis(offers, order, axis=0), np.zeros(offers.shape)
        cheaper = np.cumsum(in_order, axis=0) - in_order
        np.put_along_axis(taken, order, np.clip(needed - cheaper, 0.0, in_order), axis=0)
        last_price = np.where(taken > 0, price, 0.0).max(axis=0)
        return direction * taken / effect, last_price, offers.sum(axis=0) >= needed
