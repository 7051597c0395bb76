"""Switch ratings, and ratings with empty cells."""

import numpy as np
import pandapower as pp
import pytest

import socp_ems as ems
from tests.building import assorted_net, battery, line_net, site, solved
from tests.simulation.test_phases import village

TARIFF = ems.Tariff(buy=0.2)


def plan_of(net):
    return ems.optimize(ems.Case.from_pandapower(net, tariff=TARIFF), horizon_hours=1)


def amperes(kw, vm_pu):
    return kw / (np.sqrt(3) * 0.4 * vm_pu)


def switched_net(kind):
    """50 kW at bus 1, and beyond switch 0, of 100 A, 20 kW at bus 2."""
    net = line_net(2)
    pp.create_load(net, pp.create_bus(net, 0.4), 0.02)
    if kind == "line":
        line = pp.create_line_from_parameters(net, 1, 2, 1, 0.01, 0.01, 0, 1)
        pp.create_switch(net, 1, line, "l", in_ka=0.1)
    else:
        pp.create_switch(net, 1, 2, "b", z_ohm={"impedance": 0.01, "coupler": 0}[kind], in_ka=0.1)
    return net


@pytest.mark.parametrize(
    ("kind", "network", "price"),
    [
        ("line", "socp", 0.1),
        ("impedance", "socp", 0.1),
        ("coupler", "socp", -0.1),
        ("coupler", "reduced", 0.1),
    ],
)
def test_a_plan_charges_up_to_a_switch_s_rating(kind, network, price):
    store = battery(bus=2, power_kw=100, capacity_kwh=100)
    plan = ems.optimize(site([50, 50], [price, 0.5], devices=[store], net=switched_net(kind)), network)
    vm_pu = solved(plan.to_pandapower(plan.p_kw.index[0])).res_bus.vm_pu[2]
    assert amperes(20 - plan.p_kw["b"].iloc[0], vm_pu) == pytest.approx(100, abs=0.1)
    assert plan.secure and plan.loading_percent["switch 0"].iloc[0] == pytest.approx(100, abs=0.1)
    assert plan.summary["relaxation_gap_percent"] < 0.01 and plan.summary["notes"] == []


def test_real_time_keeps_a_coupler_s_rating():
    store = battery(bus=2, power_kw=100, capacity_kwh=100)
    case = site([50] * 2, [0.1, 0.5], devices=[store], net=switched_net("coupler"))
    run = ems.simulate(case, network="socp-active", forecast="perfect", days=2 / 24)
    assert run.secure and run.summary["max_loading_percent"] == pytest.approx(100, abs=0.1)
    blind = ems.optimize(case, "lp")
    assert not blind.secure and blind.summary["causes"][0].startswith("switch 0: loading")


def test_switches_at_transformers_and_impedances_have_pandapower_s_current():
    net = assorted_net()
    low, high = pp.create_switch(net, 41, 0, "t", in_ka=0.05), pp.create_switch(net, 17, 1, "t", in_ka=0.05)
    winding = pp.create_switch(net, 30, 2, "t3", in_ka=1.0)
    net.switch.loc[[0, 1], "in_ka"] = 0.2  # a coupler, and an open switch
    plan = plan_of(net)
    loading, net = plan.loading_percent.iloc[0], solved(net)
    for switch in (low, high):
        assert loading[f"switch {switch}"] == pytest.approx(net.res_switch.loading_percent[switch])
    assert loading[f"switch {winding}"] == pytest.approx(100 * net.res_trafo3w.i_lv_ka[2])
    assert loading["switch 0"] == pytest.approx(100 * net.res_line.i_to_ka[7] / 0.2)
    assert loading["impedance 0"] == pytest.approx(
        100 * np.sqrt(3) * 20 * net.res_impedance.i_from_ka[0] / 10
    )
    found = plan.violations[plan.violations.limit.isin(["max_loading_percent", "pandapower_audit"])]
    assert list(found.element) == [f"switch {low}"]


def test_parallel_couplers_share_their_current():
    net = switched_net("coupler")
    pp.create_switch(net, 2, 1, "b")
    plan = plan_of(net)
    assert plan.loading_percent["switch 0"].iloc[0] == pytest.approx(amperes(10, plan.vm_pu[2].iloc[0]), 1e-4)


def test_a_bus_tie_between_parallel_feeders_is_judged():
    net = switched_net("coupler")
    pp.create_line_from_parameters(net, 0, 2, 1, 0.05, 0.025, 0, 1)
    net.switch["in_ka"] = 0.02
    plan = plan_of(net)
    # Each feeder brings half of the 70 kW, so 15 kW cross the tie.
    assert plan.violations.value.item() == pytest.approx(5 * amperes(15, plan.vm_pu[2].iloc[0]), 1e-4)
    assert plan.violations.element.item() == "switch 0" and "plans do not allow" in plan.summary["notes"][0]


def test_a_coupler_between_two_sources_is_listed():
    net = switched_net("coupler")
    pp.create_gens(net, [1, 2], 0.0)
    assert "in_ka of switch 0 is not checked" in " ".join(plan_of(net).summary["notes"])


@pytest.mark.parametrize(
    ("table", "field"),
    [
        *(("line", field) for field in ("df", "parallel", "max_i_ka", "max_loading_percent")),
        *(("trafo", field) for field in ("df", "sn_mva")),
        ("trafo3w", "sn_lv_mva"),
    ],
)
def test_an_empty_cell_takes_its_default_or_its_standard_type(table, field):
    net = pp.create_empty_network()
    pp.create_buses(net, 5, [110, 20, 10, 0.4, 0.4])
    pp.create_ext_grid(net, 0)
    pp.create_transformer3w(net, 0, 1, 2, "63/25/38 MVA 110/20/10 kV")
    pp.create_transformer(net, 1, 3, "0.25 MVA 20/0.4 kV")
    pp.create_line(net, 3, 4, 0.02, "NAYY 4x150 SE")
    pp.create_loads(net, [2, 4], [39, 0.26])
    expected = solved(net)[f"res_{table}"].loading_percent[0]
    net[table][field] = np.nan
    found = plan_of(net).violations.set_index("element")
    assert found.value[f"{table} 0"] == pytest.approx(expected) and "network" not in found.index


def test_a_line_without_any_rating_is_listed():
    net = line_net(3)
    net.line.loc[1, "max_i_ka"] = np.nan
    assert any(note.startswith("line 1 has no rating") for note in plan_of(net).summary["notes"])


@pytest.mark.parametrize("per_phase", [False, True])
def test_the_audit_finds_a_coupler_s_current_beside_a_held_voltage(per_phase):
    net = village()
    net.asymmetric_load["in_service"], net.ext_grid["vm_pu"] = per_phase, 1.06
    net.asymmetric_load[["p_a_mw", "p_b_mw", "p_c_mw", "q_b_mvar"]] = [0.003, 0.003, 0.003, 0.0]
    head, end = pp.create_buses(net, 2, [20, 0.4])
    net.ext_grid["bus"] = head
    pp.create_switches(net, [head, 3], [0, end], "b", in_ka=[1.0, 0.2])
    pp.create_gen(net, end, 0.005, 1.03, min_q_mvar=-0.1, max_q_mvar=0.1)
    plan = plan_of(net)
    gen = solved(net).res_gen.iloc[0]
    assert plan.secure and plan.summary["audited_steps"] == 1
    expected = amperes(1000 * np.hypot(gen.p_mw, gen.q_mvar), 1.03) / 2
    assert plan.loading_percent["switch 1"].iloc[0] == pytest.approx(expected, 1e-4)


@pytest.mark.parametrize("in_ka", [0.05, 0.02])
def test_a_plan_allows_for_the_rated_switch_that_closes_a_ring(in_ka):
    net = line_net(4, load_kw=0.0)
    net.load["bus"] = 2
    pp.create_switch(net, 0, 3, "b", in_ka=in_ka)
    store = battery(bus=2, power_kw=30, capacity_kwh=30)
    case = site([5.0, 30.0], [0.1, 0.3], devices=[store], net=net)
    plan = ems.optimize(case, horizon_hours=2)
    assert case.network.loop and plan.secure
    for time, percent in plan.loading_percent["switch 0"].items():
        step = solved(plan.to_pandapower(time))
        np.testing.assert_allclose(plan.vm_pu.loc[time], step.res_bus.vm_pu, atol=1e-6)
        # All that the switch carries goes on through line 2.
        assert percent == pytest.approx(100 * step.res_line.i_to_ka[2] / in_ka, abs=1e-2)
    assert (plan.loading_percent["switch 0"].max() > 99.9) == (in_ka == 0.02)
