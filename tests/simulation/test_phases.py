"""Nets with per-phase loads, held against pandapower's runpp_3ph."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import socp_ems as ems
from tests.building import battery, hours, series
from tests.unbalanced import TARIFF, ZERO_LINE, phase_voltages, solved_3ph, tapped_village, village


def everything_reported(net, **keywords):
    """With limits that nothing keeps, the violations show each phase's voltage and loading."""
    net = copy.deepcopy(net)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 1.5, 1.6
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 1e-6
    case = ems.Case.from_pandapower(net, tariff=TARIFF, **keywords)
    found = ems.optimize(case, "lp", horizon_hours=1).violations
    assert not found.limit.isin(["pandapower_audit", "power_flow"]).any()
    return found.set_index("element").value


def assert_as_runpp_3ph(found, net):
    pp.runpp_3ph(net, numba=False, max_iteration=100)
    for phase in "abc":
        voltages = [found[f"bus {bus} phase {phase}"] for bus in net.bus.index]
        np.testing.assert_allclose(voltages, net.res_bus_3ph[f"vm_{phase}_pu"], atol=1e-6)
        for table in ("line", "trafo"):
            for element, loading in net[f"res_{table}_3ph"][f"loading_{phase}_percent"].items():
                assert found.get(f"{table} {element} phase {phase}", 0) == pytest.approx(
                    loading, abs=0.11 if loading < 0.11 else 1e-2
                )
    assert found["line 1 neutral"] == pytest.approx(100 * net.res_line_3ph.i_n_ka[1] / 0.2, abs=1e-2)


@pytest.mark.parametrize("vector_group", ["Dyn", "YNyn", "Yzn"])
def test_each_phase_and_neutral_is_that_of_runpp_3ph(vector_group):
    net = village(vector_group)
    pp.create_asymmetric_load(net, 2, 0.004, 0.001, 0, 0.001, type="delta", scaling=1.5)
    pp.create_asymmetric_sgen(net, 2, p_c_mw=0.005)
    pp.create_load(net, 2, 0.01, 0.003)
    pp.create_load(net, 3, 0.006, type="delta")
    pp.create_shunt(net, 2, -0.004)
    assert_as_runpp_3ph(everything_reported(net), net)


@pytest.mark.parametrize("closed_by", ["line", "switch", "second source"])
def test_the_phases_of_a_meshed_net_are_those_of_runpp_3ph(closed_by):
    net = village()
    pp.create_load(net, 2, 0.01, 0.003)
    end = 1 if closed_by == "line" else pp.create_bus(net, 0.4)
    pp.create_line_from_parameters(net, 3, end, 0.3, 0.3, 0.08, 210, 0.2, **ZERO_LINE)
    if closed_by == "switch":
        pp.create_switch(net, 1, end, "b", in_ka=0.001)
    if closed_by == "second source":
        pp.create_ext_grid(net, end, 0.99, -150, s_sc_max_mva=5, rx_max=0.1, x0x_max=1, r0x0_max=0.1)
    assert ems.Case.from_pandapower(net, tariff=TARIFF).network.loop
    found = everything_reported(net)
    assert_as_runpp_3ph(found, net)
    if closed_by == "switch":
        assert found["switch 0 phase b"] == pytest.approx(
            100 * net.res_line_3ph.i_b_to_ka[2] / 0.001, rel=1e-3
        )


def test_a_meshed_net_is_planned_and_its_weak_phase_is_named():
    net = village()
    pp.create_line_from_parameters(net, 3, 1, 0.3, 0.3, 0.08, 210, 0.2, **ZERO_LINE)
    net.bus["min_vm_pu"] = 0.985
    plan = ems.optimize(
        ems.Case.from_pandapower(net, tariff=TARIFF, devices=[battery(bus=2)]), horizon_hours=2
    )
    solved = solved_3ph(plan.to_pandapower(plan.steps.index[0]))
    assert set(plan.violations.limit) == {"min_vm_pu"}
    assert f"bus 3 phase b: voltage {solved.res_bus_3ph.vm_b_pu[3]:.4f} pu" in plan.summary["causes"][0]


def test_elements_that_runpp_3ph_leaves_out_count_too():
    net, plain = village("Dyn5"), village()
    pp.create_storage(net, 3, 0.004, np.nan)
    pp.create_motor(net, 3, 0.003, 1.0)
    pp.create_ward(net, 3, 0.002, 0.001, 0, 0)
    pp.create_load(net, 3, 0.005, type="H0")
    pp.create_sgen(net, 2, 0.006, type="PV")
    sun = ems.Solar(name="sun", bus=2, available_kw=3, curtailable=False)
    dead = pp.create_bus(net, 0.4, in_service=False)
    pp.create_line_from_parameters(net, 3, dead, 0.001, 0.3, 0.08, 210, 0.2, **ZERO_LINE)
    pp.create_load(plain, 3, 0.014, 0.001)
    pp.create_sgen(plain, 2, 0.009, type="wye")
    assert_as_runpp_3ph(everything_reported(net, devices=[sun]), plain)


def test_equal_phases_give_the_balanced_flow():
    """With all that runpp_3ph gets wrong or cannot take."""
    net = village()
    net.asymmetric_load.loc[0, ["p_a_mw", "p_b_mw", "p_c_mw", "q_b_mvar"]] = [0.004, 0.004, 0.004, 0.0]
    pp.create_buses(net, 3, 0.4)
    pp.create_switch(net, 3, 4, "b", z_ohm=0.02, in_ka=0.001)
    pp.create_switch(net, 4, 5, "b", in_ka=0.001)
    zero = {"rft0_pu": 0.02, "xft0_pu": 0.02, "gf0_pu": 0, "bf0_pu": 0}
    pp.create_impedance(net, 5, 6, 0.01, 0.01, 0.1, bf_pu=0.03, **zero)
    pp.create_load(net, 6, 0.02, 0.004, const_z_p_percent=50, const_i_q_percent=100)
    pp.create_gen(net, 2, 0.005, 0.98, min_q_mvar=-0.1, max_q_mvar=0.1)
    pp.create_gen(net, 6, 0.002, 1.0, max_q_mvar=0.002)
    found, twin = everything_reported(net), copy.deepcopy(net)
    twin.asymmetric_load = twin.asymmetric_load[:0]
    pp.create_load(twin, 3, 0.012)
    balanced = everything_reported(twin)
    for element in ("bus 2", "bus 6", "switch 0", "switch 1", "trafo 0"):
        assert found[f"{element} phase c"] == pytest.approx(balanced[element], rel=1e-5)


def test_one_late_step_that_breaks_a_phase_is_found_and_named():
    net = village()
    pp.create_load(net, 3, 0.0)
    net.bus["min_vm_pu"] = 0.965
    load_kw = series([1.0] * 60 + [30.0] + [1.0] * 11)
    case = ems.Case.from_pandapower(net, {("load", "p_mw"): (load_kw / 1000).to_frame(0)}, TARIFF)
    run = ems.simulate(case, policy="rule", days=3, start=load_kw.index[0])
    assert run.vm_pu.min(axis=None) > 0.975 and not run.secure
    assert set(run.violations.time) == {hours(72)[60]}
    net.load["p_mw"] = 0.03
    pp.runpp_3ph(net, numba=False)
    assert f"bus 3 phase b: voltage {net.res_bus_3ph.vm_b_pu[3]:.4f} pu" in run.summary["causes"][0]


def test_a_neutral_can_be_overloaded_alone():
    net = village()
    net.asymmetric_load["q_b_mvar"], net.line["max_i_ka"] = 0.0, 0.05
    pp.create_asymmetric_sgen(net, 3, p_a_mw=0.009)
    plan = ems.optimize(ems.Case.from_pandapower(net, tariff=TARIFF), horizon_hours=1)
    assert set(plan.violations.element) == {"line 0 neutral", "line 1 neutral"}
    assert plan.violations.value.max() == pytest.approx(100 * np.sqrt(3) * 9 / 231 / 0.05, rel=0.03)


def test_a_phase_that_collapses_is_not_secure():
    net = village()
    net.asymmetric_load["p_b_mw"], net.line["max_i_ka"], net.trafo["df"] = 0.12, 9.0, 9.0
    net.bus["min_vm_pu"] = 0.5
    plan = ems.optimize(ems.Case.from_pandapower(net, tariff=TARIFF), horizon_hours=1)
    assert list(plan.violations.limit) == ["power_flow"] and "no solution" in plan.summary["causes"][0]


@pytest.mark.parametrize(
    ("damage", "reason"),
    [
        (lambda net: net.line.__setitem__("r0_ohm_per_km", [1, np.nan]), "line 1 lacks r0_ohm_per_km"),
        (lambda net: net.ext_grid.pop("x0x_max"), "ext_grid 0 lacks x0x_max"),
        (lambda net: net.trafo.__setitem__("vector_group", "YNd"), "trafo 0 has the vector group YNd"),
        (lambda net: pp.create_xward(net, 2, 0, 0, 0, 0, 1, 1, 1), "cannot model xward 0"),
    ],
)
def test_phases_that_cannot_be_checked_are_named(damage, reason):
    net = village()
    damage(net)
    (note,) = (note for note in ems.Case.from_pandapower(net, tariff=TARIFF).notes if "phase" in note)
    assert "phases were not checked" in note and reason in note


def test_missing_zero_sequence_data_is_named_with_the_setting_that_assumes_it():
    net, pv = village(), ems.Solar(name="pv", bus=3, phases="a", available_kw=8, curtailable=False)
    net.asymmetric_load = net.asymmetric_load[:0]
    known = copy.deepcopy(net)
    known.line[["r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"]] = [0.9, 0.24, 210]
    net.line[list(ZERO_LINE)] = np.nan
    with pytest.raises(
        ems.InputError, match=r"pv.phases.*line 0, 1 lacks r0_ohm_per_km.*zero_sequence_ratio"
    ):
        ems.Case.from_pandapower(net, tariff=TARIFF, devices=[pv])
    plan = ems.optimize(
        ems.Case.from_pandapower(net, None, TARIFF, [pv], zero_sequence_ratio=3), horizon_hours=1
    )
    assert any("line 0, 1 has 3 times its impedance" in line for line in plan.summary["assumptions"])
    pp.create_asymmetric_sgen(known, 3, p_a_mw=0.008)
    np.testing.assert_allclose(plan.vm_phase_pu.iloc[0], phase_voltages(known), atol=1e-6)


def test_a_net_without_any_sequence_data_runs_on_the_assumption():
    net = pn.create_kerber_landnetz_freileitung_2()
    pv = ems.Solar(name="pv", bus=int(net.load.bus.iloc[-1]), phases="c", available_kw=5)
    plan = ems.optimize(
        ems.Case.from_pandapower(net, None, TARIFF, [pv], zero_sequence_ratio=4), horizon_hours=1
    )
    assert plan.secure and plan.summary["max_unbalance_percent"] > 0.1
    step = plan.to_pandapower(plan.steps.index[0])
    np.testing.assert_allclose(plan.vm_phase_pu.iloc[0], phase_voltages(step), atol=1e-6)


def test_profiles_and_devices_on_any_phases_come_back_in_the_net_of_a_step():
    net = village()
    pp.create_asymmetric_load(net, 2, 0.003, -0.003, 0.0, 0.001)
    pp.create_asymmetric_sgen(net, 2, 0.001, 0.0, 0.003)
    pp.create_sgen(net, 2, 0.002, type="PV")
    pp.create_storage(net, 2, 0.0, 0.01, soc_percent=50, controllable=True, min_p_mw=-0.003, max_p_mw=0.003)
    places = [("a", None), ("bc", None), ("ab", True), ("ca", True), ("abc", True), (None, None)]
    devices = [
        ems.Solar(
            name=f"pv{n}", bus=3, phases=phases, delta=delta, available_kw=2 + n, q_kvar=0.5, rating_kva=9
        )
        for n, (phases, delta) in enumerate(places)
    ]
    profiles = {
        ("asymmetric_load", "p_mw"): pd.DataFrame({0: series([0.002, 0.012]), 1: series([0.0, 0.003])}),
        ("asymmetric_sgen", "p_mw"): series([0.0, 0.008]).to_frame(0),
    }
    plan = ems.optimize(
        ems.Case.from_pandapower(net, profiles, ems.Tariff(buy=0.4, sell=series([0.1, 0.3])), devices)
    )
    step = plan.to_pandapower(plan.steps.index[1])
    np.testing.assert_allclose(plan.vm_phase_pu.iloc[1], phase_voltages(step), atol=1e-6)
    active = ["p_a_mw", "p_b_mw", "p_c_mw"]
    np.testing.assert_allclose(
        step.asymmetric_load[active], [[0, 0.012, 0], [0.004, -0.002, 0.001]], atol=1e-12
    )
    np.testing.assert_allclose(step.asymmetric_sgen[active].iloc[0], [0.002, 0, 0.006], atol=1e-12)
    assert plan.grid_kw.iloc[1, 0] == pytest.approx(
        1000 * step.res_ext_grid_3ph[active].to_numpy().sum(), abs=1e-3
    )
    assert plan.unbalance_percent.iloc[1, 3] == pytest.approx(step.res_bus_3ph.unbalance_percent[3], abs=1e-4)
    assert plan.summary["audited_steps"] == 2 and plan.secure


@pytest.mark.parametrize("by_rule", [False, True])
def test_taps_and_banks_move_on_three_phases(by_rule):
    net = tapped_village("lv", 2)
    pp.create_shunt(net, 2, q_mvar=-0.01, step=0, max_step=2)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.96, 1.06
    devices = [
        ems.TapChanger(name="tap", trafo=0, cost_per_step=0.01, by_rule=by_rule, ldc_r_ohm=0.3),
        ems.Capacitor(name="bank", shunt=0, by_rule=True, q_set_kvar=0.0, measured_trafo=0),
    ]
    load = {field: series([0.001, size]).to_frame(0) for field, size in (("p_mw", 0.016), ("q_mvar", 0.012))}
    profiles = {("asymmetric_load", field): table for field, table in load.items()}
    plan = ems.optimize(ems.Case.from_pandapower(net, profiles, TARIFF, devices))
    assert plan.secure and plan.positions.tap.iloc[1] > 0 and plan.positions.bank.tolist() == [0, 1]
    for time in plan.steps.index:
        np.testing.assert_allclose(
            plan.vm_phase_pu.loc[time], phase_voltages(plan.to_pandapower(time)), atol=1e-6
        )


def test_a_flow_that_runpp_3ph_does_not_confirm_is_not_secure():
    case = ems.Case.from_pandapower(village(), tariff=TARIFF, horizon_hours=1)
    case.net.line["r0_ohm_per_km"] *= 1.5
    assert ems.optimize(case).violations.limit.tolist() == ["pandapower_audit"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"phases": "ad"}, "'ad' names no phases"),
        ({"phases": "a", "delta": True}, "b.delta: it takes two or three phases"),
        ({"balanced": False}, "Add rating_kva"),
        ({"balanced": False, "rating_kva": 10, "phases": "a"}, "b.balanced: it has only one phase"),
        ({"balanced": False, "rating_kva": 10, "by_rule": True}, "cannot go with by_rule"),
    ],
)
def test_a_connection_that_cannot_be_is_refused(keys, message):
    with pytest.raises(ems.InputError, match=message):
        ems.Case.from_pandapower(village(), tariff=TARIFF, devices=[battery(bus=3, **keys)])


def test_live_control_judges_the_phases():
    net = village()
    net.asymmetric_load.p_b_mw = 0.04
    net.bus["min_vm_pu"] = 0.95
    answer = ems.Controller(ems.Case.from_pandapower(net, tariff=TARIFF)).step({"time": "2016-01-01T00:00"})
    assert not answer["secure"] and any("bus 3 phase b" in cause for cause in answer["causes"])


def test_on_the_european_lv_feeder_only_the_three_phase_plan_keeps_the_limits():
    case = ems.load_case("european-lv", {"run.start": "2016-07-18T13:00", "run.step_means": True})
    balanced, plan = (ems.optimize(case, network, horizon_hours=1) for network in ("socp", None))
    assert balanced.summary["vm_max_pu"] > 1.105 and "phase a" in balanced.summary["causes"][0]
    assert balanced.lower_bound is None and "balanced" in balanced.summary["assumptions"][-1]
    step = plan.to_pandapower(plan.steps.index[0])
    step.sn_mva = 1  # runpp_3ph stops at a mismatch of 3e-8 of the base, which is 100 MVA in this net
    voltages = phase_voltages(step)
    assert plan.secure and voltages.max() == pytest.approx(1.1, abs=1e-4)
    np.testing.assert_allclose(plan.vm_phase_pu.iloc[0], voltages, atol=1e-6)
