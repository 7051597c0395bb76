import dataclasses
import itertools

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import socp_ems as ems
from benchmarks.peers.days import reference_day
from benchmarks.peers.replay import replay
from tests.building import battery, hours, line_net, noisy_days, site, solved

LOADS_KW = np.array([30.0, 12.0, 20.0])
PRICES = np.array([0.1, 0.5, 0.45])


def small_case():
    """Three loads, and a battery that charges in the first hour as hard as the voltage allows."""
    net = line_net(4, r_ohm=0.04, load_kw=LOADS_KW[0])
    net.bus["min_vm_pu"] = 0.94
    pp.create_loads(net, [1, 2], LOADS_KW[1:] / 1000, [0.02, -0.005])
    tariff = ems.Tariff(buy=pd.Series(PRICES, hours(3)))
    return ems.Case.from_pandapower(
        net, tariff=tariff, devices=[battery(bus=3, power_kw=90, capacity_kwh=200)]
    )


def vertices(count, budget):
    levels = sorted({0, 1, -1, budget % 1, -(budget % 1)})
    return [np.array(v) for v in itertools.product(levels, repeat=count) if np.abs(v).sum() <= budget + 1e-9]


def test_budgets_run_from_the_nominal_plan_to_the_box():
    case, shares = small_case(), {"load": 0.2, "price": 0.1}
    plans = [
        ems.optimize(case, uncertainty=ems.Uncertainty(**shares, budget=b)) for b in (0, 0.5, 1, 1.7, 3, 9)
    ]
    guaranteed = [plan.summary["guaranteed_cost"] for plan in plans]
    assert guaranteed[0] == pytest.approx(ems.optimize(case).cost, rel=1e-6)
    box = ems.optimize(case, uncertainty=ems.Uncertainty(**shares))
    assert guaranteed[-1] == pytest.approx(box.summary["guaranteed_cost"], rel=1e-5)
    assert (np.diff(guaranteed[:-1]) > 0.01).all()


@pytest.mark.parametrize("budget", [0.5, 1.5, 3])
def test_the_counterpart_equals_the_worst_vertex(budget):
    plan = ems.optimize(small_case(), uncertainty=ems.Uncertainty(load=0.2, price=0.1, budget=budget))
    net, lowest = plan.to_pandapower(plan.p_kw.index[0]), 1.0
    for vertex in (v for v in vertices(3, budget) if np.abs(v).sum() > budget - 1e-9):
        net.load["scaling"] = 1 + 0.2 * vertex
        lowest = min(lowest, solved(net).res_bus.vm_pu.min())
    assert lowest == pytest.approx(0.94, abs=3e-5)
    dearest = max(
        (PRICES * (1 + 0.1 * vertex)) @ plan.grid_kw.iloc[:, 0].clip(lower=0)
        for vertex in vertices(3, budget)
    )
    assert plan.summary["guaranteed_cost"] == pytest.approx(dearest, abs=1e-3)


def test_uncertain_prices_spread_the_purchases():
    case = site([0, 0, 10], [0.10, 0.101, 0.5], devices=[battery()])
    plan = ems.optimize(case, uncertainty=ems.Uncertainty(price=0.5, budget=1))
    assert plan.p_kw["b"].iloc[0] * 0.10 == pytest.approx(plan.p_kw["b"].iloc[1] * 0.101, abs=1e-4)


def test_a_robust_feeder_pays_no_more_than_it_must():
    day = reference_day("plain")
    day.net.bus["min_vm_pu"] = 0.93
    plan = ems.optimize(day.case(), uncertainty=ems.Uncertainty(load=0.1))
    up, down = (
        dataclasses.replace(day, load_p_mw=share * day.load_p_mw, load_q_mvar=share * day.load_q_mvar)
        for share in (1.1, 0.9)
    )
    assert replay(up, plan.p_kw).secure and replay(down, plan.p_kw).secure
    assert not replay(up, ems.optimize(day.case()).p_kw).secure
    assert plan.cost <= 1.001 * replay(day, ems.optimize(up.case()).p_kw).cost


def test_sun_is_capped_only_where_more_of_it_could_break_a_limit():
    net = line_net(3)
    net.bus["max_vm_pu"] = 1.03
    sun = ems.Solar(name="s", bus=2, available_kw=pd.Series([20.0, 55.0], hours(2)))
    plan = ems.optimize(site([10, 10], 0.2, 0.1, [sun], net), uncertainty=ems.Uncertainty(solar=0.2))
    np.testing.assert_allclose(plan.p_kw["s"], [20, 55], atol=1e-3)
    assert plan.readings["s.capped"].tolist() == [0, 1]


@pytest.mark.parametrize("name", [pytest.param("cigre18", marks=pytest.mark.large), "multicarrier"])
def test_the_box_never_violates_where_the_nominal_plan_does(name):
    case, box = ems.load_case(name), ems.Uncertainty(load=0.1, solar=0.2, heat=0.1)
    nominal, robust = ems.optimize(case), ems.optimize(case, uncertainty=box)
    exposed, safe = (
        ems.monte_carlo(case, nominal, box, 500, nominal=nominal),
        ems.monte_carlo(case, robust, box),
    )
    assert exposed.violation_rate > 0.3 and not exposed.secure_at_corners
    assert safe.violation_rate == 0 and safe.secure_at_corners and safe.interval[1] < 4e-4
    assert safe.price_of_robustness_percent == pytest.approx(100 * (robust.cost / nominal.cost - 1))


def test_the_violation_rate_by_hand():
    case = site([10, 8], 0.2).replace(tariff=ems.Tariff(buy=0.2, import_limit_kw=11))
    evidence = ems.monte_carlo(case, ems.optimize(case), ems.Uncertainty(load=0.2), seed=1)
    assert evidence.interval[0] < (12 - 11.011) / 4 < evidence.interval[1]
    assert evidence.step_violation_rate == evidence.violation_rate / 2


def test_the_published_form_protects_the_steps_where_it_is_free():
    case = small_case()

    def cost(**keys):
        return ems.optimize(case, uncertainty=ems.Uncertainty(load=0.2, **keys)).cost

    assert cost(method="published", budget=2) == pytest.approx(ems.optimize(case).cost, rel=1e-5)
    assert cost(method="published", budget=3) == pytest.approx(cost(), rel=1e-4)


def test_robust_mpc_within_the_forecaster_s_intervals_violates_less():
    store = battery(bus=2, power_kw=60, capacity_kwh=500, soc_initial=0.2)
    prices = {"00:00": 0.1, "08:00": 0.4}
    case = site(noisy_days(24, noise=0.1), prices, devices=[store], net=line_net(3, r_ohm=0.02, max_i_ka=0.1))
    case = case.replace(start="2016-06-22", margins=False, realtime=False)
    robust = ems.simulate(case, uncertainty=ems.Uncertainty(load="forecast"))
    assert 2 * len(robust.violations) < len(ems.simulate(case).violations)


def test_a_set_that_cannot_be_covered_gives_the_largest_share():
    case = site([10, 8], 0.2).replace(tariff=ems.Tariff(buy=0.2, import_limit_kw=11.5))
    with pytest.raises(ems.InputError, match=r"largest share that can be covered is load = 0\.1(5|49)"):
        ems.optimize(case, uncertainty=ems.Uncertainty(load=0.4))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"load": -0.1}, "load: -0.1 is not a share"),
        ({"load": 0.1, "budget": 10}, "above its range, 0 to 9"),
        ({"load": 0.1, "budget": 4, "method": "published"}, "above its range, 0 to 3"),
        ({"load": "forecast"}, "needs a forecaster"),
    ],
)
def test_bad_sets_are_named(keys, message):
    with pytest.raises(ems.InputError, match=message):
        ems.optimize(small_case(), uncertainty=ems.Uncertainty(**keys))
