import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import socp_ems as ems
from socp_ems.optimization import fallback_chain
from tests.building import assorted_net, battery, hours, line_net, solved

TARIFF = ems.Tariff(buy=0.2, sell=0.05)


NETS = {
    "assorted": assorted_net,
    "simple": pn.example_simple,
    "cigre-mv": lambda: pn.create_cigre_network_mv(with_der="pv_wind"),
    "four-loads": pn.panda_four_load_branch,
    "open-ring": pn.simple_mv_open_ring_net,
    "one-bus": lambda: line_net(1),
}


@pytest.mark.parametrize("name", NETS)
@pytest.mark.parametrize("kept_share", [0.0, 1.0], ids=["whole", "skeleton"])
def test_model_matches_runpp(name, kept_share, monkeypatch):
    monkeypatch.setattr(fallback_chain, "MAX_KEPT_SHARE", kept_share)
    net = NETS[name]()
    before = copy.deepcopy(net)
    plan = ems.optimize(ems.Case.from_pandapower(net, tariff=TARIFF), horizon_hours=2)
    assert pp.toolbox.nets_equal(net, before)
    pp.set_user_pf_options(net, enforce_q_lims=True)
    solved(net)
    np.testing.assert_allclose(plan.vm_pu.iloc[0][net.bus.index], net.res_bus.vm_pu, atol=1e-8)
    assert plan.summary["ac_voltage_error_pu"] < 1e-6
    for table in ("line", "trafo", "trafo3w"):
        for element, loading in net[f"res_{table}"].loading_percent.dropna().items():
            assert np.nan_to_num(plan.loading_percent[f"{table} {element}"].iloc[0]) == pytest.approx(
                loading, abs=1e-5
            )
    np.testing.assert_allclose(plan.grid_kw.iloc[0], 1000 * net.res_ext_grid.p_mw, atol=1e-3)


@pytest.mark.parametrize("network", ["socp", "reduced"])
def test_devices_on_the_assorted_net_are_true_in_pandapower(network):
    devices = [
        battery(name="at a voltage-dependent load", bus=15, power_kw=800, capacity_kwh=2000, rating_kva=900),
        battery(name="beyond a thin line", bus=42, power_kw=400, capacity_kwh=900),
    ]
    tariff = ems.Tariff(buy=pd.Series([0.1, 0.4, 0.4, 0.4], hours(4)), sell=0.05)
    plan = ems.optimize(
        ems.Case.from_pandapower(assorted_net(), tariff=tariff, devices=devices), network=network
    )
    assert set(plan.violations.limit) == {"unserved_kw"}  # the load at bus 50
    assert plan.summary["ac_voltage_error_pu"] < 1e-6
    assert plan.summary["max_loading_percent"] == pytest.approx(100, abs=0.1)
    assert "No external grid supplies load" in plan.summary["notes"][-1] and plan.vm_pu[50].isna().all()
    for time in plan.p_kw.index:
        net = solved(plan.to_pandapower(time))
        np.testing.assert_allclose(plan.vm_pu.loc[time], net.res_bus.vm_pu, atol=1e-7)


def test_a_net_prepared_for_runopp_gives_runopp_s_dispatch():
    net = line_net(3, load_kw=120)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.95, 1.05
    limits = {"controllable": True, "min_q_mvar": 0, "max_q_mvar": 0}
    pp.create_sgen(net, 2, 0.0, min_p_mw=0, max_p_mw=0.1, **limits)
    pp.create_load(net, 1, 0.0, min_p_mw=0.01, max_p_mw=0.03, **limits)
    pp.create_poly_cost(net, 0, "ext_grid", 200)
    pp.create_poly_cost(net, 0, "sgen", 220, cp2_eur_per_mw2=500)
    pp.create_poly_cost(net, 1, "load", -210)
    plan = ems.optimize(ems.Case.from_pandapower(net), horizon_hours=1)
    pp.runopp(net, numba=False)
    assert plan.cost == pytest.approx(net.res_cost, rel=1e-3)
    expected = [1000 * net.res_sgen.p_mw[0], -1000 * net.res_load.p_mw[1]]
    np.testing.assert_allclose(plan.p_kw.iloc[0], expected, atol=0.1)
    assert solved(plan.to_pandapower(plan.p_kw.index[0])).res_bus.vm_pu[2] == pytest.approx(0.95, abs=1e-5)


def test_a_reader_s_note_and_simbench_s_profiles_are_kept_as_they_are():
    net = line_net(2)
    net["reader_notes"], net["profiles"] = ["One note."], {"load": pd.DataFrame()}
    assert ems.Case.from_pandapower(net, tariff=TARIFF).notes == ["One note."] and "profiles" in net


def test_storage_rows_become_batteries():
    net = line_net(2)
    pp.create_storage(net, 1, 0.0, 0.02, soc_percent=0, min_p_mw=-0.01, max_p_mw=0.005, name="shed")
    plan = ems.optimize(
        ems.Case.from_pandapower(net, tariff=ems.Tariff(buy=pd.Series([0.1, 0.1, 0.5], hours(3))))
    )
    np.testing.assert_allclose(plan.p_kw["shed"], [-5, -5, 10], atol=1e-3)
    assert plan.to_pandapower(plan.p_kw.index[2]).storage.p_mw[0] == pytest.approx(-0.01, abs=1e-6)


def test_the_socp_refuses_a_loop_with_its_lines_and_switches():
    net = pn.simple_mv_open_ring_net()
    net.switch["closed"] = True
    with pytest.raises(
        ems.InputError, match=r"loop runs through line 0, 1, 2, 3, 4, 5\. Open one of the switches 0"
    ):
        ems.optimize(ems.Case.from_pandapower(net, tariff=TARIFF), "socp")


def test_a_path_between_two_external_grids_is_a_loop():
    net = line_net(3)
    pp.create_ext_grid(net, 2)
    with pytest.raises(ems.InputError, match="between ext_grid 0 and ext_grid 1 runs through line 0, 1"):
        ems.optimize(ems.Case.from_pandapower(net, tariff=TARIFF), "socp-active")


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda net: pp.create_dcline(net, 0, 2, 0.01, 1, 0, 1, 1), "dcline 0 cannot be modelled"),
        (lambda net: pp.create_svc(net, 1, 1, -10, 1, 90), "svc 0 cannot be modelled"),
        (lambda net: net.load.__setitem__("p_mw", np.nan), "load 0: p_mw or scaling is NaN"),
        (lambda net: net.load.__setitem__("bus", 9), "load 0: bus is not a bus"),
        (lambda net: net.ext_grid.__setitem__("in_service", False), "no external grid"),
    ],
)
def test_what_cannot_be_modelled_is_refused_by_name(damage, message):
    net = line_net(3)
    damage(net)
    with pytest.raises(ems.InputError, match=message):
        ems.Case.from_pandapower(net, tariff=TARIFF)


def test_a_problem_above_the_size_limit_is_refused():
    case = ems.Case.from_pandapower(pn.case33bw(), tariff=TARIFF, step_minutes=1, horizon_hours=240)
    with pytest.raises(ems.InputError, match="too large: 33 nodes x 14,400 steps"):
        ems.optimize(case)
