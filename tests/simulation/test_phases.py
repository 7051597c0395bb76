"""Nets with per-phase loads, held against pandapower's runpp_3ph."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import socp_ems as ems
from socp_ems.devices.base import Outcome
from socp_ems.results.summary import causes
from socp_ems.simulation.audit import step_violations
from tests.building import battery, hours, series
from tests.nets import empty_net

TARIFF = ems.Tariff(buy=0.2)
ZERO_LINE = {"r0_ohm_per_km": 1.2, "x0_ohm_per_km": 0.33, "c0_nf_per_km": 100}
ZERO_TRAFO = {"vk0_percent": 4, "vkr0_percent": 1, "mag0_percent": 100, "mag0_rx": 0, "si0_hv_partial": 0.9}


def village(vector_group="Dyn"):
    """20 kV at bus 0, a transformer, and a cable from bus 1 over 2 to 3, which has 9 kW on phase b."""
    net = empty_net()
    pp.create_buses(net, 4, [20, 0.4, 0.4, 0.4])
    pp.create_ext_grid(net, 0, s_sc_max_mva=50, rx_max=0.1, x0x_max=1, r0x0_max=0.1)
    shift = 0 if vector_group == "YNyn" else 150
    pp.create_transformer_from_parameters(
        net, 0, 1, 0.1, 20, 0.4, 1, 4, 0.3, 0.4, shift, vector_group=vector_group, **ZERO_TRAFO
    )
    for bus in (1, 2):
        pp.create_line_from_parameters(net, bus, bus + 1, 0.1, 0.3, 0.08, 210, 0.2, **ZERO_LINE)
    pp.create_asymmetric_load(net, 3, p_b_mw=0.009, q_b_mvar=0.002)
    return net


def everything_reported(net, **keywords):
    """With limits that nothing keeps, the violations show each phase's voltage and loading."""
    net = copy.deepcopy(net)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 1.5, 1.6
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 1e-6
    case = ems.Case.from_pandapower(net, tariff=TARIFF, **keywords)
    found = ems.optimize(case, "lp", horizon_hours=1).violations
    assert not found.limit.isin(["pandapower_audit", "phase_flow"]).any()
    return found.set_index("element").value


def assert_as_runpp_3ph(found, net):
    pp.runpp_3ph(net, numba=False, max_iteration=100)
    for phase in "abc":
        voltages = [found[f"bus {bus} phase {phase}"] for bus in net.bus.index]
        np.testing.assert_allclose(voltages, net.res_bus_3ph[f"vm_{phase}_pu"], atol=2e-6)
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
    solved = plan.to_pandapower(plan.steps.index[0])
    solved.sgen["type"] = "wye"
    pp.runpp_3ph(solved, numba=False)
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
    found = everything_reported(net)
    for element in ("bus 2", "bus 6", "switch 0", "switch 1", "trafo 0"):
        assert found[f"{element} phase c"] == pytest.approx(found[element], rel=1e-5)


def test_one_late_step_that_breaks_a_phase_is_found_and_named():
    net = village()
    pp.create_load(net, 3, 0.0)
    net.bus["min_vm_pu"] = 0.965
    load_kw = series([1.0] * 60 + [30.0] + [1.0] * 11)
    case = ems.Case.from_pandapower(net, {("load", "p_mw"): (load_kw / 1000).to_frame(0)}, TARIFF)
    run = ems.simulate(case, policy="rule", days=3, start=load_kw.index[0])
    assert run.summary["vm_min_pu"] > 0.975 and not run.secure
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
    assert list(plan.violations.limit) == ["phase_flow"] and "three-phase" in plan.summary["causes"][0]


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


def test_a_single_step_is_judged_with_its_setpoints():
    net = village()
    net.bus["min_vm_pu"] = 0.965
    case = ems.Case.from_pandapower(net, tariff=TARIFF, devices=[battery(bus=3, power_kw=30)])
    now, time = case.signals.window(np.arange(2)), pd.Timestamp("2016-06-14", tz="UTC")
    idle, charging = (step_violations(case, now, {"b": Outcome(kw)}, time) for kw in (0.0, -30.0))
    assert causes(idle) == [] and causes(charging)[0].startswith("bus 3 phase b: voltage")


def test_live_control_judges_the_phases():
    net = village()
    net.asymmetric_load.p_b_mw = 0.04
    net.bus["min_vm_pu"] = 0.95
    answer = ems.Controller(ems.Case.from_pandapower(net, tariff=TARIFF)).step({"time": "2016-01-01T00:00"})
    assert not answer["secure"] and any("bus 3 phase b" in cause for cause in answer["causes"])


@pytest.mark.large
def test_the_european_lv_feeder():
    net = pn.ieee_european_lv_asymmetric("on_peak_566")
    net.bus["min_vm_pu"] = 1.0
    found = ems.optimize(ems.Case.from_pandapower(net, tariff=TARIFF), horizon_hours=1).violations
    pp.runpp_3ph(net, numba=False)
    assert found.value.min() == pytest.approx(net.res_bus_3ph.filter(like="vm_").min(axis=None), abs=1e-5)
