import itertools

import numpy as np
import pandas as pd
import pytest

import socp_ems as ems
from tests.devices.sites import START, drawn, plan, run, series, site, unmet


def battery(**keys):
    usual = {
        "power_kw": 5,
        "capacity_kwh": 10,
        "soc_initial": 0,
        "charge_efficiency": 1,
        "discharge_efficiency": 1,
    }
    return ems.Battery(**{"name": "b"} | usual | keys)


def flexible(kwh, hours=4):
    return ems.FlexibleLoad(name="f", energy_kwh=kwh, max_kw=5, requests=[{"end": f"{hours}:00"}])


def sun(values, **keys):
    return ems.Solar(name="pv", available_kw=series(values), **keys)


@pytest.mark.parametrize("pricing", ["block", "whole"])
@pytest.mark.parametrize("factors", [(1.5, 2.5), (0.8, 0.5)])
def test_bands_equal_brute_force(pricing, factors):
    prices, bands = (
        [1.0, 1.2, 2.1, 1.7],
        [{"above_kw": kw, "factor": f} for kw, f in zip((2, 4), factors, strict=True)],
    )

    def bill(kw):
        if pricing == "block":
            return min(kw, 2) + factors[0] * np.clip(kw - 2, 0, 2) + factors[1] * max(kw - 4, 0)
        return kw * (1, *factors)[(kw > 2) + (kw > 4)]

    levels = [0, 1, 2, 2.001, 3, 4, 4.001, 5]
    best = min(
        np.dot(prices, [bill(kw) for kw in powers])
        for three in itertools.product(levels, repeat=3)
        for powers in (np.insert(three, place, 11 - sum(three)).tolist() for place in range(4))
        if 0 <= 11 - sum(three) <= 5
    )
    result = plan(site([flexible(11)], prices, tariff={"bands": bands, "band_pricing": pricing}))
    assert result.cost == pytest.approx(np.dot(prices, [bill(kw) for kw in result.grid_kw.iloc[:, 0]]))
    assert result.cost == pytest.approx(best, rel=2e-3)


def test_rising_blocks_need_no_binary():
    result = plan(site([flexible(11)], [1, 2, 3, 4], tariff={"bands": [{"above_kw": 2, "extra_per_kwh": 1}]}))
    assert result.summary["integer_gap_percent"] is None


def test_a_demand_charge_flattens_the_peak_but_not_below_what_is_paid_for():
    charge = {"demand_charge_per_kw": 10}
    result = plan(site([flexible(8)], [1, 2, 3, 4], tariff=charge))
    assert drawn(result, "f") == pytest.approx([2] * 4, abs=1e-3) and result.cost == pytest.approx(
        40, abs=1e-2
    )
    result = plan(site([flexible(8)], [1, 2, 3, 4], tariff=charge | {"paid_peak_kw": 3}))
    assert drawn(result, "f") == pytest.approx([3, 3, 2, 0], abs=1e-3) and result.cost == pytest.approx(
        15, abs=1e-2
    )


def test_the_peak_carries_across_steps_and_starts_anew_in_each_period():
    load = [4] + [0] * 23 + [1] + [0] * 23
    late = ems.FlexibleLoad(name="f", energy_kwh=4, max_kw=5, requests=[{"start": "02:00", "end": "06:00"}])
    prices, tariff = (
        ([1, 1, 1, 2, 2, 2] + [1] * 18) * 2,
        {"demand_charge_per_kw": 10, "billing_period": "day"},
    )
    result = run(site([late], prices, load=load, tariff=tariff, horizon_hours=8), 30)
    assert drawn(result, "f")[2:6] + drawn(result, "f")[26:] == pytest.approx(
        [4, 0, 0, 0, 1, 1, 1, 1], abs=1e-3
    )
    assert result.cost == pytest.approx(40 + 8 + 10 + 8, abs=1e-2)


def test_no_demand_charge_makes_a_plan_miss_a_need():
    assert plan(site([flexible(8)], [0.01] * 4, tariff={"demand_charge_per_kw": 500})).summary["unmet"] == []


@pytest.mark.parametrize(
    ("option", "powers"),
    [
        ({}, [5, -5]),
        ({"discharge_limit": "load"}, [3, -3]),
        ({"discharge_limit": "deficit"}, [2, -2]),
        ({"charge_limit": "generation"}, [1.5, -1.5]),
    ],
)
def test_the_options_against_arbitrage(option, powers):
    case = site([battery(), sun([1.5, 1])], [1, 9], load=[0, 3], tariff={"sell": [0.9, 8]} | option)
    assert drawn(plan(case), "b") == pytest.approx(powers, abs=1e-3)


def test_a_battery_that_may_not_export_does_not_when_the_load_falls_short_of_its_forecast():
    load = series([4] * 24 + [1, 1], start=START - pd.Timedelta(days=1))
    case = site(
        [battery(soc_initial=1, soc_final=0)], [9, 9], load=load, tariff={"discharge_limit": "deficit"}
    )
    assert drawn(run(case, 2, forecast="persistence"), "b") == [-1, -1]


def test_self_discharge_and_the_value_of_what_is_left():
    leaky = battery(soc_initial=1, soc_final=0, self_discharge_per_hour=0.5, power_kw=10)
    assert drawn(plan(site([leaky], [1, 3], load=[9, 9], tariff={"export_limit_kw": 0})), "b")[
        1
    ] == pytest.approx(-5, abs=1e-3)
    result = plan(site([battery(final_value_per_kwh=2)], [1, 3]))
    assert drawn(result, "b") == pytest.approx([5, 0], abs=1e-3) and result.cost == pytest.approx(5, abs=1e-3)


@pytest.mark.parametrize(
    ("settings", "hour"),
    [
        ({}, 0),
        ({"objective": "self_reliance"}, 2),
        ({"objective": "mix", "self_reliance_weight": 0.1}, 0),
        ({"objective": "mix", "self_reliance_weight": 0.5}, 2),
        ({"objective": "worst"}, 3),
    ],
)
def test_objectives(settings, hour):
    devices = [flexible(2), sun([0, 0, 2, 0], curtailable=False)]
    result = plan(site(devices, [1, 2, 4, 5], tariff={"sell": [0, 0, 3, 0]}, **settings))
    assert drawn(result, "f") == pytest.approx(2 * np.eye(4)[hour], abs=1e-2)


def test_signals_move_load_from_when_they_are_announced():
    cheap = {"start": "03:00", "end": "04:00", "buy_change": -3.5}
    for notice, powers in ((3, [0, 0, 0, 4]), (1, [4, 0, 0, 0])):
        result = run(
            site([flexible(4)], [1, 2, 3, 4], tariff={"signals": [cheap | {"notice_hours": notice}]}), 4
        )
        assert drawn(result, "f") == pytest.approx(powers, abs=1e-3)
        assert result.steps.buy_price.tolist() == [1, 2, 3, 0.5]
    result = plan(
        site([flexible(4)], [1, 2, 3, 4], tariff={"signals": [{"end": "01:00", "import_limit_kw": 1}]})
    )
    assert drawn(result, "f") == pytest.approx([1, 3, 0, 0], abs=1e-3)


def outage(capacity_kwh, load=None):
    loads = [ems.SheddableLoad(name=n, demand_kw=1, priority=p) for n, p in (("fridge", 9), ("pool", 1))]
    outages = [{"start": "03:00", "end": "05:00", "notice_hours": 2}]
    devices = [*loads, battery(capacity_kwh=capacity_kwh, wear_per_kwh=0.01)]
    return run(site(devices, [1] * 6, load=load, tariff={"outages": outages}), 6)


def test_an_announced_outage_is_ridden_through_with_notice():
    result = outage(4)
    assert result.secure and unmet(result) == []
    assert result.summary["notices"] == [
        "2016-06-13 01:00: Outage from 2016-06-13 03:00 to 2016-06-13 05:00: the site can ride through."
    ]


def test_an_outage_sheds_the_lowest_priority_and_says_so_ahead():
    result = outage(3)
    assert set(result.violations.limit) == {"unserved_kw"} and unmet(result) == [("pool", "shed_kwh")]
    assert result.summary["shed_kwh"] == pytest.approx(1, abs=1e-3)
    assert result.summary["notices"][0].endswith("the site can ride through only by shedding pool.")


def test_an_outage_that_no_shedding_covers_is_a_violation_with_notice():
    result = outage(1, load=[2] * 6)
    assert not result.secure and "cannot ride through" in result.summary["notices"][0]


def test_load_beyond_its_forecast_is_shed_in_an_outage():
    demand = series([1] * 24 + [3, 3], start=START - pd.Timedelta(days=1))
    devices = [
        ems.SheddableLoad(name="home", demand_kw=demand),
        battery(power_kw=2, soc_initial=1, soc_final=0),
    ]
    result = run(site(devices, [1, 1], tariff={"outages": [{"end": "02:00"}]}), 2, forecast="persistence")
    assert set(result.violations.element) == {"home"}
    assert drawn(result, "home") == pytest.approx([2, 2], abs=1e-2)
