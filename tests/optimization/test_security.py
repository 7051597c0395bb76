"""Preventive plans against reserves that are worked out by hand."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import socp_ems as ems
from benchmarks.peers.days import Day
from benchmarks.peers.ipopt import IpoptPeer
from tests.building import series
from tests.switched import (
    PRICES,
    evening_peak_kw,
    most_of_one_transformer_kw,
    ring,
    substation,
    substation_case,
)

TRAFO = ems.Security(outages=[("trafo", 0)], hours=2)
BATTERY = {"name": "b", "bus": 1, "power_kw": 200, "capacity_kwh": 800}


def reserve_kwh(load_kw, steps=2, step_hours=1.0):
    """At the end of each step: what the load takes beyond one transformer in the steps that follow, over η."""
    beyond = (load_kw - most_of_one_transformer_kw()).clip(lower=0) * step_hours / 0.95
    return beyond[::-1].rolling(steps).sum()[::-1].shift(-1)


def keeps(result, reserve, capacity_kwh=800):
    """The least that the stores hold above the reserve, which is zero if they hold no more than they must."""
    return ((result.soc * capacity_kwh).sum(axis=1) - reserve[result.soc.index])[reserve > 0].min()


@pytest.fixture(scope="module")
def plan():
    return ems.optimize(substation_case(), security=TRAFO)


def test_the_plan_keeps_the_reserve_worked_out_by_hand(plan):
    assert plan.secure and plan.summary["uncovered_outages"] == []
    assert keeps(plan, reserve_kwh(evening_peak_kw())) == pytest.approx(0, abs=0.05)
    assert "reserve for the loss of trafo 0" in plan.summary["notices"][0]


def test_its_cost_is_that_of_ipopt_with_that_reserve(plan):
    load_kw = evening_peak_kw()
    battery = BATTERY | {"soc_initial": 0.5, "soc_max": 1.0, "wear_per_kwh": 0.0}
    battery |= {"charge_efficiency": 0.95, "discharge_efficiency": 0.95}
    net, p_mw = substation(), pd.DataFrame({0: load_kw[:24] / 1000})
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.9, 1.1
    free = Day(
        "substation", net, p_mw.index, p_mw, 0 * p_mw, plan.steps.buy_price.to_numpy(), np.zeros(24), [], []
    )
    held, free = (
        IpoptPeer(replace(free, batteries=[battery | {"soc_min": least}])).solve().cost
        for least in (reserve_kwh(load_kw)[:24].to_numpy() / 800, 0.0)
    )
    assert plan.cost == pytest.approx(held, rel=1e-4)
    assert plan.summary["security_cost"] == pytest.approx(held - free, rel=0.01) and held - free > 10


def test_an_outage_that_does_not_bind_changes_nothing():
    case = substation_case(load_kw=evening_peak_kw() / 2)
    secured, plain = ems.optimize(case, security=TRAFO), ems.optimize(case)
    assert (
        secured.secure
        and secured.cost == plain.cost
        and secured.steps.solves.sum() == plain.steps.solves.sum()
    )
    assert secured.summary["security_cost"] == 0 and secured.lower_bound == plain.lower_bound


def test_emergency_ratings_spare_the_reserve():
    plan = ems.optimize(
        substation_case(), security=ems.Security(outages=["trafo 0"], max_loading_percent=135)
    )
    assert plan.secure and plan.summary["security_cost"] == 0


def test_part_of_a_step():
    plan = ems.optimize(substation_case(), security=ems.Security(outages=["trafo 1"], hours=1.5))
    one, two = (reserve_kwh(evening_peak_kw(), steps) for steps in (1, 2))
    assert plan.secure and keeps(plan, (one + two) / 2) == pytest.approx(0, abs=0.05)


def test_an_outage_may_run_beyond_the_horizon():
    battery = ems.Battery(**BATTERY, soc_final=0)
    plan = ems.optimize(substation_case([battery]), horizon_hours=18, security=TRAFO)
    assert 800 * plan.soc.b.iloc[-1] == pytest.approx(reserve_kwh(evening_peak_kw()).iloc[17], abs=0.05)


def test_the_reserve_covers_peaks_within_the_steps():
    load_kw = evening_peak_kw(minutes=15) + np.tile([30, -30, 30, -30], 48)
    plan = ems.optimize(substation_case(load_kw=load_kw, step_minutes=60), security=TRAFO)
    assert plan.secure and plan.cost > ems.optimize(substation_case(load_kw=load_kw, step_minutes=60)).cost


def test_two_batteries_share_the_reserve_within_their_powers():
    small = ems.Battery(name="small", bus=1, power_kw=40, capacity_kwh=400, wear_per_kwh=0.05)
    plan = ems.optimize(
        substation_case([small, ems.Battery(**BATTERY | {"capacity_kwh": 400})]), security=TRAFO
    )
    assert plan.secure and keeps(plan, reserve_kwh(evening_peak_kw()), 400) > -0.05
    rest = reserve_kwh(evening_peak_kw() - 40)  # which the small one cannot give, however full it is
    assert (400 * plan.soc.b - rest[plan.soc.index]).min() > -0.05


def test_headroom_is_kept_for_sun_that_cannot_be_curtailed():
    sun_kw = series(np.tile(np.where(np.isin(np.arange(24), [11, 12, 13]), 600.0, 0.0), 2))
    devices = [ems.Battery(**BATTERY), ems.Solar(name="pv", bus=1, available_kw=sun_kw, curtailable=False)]
    case = substation_case(devices, 0 * sun_kw + 100).replace(
        tariff=ems.Tariff(buy=PRICES.buy, sell=PRICES.buy)
    )
    plan, exported_kw = ems.optimize(case, security=TRAFO), 400 * (np.sqrt(1 - (0.04**2 - 0.01**2)) + 0.01)
    assert plan.secure and plan.summary["security_cost"] > 1
    assert 800 * (1 - plan.soc.b.iloc[10]) == pytest.approx(2 * 0.95 * (500 - exported_kw), abs=0.1)


def test_a_flexible_load_moves_where_no_battery_can_help():
    load_kw = series(np.tile(np.where(np.arange(24) < 8, 350.0, 200.0), 2))
    requests = [{"start": "00:00", "end": "16:00"}]
    case = substation_case(
        [ems.FlexibleLoad(name="pump", bus=1, max_kw=150, energy_kwh=600, requests=requests)], load_kw
    )
    plan = ems.optimize(case, security=TRAFO)
    assert plan.secure and not plan.summary["unmet"]
    assert -plan.p_kw.pump[:8].to_numpy() == pytest.approx(most_of_one_transformer_kw() - 350, abs=0.05)


def test_ties_are_closed_before_a_battery_is_needed():
    battery = ems.Battery(name="b", bus=2, power_kw=1000, capacity_kwh=2000, soc_final=0)
    case = ems.Case.from_pandapower(ring(max_i_ka=0.1), tariff=PRICES, devices=[battery], horizon_hours=3)
    plan = ems.optimize(case, security=ems.Security(outages=["line 0", "line 1"]))
    assert plan.secure and 2000 * 0.95 * plan.soc.b.iloc[-1] == pytest.approx(550, abs=6)
    assert ems.contingencies(case, plan, ["line 0", "line 1"]).summary["secure"]


def test_an_outage_that_no_schedule_can_cover_is_named():
    plan = ems.optimize(substation_case(), security=ems.Security(hours=2))
    assert not plan.secure and plan.summary["uncovered_outages"] == ["ext_grid 0"]
    assert plan.summary["causes"][0].startswith("No schedule can cover the loss of ext_grid 0")
    assert keeps(plan, reserve_kwh(evening_peak_kw())) == pytest.approx(0, abs=0.05)  # the others are covered


def test_a_battery_that_is_too_small_does_what_it_can():
    plan = ems.optimize(substation_case([ems.Battery(**BATTERY | {"capacity_kwh": 200})]), security=TRAFO)
    worst = plan.violations.loc[plan.violations.value.idxmax()]
    assert set(plan.violations.limit) == {"outage_not_coverable"} and plan.soc.b.iloc[17] > 0.999
    assert worst.value == pytest.approx(0.95 * (reserve_kwh(evening_peak_kw()).max() - 200), abs=0.6)


def test_a_battery_that_starts_too_low_is_not_secure_until_it_has_charged():
    case = substation_case([ems.Battery(**BATTERY, soc_initial=0.1)], start="2016-06-14 16:00")
    plan = ems.optimize(case, horizon_hours=6, security=TRAFO)
    assert plan.violations.time.tolist() == [plan.steps.index[0]] and plan.p_kw.b.iloc[0] < -100
    assert plan.summary["causes"][0].startswith(
        "The schedule does not cover the loss of trafo 0, from 1 step"
    )


def test_no_limit_is_broken_for_the_sake_of_a_reserve():
    case = substation_case([ems.Battery(**BATTERY | {"capacity_kwh": 300})])
    case = case.replace(tariff=ems.Tariff(buy=0.2, import_limit_kw=460))
    plan = ems.optimize(case, security=ems.Security(outages=["trafo 0", "trafo 1"], hours=24))
    assert ems.optimize(case).secure and plan.violations.limit.str.startswith("outage").all()


@pytest.fixture(scope="module")
def noisy():
    load_kw = evening_peak_kw(days=12)
    return load_kw + np.random.default_rng(0).normal(0, 3, len(load_kw))


@pytest.mark.parametrize(
    ("policy", "forecast"), [("mpc", "perfect"), ("mpc", "krr"), ("day-ahead", "perfect")]
)
def test_a_run_keeps_the_reserve(noisy, policy, forecast):
    case = substation_case(load_kw=noisy, start="2016-06-24", horizon_hours=12)
    run = ems.simulate(case, policy, forecast=forecast, security=TRAFO)
    spare = keeps(run, reserve_kwh(noisy))
    assert run.secure and run.summary["security_cost"] > 5
    assert spare == pytest.approx(0, abs=0.05) if forecast == "perfect" else 0 < spare < 30


def test_the_verdict_on_rules_is_that_of_the_hand_calculation(noisy):
    battery = ems.Battery(**BATTERY, soc_initial=0, charge_kw=0)
    run = ems.simulate(substation_case([battery], noisy, start="2016-06-24"), "rule", security=TRAFO)
    short = reserve_kwh(noisy).shift()[run.steps.index]
    assert run.violations.time.tolist() == short.index[short > 0.5].tolist()
    assert run.violations.value.to_numpy() == pytest.approx(0.95 * short[short > 0.5], abs=0.5)


def test_live_control_keeps_the_reserve_and_says_when_it_lacks(noisy):
    controller = ems.Controller(substation_case(load_kw=noisy), forecast="persistence", security=TRAFO)
    answer = controller.step({"time": "2016-06-24T18:00", "devices": {"b": {"soc": 0.1}}})
    assert (
        answer["causes"] == ["The loss of trafo 0 is not covered now."]
        and answer["setpoints"]["b"]["p_kw"] < -150
    )
    assert controller.step({"time": "2016-06-24T19:00"})["secure"]
    with pytest.raises(ems.InputError, match="live rules"):
        ems.Controller(substation_case(), policy="rule", security=TRAFO).step({"time": "2016-06-15T18:00"})


def test_a_saved_result_keeps_its_verdict(plan, tmp_path):
    ems.save_result(plan, tmp_path, csv=False)
    again = ems.load_result(tmp_path)
    assert again.summary == plan.summary
    assert ems.optimize(substation_case(), security=again.summary["settings"]["security"]).cost == plan.cost


def test_real_switches_decide_what_an_outage_takes_with_it():
    net = substation()
    pp.create_switches(net, [0, 0], [0, 1], "t")  # none on the low side
    assert ems.optimize(substation_case(net=net), security=TRAFO).summary["uncovered_outages"] == ["trafo 0"]
    security = ems.Security(outages=["trafo 0"], switchable="lines")
    assert ems.optimize(substation_case(net=net), security=security).secure


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"security": {"outages": [("trafo", 5)]}}, "security: trafo 5 does not exist.*trafo 0, 1"),
        ({"security": {"hours": 0}}, "security.hours"),
        ({"security": {"switchable": "switches"}}, "has no switches"),
        ({"security": TRAFO, "uncertainty": ems.Uncertainty(load=0.1)}, "uncertainty set"),
    ],
)
def test_bad_input(settings, message):
    with pytest.raises(ems.InputError, match=message):
        ems.optimize(substation_case(), **settings)


def test_demand_response_takes_off_what_the_battery_cannot_carry():
    devices = [
        ems.Battery(name="b", bus=1, power_kw=100, capacity_kwh=800),
        ems.DemandResponse(name="homes", price=0.2, elasticity=-0.5, max_incentive=0.2),
    ]
    # The evening is cheap, so only the outage is a reason to take load off it.
    case = substation_case(devices).replace(tariff=ems.Tariff(buy={"00:00": 0.3, "17:00": 0.1, "22:00": 0.3}))
    plan = ems.optimize(case, security=ems.Security(outages=["trafo 0"]))
    load_kw = plan.steps.load_kw
    assert plan.secure and evening_peak_kw().max() > load_kw.max() + 20
    assert load_kw.max() == pytest.approx(most_of_one_transformer_kw() + 100, abs=0.5)
