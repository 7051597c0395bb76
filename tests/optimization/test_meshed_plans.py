"""Meshed networks are planned, priced and controlled like radial ones."""

import json
import logging

import numpy as np
import pandapower as pp
import pytest

import socp_ems as ems
from benchmarks.peers.days import MESHED_FEEDERS, MESHED_OPTIMA, random_day, reference_day
from benchmarks.peers.ipopt import IpoptPeer
from benchmarks.peers.replay import replay
from tests.building import battery, line_net, noisy_days, series, site, solved


def ring(max_i_ka=1.0, second_grid=False):
    """Four buses, with the load at bus 3. Two equal paths of two lines lead to it from bus 1 or the grids."""
    net = line_net(4, max_i_ka=max_i_ka)
    other = pp.create_bus(net, 0.4)
    pp.create_line_from_parameters(net, other, 3, 1, 0.05, 0.025, 0, 1.0)
    if second_grid:
        pp.create_ext_grid(net, other, vm_pu=0.99)
    else:
        pp.create_line_from_parameters(net, 1, other, 1, 0.05, 0.025, 0, 1.0)
    net.line.loc[0, "max_i_ka"] = 1.0
    return net


def confirmed(day):
    plan = ems.optimize(day.case())
    truth = replay(day, plan.p_kw, plan.q_kvar)
    assert plan.secure and truth.secure and truth.devices_ok and plan.summary["network"] == "reduced"
    assert plan.cost == pytest.approx(truth.cost, rel=1e-6)
    assert plan.lower_bound <= plan.cost
    return plan


@pytest.mark.parametrize("name", MESHED_OPTIMA)
def test_reference_day_reaches_the_optimum(name):
    plan = confirmed(reference_day(name))
    assert plan.cost == pytest.approx(MESHED_OPTIMA[name], rel=1e-4)
    assert (plan.summary["optimality_gap_percent"] < 0.05) == (name == "tied")


@pytest.mark.parametrize(
    ("feeder", "seed"),
    [
        pytest.param(
            feeder, seed, marks=() if (feeder, seed) == ("cigre-mv-closed", 0) else pytest.mark.large
        )
        for feeder in MESHED_FEEDERS
        for seed in range(4)
    ],
)
def test_random_day_is_as_good_as_ipopt(feeder, seed):
    if feeder.startswith("simbench"):
        pytest.importorskip("simbench")
    day = random_day(feeder, seed)
    optimum = IpoptPeer(day).solve().cost
    assert confirmed(day).cost <= optimum + 5e-4 * abs(optimum)


@pytest.mark.parametrize("second_grid", [False, True])
def test_prices_are_the_cost_of_one_more_kwh(second_grid):
    def plan(extra_kw):
        net = ring(0.05, second_grid)
        pp.create_load(net, 2, extra_kw / 1000)
        unit = ems.Generator(name="unit", bus=3, max_kw=100, fuel_per_kwh=0.5)
        return ems.optimize(site([150.0], 0.2, 0.05, [unit], net))

    plans = [plan(extra_kw) for extra_kw in (-0.5, 0.0, 0.5)]
    assert plans[1].secure and plans[1].binding.element.str.startswith("line").any()
    assert plans[1].prices.iloc[0][2] == pytest.approx(plans[2].cost - plans[0].cost, rel=2e-3)


@pytest.mark.parametrize("sell", [0.05, 0.3])
def test_each_of_two_grids_on_one_net_has_its_own_bill(sell):
    net = ring(second_grid=True)
    plan = ems.optimize(site([2.0, 60.0], [0.1, 0.2], sell, [battery(bus=2, power_kw=3)], net))
    truth = np.array([1000 * solved(plan.to_pandapower(time)).res_ext_grid.p_mw for time in plan.p_kw.index])
    assert truth[0, 0] > 0 > truth[0, 1]  # power passes from one to the other
    bill = (np.where(truth > 0, [[0.1], [0.2]], sell) * truth).sum()
    assert plan.secure and plan.cost == pytest.approx(bill, abs=1e-5) and plan.lower_bound <= plan.cost


def test_a_battery_keeps_one_of_two_grids_within_its_contract():
    net = ring(second_grid=True)
    net.ext_grid["max_p_mw"] = [np.inf, 0.04]
    plan = ems.optimize(site([20.0, 80.0], 0.2, 0.0, [battery(bus=2, power_kw=40, capacity_kwh=40)], net))
    assert plan.secure and plan.p_kw.b.iloc[1] > 1
    assert solved(plan.to_pandapower(plan.p_kw.index[1])).res_ext_grid.p_mw[1] <= 0.04 + 4e-5


def test_a_rated_switch_that_closes_the_ring_is_planned_for():
    net = line_net(4)
    end = pp.create_bus(net, 0.4)
    pp.create_line_from_parameters(net, 0, end, 1, 0.05, 0.025, 0, 1.0)
    pp.create_switch(net, end, 3, "b", in_ka=0.05)
    plan = ems.optimize(
        site([60.0], 0.2, 0.0, [ems.Generator(name="g", bus=3, max_kw=60, fuel_per_kwh=0.5)], net)
    )
    assert plan.secure and plan.loading_percent["switch 0"].iloc[0] == pytest.approx(100, abs=0.1)


def test_whole_starts_on_a_ring():
    """Together they would overload it, so one takes the cheapest hour and the other the next."""
    requests = [{"start": "00:00", "end": "04:00"}]
    loads = [
        ems.FlexibleLoad(name=name, bus=3, min_kw=40, max_kw=40, energy_kwh=40, requests=requests)
        for name in "ab"
    ]
    plan = ems.optimize(site([5.0] * 4, [0.3, 0.1, 0.2, 0.4], 0.0, loads, ring(0.05)))
    assert plan.secure and plan.p_kw.sum(axis=1).round(3).tolist() == [0, -40, -40, 0]


def test_a_load_that_only_a_generator_can_keep_from_collapse():
    net = ring()
    net.bus["min_vm_pu"] = 0.95
    unit = ems.Generator(name="unit", bus=3, max_kw=900, fuel_per_kwh=0.5)
    plan = ems.optimize(site([800.0], 0.2, 0.0, [unit], net))
    assert plan.secure and plan.summary["vm_min_pu"] == pytest.approx(0.95, abs=1e-4)


@pytest.fixture(scope="module")
def stressed():
    """The evening peak overloads one side of the ring."""
    load = noisy_days(9, level=75, noise=0.05)
    store = battery(bus=3, power_kw=30, capacity_kwh=150, soc_initial=0.5, wear_per_kwh=0.01)
    return site(load, 0.2, 0.0, [store], ring(0.05), start="2016-06-08", price_security=False)


def test_policies_keep_a_ring_secure_where_the_rule_does_not(stressed):
    assert not ems.simulate(stressed, "rule").secure
    for policy in ("mpc", "day-ahead"):
        run = ems.simulate(stressed, policy, forecast="persistence")
        assert run.secure and run.summary["fallback_steps"] == 0 and run.summary["network"] == "reduced"


def test_a_robust_plan_on_a_ring(stressed):
    box = ems.Uncertainty(load=0.05)
    nominal, robust = ems.optimize(stressed), ems.optimize(stressed, uncertainty=box)
    rates = [
        ems.monte_carlo(stressed, plan, box, 200, nominal=nominal).violation_rate
        for plan in (nominal, robust)
    ]
    assert rates[0] > 0.5 and rates[1] == 0


def test_live_control_of_a_ring(stressed):
    [label] = [stressed.signals.labels[column] for column in stressed.signals.uncertain]
    answer = ems.Controller(stressed, forecast="persistence").step(
        {"time": "2016-06-08T19:00", "series": {label: 0.085}}
    )
    assert answer["secure"] and answer["setpoints"]["b"]["p_kw"] > 15


def test_the_log_tells_the_way_of_a_solve(caplog):
    with caplog.at_level(logging.INFO, "socp_ems"):
        ems.optimize(site(series([5.0, 9.0]), [0.1, 0.3], 0.0, [battery(bus=3)], ring()))
    assert "linearised model converged" in caplog.text and "without its loop conditions" in caplog.text


def test_the_command_line_on_a_ring(cli, tmp_path):
    pp.to_json(ring(), str(path := tmp_path / "ring.json"))
    status, out, _ = cli("run", path, "--days", 0.125, "--forecast", "perfect", "--json")
    assert status == 0 and json.loads(out)["network"] == "reduced"
    status, _, error = cli("run", path, "--network", "socp")
    assert status == 2 and "needs a radial net" in error and "line 1, 2, 3, 4" in error
    status, out, _ = cli(
        "compare", path, "--days", 0.125, "--forecast", "perfect", "--json", "--out", tmp_path
    )
    assert status == 0 and json.loads(out)["Linearised AC MPC"]["secure"]
