"""How often a plan would break a limit, if load, sun and heat demand were drawn from a set."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import binomtest

from socp_ems.case.case import Case
from socp_ems.case.uncertainty import Uncertainty
from socp_ems.control.forecast_provider import PERFECT
from socp_ems.devices.commands import P_KW, Q_KVAR
from socp_ems.devices.view import View, Window
from socp_ems.errors import InputError
from socp_ems.forecasting import FORECASTERS
from socp_ems.optimization.robust.deviations import HeatDeviations, UncertainWindow
from socp_ems.powerflow.solver import Flow
from socp_ems.results.result import Result
from socp_ems.results.tables import load_shares, readings_of
from socp_ems.simulation.operation import case_of
from socp_ems.simulation.plan import optimize
from socp_ems.simulation.run import simulate
from socp_ems.system.power_system import PowerSystem

CHUNK = 200_000  # node or limit x column entries at once
ROUNDING_KW = 1e-2


@dataclass(frozen=True)
class Evidence:
    """What `monte_carlo` found."""

    draws: int
    violation_rate: float
    """The share of draws in which some limit breaks in some step."""
    interval: tuple[float, float]
    """Its exact 95% confidence interval."""
    step_violation_rate: float
    """The share of all steps of all draws in which some limit breaks."""
    secure_at_corners: bool
    """With everything at its heaviest, and at its lightest. Where the phases differ, each on its own."""
    price_of_robustness_percent: float
    """How much dearer the plan is than the nominal one, with every value as expected, in `adjusted_cost`."""


def monte_carlo(
    case: Case,
    plan: Result,
    uncertainty: Uncertainty,
    draws: int = 10_000,
    seed: int = 0,
    nominal: Result | None = None,
) -> Evidence:
    """Hold the setpoints of a plan or a run, and draw each quantity of each step evenly from its range.

    Each draw is judged by the AC power flow.

    Args:
        case: The case that the plan came from.
        plan: A result of `optimize` or `simulate`.
        uncertainty: The range of load, sun and heat demand, as shares of their values. Its budget plays no part.
        draws: How many times the whole horizon is drawn.
        seed: Of the random numbers. The same seed gives the same draws.
        nominal: The same plan without uncertainty, if it is at hand. Otherwise it is made here.

    Returns:
        The shares of draws and of steps that break a limit, from 0 to 1, and the price of robustness in percent.
    """
    if not isinstance(draws, int) or draws < 1:
        raise InputError(f"draws = {draws!r} must be a positive whole number.")
    if case.islands:
        raise InputError(
            f"monte_carlo holds the setpoints, which the island of {case.islands[0].holder.name} cannot do. "
            "Simulate the case on other series instead."
        )
    trial, random = _Trial(case, plan, uncertainty), np.random.default_rng(seed)
    batch = max(CHUNK // (len(trial.window) * max(len(trial.system.limits), len(trial.electrical.node))), 1)
    broken = np.concatenate(
        [trial.broken(min(batch, draws - done), random) for done in range(0, draws, batch)]
    )
    hits = int(broken.any(axis=1).sum())
    interval = binomtest(hits, draws).proportion_ci()
    nominal = nominal or _nominal(case, plan)
    known = None not in (plan.summary["adjusted_cost"], nominal.summary["adjusted_cost"])
    dearer, cheaper = (result.summary["adjusted_cost" if known else "cost"] for result in (plan, nominal))
    return Evidence(
        draws, hits / draws, (float(interval.low), float(interval.high)), float(broken.mean()),
        not trial.broken(len(trial.electrical.corners), None).any(),
        100 * (dearer - cheaper) / max(abs(nominal.cost), 1e-9),
    )  # fmt: skip


def _nominal(case: Case, plan: Result) -> Result:
    """The plan as it would be with all its settings, but without uncertainty."""
    facts, hours = plan.summary, float(plan.steps.hours.sum())
    if "settings" in facts:
        keywords = dict(facts["settings"])
        if not keywords["uncertainty"] or not keywords["uncertainty"]["apply"]:
            return plan
    else:  # it was saved before settings were recorded, so those of the case stand in
        keywords = {"horizon_hours": hours} if facts["policy"] == "plan" else {"days": hours / 24}
        keywords["demand_response"] = bool(len(plan.incentives.columns))
    keywords |= {"start": plan.steps.index[0], "uncertainty": None, "baseline": False}
    if facts["policy"] == "plan":
        return optimize(case, facts["network"], **keywords)
    forecast = keywords.pop("forecast", facts["forecast"] if plan._forecast is None else plan._forecast)
    if isinstance(forecast, str) and forecast not in (PERFECT, *FORECASTERS):
        raise InputError(
            f"The run was made with a {forecast} as its forecast, which is not saved with it. "
            "Simulate it again without uncertainty, and pass that as `nominal`."
        )
    return simulate(case, facts["policy"], facts["network"], forecast, **keywords)


class _Trial:
    def __init__(self, case: Case, plan: Result, uncertainty: Uncertainty) -> None:
        case, edges = case_of(case, plan)
        self.system, self._tables = PowerSystem(case), plan.fine or plan.tables
        self._row = (edges[:-1] - edges[0]) // case.signals.timeline.ticks_per_row
        self.window = window = case.signals.window(edges)
        controls = self._controls(window)
        self._positions = controls[self.system.injections.position_controls]
        uncertain = UncertainWindow(self.system, uncertainty, window, None)
        curtailed, capped = (
            {
                name: column.to_numpy()
                for name, column in readings_of(self._tables["readings"], reading).items()
            }
            for reading in ("curtailed_kw", "capped")
        )
        self.electrical = uncertain.electrical(controls, curtailed, {k: v > 0 for k, v in capped.items()})
        self._heat = uncertain.heat()
        self._demand, self._bounds = (
            self.system.injections.at(window).demand(controls),
            self.system.bounds(window),
        )

    def _controls(self, window: Window) -> np.ndarray:
        tables, shares = self._tables, load_shares(self._tables["readings"])

        def planned(name: str, control: str) -> np.ndarray:
            if control not in (P_KW, Q_KVAR):  # a position, or the power of one phase
                return tables["readings"][f"{name}.{control}"].to_numpy()
            if name in tables["p_kw"]:
                return tables[control][name].to_numpy()
            return (1 - np.asarray(shares.get(name, 1.0))) * View(window, name, {})["base_kw"]

        rows = [planned(name, control) for name, control in self.system.injections.controls]
        return np.array(rows).reshape(-1, len(window))

    def broken(self, draws: int, random: np.random.Generator | None) -> np.ndarray:
        """Draw x step. Without `random`, the draws are the corners."""
        system, count = self.system, len(self.window)
        steps, corners = np.tile(np.arange(count), draws), np.repeat(self.electrical.corners, count, axis=0).T

        def shares(heaviest: np.ndarray, corner: np.ndarray) -> np.ndarray:
            if random is None:
                return corner * heaviest[:, steps]
            by_row = random.uniform(-1, 1, (len(heaviest), draws, self._row[-1] + 1))
            return by_row[:, :, self._row].reshape(len(heaviest), len(steps))

        added = self.electrical.demand(shares(self.electrical.heaviest(), corners), steps)
        flow = self._flow(self._demand[:, steps] + added, steps)
        allowed = (self._bounds.bound + self._bounds.tolerance)[:, steps]
        broken = (system.limits.values(flow) > allowed).any(axis=0) | ~flow.solved
        gas_kw: dict[str, np.ndarray] = {}
        for heat_circuit in self._heat:
            drawn = shares(np.ones(heat_circuit.more.shape), corners[0])
            broken |= self._boiler_fails(heat_circuit, drawn, steps, gas_kw)
        for supply, kw in gas_kw.items():
            if (supply, "limit_kw") in self.window.row_of:
                broken |= kw > View(self.window, supply, {})["limit_kw"][steps] + ROUNDING_KW
        return np.logical_or.reduceat(
            broken.reshape(draws, count), np.unique(self._row, return_index=True)[1], axis=1
        )

    def _flow(self, demand: np.ndarray, steps: np.ndarray) -> Flow:
        """Controllers of taps and banks answer each draw, from the positions that they have in the plan."""
        system, devices = self.system, self.system.case.positioned
        if not (system.regulators and any(device.by_rule for device in devices)):
            return system.power_flow.solve(demand, tolerance=1e-7)
        start, acts = self._positions[:, steps], np.array([[device.by_rule] for device in devices])
        ends = np.array([device.position_range for device in devices]).T[:, :, None]
        low, high = np.where(acts, ends, start)
        return system.regulators.flow(demand, system.regulators.settle(demand, start, low, high).positions)

    def _boiler_fails(
        self, heat_circuit: HeatDeviations, shares: np.ndarray, steps: np.ndarray, gas_kw: dict
    ) -> np.ndarray:
        """Whether the boiler would have to leave its range. Adds what it burns to `gas_kw`."""
        boiler, readings = heat_circuit.boiler, self._tables["readings"]
        less, more = heat_circuit.less[:, steps], heat_circuit.more[:, steps]
        change = (shares * np.where(shares < 0, less, more)).sum(axis=0)
        planned_gas = readings[f"{boiler.gas}.gas_kw"].to_numpy()[steps]
        gas_kw[boiler.gas] = gas_kw.get(boiler.gas, planned_gas) + change / boiler.efficiency
        heat = readings[f"{boiler.name}.heat_kw"].to_numpy()[steps] + change
        return (heat < -ROUNDING_KW) | (heat > boiler.max_kw + ROUNDING_KW)
