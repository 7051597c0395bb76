"""Taps, banks and inverters that act on their own, against pandapower's control loop and cases worked by hand."""

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from pandapower import control
from pandapower.control.controller import DERController as der

import socp_ems as ems
from tests.building import hours, solved
from tests.regulated import (
    add_transformer,
    assert_as_pandapower,
    case_of,
    profiles_of,
    substation,
    three_windings,
    with_ring,
    with_tap_table,
)

SUN_MW = [0.0, 2.0, 9.0, 1.0, 7.0, 10.0]
VOLT_VAR = {"vm_points_pu": [0.93, 0.97, 1.01, 1.05], "q_points_pu": [0.4, 0.0, 0.0, -0.4]}


def by_rule(case, **keywords):
    days = case.signals.covered[1] / case.signals.timeline.ticks_per_day
    return ems.simulate(case, "rule", start="2016-06-14", days=days, **keywords)


def two_levels(net):
    control.DiscreteShuntController(net, 0, 0.98, tol=0.02, level=1)
    return net


def fed_from_below(net):
    net.ext_grid["bus"] = 1
    return net


def twins(net):
    control.DiscreteTapControl(net, add_transformer(net), 0.99, 1.04)
    return net


@pytest.mark.parametrize(
    "build",
    [
        substation,
        lambda: substation(tap_side="lv", tap_pos=3),
        lambda: substation(tap_step_percent=-1.5),
        lambda: with_tap_table(with_ring(substation())),
        lambda: two_levels(substation()),
        lambda: twins(substation()),
        lambda: fed_from_below(substation()),
        lambda: three_windings(tap_side="hv"),
    ],
)
def test_controllers_move_as_in_pandapower_and_plans_know_it(build):
    net = build()
    three = {"element": "trafo3w", "side": "mv"} if len(net.trafo3w) else {}
    control.DiscreteTapControl(net, 0, 1.01, 1.03, **three)
    if len(net.controller) == 1:
        control.DiscreteShuntController(net, 0, 0.99, tol=0.025)
    result = ems.optimize(case_of(net))
    assert result.positions.nunique().max() > 1 and result.summary["ac_voltage_error_pu"] < 1e-5
    assert_as_pandapower(result, net, profiles_of())
    assert len(net.controller) == 2  # the user's net is left alone


@pytest.mark.parametrize(
    "keywords",
    [
        {"q_model": der.QModelQVCurve(VOLT_VAR), "damping_coef": 2.5},
        {"q_model": der.QModelCosphiPCurve({"p_points_pu": [0, 0.5, 1], "cosphi_points": [0.95, 1, -0.9]})},
        {"q_model": der.QModelCosphiVCurve({"vm_points_pu": [0.96, 1.04], "cosphi_points": [0.9, 0.99]})},
        {"q_model": der.QModelCosphiP(-0.9)},
        {"q_model": der.QModelCosphiPQ(-0.9), "saturate_sn_mva": 10.0, "q_prio": False},
        {"q_model": der.QModelConstQ(-0.4), "saturate_sn_mva": 10.0},
        {
            "q_model": der.QModelConstQ(-0.45),
            "pqv_area": der.PQVArea4120V2(raise_merge_overlap=False),
            "damping_coef": 2,
        },
    ],
    ids=["Q(V)", "cos(P)", "cos(V)", "P sin", "P first", "Q first", "area"],
)
def test_inverters_follow_their_curves_as_in_pandapower(keywords):
    net, profiles = substation(), profiles_of([3.0, 1.0, 0.5], [1.0, 6.0, 10.0])
    pp.create_sgen(net, 3, 0.0, sn_mva=10.0, scaling=0.8, type="PV" if "pqv_area" in keywords else "WP")
    control.DERController(net, 0, max_q_error=1e-5, **{"damping_coef": 1} | keywords)
    result = ems.optimize(case_of(net, profiles=profiles))
    assert result.q_kvar.abs().max(axis=None) > 500 and "pandapower_audit" not in set(result.violations.limit)
    assert_as_pandapower(result, net, profiles, 2e-5)


def sunny_day(net):
    index = hours(24)
    sun = np.maximum(np.sin(np.pi * (index.hour.to_numpy() - 6) / 12), 0)
    load = 0.3 + 0.7 * np.exp(-((index.hour.to_numpy() - 19) ** 2) / 8)
    shapes = {("load", "p_mw"): load, ("load", "q_mvar"): load, ("sgen", "p_mw"): sun}
    return {
        key: pd.DataFrame(np.outer(shape, net[key[0]][key[1]]), index, net[key[0]].index)
        for key, shape in shapes.items()
    }


def test_a_day_of_oberrhein_with_taps_and_a_bank():
    net = pn.mv_oberrhein()
    net.sgen["scaling"] = 1.5
    control.DiscreteTapControl(net, [114, 142], 1.01, 1.028)
    control.DiscreteShuntController(net, pp.create_shunt(net, 190, -0.6, step=0, max_step=4), 1.0, tol=0.012)
    result = by_rule(case_of(net, profiles=sunny_day(net)))
    assert result.summary["position_moves"] > 8 and not result.summary["hunting_steps"]
    assert_as_pandapower(result, net, sunny_day(net))


@pytest.mark.large
@pytest.mark.parametrize("with_curves", [False, True])
def test_a_day_of_a_simbench_grid(with_curves):
    net = pytest.importorskip("simbench").get_simbench_net("1-MV-rural--0-sw")
    del net["profiles"]
    net.trafo["tap_changer_type"] = "Ratio"
    for trafo in net.trafo.index:
        control.DiscreteTapControl(net, trafo, 1.0, 1.018, level=1)
    if with_curves:
        control.DERController(net, net.sgen.index, q_model=der.QModelQVCurve(VOLT_VAR), level=[0, 1])
    result = ems.optimize(case_of(net, profiles=sunny_day(net)))
    assert result.summary["position_moves"] > 1
    assert_as_pandapower(result, net, sunny_day(net), 2e-5)


def test_line_drop_compensation_holds_the_voltage_at_the_end_of_the_line():
    net = substation()
    net.line["c_nf_per_km"] = 0.0
    band = {"name": "tap", "trafo": 0, "by_rule": True, "vm_set_pu": 0.98}
    near, far, compensated = (
        by_rule(case_of(net, [ems.TapChanger(**band, **keys)], profiles_of([0.2, 1, 2, 4, 3, 1])))
        for keys in ({}, {"measured_bus": 3}, {"ldc_r_ohm": 3.0, "ldc_x_ohm": 3.5})
    )
    assert compensated.positions.equals(far.positions) and not near.positions.equals(far.positions)
    assert (abs(compensated.vm_pu[3] - 0.98) <= 0.0113).all()


@pytest.mark.parametrize("place", [{}, {"measured_line": 1}, {"measured_trafo": 0}])
def test_a_bank_switches_on_reactive_power(place):
    net = substation()
    net.line.loc[1, ["from_bus", "to_bus"]] = 3, 2
    bank = ems.Capacitor(name="bank", shunt=0, by_rule=True, q_set_kvar=200, **place)
    result = by_rule(case_of(net, [bank], profiles_of([0.5, 2, 4, 5, 3, 0.5])))
    assert result.positions.bank.max() > 1 and result.positions.bank.iloc[-1] == 0
    for time in result.steps.index:
        step = solved(result.to_pandapower(time))
        q_mvar = step.res_line.q_to_mvar[1] if "measured_line" in place else step.res_trafo.q_hv_mvar[0]
        assert abs(1000 * q_mvar - 200) <= 600


def test_a_controller_that_hunts_is_reported_and_judged_at_its_worst():
    """Position -3 leaves 1.047 pu, below the band, and -4 gives 1.064, above both it and the limit."""
    tap = ems.TapChanger(name="tap", trafo=0, by_rule=True, vm_set_pu=1.049, band_pu=0.001)
    case = case_of(substation(), [tap], profiles_of([0.1, 0.1]))
    for result in (by_rule(case), ems.optimize(case)):
        assert result.summary["hunting_steps"] == 2 and "tap hunts in 2 steps" in repr(result)
        assert not result.secure and (result.positions.tap == -4).all()
    assert (
        "tap hunts" in ems.Controller(case, policy="rule").step({"time": "2016-06-14T00:00"})["warnings"][-1]
    )


def test_a_controller_stops_at_its_daily_limit():
    tap = ems.TapChanger(
        name="tap", trafo=0, by_rule=True, measured_bus=3, max_steps_per_day=2, cost_per_step=3
    )
    case = case_of(substation(), [tap], profiles_of([5.0] * 6, start="2016-06-14 21:00"))
    result = ems.optimize(case)
    assert (
        result.positions.tap.tolist() == [-2, -2, -2, -4, -4, -4] and result.tables["costs"].tap.sum() == 12
    )
    assert result.summary["ac_voltage_error_pu"] < 1e-5


def plant(**curves):
    return ems.Solar(
        name="sun", bus=3, available_kw=1000 * pd.Series(SUN_MW, hours(6)), rating_kva=11_000, **curves
    )


@pytest.mark.parametrize("network", ["socp", "reduced"])
def test_a_plan_counts_on_a_volt_var_curve(network):
    curve = [(0.93, 0.04), (0.97, 0), (1.03, 0), (1.07, -0.04)]
    fixed, curved = (
        ems.optimize(case_of(substation(tap_pos=-1), [plant(**keys)], profiles_of([0.5] * 6)), network)
        for keys in ({"q_kvar": 0.0}, {"volt_var": curve})
    )
    assert curved.secure and curved.lower_bound is None and not curved.summary["unsettled_steps"]
    assert 0 < curved.summary["curtailed_kwh"] < 0.8 * fixed.summary["curtailed_kwh"]
    np.testing.assert_allclose(
        curved.q_kvar.sun, 11_000 * np.interp(curved.vm_pu[3], *np.transpose(curve)), atol=0.1
    )
    held = curved.readings["sun.curtailed_kw"] > 1
    np.testing.assert_allclose(curved.vm_pu[3][held], 1.05, atol=2e-5)


@pytest.mark.parametrize(("knee_pu", "plan_curtails"), [(1.02, False), (1.049, True)])
def test_a_volt_watt_curve_caps_the_plant_and_plans_cap_it_further_if_need_be(knee_pu, plan_curtails):
    curve = [(knee_pu, 1.0), (knee_pu + 0.03, 0.0)]
    result = ems.optimize(case_of(substation(), [plant(volt_watt=curve)], profiles_of([0.5] * 6)))
    on_curve = np.minimum(1000 * np.array(SUN_MW), 11_000 * np.interp(result.vm_pu[3], *np.transpose(curve)))
    assert result.secure and np.allclose(result.p_kw.sun, on_curve, atol=1) != plan_curtails
    assert (result.vm_pu[3].max() > 1.0499) == plan_curtails
    assert result.summary["curtailed_kwh"] == pytest.approx(1000 * sum(SUN_MW) - result.p_kw.sun.sum())


def test_rows_of_finer_data_match_their_pandapower_net():
    quarters = np.random.default_rng(0).uniform(0.5, 5, 12)
    sun = ems.Solar(
        name="sun", bus=2, available_kw=3000.0, rating_kva=4000, volt_var=[(0.96, 0.3), (1.04, -0.3)]
    )
    tap = ems.TapChanger(name="tap", trafo=0, by_rule=True, measured_bus=3)
    result = ems.optimize(
        case_of(substation(), [sun, tap], profiles_of(quarters, freq="15min"), step_minutes=60)
    )
    assert result.secure and result.summary["position_moves"] > result.positions.diff().abs().sum().sum()
    for time in result.steps.index:
        np.testing.assert_allclose(
            solved(result.to_pandapower(time)).res_bus.vm_pu, result.vm_pu.loc[time], atol=1e-7
        )


@pytest.mark.parametrize("seed", range(4))
def test_plans_among_controllers_are_secure_and_no_dearer_than_capping_the_sun(seed):
    rng = np.random.default_rng(seed)
    devices = [
        plant(q_kvar=0.0),
        ems.Battery(name="b", bus=3, power_kw=1500, capacity_kwh=3000),
        ems.TapChanger(name="tap", trafo=0, by_rule=True, vm_set_pu=1.0, ldc_r_ohm=rng.uniform(0.5, 2.0)),
        ems.Capacitor(name="bank", shunt=0, by_rule=bool(seed % 2), band_pu=0.06),
    ]
    case = case_of(
        substation(),
        devices,
        profiles_of(rng.uniform(0.3, 3.5, 6)),
        pd.Series(rng.uniform(0.1, 0.4, 6), hours(6)),
    )
    plan, without_sun = ems.optimize(case), ems.optimize(case.replace(devices=devices[1:]))
    assert plan.secure and plan.lower_bound <= plan.cost < without_sun.cost


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"volt_var": [(1.0, 0.0)], "rating_kva": None}, "rating_kva or curve_kva"),
        ({"volt_var": [(230, 0.0), (253, -0.4)]}, "per unit"),
        ({"volt_var": [(0.95, -0.4), (1.05, 0.4)]}, "rises with the voltage"),
        ({"volt_var": [(1.05, 0.4), (0.95, -0.4)]}, "above that of the point before"),
        ({"volt_var": [(0.95, 44), (1.05, -44)]}, "shares"),
        ({"cos_phi_p": [(0, 1.2)]}, "from -1 to 1"),
        ({"volt_var": [(1.0, 0.0)], "cos_phi_p": [(0, 1)]}, "Keep one"),
        ({"volt_var": [(1.0, 0.0)], "max_kvar": 3}, "Remove max_kvar"),
        ({"reactive_priority": True}, "needs a curve"),
    ],
)
def test_faulty_curves_are_refused(keys, message):
    with pytest.raises(ems.InputError, match=message):
        ems.Solar(**{"name": "s", "available_kw": 1.0, "rating_kva": 5} | keys)


@pytest.mark.parametrize("hybrid", [False, True])
def test_a_trace_of_curtailment_at_the_rating_makes_room_for_reactive_power(hybrid):
    """At its rating of 9 MW, the plant takes the voltage 0.0003 pu beyond the limit."""
    net, keys = substation(), {"bus": 3, "rating_kva": 9000}
    sun = ems.Solar(
        name="s", available_kw=9000.0, **({"bus": 3} if hybrid else keys | {"cos_phi_p": [(0, -0.9)]})
    )
    store = ems.Battery(name="b", solar="s", power_kw=1e-3, capacity_kwh=1e-3, **keys)
    net.bus.loc[3, "max_vm_pu"] = 1.047306 - 3e-4
    result = ems.optimize(case_of(net, [sun, *[store] * hybrid], profiles_of([0.5, 0.5])))
    assert result.secure and 0 < result.summary["curtailed_kwh"] < 1


def test_an_optimum_on_the_kink_of_a_curve_converges():
    """Beyond the knee, each kW drags so much reactive power along that the losses outweigh it."""
    unit = ems.Generator(
        name="g", bus=3, max_kw=8000, fuel_per_kwh=0.19, curve_kva=8000, cos_phi_p=[(0.3, 1), (0.6, -0.6)]
    )
    for network in ("socp", "reduced"):
        result = ems.optimize(case_of(substation(), [unit], profiles_of([4.0, 4.0])), network)
        assert result.secure and not result.summary["unsettled_steps"]
        np.testing.assert_allclose(result.p_kw.g, 2400, rtol=0.02)
