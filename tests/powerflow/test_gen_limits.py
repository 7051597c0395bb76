"""A gen holds its voltage only as far as its reactive power reaches."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control.util.auxiliary import create_q_capability_characteristics_object
from scipy.optimize import brentq, minimize_scalar

import socp_ems as ems
from socp_ems.system.power_system import PowerSystem
from tests.building import battery, line_net, series, site, solved

TARIFF = ems.Tariff(buy=0.2)


def gen_net(load_kw=50.0, **gen):
    """A gen of 10 kW at bus 1, and the load at bus 2."""
    net = line_net(3, load_kw=load_kw)
    net.line["x_ohm_per_km"] = 0.08
    pp.create_gen(net, 1, 0.01, **gen)
    return net


def enforced(net):
    net = copy.deepcopy(net)
    pp.runpp(net, numba=False, enforce_q_lims=True, tolerance_mva=1e-10, max_iteration=50)
    return net


def assert_as_runpp(net, reference=None):
    plan = ems.optimize(ems.Case.from_pandapower(net, tariff=TARIFF), horizon_hours=1)
    expected = enforced(reference or net).res_bus.vm_pu
    np.testing.assert_allclose(plan.vm_pu.iloc[0], expected, atol=1e-8)
    np.testing.assert_allclose(
        solved(plan.to_pandapower(plan.p_kw.index[0])).res_bus.vm_pu, expected, atol=1e-8
    )
    assert plan.secure and plan.summary["ac_voltage_error_pu"] < 1e-6


@pytest.mark.parametrize(
    ("load_kw", "limits"),
    [
        (50, {"min_q_mvar": -0.005, "max_q_mvar": 0.005}),
        (-50, {"min_q_mvar": -0.005}),
        (50, {"min_q_mvar": -0.005}),
        (50, {"min_q_mvar": 0.002, "max_q_mvar": 0.002}),
    ],
)
def test_limits_act_as_in_runpp(load_kw, limits):
    assert_as_runpp(gen_net(load_kw, **limits))


def test_the_ranges_of_a_bus_s_gens_add_up():
    net = gen_net(max_q_mvar=0.005, min_q_mvar=0)
    pp.create_gen(net, 1, 0.0, max_q_mvar=0.003, min_q_mvar=0)
    assert_as_runpp(net, gen_net(max_q_mvar=0.008))


def test_a_rating_leaves_what_active_power_does_not_use():
    assert_as_runpp(gen_net(sn_mva=0.013, scaling=0.5), gen_net(max_q_mvar=0.012, scaling=0.5))


def test_a_capability_curve_follows_the_gen_s_profile():
    net = gen_net(id_q_capability_characteristic=0, curve_style="straightLineYValues")
    points = {"p_mw": [0, 0.02], "q_min_mvar": [-0.01, 0], "q_max_mvar": [0.01, 0]}
    net["q_capability_curve_table"] = pd.DataFrame({"id_q_capability_curve": 0, **points})
    create_q_capability_characteristics_object(net)
    output = series([0.002, 0.016])
    plan = ems.optimize(ems.Case.from_pandapower(net, {("gen", "p_mw"): output.to_frame(0)}, TARIFF))
    assert plan.secure
    for time, p_mw in output.items():
        net.gen["p_mw"] = p_mw
        assert enforced(net).res_gen.q_mvar[0] == pytest.approx(0.01 - p_mw / 2)
        np.testing.assert_allclose(plan.vm_pu.loc[time], enforced(net).res_bus.vm_pu, atol=1e-8)


def test_a_gen_leaves_a_limit_to_which_only_its_neighbour_pushed_it():
    """runpp leaves both at a limit, the first of them on the wrong side of its setpoint."""
    net = gen_net(10, vm_pu=1.0, min_q_mvar=-0.02, max_q_mvar=0.02)
    pp.create_gen(net, 2, 0.0, 1.05, min_q_mvar=-0.005, max_q_mvar=0.005)
    reference = gen_net(10, vm_pu=1.0)
    pp.create_sgen(reference, 2, 0.0, 0.005)
    assert enforced(net).res_bus.vm_pu[1] < 0.995
    assert_as_runpp(net, reference)


def test_a_setpoint_that_no_reactive_power_could_reach():
    net, reference = gen_net(vm_pu=1.09, max_q_mvar=0.005), line_net(3)
    net.line["x_ohm_per_km"] = reference.line["x_ohm_per_km"] = 0.001
    pp.create_sgen(reference, 1, 0.01, 0.005)
    assert_as_runpp(net, reference)


@pytest.mark.parametrize("load_kw", [12, 60], ids=["holding", "at its limit"])
def test_derivatives_and_prices_are_those_of_the_flow(load_kw):
    case = ems.Case.from_pandapower(gen_net(load_kw, min_q_mvar=-0.005, max_q_mvar=0.005), tariff=TARIFF)
    system, flows = (
        PowerSystem(case),
        [enforced(gen_net(load_kw + kw, max_q_mvar=0.005)) for kw in (-0.01, 0.01)],
    )
    demand = system.injections.at(case.signals.window(np.arange(2))).fixed
    flow, node = system.power_flow.solve(demand), system.feeder.node_of[2]
    direction = np.zeros((len(demand), 1, 1), complex)
    direction[node] = 2e-5
    moved = flow.voltage + system.power_flow.sensitivities(demand, flow, direction)[0][:, :, 0]
    expected = flows[1].res_bus.vm_pu - flows[0].res_bus.vm_pu
    np.testing.assert_allclose((np.abs(moved) - np.abs(flow.voltage))[:, 0], expected, rtol=1e-3, atol=1e-10)
    marginal = (flows[1].res_ext_grid.p_mw[0] - flows[0].res_ext_grid.p_mw[0]) / 2e-5
    assert ems.optimize(case, horizon_hours=1).prices[2].iloc[0] == pytest.approx(0.2 * marginal, 1e-4)


def load_that_gives(net, bus, vm_pu):
    def error(kw):
        net.load["p_mw"] = kw / 1000
        return enforced(net).res_bus.vm_pu[bus] - vm_pu

    return brentq(error, -150, 150, xtol=1e-3)


@pytest.mark.parametrize("network", ["socp", "reduced"])
@pytest.mark.parametrize("load_kw", [10, 100], ids=["holding when idle", "too low when idle"])
def test_a_battery_keeps_the_voltage_that_a_gen_cannot(network, load_kw):
    net = gen_net(min_q_mvar=-0.005, max_q_mvar=0.005)
    net.bus.loc[1, "min_vm_pu"] = 0.98
    store = battery(bus=2, power_kw=150, capacity_kwh=300, soc_initial=0.5)
    plan = ems.optimize(site([load_kw, 0], [0.1, 0.5], [0.1, 0.5], [store], net), network)
    assert plan.secure and plan.summary["ac_voltage_error_pu"] < 1e-6
    assert load_kw - plan.p_kw["b"].iloc[0] == pytest.approx(load_that_gives(net, 1, 0.98), abs=0.05)
    assert network == "reduced" or plan.lower_bound <= plan.cost + 1e-6


def test_real_time_helps_a_gen_at_its_limit():
    net = gen_net(min_q_mvar=-0.005, max_q_mvar=0.005)
    net.bus.loc[1, "min_vm_pu"] = 0.98
    store = battery(bus=2, power_kw=150, capacity_kwh=300, soc_initial=0.5)
    net.load["q_mvar"] = 0.02  # which this model does not see
    case = site([100, 0], [0.1, 0.5], [0.1, 0.5], [store], net)
    run = ems.simulate(case, network="socp-active", forecast="perfect", days=2 / 24)
    assert run.secure and run.summary["realtime_steps"] >= 1 and run.vm_pu[1].iloc[0] < 0.981


@pytest.mark.parametrize("network", ["socp", "reduced"])
def test_a_battery_pushes_a_gen_to_its_limit_where_only_that_is_secure(network):
    """While the gen holds 1 pu, nothing at its bus changes the voltage beyond it."""
    net = gen_net(min_q_mvar=-0.02, max_q_mvar=0.08)
    net.bus.loc[2, "min_vm_pu"] = 0.99
    store = battery(bus=1, power_kw=150, capacity_kwh=300, soc_initial=0.5)
    plan = ems.optimize(site([50, 0], [0.1, 0.5], [0.1, 0.5], [store], net), network)
    assert plan.secure and plan.vm_pu[2].iloc[0] == pytest.approx(0.99, abs=1e-4)


def test_an_optimum_at_the_gen_s_limit_is_found():
    """The gen's reactive power costs losses until it reaches its limit."""
    net = gen_net(0, min_q_mvar=-0.03, max_q_mvar=0.03)
    store = battery(bus=2, power_kw=100, capacity_kwh=200)
    plan = ems.optimize(site([0, 0], [0.3, 0.33], [0.3, 0.33], [store], net))

    def cost(kw):
        meters = []
        for net.load["p_mw"] in (kw / 1000, -kw / 1000):
            meters.append(1000 * enforced(net).res_ext_grid.p_mw[0])
        return np.dot([0.3, 0.33], meters)

    best = minimize_scalar(cost, bounds=(0, 100), options={"xatol": 0.1}).fun
    assert plan.secure and plan.cost == pytest.approx(best, abs=1e-3) and plan.lower_bound <= best
