"""What each plan meant for a step: its prices, the limits that bound it, and its error against the AC flow."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from socp_ems.devices.view import Window
from socp_ems.formulations.prices import binds
from socp_ems.formulations.problem import Prediction
from socp_ems.optimization.planner import Schedule
from socp_ems.powerflow.feeder import Feeder
from socp_ems.system.power_system import PowerSystem

ERRORS = [
    "relaxation_gap_percent",
    "voltage_error_pu",
    "loading_error_percent",
    "losses_error_kw",
    "cost_error",
]


@dataclass(frozen=True)
class Intent:
    """One step of a plan. Prices are per hour."""

    columns: np.ndarray
    controls: np.ndarray
    grid_kw: np.ndarray
    meter_price: np.ndarray
    binding: np.ndarray
    limit_price: np.ndarray
    margin: np.ndarray
    prediction: Prediction

    @staticmethod
    def of(schedule: Schedule, step: int) -> "Intent":
        problem, solution = schedule.problem, schedule.solution
        hours = problem.window.clock.hours[step]
        binding = np.flatnonzero(binds(problem, solution.limit_price, slice(step, step + 1)))
        margin = schedule.tightening[binding, step]
        return Intent(
            problem.window.columns[:, step].copy(), schedule.controls[:, step].copy(), schedule.grid_kw[:, step].copy(),
            solution.meter_price[:, step] / hours, binding, solution.limit_price[binding, step] / hours, margin,
            solution.predict(slice(step, step + 1)),
        )  # fmt: skip


class Validator:
    def __init__(self, system: PowerSystem, modelled: PowerSystem) -> None:
        self._system, self._modelled = system, modelled

    @cached_property
    def _every_bus(self) -> PowerSystem:
        """Prices are wanted also at the buses that the feeder has merged away."""
        modelled = self._modelled
        whole = isinstance(modelled.feeder, Feeder) and (modelled.feeder.node_of >= 0).all()
        return modelled if whole else PowerSystem(modelled.case, modelled.feeder.network, every_bus=True)

    def tables(
        self, edges: np.ndarray, times: pd.Index, intents: list[Intent | None]
    ) -> dict[str, pd.DataFrame]:
        """Steps without a plan are NaN."""
        case, feeder = self._system.case, self._every_bus.feeder
        planned = np.array([intent is not None for intent in intents])
        known = [intent for intent in intents if intent is not None]
        columns, controls = (
            case.signals.mean(edges),
            self._system.injections.idle(len(intents)),
        )
        meter_price, limit_price = (
            np.zeros((feeder.slacks, len(intents))),
            np.zeros((len(self._modelled.limits), len(intents))),
        )
        margin = np.zeros_like(limit_price)
        for step, intent in zip(np.flatnonzero(planned), known, strict=True):
            columns[:, step], controls[:, step], meter_price[:, step] = (
                intent.columns,
                intent.controls,
                intent.meter_price,
            )
            limit_price[intent.binding, step], margin[intent.binding, step] = (
                intent.limit_price,
                intent.margin,
            )
        window, blank = case.signals.window(edges, columns), np.where(planned, 1.0, np.nan)

        system = self._every_bus
        demand = system.injections.at(window).demand(controls)
        flow = system.power_flow.solve(demand)
        at_nodes = system.prices(demand, flow, meter_price, limit_price).real
        prices = feeder.prices(np.where(flow.solved, at_nodes * blank / feeder.base_kva, np.nan), times)
        priced = (limit_price > 0) & ~system.islands.balances(window)
        binding = system.limits.table(priced, system.limits.values(flow), system.bounds(window), times)
        binding["margin"], binding["shadow_price"] = (
            margin[priced],
            (limit_price * window.clock.hours)[priced],
        )
        errors = pd.DataFrame(np.nan, times, ERRORS)
        if known:
            errors.loc[planned] = self._errors(window, controls, planned, known)
        return {
            **prices,
            "prices": prices["prices"].reindex(columns=case.network.buses.index),
            "binding": binding,
            "validation": errors,
            "forecast": pd.DataFrame((columns * blank).T, times, case.signals.labels).iloc[
                :, case.signals.uncertain
            ],
        }

    def _errors(
        self, window: Window, controls: np.ndarray, planned: np.ndarray, intents: list[Intent]
    ) -> np.ndarray:
        """At the plan's own forecast, so that they are the model's errors and not the forecast's."""
        system, feeder = self._system, self._system.feeder
        demand = system.injections.at(window).demand(controls)
        flow = system.power_flow.solve(demand)
        true_kw = system.meters.metered_kw(demand, flow)
        model_kw = true_kw.copy()
        model_kw[:, planned] = np.array([intent.grid_kw for intent in intents]).T
        bills = [system.accounts.costs(window, kw, controls).sum(axis=0) for kw in (model_kw, true_kw)]

        true_vm, true_loading = (sizes[:, planned] for sizes in feeder.sizes(flow))
        vm, loading = (
            np.hstack([getattr(i.prediction, name) for i in intents]) for name in ("vm_pu", "loading_percent")
        )
        if feeder.network.phases and not self._modelled.feeder.network.phases:
            by_branch = pd.DataFrame(loading, self._modelled.feeder.end_names).groupby(level=0).max()
            true_by_branch = pd.DataFrame(true_loading, feeder.end_names).groupby(level=0).max()
            vm, true_loading = vm[feeder.voltage_buses], true_by_branch.to_numpy()
            loading = by_branch.reindex(true_by_branch.index, fill_value=0.0).to_numpy()
        # A model without branches predicts no current.
        loading_errors = np.abs((loading if len(loading) == len(true_loading) else 0.0) - true_loading)
        errors = [
            np.concatenate([intent.prediction.gap_percent for intent in intents]),
            np.abs(vm - true_vm).max(axis=0, initial=0.0),
            loading_errors.max(axis=0, initial=0.0),
            (model_kw - true_kw).sum(axis=0)[planned],
            (bills[0] - bills[1])[planned],
        ]
        return np.where(flow.solved[planned], errors, np.nan).T
