import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge

import socp_ems as ems
from socp_ems.modelling import conic
from socp_ems.optimization.planner import Planner
from tests.building import battery, hours, line_net, noisy_days, series, site, solved

PRICES = {"00:00": 0.1, "08:00": 0.2, "16:00": 0.4, "21:00": 0.2}


def congested(load):
    """Cheap night charging fills a thin line, so each error of the forecast would overload it."""
    store = battery(bus=2, power_kw=60, capacity_kwh=500, soc_initial=0.2, charge_efficiency=0.95)
    return site(load, PRICES, devices=[store], net=line_net(3, r_ohm=0.02, max_i_ka=0.1))


@pytest.mark.parametrize("policy", ["mpc", "day-ahead"])
def test_a_policy_sees_only_the_past(policy):
    load, cut = noisy_days(20), pd.Timestamp("2016-06-18 09:00", tz="Europe/Berlin")
    other = load.where(load.index < cut, 0.3 * load + 9)
    first, second = (
        ems.simulate(congested(values), policy, start="2016-06-18", days=2, realtime=False)
        for values in (load, other)
    )
    pd.testing.assert_frame_equal(first.p_kw[:cut], second.p_kw[:cut], check_exact=True)
    assert not np.allclose(first.p_kw[cut:], second.p_kw[cut:], atol=0.1)


def test_margins_and_real_time_each_add_security():
    case, runs = congested(noisy_days(24)), {}
    for margins, realtime in [(False, False), (True, False), (False, True), (True, True)]:
        runs[margins, realtime] = ems.simulate(
            case, start="2016-06-20", days=2, margins=margins, realtime=realtime
        )
    bare, both = runs[False, False], runs[True, True]
    assert len(bare.violations) > 2 * len(runs[True, False].violations)
    assert both.secure and runs[False, True].secure
    assert both.summary["realtime_steps"] < runs[False, True].summary["realtime_steps"]
    assert both.summary["security_cost"] == pytest.approx(both.cost - bare.cost, rel=0.05)
    corrected = runs[False, True]
    for time in corrected.steps.index[corrected.steps.corrected_kw > 0][:3]:  # no further than needed
        assert solved(corrected.to_pandapower(time)).res_line.loading_percent.max() == pytest.approx(
            100, abs=0.1
        )


def test_a_battery_that_balances_its_meter_saves_what_errors_would_lose():
    def run(balances):
        store = battery(power_kw=100, capacity_kwh=1000, soc_initial=0.3, balances_meter=balances)
        return ems.simulate(site(noisy_days(20), PRICES, devices=[store]), start="2016-06-18")

    plain, balanced = run(False), run(True)
    assert plain.summary["export_kwh"] > 5 and balanced.steps.export_kw[:-1].max() < 1e-3
    assert balanced.cost < plain.cost and balanced.soc["b"].iloc[-1] == pytest.approx(0.3, abs=1e-4)


def test_mpc_with_perfect_forecasts_matches_the_plan():
    case = congested(noisy_days(3, noise=0.05))
    run = ems.simulate(case, forecast="perfect", start="2016-06-01")
    assert run.cost == pytest.approx(ems.optimize(case).cost, rel=1e-4)


def test_failed_solves_fall_back_to_the_last_plan_then_to_the_rule(monkeypatch):
    plan, calls = Planner.plan, []

    def only_the_first_works(self, *arguments, **keywords):
        calls.append(1)
        if len(calls) > 1:
            raise ems.SolverError("stalled")
        return plan(self, *arguments, **keywords)

    monkeypatch.setattr(Planner, "plan", only_the_first_works)
    run = ems.simulate(congested(noisy_days(3, noise=0.02)), forecast="perfect", start="2016-06-01", days=1.5)
    assert run.summary["fallbacks"] == {
        "last plan: SolverError: stalled": 23,
        "rule: SolverError: stalled": 12,
    }
    assert run.secure and run.p_kw["b"].iloc[19] > 10


def test_quick_settings_that_fail_are_retried_carefully(monkeypatch):
    case = congested(noisy_days(1))
    expected = ems.optimize(case).cost
    monkeypatch.setitem(conic.QUICK, "max_iter", 1)
    plan = ems.optimize(case)
    assert plan.cost == pytest.approx(expected, rel=1e-5) and plan.summary["fallback_steps"] == 0


@pytest.mark.parametrize(("day", "steps"), [("2016-03-27", 23), ("2016-10-30", 25)])
@pytest.mark.parametrize("policy", ["mpc", "day-ahead"])
def test_days_and_tariffs_follow_the_local_clock(day, steps, policy):
    load = pd.Series(20.0, hours(80, day))
    case = site(load, PRICES, devices=[battery(soc_initial=0.5)])
    run = ems.simulate(case, policy, forecast="perfect", start=day)
    assert len(run.steps) == steps and run.summary["fallback_steps"] == 0
    assert list(run.steps.index.hour[run.steps.buy_price == 0.4]) == [16, 17, 18, 19, 20]
    assert run.soc["b"].iloc[-1] == pytest.approx(0.5, abs=1e-4)


def test_longer_steps_keep_the_energy_and_decisions_can_be_shorter():
    load = series(np.random.default_rng(0).uniform(10, 30, 4 * 72), freq="15min")
    case = site(load, PRICES, devices=[battery()], step_minutes=60)
    hourly = ems.simulate(case, forecast="persistence", start="2016-06-15", days=0.25)
    quick = ems.simulate(case, forecast="persistence", start="2016-06-15", days=0.25, decision_minutes=5)
    assert (len(hourly.steps), len(quick.steps), quick.steps.decide_seconds.count()) == (6, 72, 72)
    for run in (hourly, quick):
        assert run.summary["load_kwh"] == pytest.approx(load["2016-06-15"][:24].sum() / 4)
    np.testing.assert_allclose(quick.steps.load_kw[::3], load["2016-06-15"][:24])


def responsive(load, **keys):
    homes = ems.DemandResponse(name="homes", price=PRICES, elasticity=-0.3, **keys)
    return site(load, PRICES, devices=[homes])


def test_demand_response_by_hand():
    homes = ems.DemandResponse(name="homes", price=0.2, elasticity=-0.5, energy_tolerance=0)
    plan = ems.optimize(site([100, 40], [0.1, 0.5], devices=[homes]))
    np.testing.assert_allclose(plan.steps.load_kw, [102, 38], atol=1e-4)
    np.testing.assert_allclose(plan.incentives["homes"], [-0.008, 0.02], atol=1e-6)


@pytest.mark.parametrize("forecast", ["perfect", "krr"])
def test_demand_response_keeps_each_day_s_energy(forecast):
    case = responsive(noisy_days(20, noise=0.05))
    run = ems.simulate(case, forecast=forecast, start="2016-06-17", days=2)
    daily = run.steps.resample("D").sum(numeric_only=True)
    assert (daily.load_change_kw.abs() <= 1.001e-3 * daily.base_load_kw).all()
    assert (run.incentives["homes"].abs() <= 0.1 * run.steps.buy_price + 1e-9).all()
    assert (
        run.cost
        < ems.simulate(case, forecast=forecast, start="2016-06-17", days=2, demand_response=False).cost
    )


def test_the_cumulative_form_lets_each_change_persist():
    case = responsive(noisy_days(2), max_cumulative_incentive=0.02)
    run = ems.simulate(case, forecast="perfect", start="2016-06-01", demand_response="cumulative")
    increments = -0.3 * run.steps.base_load_kw * run.incentives["homes"] / run.steps.buy_price
    np.testing.assert_allclose(run.steps.load_change_kw, increments.cumsum(), atol=1e-9)
    assert run.summary["load_energy_change_percent"] < -1


def test_a_regressor_or_a_table_can_forecast():
    load = noisy_days(20)
    case, when = congested(load), {"start": "2016-06-18", "days": 0.25}
    table = ems.simulate(case, forecast=(load / 1000 * 1.1).to_frame("load 0.p_mw"), **when)
    np.testing.assert_allclose(
        table.tables["forecast"].iloc[:, 0], 1.1 * table.tables["series"]["load 0.p_mw"]
    )
    fitted = ems.simulate(case, forecast=Ridge(), **when).tables["forecast"]
    assert not fitted.equals(ems.simulate(case, **when).tables["forecast"])


def test_the_active_power_model_misses_the_voltage_drop_of_reactive_power():
    net = line_net(3)
    net.load.q_mvar = 0.04
    errors = {
        network: ems.optimize(site([50], 0.2, net=net), network=network).summary["ac_voltage_error_pu"]
        for network in ("socp", "socp-active", "lp")
    }
    assert errors["socp"] < 1e-7
    assert errors["socp-active"] == pytest.approx(0.04 * 0.05 / 0.4**2, rel=0.2)
    assert errors["lp"] == pytest.approx(1 - solved(net).res_bus.vm_pu.min())


@pytest.mark.parametrize(
    "name",
    ["mg10", "case33bw", *(pytest.param(name, marks=pytest.mark.large) for name in ("cigre18", "ieee33"))],
)
def test_built_in_feeders(name):
    case = ems.load_case(name)
    perfect, default = ems.simulate(case, forecast="perfect"), ems.simulate(case)
    assert perfect.secure and perfect.validation.relaxation_gap_percent.max() < 0.01
    assert default.secure and default.summary["fallback_steps"] == 0
    assert default.summary["audited_steps"] == 24 and default.summary["ac_voltage_error_pu"] < 1e-6
    assert ems.simulate(case, network="lp").secure == (name == "case33bw")


@pytest.mark.large
@pytest.mark.parametrize("name", ["mg10", "cigre18", "ieee33", "case33bw"])
def test_a_week_of_each_built_in_feeder_is_secure(name):
    run = ems.simulate(ems.load_case(name), days=7)
    assert run.secure and run.summary["fallback_steps"] == 0


@pytest.mark.large
def test_mpc_earns_most_of_what_perfect_forecasts_save():
    case = ems.load_case("ieee33").replace(days=28, price_security=False)
    idle = case.replace(devices=[device for device in case.devices if not isinstance(device, ems.Battery)])
    base = ems.simulate(idle, forecast="perfect").cost
    assert base - ems.simulate(case).cost >= 0.9 * (base - ems.simulate(case, forecast="perfect").cost)
