"""Rows of a net that are dispatched, or that follow their own power, keep what the net states for them."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control.util.auxiliary import create_q_capability_characteristics_object

import socp_ems as ems
from tests.building import line_net, series, solved

TARIFF = ems.Tariff(buy=0.2, sell=0.05)
# kW, least kvar, most kvar. It gives no reactive power below 5 kW, so it is not convex.
GRID_CODE = [(0, 0, 0), (5, 0, 0), (25, -8, 8), (40, -8, 8)]


def planned(net, profiles=None, hours=1, tariff=TARIFF):
    return ems.optimize(ems.Case.from_pandapower(net, profiles, tariff), horizon_hours=hours)


def frame(kw):
    return (series(kw) / 1000).to_frame(0)


def inductive_net(load_kvar=60.0):
    """Losses fall with each kvar fed at the end, up to the load's."""
    net = line_net(2)
    net.load["q_mvar"] = load_kvar / 1000
    return net


def add_curved_sgen(net, points, style="straightLineYValues", p_mw=0.0, **columns):
    table = pd.DataFrame(np.array(points) / 1000, columns=["p_mw", "q_min_mvar", "q_max_mvar"])
    net["q_capability_curve_table"] = table.assign(id_q_capability_curve=7)
    curve = {"reactive_capability_curve": True, "id_q_capability_characteristic": 7, "curve_style": style}
    pp.create_sgen(net, 1, p_mw, **curve, **columns)


def add_unit(net, table, **columns):
    columns = {"controllable": True, "min_p_mw": 0.0, "max_p_mw": 0.0} | columns
    if table == "storage":
        pp.create_storage(net, 1, 0.0, 0.1, soc_percent=0, **columns | {"min_p_mw": -0.01})
    else:
        (pp.create_sgen if table == "sgen" else pp.create_load)(net, 1, 0.0, **columns)


@pytest.mark.parametrize("table", ["storage", "sgen", "load"])
@pytest.mark.parametrize(
    ("sn_mva", "fed_kvar", "load_kvar", "expected"), [(0.1, (-30, 0), 60, 0), (np.nan, (5, 20), -60, 5)]
)
def test_a_reactive_range_holds_on_each_side(table, sn_mva, fed_kvar, load_kvar, expected):
    low, high = np.sort(np.array(fed_kvar) / (1000 if table == "sgen" else -1000))
    for sign, kvar in ((1, expected), (-1, sum(fed_kvar) - expected)):
        net = inductive_net(sign * load_kvar)
        add_unit(net, table, sn_mva=sn_mva, min_q_mvar=low, max_q_mvar=high)
        assert planned(net).q_kvar.iloc[0, 0] == pytest.approx(kvar, abs=0.02)


@pytest.mark.parametrize(("sn_mva", "expected"), [(np.nan, 0), (0.04, 40)])
def test_the_open_side_of_a_range_ends_at_the_rating_or_the_row_s_own_power(sn_mva, expected):
    net = inductive_net()
    add_unit(net, "storage", sn_mva=sn_mva, max_q_mvar=0.01)
    assert planned(net).q_kvar.iloc[0, 0] == pytest.approx(expected, abs=0.02)


def test_a_forced_reactive_power_takes_its_share_of_the_rating():
    sun = ems.Solar(name="s", bus=1, available_kw=60, rating_kva=50, min_kvar=30, curtailable=False)
    plan = ems.optimize(ems.Case.from_pandapower(line_net(2), tariff=TARIFF, devices=[sun]), horizon_hours=1)
    assert (plan.p_kw.s.iloc[0], plan.q_kvar.s.iloc[0]) == pytest.approx((40, 30), abs=1e-3)


@pytest.mark.parametrize(
    ("points", "style", "expected"),
    [
        (GRID_CODE, "straightLineYValues", [0, 4, 8, 8]),
        (GRID_CODE, "constantYValue", [0, 0, 8, 8]),
        ([(0, -20, 20), (40, -10, 10)], "straightLineYValues", [19.5, 16.25, 13.75, 10]),
    ],
)
def test_a_capability_curve_gives_all_that_it_allows_and_no_more(points, style, expected):
    net = inductive_net()
    add_curved_sgen(net, points, style, controllable=True)
    plan = planned(net, {("sgen", "p_mw"): frame([2, 15, 25, 50])}, hours=4)
    np.testing.assert_allclose(plan.p_kw["sgen 0"], [2, 15, 25, 50], atol=0.01)
    np.testing.assert_allclose(plan.q_kvar["sgen 0"], expected, atol=0.02)
    assert plan.summary["ac_voltage_error_pu"] < 1e-6


def test_a_dear_unit_runs_just_as_high_as_its_curve_needs_for_the_voltage():
    net = inductive_net()
    add_curved_sgen(net, GRID_CODE, p_mw=0.012, q_mvar=0.0028)  # a point on the curve
    net.bus["min_vm_pu"] = solved(net).res_bus.vm_pu[1]
    net.sgen[["controllable", "min_p_mw", "max_p_mw"]] = True, 0.0, 0.04
    pp.create_poly_cost(net, 0, "sgen", 900)
    plan = planned(net)
    assert plan.secure
    assert (plan.p_kw.iloc[0, 0], plan.q_kvar.iloc[0, 0]) == pytest.approx((12, 2.8), abs=0.05)


@pytest.mark.parametrize("has_curve", [True, False])
def test_the_real_time_layer_keeps_to_ranges_and_curves(has_curve):
    """The load jumps unforeseen, and the limit is within reach only at the edge of what the unit can give."""
    net = inductive_net()
    net.load["p_mw"] = 0.1
    add_curved_sgen(net, GRID_CODE, p_mw=0.02, q_mvar=0.006)
    net.bus["min_vm_pu"] = solved(net).res_bus.vm_pu[1]
    net.sgen[["controllable", "min_p_mw", "max_p_mw"]] = True, 0.0, 0.04
    if not has_curve:
        net.sgen[["reactive_capability_curve", "min_q_mvar", "max_q_mvar"]] = False, 0.0, 0.006
    pp.create_poly_cost(net, 0, "sgen", 900)
    case = ems.Case.from_pandapower(net, {("load", "p_mw"): frame([10] * 25 + [100] + [10] * 22)}, TARIFF)
    run = ems.simulate(case, start="2016-06-15", days=1, policy="day-ahead", forecast="persistence")
    assert run.secure and run.steps.corrected_kw.iloc[1] > 1
    assert (run.p_kw.iloc[1, 0], run.q_kvar.iloc[1, 0]) == pytest.approx((20, 6), abs=0.3)


@pytest.mark.parametrize("has_curve", [True, False])
def test_a_fixed_sgen_is_held_to_its_reactive_limits_as_pandapower_holds_it(has_curve):
    net = line_net(2)
    add_curved_sgen(net, GRID_CODE, q_mvar=0.007, scaling=0.5)
    if has_curve:
        create_q_capability_characteristics_object(net)
    else:
        net.sgen[["reactive_capability_curve", "max_q_mvar"]] = False, 0.003
    plan = planned(net, {("sgen", "p_mw"): frame([2, 15, 30])}, hours=3)
    assert any("held within" in note for note in plan.summary["notes"])
    for step, p_mw in enumerate([0.002, 0.015, 0.03]):
        net.sgen["p_mw"] = p_mw
        pp.runpp(net, numba=False, enforce_q_lims=True)
        assert plan.vm_pu[1].iloc[step] == pytest.approx(net.res_bus.vm_pu[1], abs=1e-8)


def test_a_curve_holds_a_fixed_sgen_whose_p_and_q_have_different_steps():
    net = inductive_net()
    add_curved_sgen(net, GRID_CODE)

    def every(minutes, kw):
        times = pd.date_range("2025-06-11", periods=len(kw), freq=f"{minutes}min", tz="UTC")
        return pd.DataFrame({0: np.array(kw) / 1000}, times)

    def grid_kw(kvar):
        profiles = {("sgen", "p_mw"): every(20, [5, 15, 25]), ("sgen", "q_mvar"): kvar}
        case = ems.Case.from_pandapower(net, profiles, TARIFF, step_minutes=10)
        return ems.optimize(case, horizon_hours=1).grid_kw.to_numpy()

    found = grid_kw(every(30, [7, 6]))
    net.sgen["reactive_capability_curve"] = False
    assert found == pytest.approx(grid_kw(every(10, [0, 0, 4, 4, 6, 6])), abs=1e-9)


def test_a_curve_that_is_not_there_is_refused():
    net = line_net(2)
    add_curved_sgen(net, GRID_CODE)
    net.sgen["id_q_capability_characteristic"] = 8
    with pytest.raises(ems.InputError, match="sgen 0: q_capability_curve_table has no complete curve"):
        planned(net)


def test_scaling_applies_to_the_power_that_stands_in_for_a_limit():
    net = line_net(2)
    pp.create_sgen(net, 1, 0.05, 0.01, scaling=0.2, controllable=True)
    pp.create_storage(net, 1, 0.02, 1.0, q_mvar=0.004, scaling=0.5, soc_percent=0)
    plan = planned(net, hours=2, tariff=ems.Tariff(buy=series([0.1, 0.5])))
    np.testing.assert_allclose(plan.p_kw[["sgen 0", "storage 0"]], [[10, -10], [10, 10]], atol=1e-3)
    np.testing.assert_allclose(plan.q_kvar[["sgen 0", "storage 0"]], [[2, -2]] * 2, atol=1e-3)


@pytest.mark.parametrize("table", ["storage", "sgen", "load"])
def test_a_dispatched_row_follows_its_reactive_profile_within_its_range(table):
    net = line_net(2)
    add_unit(net, table, min_q_mvar=-0.01, max_q_mvar=0.01, scaling=0.5)
    profile = frame([4, -12, 30]).set_axis([net[table].index[-1]], axis=1)
    plan = planned(net, {(table, "q_mvar"): profile}, hours=3)
    sign = 1 if table == "sgen" else -1
    np.testing.assert_allclose(sign * plan.q_kvar.iloc[:, 0], [2, -6, 10], atol=1e-6)
    assert plan.summary["ac_voltage_error_pu"] < 1e-6


def test_a_profile_and_max_p_mw_both_limit_an_sgen():
    net = line_net(2)
    add_unit(net, "sgen", max_p_mw=0.02)
    plan = planned(net, {("sgen", "p_mw"): frame([10, 30])}, hours=2)
    np.testing.assert_allclose(plan.p_kw["sgen 0"], [10, 20], atol=1e-3)


def test_a_shape_in_a_case_file_leaves_a_row_its_reactive_range(tmp_path):
    net = inductive_net()
    add_unit(net, "sgen", max_p_mw=0.02, min_q_mvar=0.0, max_q_mvar=0.001, name="PV")
    pp.to_json(net, tmp_path / "net.json")
    plan = ems.optimize(ems.load_case(tmp_path / "net.json"), horizon_hours=1)
    assert plan.q_kvar.PV.iloc[0] == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(("price", "max_q_mvar"), [(None, 0.0), (None, 0.01), (0, 0.0), (100, 0.01)])
def test_a_controllable_load_that_nothing_pays_for_draws_its_own_power(price, max_q_mvar):
    net = line_net(1)
    net.load[["controllable", "scaling", "min_p_mw", "max_p_mw"]] = True, 0.5, 0.01, 0.03
    net.load[["min_q_mvar", "max_q_mvar"]] = 0.0, max_q_mvar
    if price is not None:
        pp.create_poly_cost(net, 0, "load", price)
    plan = planned(net, {("load", "p_mw"): frame([4, 50, 80])}, hours=3)
    np.testing.assert_allclose(plan.grid_kw.iloc[:, 0], [10, 25, 40], atol=1e-3)
    assert any("draws its own p_mw" in note for note in plan.summary["notes"])


def test_simbench_s_efficiency_and_self_discharge_act():
    net = line_net(1)
    losses = {"efficiency_percent": 0.9, "self-discharge_percent_per_day": 10.0}
    pp.create_storage(net, 0, 0.0, 0.1, soc_percent=50, sn_mva=0.01, **losses)
    battery = ems.Case.from_pandapower(net, tariff=TARIFF).devices[0]
    assert battery.charge_efficiency == 0.9
    assert (1 - battery.self_discharge_per_hour) ** 24 == pytest.approx(0.9)


@pytest.mark.parametrize(
    ("add", "table", "note"),
    [
        (lambda net: pp.create_sgen(net, 1, 0, in_service=False), "sgen", "sgen 0 is out of service"),
        (lambda net: pp.create_gen(net, 0, 0, slack=True), "gen", "gen 0 is a slack"),
        (lambda net: add_unit(net, "storage"), "storage", "storage 0 is controllable, so its schedule"),
        (lambda net: pp.create_sgen(net, 1, 0, max_p_mw=0.015), "sgen", "sgen 0 follows its own p_mw, which"),
        (lambda net: pp.create_gen(net, 1, 0, max_p_mw=0.015), "gen", "gen 0 follows its own p_mw, which"),
        (lambda net: pp.create_sgen(net, 1, 0, 0.01, sn_mva=0.021), "sgen", "exceeds its sn_mva"),
    ],
)
def test_a_profile_that_is_left_out_or_leaves_a_range_is_named(add, table, note):
    net = line_net(2)
    add(net)
    case = ems.Case.from_pandapower(net, {(table, "p_mw"): frame([10, 20])}, TARIFF)
    assert any(note in text for text in case.notes), case.notes


def test_a_profile_of_another_column_is_refused():
    with pytest.raises(ems.InputError, match=r"\('ext_grid', 'vm_pu'\) cannot be used"):
        planned(line_net(2), {("ext_grid", "vm_pu"): frame([1000])})


def test_the_constant_cost_of_the_grid_is_named():
    net = line_net(2)
    pp.create_poly_cost(net, 0, "ext_grid", 200, cp0_eur=5)
    assert ems.Case.from_pandapower(net).notes == [
        "The constant term in the poly_cost of ext_grid 0 is no part of the bill."
    ]
