import itertools

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import socp_ems as ems
from benchmarks.peers.days import reference_day
from tests.building import battery, hours, line_net, series, site, solved
from tests.nets import empty_net


def test_battery_arbitrage_by_hand():
    store = battery(charge_efficiency=0.8, discharge_efficiency=0.9, wear_per_kwh=0.01)
    plan = ems.optimize(site([20, 20], [0.1, 0.5], devices=[store]))
    np.testing.assert_allclose(plan.p_kw["b"], [-10, 7.2], atol=1e-4)
    assert plan.cost == pytest.approx(30 * 0.1 + 12.8 * 0.5 + 0.01 * 17.2, abs=1e-4)


def test_a_battery_ends_no_emptier_unless_told():
    kept = ems.optimize(site([20, 20], 0.3, devices=[battery(soc_initial=0.5)]))
    freed = ems.optimize(site([20, 20], 0.3, devices=[battery(soc_initial=0.5, soc_final=0)]))
    assert kept.soc["b"].iloc[-1] == pytest.approx(0.5, abs=1e-5)
    assert freed.cost == pytest.approx(kept.cost - 5 * 0.3, abs=1e-4)


@pytest.mark.parametrize(("soc", "expected"), [(0.0, [0.1, 0.2, 0.2]), (1.0, [0.9, 0.8, 0.8])])
def test_a_state_of_charge_outside_its_bounds_is_steered_back(soc, expected):
    store = battery(power_kw=1, soc_initial=soc, soc_min=0.2, soc_max=0.8, wear_per_kwh=0.01)
    plan = ems.optimize(site([5, 5, 5], 0.3, devices=[store]))
    np.testing.assert_allclose(plan.soc["b"], expected, atol=1e-5)


def test_a_generator_runs_only_when_it_is_cheaper():
    diesel = ems.Generator(name="g", max_kw=8, min_kw=2, fuel_per_kwh=0.3)
    plan = ems.optimize(site([10, 10], [0.2, 0.4], devices=[diesel]))
    assert plan.cost == pytest.approx(8 * 0.2 + 2 * 0.4 + 10 * 0.3, abs=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_selling_above_buying_matches_brute_force(seed):
    random = np.random.default_rng(seed)
    load, buy, sell = random.integers(0, 6, 5), random.uniform(-0.1, 0.3, 5), random.uniform(0, 0.4, 5)
    best = np.inf
    for powers in itertools.product(range(-4, 5), repeat=5):
        stored = -np.cumsum(powers)
        if stored.min() >= 0 and stored.max() <= 6:
            grid = load - np.array(powers)
            best = min(best, np.where(grid > 0, buy, sell) @ grid)
    plan = ems.optimize(
        site(load.tolist(), buy.tolist(), sell.tolist(), [battery(power_kw=4, capacity_kwh=6)])
    )
    assert plan.cost == pytest.approx(best, abs=2e-3)
    assert plan.lower_bound <= best + 1e-6


def test_a_lossy_battery_burns_energy_only_by_taking_turns():
    store = battery(
        soc_initial=1, soc_final=0, charge_efficiency=0.8, discharge_efficiency=0.8, capacity_kwh=50
    )
    plan = ems.optimize(site([20, 20], -0.5, -0.5, [store]))
    np.testing.assert_allclose(plan.p_kw["b"], [6.4, -10], atol=1e-3)


def test_meter_limits_hold():
    sun = ems.Solar(name="s", available_kw=series([0, 50]))
    case = site([20, 5], 0.2, 0.1, [sun, battery(soc_initial=1, soc_final=0, power_kw=5, wear_per_kwh=0.5)])
    plan = ems.optimize(
        case.replace(tariff=ems.Tariff(buy=0.2, sell=0.1, import_limit_kw=16, export_limit_kw=30))
    )
    np.testing.assert_allclose(plan.grid_kw.iloc[:, 0], [16, -30], atol=1e-3)


def test_an_inverter_gives_reactive_power_only_with_a_rating():
    def planned(**rating):
        net = line_net(3)
        net.load.q_mvar = 0.03
        return ems.optimize(
            site([50], 0.2, devices=[ems.Solar(name="s", bus=2, available_kw=12, **rating)], net=net)
        )

    assert planned().q_kvar["s"].iloc[0] == 0
    plan = planned(rating_kva=20)
    assert (plan.p_kw["s"].iloc[0], plan.q_kvar["s"].iloc[0]) == pytest.approx((12, 16), abs=1e-2)


def test_a_plant_at_its_rating_keeps_the_reactive_power_that_holds_a_voltage():
    net = line_net(2, load_kw=0)
    net.line["x_ohm_per_km"] = 0.1
    pp.create_sgen(net, 1, 0.1, -0.001)
    net.bus["max_vm_pu"] = solved(net).res_bus.vm_pu[1]  # 1 kvar is needed, which takes 5 W
    net.sgen["in_service"] = False
    sun = ems.Solar(name="s", bus=1, available_kw=120, rating_kva=100)
    plan = ems.optimize(site([0], 0.2, 0.1, [sun], net))
    assert plan.secure and plan.q_kvar["s"].iloc[0] == pytest.approx(-1, abs=0.01)


def test_without_a_secure_schedule_the_least_violation_is_explained():
    store = battery(bus=2, soc_initial=0.5)
    plan = ems.optimize(site([20, 100, 20], 0.2, devices=[store], net=line_net(3, max_i_ka=0.1)))
    assert not plan.secure and plan.lower_bound is None
    assert plan.p_kw["b"].iloc[1] == pytest.approx(10, abs=1e-3)
    loading = solved(plan.to_pandapower(plan.p_kw.index[1])).res_line.loading_percent.max()
    assert plan.violations.value.max() == pytest.approx(loading)
    assert set(plan.violations.time) == {plan.p_kw.index[1]}
    assert f"loading {loading:.1f} % at 2016-06-14 01:00" in plan.summary["causes"][0]


def test_a_plan_does_not_empty_a_battery_for_a_limit():
    plan = ems.optimize(
        site([100], 0.2, devices=[battery(bus=2, soc_initial=0.5)], net=line_net(3, max_i_ka=0.1))
    )
    assert not plan.secure and plan.soc["b"].iloc[-1] == pytest.approx(0.5, abs=1e-5)


def test_a_load_beyond_voltage_collapse_is_named():
    plan = ems.optimize(site([20, 5000], 0.2, devices=[battery(bus=2)], net=line_net(3)))
    assert not plan.secure and "more than the network can carry" in plan.summary["causes"][0]


@pytest.mark.parametrize("network", ["socp", "reduced"])
@pytest.mark.parametrize(
    ("name", "bus", "step"), [("plain", 30, 19), ("much-solar", 12, 12), ("cigre-lv", 5, 3)]
)
def test_prices_match_finite_differences(name, bus, step, network):
    day = reference_day(name)
    plan, costs, nudge_kw = ems.optimize(day.case(), network=network), [], 10.0
    load = pp.create_load(day.net, bus, 0.0)
    for sign in (1, -1):
        day.load_p_mw[load] = sign * nudge_kw / 1000 * (np.arange(24) == step)
        costs.append(ems.optimize(day.case(), network=network).cost)
    assert plan.prices[bus].iloc[step] == pytest.approx((costs[0] - costs[1]) / (2 * nudge_kw), rel=0.01)


@pytest.mark.parametrize("network", ["socp", "reduced"])
@pytest.mark.parametrize(
    ("table", "limit", "value", "nudge"),
    [("line", "max_loading_percent", 60, 0.2), ("bus", "min_vm_pu", 0.95, -2e-4)],
)
def test_shadow_prices_match_finite_differences(table, limit, value, nudge, network):
    def planned(bound, extra_kw=0.0):
        net = line_net(4, r_ohm=0.03)
        net.line.loc[0, "max_i_ka"] = 0.2
        net[table][limit] = bound
        pp.create_load(net, 2, extra_kw / 1000)
        if not extra_kw:
            net.load = net.load[:1]  # so that bus 2 is merged away
        store = battery(bus=3, power_kw=100, capacity_kwh=200)
        return ems.optimize(site([40, 70], [0.1, 0.5], devices=[store], net=net), network=network)

    plan = planned(value)
    assert set(plan.binding.limit) == {limit}
    saving = planned(value - nudge).cost - planned(value + nudge).cost
    assert plan.binding.shadow_price.sum() == pytest.approx(saving / abs(2 * nudge), rel=0.01)
    marginal = (planned(value, 0.2).cost - planned(value, -0.2).cost) / 0.4
    assert plan.prices[2].sum() == pytest.approx(marginal, rel=0.01)


@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 10**6), st.sampled_from(["socp", "reduced"]))
def test_a_plan_called_secure_is_secure_and_costs_what_it_says(seed, network):
    random, index = np.random.default_rng(seed), hours(4)
    net, buses = empty_net(), int(random.integers(2, 9))
    pp.create_buses(net, buses, 0.4, min_vm_pu=0.94, max_vm_pu=1.04)
    pp.create_ext_grid(net, 0)
    for bus in range(1, buses):
        r, x, nf, ka = random.uniform([0.01, 0.005, 0, 0.08], [0.1, 0.05, 5000, 0.3])
        pp.create_line_from_parameters(net, int(random.integers(bus)), bus, 1, r, x, nf, ka)
    pp.create_loads(net, random.integers(buses, size=3), 0.0, random.uniform(-0.003, 0.008, 3))
    buy, sell, wear = random.uniform(-0.3, 0.4, 4), random.uniform(-0.3, 0.3, 4), random.choice([0, 0.02])
    rating = random.choice([None, 70])
    devices = [
        ems.Battery(
            name="b", bus=int(random.integers(buses)), power_kw=60, capacity_kwh=80, wear_per_kwh=wear
        ),
        ems.Solar(name="s", bus=buses - 1, available_kw=series(random.uniform(0, 150, 4)), rating_kva=rating),
    ]
    profiles = {("load", "p_mw"): pd.DataFrame(random.uniform(0, 0.04, (4, 3)), index)}
    tariff = ems.Tariff(buy=series(buy), sell=series(sell))
    plan = ems.optimize(ems.Case.from_pandapower(net, profiles, tariff, devices), network=network)

    cost, secure = wear * plan.p_kw["b"].abs().sum(), True
    for step, time in enumerate(index):
        flow = solved(plan.to_pandapower(time))
        grid_kw = 1000 * flow.res_ext_grid.p_mw[0]
        cost += grid_kw * (buy if grid_kw > 0 else sell)[step]
        secure &= flow.res_bus.vm_pu.between(0.94 - 1e-4, 1.04 + 1e-4).all()
        secure &= flow.res_line.loading_percent.max() <= 100.1
    power = plan.p_kw["b"].to_numpy()
    stored = 40 - np.cumsum(np.where(power > 0, power / 0.95, power * 0.95))
    assert plan.secure == secure and plan.summary["fallback_steps"] == 0
    assert plan.cost == pytest.approx(cost, abs=1e-4)
    assert stored.min() > -1e-6 and stored.max() < 80 + 1e-6
    assert plan.summary["ac_voltage_error_pu"] < 1e-5


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: battery(capacity_kwh=-1), "Battery 'b': capacity_kwh: must be greater than 0, not -1"),
        (lambda: battery(capcity_kwh=1), "capcity_kwh: unknown key. Did you mean 'capacity_kwh'"),
        (lambda: battery(soc_min=0.9, soc_max=0.2), "soc_min is above soc_max"),
        (lambda: ems.Tariff(buy=float("nan")), "buy: nan is not a finite number"),
        (lambda: site([1, 1], 0.2, devices=[battery(bus=7)]), "b.bus: bus 7 does not exist"),
        (lambda: site([1, 1], 0.2, devices=[battery(), battery()]), "name 'b' is taken"),
        (lambda: site([1, np.nan], 0.2), r"load 0.p_mw has 1 values that are NaN.*01:00"),
        (lambda: site(series([1, 2]).tz_localize(None), 0.2), "has no time zone"),
        (lambda: site(series([1, 2, 3, 4]).iloc[[0, 1, 3]], 0.2), "must rise in even steps"),
        (lambda: ems.optimize(site([1] * 24, series([0.2] * 9))), "tariff.buy covers .* too short"),
        (lambda: ems.optimize(site([1], 0.2), network="sopc"), "Did you mean 'socp'"),
        (lambda: site([1, 1], 0.2, devices=[ems.Solar(name="s", available_kw=series([0, -5]))]), "its sign"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ems.EmsError, match=message):
        build()
