"""The built-in microgrids in closed loop, with their device rules replayed."""

import pandas as pd
import pytest

import socp_ems as ems
from socp_ems.io.cases.builder import CaseBuilder
from socp_ems.io.cases.document import read_document
from socp_ems.io.cases.schema import ScenarioTable
from tests.devices import replay

large = pytest.mark.large


def scenario(name, which=None, changes=None, **options):
    document = read_document(name)
    table = ScenarioTable(**document.keys["scenarios"][which]) if which else ScenarioTable()
    case = CaseBuilder(document.without(table.without).changed(table.set | (changes or {}))).case()
    result = ems.simulate(case, table.policy, table.network, price_security=False, **options)
    assert result.summary["fallbacks"] == {}
    return case, result


def sound(case, result):
    assert result.secure, result
    replay.check(case, result)
    return result


@pytest.mark.parametrize("days", [2, pytest.param(7, marks=large)])
def test_the_district_is_secure_and_reports_its_four_figures(days):
    case, result = scenario("multicarrier", forecast="perfect", days=days, start="2016-01-27")
    sound(case, result)
    grid, p_kw, read = result.grid_kw.iloc[:, 0], result.p_kw, result.readings
    spot = replay.values(case.tariff.sell, grid.index)
    # The meter can import and export within one hour.
    ticks = pd.date_range(grid.index[0], periods=4 * len(grid), freq="15min")
    quarters = result.fine["grid_kw"].iloc[:, 0].reindex(ticks, method="ffill")
    bought, sold = ((sign * quarters).clip(lower=0).resample("h").mean() for sign in (1, -1))
    gas = read["boiler.heat_kw"] + p_kw.chp / 0.2
    fixed = result.steps.base_load_kw
    used = fixed - p_kw.filter(regex="flexible|heat_pump").sum(axis=1)
    expected = {
        "cost": ((spot + 0.03) * bought - spot * sold + 0.08 * gas).sum(),
        "self_supply": 1 - sold.sum() / (p_kw.pv + p_kw.chp).sum(),
        "fuel_energy_saving_ratio": 1
        + (read["boiler.heat_kw"] + 4 * p_kw.chp).sum()
        / (read["hot_water.heat_kw"] + read["rooms.heat_kw"]).sum(),
        "energy_independence": 1 - bought.sum() / used.sum(),
    }
    assert gas.sum() > 0
    assert {key: result.summary[key] for key in expected} == pytest.approx(expected)


@pytest.mark.parametrize("days", [7, pytest.param(28, marks=large), pytest.param(338, marks=large)])
def test_the_marinas_mpc_costs_less_than_its_rules(days):
    start = None if days <= 28 else "2016-01-29"
    rules = sound(*scenario("marina", "I-rules", days=days, start=start))
    case, mpc = scenario("marina", days=days, start=start)
    assert sound(case, mpc).cost < rules.cost
    sun, exported = mpc.fine["p_kw"].pv, -mpc.fine["grid_kw"].iloc[:, 0]
    cap = (sun - mpc.steps.base_load_kw.reindex(sun.index, method="ffill")).clip(lower=0)
    assert (exported <= cap + 1e-6).all()


@large
def test_the_marinas_scenarios_rank_as_in_the_paper():
    options = {"forecast": "perfect", "days": 3, "start": "2016-05-06"}
    rules, battery, cost, reliance = (
        sound(*scenario("marina", name, **options))
        for name in ("I-rules", "IIa-battery-cost", "IIIa-cost", "IIIb-self-reliance")
    )
    assert battery.p_kw.sauna.tolist() == rules.p_kw.sauna.tolist()
    assert cost.cost < battery.cost < rules.cost
    assert reliance.summary["self_supply"] > cost.summary["self_supply"]


def test_the_houses_keep_every_rule_with_a_short_horizon():
    sound(
        *scenario(
            "houses", changes={"run.horizon_hours": 3, "run.integer_gap": 0.1}, days=0.26, forecast="perfect"
        )
    )


@large
def test_the_houses_keep_every_rule_and_the_worst_case_costs_most():
    costs = [sound(*scenario("houses", name)).cost for name in ("with-storage", "without-storage")]
    assert max(costs) < scenario("houses", "worst-case")[1].cost


@large
@pytest.mark.xfail(reason="real time cannot move a shared CHP unit's outlets; see docs/microgrids.md")
def test_the_worst_case_of_the_houses_keeps_every_rule():
    sound(*scenario("houses", "worst-case"))


@large
def test_the_prosumers_pid_halves_the_error_of_the_meter():
    summary = sound(*scenario("prosumer", start="2016-12-07 18:00", days=1 / 24)).summary
    assert summary["tracking_error_kw"] < summary["untracked_error_kw"] / 2


@large
def test_the_prosumers_scenarios():
    names = ("1-uncontrolled", "2-time-of-use", "3-capacity", "4-outage")
    (_, uncontrolled), *controlled = (scenario("prosumer", name) for name in names)
    time_of_use, capacity, outage = (sound(*run) for run in controlled)
    assert not uncontrolled.secure and time_of_use.cost < uncontrolled.cost
    assert (capacity.grid_kw > 2).to_numpy().sum() < (time_of_use.grid_kw > 2).to_numpy().sum()
    assert outage.summary["notices"][0].startswith("2016-12-07 11:00")


@pytest.mark.parametrize("which", ["mpc", "mpc-reduced"])
@large
def test_rules_overload_the_feeder_and_mpc_serves_the_same_needs(which):
    case, rules = scenario("cigre18-flex", "rules")
    replay.check(case, rules)
    assert rules.summary["max_loading_percent"] > 120
    sound(*scenario("cigre18-flex", which))
