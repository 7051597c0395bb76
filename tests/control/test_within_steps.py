"""Limits and bills at the finest resolution of the inputs, with a row of results for each step."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy.optimize import linprog

import socp_ems as ems
from socp_ems.case import timeline
from tests.building import battery, hours, line_net, series, solved

START = "2016-06-14"
both = pytest.mark.parametrize(
    "solve",
    [
        ems.optimize,
        lambda case: ems.simulate(case, forecast="perfect", days=case.settings.horizon_hours / 24),
    ],
    ids=["plan", "run"],
)


def case_of(load_kw, devices=(), net=None, freq="15min", length=4, settings=None, **tariff):
    """Hourly steps for `length` hours. The load repeats."""
    count = pd.Timedelta(hours=2 * length) // pd.Timedelta(freq)
    load = series(np.resize(load_kw, count), freq=freq) / 1000
    return ems.Case.from_pandapower(
        line_net(1) if net is None else net,
        {("load", "p_mw"): load.to_frame(0)},
        ems.Tariff(**{"buy": 0.2, **tariff}),
        devices,
        **{"step_minutes": 60, "horizon_hours": length, "start": START, **(settings or {})},
    )


def cable():
    return line_net(2, r_ohm=0.01, max_i_ka=0.1)  # it carries about 69 kW


def loading(load_kw):
    net = cable()
    net.load.p_mw = load_kw / 1000
    return solved(net).res_line.loading_percent[0]


@both
@pytest.mark.parametrize(("freq", "count"), [("15min", 4), ("1min", 60), ("20s", 180)])
def test_a_peak_within_a_step_is_a_violation(solve, freq, count):
    result = solve(case_of([30, 100] + [30] * (count - 2), net=cable(), freq=freq, length=2))
    assert not result.secure and all(len(result.tables[name]) == 2 for name in ("p_kw", "vm_pu", "steps"))
    assert result.summary["max_loading_percent"] == pytest.approx(loading(100), abs=1e-3)
    assert result.violations.time.tolist() == hours(2).tolist()
    worst = result.violations.worst_at[0]
    assert worst == hours(1)[0] + pd.Timedelta(freq)
    peak, mean = result.to_pandapower(worst, fine=True), result.to_pandapower(hours(1)[0])
    assert solved(peak).res_line.loading_percent[0] == pytest.approx(loading(100))
    assert solved(mean).res_line.loading_percent[0] == pytest.approx(result.loading_percent.iloc[0, 0])


@both
def test_step_means_are_said_in_the_verdict(solve):
    result = solve(case_of([100, 30, 30, 30], net=cable(), settings={"step_means": True}))
    assert result.secure and result.summary["max_loading_percent"] == pytest.approx(loading(47.5))
    assert any("step means over 60 minutes" in line for line in result.summary["assumptions"])
    assert "secure on step means" in repr(result)


def test_inputs_too_fine_for_memory_are_said_in_the_verdict(monkeypatch):
    monkeypatch.setattr(timeline, "MAX_VALUES", 10_000)
    result = ems.optimize(case_of([1, 2], freq="1s", length=1))
    assert result.summary["resolution_minutes"] == 1 and "would not fit" in result.summary["notes"][0]


@both
@pytest.mark.parametrize("step_means", [False, True])
@pytest.mark.parametrize(
    "tariff",
    [
        {"buy": {"00:00": 0.1, "01:20": 0.5, "03:00": 0.1}},
        {"buy": {"periods": [{"start": "01:20", "end": "03:00", "value": 0.5}], "otherwise": 0.1}},
        {"buy": 0.1, "signals": [{"start": "01:20", "end": "03:00", "buy_change": 0.4}]},
        {"buy": series([0.1] * 4 + [0.5] * 5 + [0.1] * 15, freq="20min")},
    ],
)
def test_a_price_that_changes_within_a_step_is_billed_as_it_holds(solve, tariff, step_means):
    result = solve(case_of([10], freq="1h", settings={"step_means": step_means}, **tariff))
    assert result.cost == pytest.approx(10 * (0.5 * 5 / 3 + 0.1 * 7 / 3))


def test_a_tariff_follows_a_clock_that_is_half_an_hour_from_the_data():
    load = pd.DataFrame({0: 0.01}, pd.date_range(START, periods=24, freq="h", tz="UTC"))
    tariff = ems.Tariff(buy={"00:00": 0.1, "06:00": 0.5})
    case = ems.Case.from_pandapower(line_net(1), {("load", "p_mw"): load}, tariff, tz="Asia/Kolkata")
    assert ems.optimize(case, horizon_hours=2).cost == pytest.approx(10 * (0.5 * 0.1 + 1.5 * 0.5))


@both
def test_imports_and_exports_within_a_step_do_not_net_and_its_peak_is_charged(solve):
    result = solve(case_of([8, -4, 8, -4], sell=0.05, demand_charge_per_kw=3))
    assert result.cost == pytest.approx(4 * (4 * 0.2 - 2 * 0.05) + 3 * 8)
    figures = [result.summary[key] for key in ("import_kwh", "export_kwh", "peak_import_kw")]
    assert figures == pytest.approx([16, 8, 8])


@both
@pytest.mark.parametrize(
    "limit", [{"00:00": 20, "01:30": 5, "01:45": 20}, series([20] * 6 + [5] + [20] * 25, freq="15min")]
)
def test_a_limit_holds_in_its_own_part_of_a_step(solve, limit):
    assert solve(case_of([10, 10, 4, 10], import_limit_kw=limit)).secure
    broken = solve(case_of([10], import_limit_kw=limit)).violations
    assert broken[["value", "bound"]].to_numpy().tolist() == [[pytest.approx(10), 5]]


@pytest.mark.parametrize("seed", range(4))
def test_a_plan_is_the_best_with_one_setpoint_a_step(seed):
    """Against a linear programme over the quarter hours."""
    random = np.random.default_rng(seed)
    load, buy = random.uniform(-4, 10, 16), random.uniform(0.1, 0.5, 16)
    store = battery(capacity_kwh=20, soc_initial=0.5)
    price = series(np.resize(buy, 32), freq="15min")
    plan = ems.optimize(
        case_of(load, [store], buy=price, sell=0.05, import_limit_kw=11, demand_charge_per_kw=0.1)
    )

    held, stored = np.repeat(np.eye(4), 4, axis=0), np.tril(np.ones((4, 4)))  # charge, import, export, peak
    rows = [
        np.hstack([np.vstack([stored, -stored]), np.zeros((8, 33))]),
        np.hstack([np.zeros((16, 4)), np.eye(16), np.zeros((16, 16)), -np.ones((16, 1))]),
    ]
    best = linprog(
        np.concatenate([np.zeros(4), buy / 4, np.full(16, -0.05 / 4), [0.1]]),
        np.vstack(rows),
        [10] * 7 + [0] * 17,
        np.hstack([-held, np.eye(16), -np.eye(16), np.zeros((16, 1))]),
        load,
        [(-10, 10)] * 4 + [(0, 11)] * 16 + [(0, None)] * 17,
    )
    assert plan.secure and not plan.steps.split.any() and plan.cost == pytest.approx(best.fun, rel=1e-4)


@pytest.mark.parametrize("network", ["socp", "reduced"])
def test_a_plan_leaves_a_cable_room_for_its_peaks(network):
    store = battery(bus=1, power_kw=60, capacity_kwh=300)
    load, buy = [50, 20, 30, 20], {"00:00": 0.1, "02:00": 0.5}
    case = case_of(load, [store], cable(), buy=buy, sell=0.0)
    plan = ems.optimize(case, network)
    assert plan.secure and not plan.steps.split.any()
    assert loading(50 - plan.p_kw["b"].iloc[0]) == pytest.approx(100, abs=0.1)
    run = ems.simulate(case, network=network, forecast="perfect", days=1 / 6, realtime=False)
    assert run.secure and run.p_kw["b"].iloc[0] == pytest.approx(plan.p_kw["b"].iloc[0], abs=0.1)


def test_the_lower_bound_is_that_of_the_step_means():
    case = case_of([8, -4, 8, -4], [battery()], sell=0.05)
    plan = ems.optimize(case)
    assert plan.lower_bound == pytest.approx(4 * 2 * 0.2, abs=1e-4) and plan.lower_bound < plan.cost
    assert ems.optimize(case.replace(tariff=ems.Tariff(buy={"00:00": 1, "00:30": 2}))).lower_bound is None


@both
def test_setpoints_change_within_a_step_only_where_one_cannot_keep_the_limit(solve):
    store = battery(capacity_kwh=4, soc_initial=0.5, soc_final=0, wear_per_kwh=0.01)
    result = solve(case_of([16, 2, 2, 2], [store], import_limit_kw=10))
    assert result.secure and result.steps.split.any() and len(result.p_kw) == 4
    net_kw = np.where(result.fine["p_kw"].index.minute == 0, 16, 2) - result.fine["p_kw"]["b"]
    assert net_kw.max() == pytest.approx(10, abs=0.01)
    assert any("within the step" in line for line in result.summary["assumptions"])


@both
@pytest.mark.parametrize(
    "plant",
    [lambda sun: ems.Solar(name="pv", available_kw=sun), lambda sun: ems.Generator(name="pv", max_kw=sun)],
)
def test_a_plant_is_capped_no_lower_than_its_peaks_need(solve, plant):
    sun = series([0, 20, 40, 100] * 8, freq="15min")
    free, capped = (solve(case_of([0], [plant(sun)], sell=0.1, export_limit_kw=kw)) for kw in (200, 50))
    assert free.p_kw["pv"].tolist() == pytest.approx([40] * 4)
    assert capped.secure and capped.p_kw["pv"].tolist() == pytest.approx([27.5] * 4, abs=0.05)


@both
def test_a_vehicle_charges_from_its_arrival_within_a_step_and_keeps_the_limit(solve):
    visit = {"start": "00:40", "end": "02:10", "soc_arrival": 0.0, "soc_target": 0.09}
    car = ems.ElectricVehicle(name="car", capacity_kwh=100, max_kw=11, charge_efficiency=1, requests=[visit])
    result = solve(case_of([2], [car], freq="1h", import_limit_kw=8))
    assert result.secure and not result.summary["unmet"]
    assert (-result.p_kw["car"]).tolist() == pytest.approx([2, 6, 1, 0], abs=0.02)


@both
def test_an_appliance_is_judged_by_its_profile(solve):
    kettle = ems.Appliance(name="k", profile_kw=[9, 1], profile_minutes=5, requests=[{"end": "02:00"}])
    case = case_of([1], [kettle], freq="1h", import_limit_kw=5)
    rule, planned = ems.simulate(case, "rule", days=1 / 6), solve(case)
    assert rule.summary["peak_import_kw"] == pytest.approx(10) and not rule.secure
    assert rule.p_kw["k"].sum() == pytest.approx(-10 / 12)
    assert planned.secure and "k: request missed" in planned.summary["unmet"][0]


def test_devices_that_count_in_steps_do_the_same_under_finer_data():
    phases = [{"energy_kwh": 3, "min_minutes": 60, "max_minutes": 120, "min_kw": 1, "max_kw": 2.5}]
    devices = [
        ems.Appliance(name="washer", phases=phases, requests=[{"end": "04:00"}]),
        ems.DemandResponse(name="dr", price=0.2, elasticity=-0.5, form="cumulative", energy_tolerance=1),
        ems.HeatPump(name="pump", max_kw=4, cop=3, ramp_kw_per_hour=1),
        ems.ThermalZone(
            name="room", outdoor_c=0, min_c={"00:00": 15, "02:00": 21}, max_c=24, time_constant_hours=10,
            gain_c_per_kw=4, max_heat_kw=12, initial_c=18, heat="heat",
        ),
    ]  # fmt: skip
    buy = {"00:00": 0.4, "01:00": 0.1, "02:00": 0.2, "03:00": 0.3}
    fine, means = (
        ems.optimize(case_of([9, 11, 12, 8], devices, buy=buy), step_means=choice) for choice in (False, True)
    )
    assert fine.summary["unmet"] == [] and fine.cost == pytest.approx(means.cost, rel=1e-5)
    pd.testing.assert_frame_equal(fine.p_kw, means.p_kw, atol=1e-3)
    pd.testing.assert_frame_equal(fine.readings, means.readings, atol=1e-2)


def test_under_a_forecast_margins_and_real_time_answer_the_peaks():
    load = np.tile(np.concatenate([[20] * 72, [80, 20, 20, 20] * 2, [20] * 16]), 4)
    store = battery(bus=1, power_kw=40, capacity_kwh=200, soc_initial=0.5, wear_per_kwh=0.01)
    case = case_of(load, [store], cable(), length=48, settings={"horizon_hours": 6})
    options = {"forecast": "persistence", "start": "2016-06-17 16:00", "days": 0.25, "price_security": False}
    bare, margins, realtime = (
        ems.simulate(case, margins=margins, realtime=realtime, **options)
        for margins, realtime in ((False, False), (True, False), (False, True))
    )
    assert not bare.secure and margins.secure and realtime.secure
    peaks = realtime.fine["p_kw"]["b"].between_time("18:00", "18:15")
    assert loading(80 - peaks.iloc[0]) == pytest.approx(100, abs=0.1) and peaks.iloc[1] < 1


def test_a_robust_plan_withstands_its_set_in_every_interval():
    store = battery(bus=1, power_kw=60, capacity_kwh=300)
    case = case_of([50, 20, 30, 20], [store], cable(), buy={"00:00": 0.1, "02:00": 0.5})
    errors = ems.Uncertainty(load=0.2)
    plan = ems.optimize(case, uncertainty=errors)
    assert loading(60 - plan.p_kw["b"].iloc[0]) == pytest.approx(100, abs=0.1)
    assert ems.monte_carlo(case, plan, errors, 200).violation_rate == 0
    assert ems.monte_carlo(case, ems.optimize(case), errors, 200).violation_rate > 0.5


def test_intervals_are_saved_with_a_result(tmp_path):
    net = cable()
    pp.create_sgen(net, 1, 0.001)
    plan = ems.optimize(case_of([100, 30, 30, 30], [battery(bus=1)], net))
    ems.save_result(plan, tmp_path)
    stored = ems.load_result(tmp_path)
    assert stored.summary == plan.summary and (tmp_path / "fine.p_kw.csv").exists()
    for name, table in plan.fine.items():
        pd.testing.assert_frame_equal(stored.fine[name], table, check_freq=False)
