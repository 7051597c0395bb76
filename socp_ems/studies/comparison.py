"""The studies of `socp-ems compare`: each runs variants of one case, and gives a table with a column for each."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from socp_ems.case.case import Case
from socp_ems.devices.loads.demand_response import form_of
from socp_ems.io.cases.builder import CaseBuilder
from socp_ems.io.cases.document import Document
from socp_ems.io.cases.schema import ScenarioTable
from socp_ems.optimization.robust.deviations import UncertainWindow
from socp_ems.results.result import Result
from socp_ems.simulation.monte_carlo import monte_carlo
from socp_ems.simulation.plan import horizon_of, optimize
from socp_ems.simulation.run import simulate
from socp_ems.system.power_system import PowerSystem

METHODS = {
    "LP day-ahead": ("day-ahead", "lp"),
    "LP MPC": ("mpc", "lp"),
    "SOCP day-ahead": ("day-ahead", "socp"),
    "SOCP MPC": ("mpc", "socp"),
}
LINEARISED_METHODS = {
    **{name: method for name, method in METHODS.items() if method[1] == "lp"},
    "Linearised AC day-ahead": ("day-ahead", "reduced"),
    "Linearised AC MPC": ("mpc", "reduced"),
}
COST_KEYS = ["cost", "stored_change_kwh", "adjusted_cost", "adjusted_saving"]
VERDICT_KEYS = ["secure", "violations", "unserved_kwh"]
COMMON_KEYS = [*COST_KEYS, *VERDICT_KEYS, "self_supply", "energy_independence"]
NETWORK_KEYS = ["vm_min_pu", "max_loading_percent"]
CURVE_POINTS = 7

Announce = Callable[[str], None]


@dataclass(frozen=True)
class Study:
    table: pd.DataFrame  # figure x variant
    results: dict[str, Result]
    curves: pd.DataFrame | None = None


def _figures(result: Result, keys: list[str]) -> dict[str, Any]:
    return {key: result.summary.get(key) for key in keys}


def _table(columns: dict[str, dict[str, Any]]) -> pd.DataFrame:
    return pd.DataFrame({name: pd.Series(figures, dtype=object) for name, figures in columns.items()})


def method_study(case: Case, forecast: str, form: bool | str, announce: Announce) -> Study:
    """Tables II, V and VIII of He et al.: LP and SOCP, day-ahead and MPC, with and without demand response."""
    responds = form_of(case.devices)
    columns, results = {}, {}
    for name, (policy, network) in (
        LINEARISED_METHODS if case.network.loop or case.network.phases else METHODS
    ).items():
        announce(name)
        options = {"policy": policy, "network": network, "forecast": forecast, "price_security": False}
        result = results[name] = simulate(case, **options, demand_response=form)  # type: ignore[arg-type]
        columns[name] = _figures(result, [*COST_KEYS, "step_seconds", *VERDICT_KEYS, *NETWORK_KEYS])
        if responds:
            without, steps = simulate(case, **options, demand_response=False, baseline=False), result.steps  # type: ignore[arg-type]
            mean_price = np.average(steps.buy_price, weights=steps.base_load_kw.abs() + 1e-12)
            columns[name] |= _figures(result, ["load_energy_change_percent", "payment_change"]) | {
                "cost_without_dr": without.cost,
                "secure_without_dr": without.secure,
                "dr_saving": without.summary["adjusted_cost"] - result.summary["adjusted_cost"],
                "of_which_load_not_served": float(-mean_price * (steps.load_change_kw @ steps.hours)),
            }
    return Study(_table(columns), results)


def scenario_study(document: Document, forecast: str, announce: Announce) -> Study:
    """The case file's own `[scenarios]`."""
    columns, results = {}, {}
    for name, keys in document.keys["scenarios"].items():
        announce(name)
        scenario = ScenarioTable(**keys)
        case = CaseBuilder(document.without(scenario.without).changed(scenario.set)).case()
        result = results[name] = simulate(
            case, scenario.policy, scenario.network, scenario.forecast or forecast, price_security=False
        )
        extra = [
            *(NETWORK_KEYS if len(case.network.buses) > 1 else []),
            *document.keys.get("compare_keys", []),
        ]
        columns[name] = _figures(result, [*COMMON_KEYS, *extra, "fallback_steps", "step_seconds"])
        columns[name]["unmet_needs"] = len(result.summary["unmet"])
    return Study(_table(columns), results)


def robustness_study(case: Case, keys: list[str], draws: int, announce: Announce) -> Study:
    """Nominal, budget and box plans of one horizon, and violation rate against price over the budgets."""
    stated = case.settings.uncertainty
    assert stated is not None
    box = stated.model_copy(
        update={"apply": True, "budget": None, "price_budget": None, "method": "guaranteed"}
    )
    window = case.signals.window(horizon_of(case))
    most = {
        "guaranteed": UncertainWindow(PowerSystem(case), box, window, None).quantities(),
        "published": len(window),
    }
    nominal = optimize(case, uncertainty=box.model_copy(update={"budget": 0.0}), baseline=False)

    def tried(name: str, **changes: Any) -> tuple[Result, dict[str, Any]]:
        announce(name)
        plan = optimize(case, uncertainty=box.model_copy(update=changes))
        evidence = asdict(monte_carlo(case, plan, box, draws, nominal=nominal))
        low, high = evidence.pop("interval")
        figures = _figures(plan, [*COST_KEYS, "guaranteed_cost", "self_supply", "energy_independence", *keys])
        rate = {
            "violation_rate": evidence["violation_rate"],
            "violation_rate_low": low,
            "violation_rate_high": high,
        }
        return plan, figures | rate | evidence

    budget = most[stated.method] / 4 if stated.budget is None else stated.budget
    label = f"{'published, ' * (stated.method == 'published')}budget {budget:g}"
    middle = {"budget": budget, "price_budget": stated.price_budget, "method": stated.method}
    variants: dict[str, dict[str, Any]] = {"nominal": {"budget": 0.0}, label: middle, "box": {}}
    runs = {name: tried(name, **changes) for name, changes in variants.items()}
    curves = [
        {"method": method, "budget": value, **tried(f"{method} {value:g}", budget=value, method=method)[1]}
        for method, full in most.items()
        # Most of the change of a guaranteed set comes with its first few quantities.
        for value in (full * np.linspace(0, 1, CURVE_POINTS) ** (2 if method == "guaranteed" else 1)).round(2)
    ]
    table = _table({name: figures for name, (_, figures) in runs.items()})
    return Study(table, {name: plan for name, (plan, _) in runs.items()}, pd.DataFrame(curves))
