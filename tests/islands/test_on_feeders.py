"""Islands on feeders, against IPOPT and against pandapower with a slack at the unit that forms them."""

import copy
import json

import numpy as np
import pandapower as pp
import pytest

import socp_ems as ems
from benchmarks.peers.days import reference_day
from socp_ems.control.safety_filter import keep_limits
from socp_ems.formulations import linear_flow
from socp_ems.formulations.problem import Scales
from socp_ems.simulation import plant
from socp_ems.system import balancing
from socp_ems.system.power_system import PowerSystem
from tests.building import line_net
from tests.islands.sites import assert_true_island, diesel, former, off_grid
from tests.regulated import substation

OUTAGE = ems.Tariff(buy=0.2, outages=[{"start": "01:00", "end": "03:00"}])
CURVE = {"rating_kva": 40, "volt_var": [(0.95, 0.4), (1.05, -0.4)]}


def feeder(kind="radial"):
    """Five buses, with loads at both ends, and the devices that this kind needs."""
    net, devices = line_net(5, 0.04, load_kw=40), []
    net.load["q_mvar"] = 0.015
    pp.create_load(net, 0, 0.02, 0.01)
    if kind in ("meshed", "held"):
        pp.create_line_from_parameters(net, 0, 4, 1, 0.08, 0.06, 0, 1.0)
    if kind == "held":
        pp.create_gen(net, 4, 0.01, 1.012)
    if kind == "two grids":
        pp.create_ext_grid(net, 4)
    if kind == "curve":
        devices.append(ems.Solar(name="s", bus=4, available_kw=30, **CURVE))
    return net, devices


def case_of(net, tariff, *devices):
    return ems.Case.from_pandapower(net, None, tariff, devices, horizon_hours=4, start="2016-06-14")


@pytest.mark.parametrize(
    ("dropped", "tariff", "keys", "network"),
    [
        (True, None, {}, None),
        pytest.param(
            False, ems.Tariff(buy=0.1, sell=0.05), {"rating_kva": 6000}, "reduced", marks=pytest.mark.large
        ),
        pytest.param(False, None, {"min_kvar": -4000, "max_kvar": 4000}, None, marks=pytest.mark.large),
    ],
)
def test_the_reference_day_costs_what_ipopt_finds(dropped, tariff, keys, network):
    day = reference_day("much-solar")
    net = off_grid(copy.deepcopy(day.net))
    net.ext_grid = net.ext_grid[: 0 if dropped else 1]
    devices = [*(ems.Battery(**b) for b in day.batteries), *(ems.Solar(**s) for s in day.solar)]
    case = ems.Case.from_pandapower(
        net, day.profiles, tariff, [*devices, diesel(0, max_kw=5000, grid_forming=True, **keys)]
    )
    plan = ems.optimize(case, network)
    assert plan.secure and plan.cost == pytest.approx(13_253.88, rel=5e-5)
    assert plan.summary["audited_steps"] == 24 and not plan.grid_kw.any(axis=None)
    assert not len(case.net.gen) and not len(case.rebuilt(net=net).inputs.net.gen)
    said = " ".join(plan.summary["assumptions"])
    assert "Frequency dynamics, protection" in said
    assert ("There is no tariff" in said) == (tariff is None) and ("as many kvar" in said) == (not keys)


@pytest.mark.parametrize("kind", ["radial", "meshed", "held", "two grids", "curve"])
def test_an_outage_moves_the_voltage_reference_to_the_former(kind):
    net, devices = feeder(kind)
    case = case_of(net, OUTAGE, former(2, vm_pu=1.02, wear_per_kwh=1.0, rating_kva=150), *devices)
    plan = ems.optimize(case)
    assert plan.secure and not plan.summary["fallback_steps"] and plan.summary["audited_steps"] == 4
    np.testing.assert_allclose(plan.vm_pu[2].iloc[1:3], 1.02)
    np.testing.assert_allclose(plan.vm_pu[0].iloc[[0, 3]], 1.0)
    assert_true_island(case, plan, plan.steps.index[1])
    # The plan itself knew the island's voltages and losses.
    assert (
        plan.validation.voltage_error_pu.max() < 1e-5 and plan.validation.losses_error_kw.abs().max() < 0.01
    )


@pytest.mark.parametrize("kind", ["radial", "held", "two grids", "curve"])
def test_the_derivatives_of_an_islanded_flow_match_differences(kind):
    net, devices = feeder(kind)
    case = case_of(net, OUTAGE, former(2), *devices)
    system, window = (
        PowerSystem(case),
        case.signals.window(np.arange(4) + case.signals.timeline.tick_of(case.settings.start)),
    )
    assert system.islanded(window).tolist() == [False, True, True]
    injection, size = system.injections.at(window), system.feeder.size
    demand = injection.demand(system.islands.held(window, injection, system.injections.idle(3)))
    flow, nudge = system.power_flow.solve(demand, tolerance=1e-13), np.zeros(demand.shape, complex)
    nudge[node := system.feeder.node_of[4]] = 1e-7 * (1 + 0.5j)
    moved = system.power_flow.solve(demand + nudge, tolerance=1e-13)
    expected = np.abs(moved.voltage) - np.abs(flow.voltage)
    along = flow.voltage.conj() / np.abs(flow.voltage)
    d_voltage, d_current = (
        d[..., 0] for d in system.power_flow.sensitivities(demand, flow, nudge[..., None])
    )
    np.testing.assert_allclose((along * d_voltage).real, expected, rtol=2e-3, atol=1e-12)
    np.testing.assert_allclose(d_current[0], moved.current[0] - flow.current[0], rtol=2e-3, atol=1e-12)
    gradient = np.zeros((2 * size, 3), complex)
    gradient[node] = along[node]
    slope = system.power_flow.adjoint(demand, flow, gradient)[node]
    np.testing.assert_allclose((slope * nudge[node]).real, expected[node], rtol=2e-3, atol=1e-12)


def test_all_models_agree_where_an_islands_voltage_limit_binds(monkeypatch):
    net = feeder()[0]
    net.bus["min_vm_pu"] = 0.99
    case = case_of(net, OUTAGE, former(1, wear_per_kwh=0.25), diesel(4, fuel_per_kwh=0.9))
    plans = [ems.optimize(case), ems.optimize(case, "reduced")]
    monkeypatch.setattr(linear_flow, "ALWAYS_DENSE", 0)
    monkeypatch.setattr(linear_flow, "NODE_EFFORT", 0)
    plans.append(ems.optimize(case, "reduced"))
    for plan in plans:
        assert plan.secure and plan.cost == pytest.approx(plans[0].cost, rel=1e-3)
        assert plan.vm_pu.iloc[1].min() == pytest.approx(0.99, abs=1e-4)


@pytest.mark.parametrize("by_rule", [False, True])
def test_a_tap_changer_works_in_an_island(by_rule):
    band = {"by_rule": True, "vm_set_pu": 1.02, "band_pu": 0.03} if by_rule else {}
    unit = former(0, power_kw=3000, capacity_kwh=50_000, vm_pu=0.96, wear_per_kwh=1.0)
    net = substation()
    net.load["p_mw"] = 2.0
    case = case_of(net, OUTAGE, unit, ems.TapChanger(name="oltc", trafo=0, **band))
    plan = ems.optimize(case)
    assert plan.secure and plan.positions.oltc.iloc[1] < 0
    assert_true_island(case, plan, plan.steps.index[1])


def test_an_island_lies_beside_a_grid():
    net = feeder()[0]
    net.line.loc[1, "in_service"] = False
    plan = ems.optimize(case_of(net, ems.Tariff(buy=0.2), diesel(2, grid_forming=True)))
    assert plan.secure and list(plan.grid_kw) == ["ext_grid 0", "island g"]
    assert plan.cost == pytest.approx(4 * 20 * 0.2 + 0.3 * plan.p_kw.g.sum())
    step = plan.to_pandapower(plan.steps.index[0])
    pp.runpp(step, numba=False)
    assert step.ext_grid.in_service.all() and 1000 * step.res_gen.p_mw[0] == pytest.approx(
        plan.p_kw.g.iloc[0], abs=0.01
    )
    assert 40 < plan.p_kw.g.iloc[0] < 42


@pytest.mark.parametrize("outage", [False, True])
def test_a_grids_setpoint_is_no_limit_once_that_grid_is_gone(outage):
    net = feeder()[0]
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = [1.0, 0.9, 0.9, 0.9, 0.9], [1.0, 1.1, 1.1, 1.1, 1.1]

    def plan(lowest):
        net.bus.loc[1:3, "min_vm_pu"] = lowest
        return ems.optimize(case_of(net if outage else off_grid(net), OUTAGE, former(1, wear_per_kwh=1.0)))

    result = plan(0.9)
    assert (
        result.secure and result.vm_pu[0].iloc[1] < 0.995 and "setpoint" in " ".join(result.summary["notes"])
    )
    broken = plan(0.999).violations
    assert set(broken.bound[broken.element == "bus 0"]) == {0.999}


def test_a_step_of_an_outage_is_a_true_island_also_when_read_back(tmp_path):
    plan = ems.optimize(case_of(feeder()[0], OUTAGE, former(2)))
    ems.save_result(plan, tmp_path)
    assert json.loads((tmp_path / "summary.json").read_text())["format"] == 2
    stored = ems.load_result(tmp_path)
    connected, island = (stored.to_pandapower(time) for time in plan.steps.index[:2])
    assert (
        connected.ext_grid.in_service.all() and list(connected.sgen.name) == ["b"] and not len(connected.gen)
    )
    assert not island.ext_grid.in_service.any() and not len(island.sgen)
    assert island.gen[["name", "slack"]].values.tolist() == [["b", True]]


def test_the_audit_refuses_a_holder_whose_power_is_not_true(monkeypatch):
    on_curves = plant.DeviceResponse.on_curves

    def misreported(self, outcomes):
        outcomes = on_curves(self, outcomes)
        return outcomes | {"b": ems.Outcome(**vars(outcomes["b"]) | {"q_kvar": 0.0})}

    monkeypatch.setattr(plant.DeviceResponse, "on_curves", misreported)
    assert set(ems.optimize(case_of(off_grid(feeder()[0]), None, former(2))).violations.limit) == {
        "pandapower_audit"
    }


def test_the_real_time_layer_keeps_an_islands_voltage():
    net = off_grid(feeder()[0])
    net.bus["min_vm_pu"] = 0.98
    case = case_of(net, None, former(0), diesel(4, min_kw=20, can_stop=True, start_cost=5, fuel_per_kwh=1.0))
    system = PowerSystem(case)
    now = case.signals.window(np.arange(2) + case.signals.timeline.tick_of(case.settings.start))
    devices = plant.DeviceResponse(system, case.initial_states(), now)
    commands = devices.rules()
    assert keep_limits(devices, Scales(system, now), commands)
    happened = plant.advance(system, commands, case.initial_states(), now)
    flow = system.power_flow.solve(system.injections.at(now).demand(happened.controls[:, None]))
    assert happened.outcomes["g"].p_kw >= 20 and np.abs(flow.voltage).min() > 0.98 - 1e-4
    assert abs(flow.supplied(1)[0, 0]) * system.feeder.base_kva < balancing.ACTS_ABOVE_KVA


def test_what_cannot_work_is_refused_by_name():
    def refused(match, net, tariff, *devices, **settings):
        with pytest.raises(ems.InputError, match=match):
            ems.Case.from_pandapower(net, None, tariff, devices, **settings)

    net, split, uneven = off_grid(feeder()[0]), feeder()[0], feeder()[0]
    split.line.loc[1, "in_service"] = False
    pp.create_asymmetric_load(uneven, 3, p_a_mw=0.005)
    refused("no external grid in service, and no unit forms.*grid_forming", net, None, diesel(1))
    refused(
        "g.bus: no external grid supplies bus 3, and no unit forms.*grid_forming", split, OUTAGE, diesel(3)
    )
    refused("needs a tariff", split, None, former(3))
    refused("b.bus is missing", net, None, former())
    refused("b.bus: bus 9 does not exist", net, None, former(9))
    refused("b.by_rule", net, None, former(1, by_rule=True))
    refused("b.grid_forming: islands are modelled on balanced nets", uneven, OUTAGE, former(1))
    refused("b.grid_forming: islands are modelled on balanced nets", net, None, former(1, phases="a"))
    refused("b.grid_forming: a gen of the net holds", feeder("held")[0], OUTAGE, former(4))
    refused("b.grid_forming: a gen of the net holds", off_grid(feeder("held")[0]), None, former(4))
    refused("uncertainty: .* island of b", net, None, former(1), uncertainty=ems.Uncertainty(load=0.1))
    case = case_of(net, None, former(1))
    with pytest.raises(ems.InputError, match="monte_carlo .* island of b"):
        ems.monte_carlo(case, None, ems.Uncertainty(load=0.1))


def test_a_case_file_takes_a_site_off_the_grid(cli, tmp_path):
    text = """
        network.grid = false
        run = { start = 2016-07-28, horizon_hours = 4 }
        loads.house.p_kw = 2
        devices.diesel = { type = "generator", max_kw = 5, fuel_per_kwh = 0.5, grid_forming = true }
    """
    (path := tmp_path / "hut.toml").write_text(text)
    assert ems.optimize(ems.load_case(path)).cost == pytest.approx(4.0, abs=1e-3)
    assert "diesel forms the grid of its island" in cli("check", path).out
    with pytest.raises(ems.InputError, match="file is required, unless grid = false"):
        ems.load_case(path, {"network.grid": True})


@pytest.mark.parametrize("days", [1 / 12, pytest.param(7, marks=pytest.mark.large)])
def test_the_built_in_island_runs_under_forecasts(days, cli, tmp_path):
    run = ems.simulate(ems.load_case("cigre18-island"), forecast="krr", days=days, price_security=False)
    assert run.secure and not run.summary["fallback_steps"] and run.summary["audited_steps"]
    ems.save_result(run, tmp_path, csv=False)
    assert cli("report", tmp_path).status == 0
    assert run.single_line.sources == {"island battery16": 16}
