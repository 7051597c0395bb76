"""The power flow of meshed networks, against pandapower and against its own differences."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest

import socp_ems as ems
from socp_ems.system.power_system import PowerSystem
from tests.building import assorted_net, line_net, solved
from tests.nets import empty_net

TARIFF = ems.Tariff(buy=0.2, sell=0.05)


def random_mesh(seed):
    """Two substations with their own angles and taps, empty buses, and a gen for every other seed."""
    rng, net = np.random.default_rng(seed), empty_net()
    buses = pp.create_buses(net, 14, 20)
    for bus in rng.choice(buses, 2, replace=False):
        source = pp.create_bus(net, 110)
        pp.create_ext_grid(net, source, rng.uniform(1.0, 1.03), rng.uniform(-1, 1))
        pp.create_transformer_from_parameters(
            net, source, bus, 25, 110 * rng.uniform(0.98, 1.02), 20, 0.3, 12, 14, 0.07, 150
        )
    ties = [rng.choice(buses, 2, replace=False) for _ in range(4)]
    for ends in [*((rng.integers(bus), bus) for bus in buses[1:]), *ties]:
        pp.create_line_from_parameters(net, *ends, rng.uniform(0.5, 3), 0.3, 0.15, 250, 0.4)
    loaded = rng.choice(buses, 7, replace=False)
    pp.create_loads(net, loaded[1:], rng.uniform(0.2, 1.5, 6), rng.uniform(0, 0.5, 6))
    net.load.loc[0, ["const_z_p_percent", "const_i_q_percent"]] = 40.0
    if seed % 2:
        pp.create_gen(net, loaded[0], 1.0, 1.0, min_q_mvar=-1.0 * seed, max_q_mvar=1.0 * seed)
    return net


def closed_assortment():
    net = assorted_net()
    net.switch["closed"], net.line["in_service"] = True, True
    return net


def assert_matches_pandapower(net):
    plan = ems.optimize(ems.Case.from_pandapower(net, tariff=TARIFF), horizon_hours=1)
    truth = solved(plan.to_pandapower(plan.vm_pu.index[0]))
    assert plan.summary["network"] == "reduced"
    np.testing.assert_allclose(plan.vm_pu.iloc[0], truth.res_bus.vm_pu, atol=1e-7)
    lines = [f"line {line}" for line in net.line.index]
    np.testing.assert_allclose(plan.loading_percent[lines].iloc[0], truth.res_line.loading_percent, atol=1e-3)
    np.testing.assert_allclose(plan.grid_kw.iloc[0], 1000 * truth.res_ext_grid.p_mw, atol=1e-2)


@pytest.mark.parametrize("seed", range(6))
def test_random_meshes(seed):
    assert_matches_pandapower(random_mesh(seed))


@pytest.mark.parametrize("build", [closed_assortment, pn.create_cigre_network_hv, pn.case39, pn.case118])
def test_other_meshes(build):
    assert_matches_pandapower(build())


@pytest.mark.parametrize("seed", [0, 1, 3], ids=["fixed point", "newton at a limit", "newton"])
def test_sensitivities_and_adjoint_are_the_derivatives_of_the_flow(seed):
    case, rng = ems.Case.from_pandapower(random_mesh(seed), tariff=TARIFF), np.random.default_rng(0)
    system = PowerSystem(case)
    feeder, power_flow = system.feeder, system.power_flow
    demand = system.injections.fixed(case.signals.window(np.arange(3))) * [1.0, 0.4]
    nodes = np.setdiff1d(np.arange(feeder.size), feeder.loop_ends)
    direction = np.zeros(demand.shape, complex)
    direction[nodes] = 1e-4 * (rng.normal(size=(len(nodes), 2)) + 1j * rng.normal(size=(len(nodes), 2)))
    flow, up, down = (power_flow.solve(demand + sign * direction, tolerance=1e-13) for sign in (0, 1, -1))
    change = np.vstack([up.voltage - down.voltage, up.current - down.current]) / 2

    slopes = np.vstack(power_flow.sensitivities(demand, flow, direction[:, :, None]))[:, :, 0]
    np.testing.assert_allclose(slopes, change, atol=1e-4 * np.abs(change).max())
    gradient = rng.normal(size=change.shape) + 1j * rng.normal(size=change.shape)
    priced = (power_flow.adjoint(demand, flow, gradient) * direction[: feeder.size]).real.sum(axis=0)
    np.testing.assert_allclose(priced, (gradient * change).real.sum(axis=0), rtol=1e-5)


def test_a_mesh_that_collapses_is_not_secure():
    net = random_mesh(1)
    net.load["p_mw"] *= 100
    plan = ems.optimize(ems.Case.from_pandapower(net, tariff=TARIFF), horizon_hours=1)
    assert not plan.secure and plan.violations.limit.tolist() == ["power_flow"]


@pytest.mark.parametrize("ring", [False, True])
@pytest.mark.parametrize("cells", [["length_km"], ["r_ohm_per_km", "x_ohm_per_km"]])
def test_a_line_without_impedance_joins_its_buses_and_keeps_its_rating(ring, cells):
    net = line_net(4, max_i_ka=0.03)
    if ring:
        pp.create_line_from_parameters(net, 0, 3, 1, 0.1, 0.1, 0, 1.0)
    fused = copy.deepcopy(net)
    pp.create_switch(fused, 1, 2, "b")
    fused.line.loc[1, "in_service"] = False
    net.line.loc[1, cells] = 0.0
    plan, truth = ems.optimize(ems.Case.from_pandapower(net, tariff=TARIFF), horizon_hours=1), solved(fused)
    np.testing.assert_allclose(plan.vm_pu.iloc[0], truth.res_bus.vm_pu, atol=1e-7)
    assert plan.loading_percent["line 1"].iloc[0] == pytest.approx(
        truth.res_line.loading_percent[0], abs=1e-3
    )
    assert set(plan.violations.element) == {"line 0", "line 1", "line 2"}
    exported = plan.to_pandapower(plan.vm_pu.index[0])
    pp.runpp(exported, numba=False)
    np.testing.assert_allclose(exported.res_bus.vm_pu, truth.res_bus.vm_pu, atol=1e-7)
    assert "line 1 has no length or no impedance" in " ".join(plan.summary["assumptions"])
