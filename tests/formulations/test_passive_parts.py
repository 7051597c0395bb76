import numpy as np
import pandapower as pp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import socp_ems as ems
from benchmarks.peers.days import REFERENCE_OPTIMA, reference_day
from benchmarks.peers.replay import replay
from socp_ems.control.policies import make_policy
from socp_ems.formulations.distflow.reduced_network import ReducedNetwork, state_of
from socp_ems.optimization import fallback_chain
from socp_ems.optimization.socp.solver import SocpSolver
from socp_ems.system.power_system import PowerSystem
from tests.building import assorted_net, battery, line_net, site, solved
from tests.nets import empty_net


@pytest.fixture
def on_reduced(monkeypatch):
    """Make even small single plans on their skeleton."""
    monkeypatch.setattr(fallback_chain, "QUICK_NODE_STEPS", 0)


def test_only_the_meter_the_devices_and_their_forks_are_kept():
    system = PowerSystem(reference_day("plain").case())
    kept = ReducedNetwork(system.feeder, system.injections.link_node).nodes
    assert set(kept) == set(system.feeder.node_of[[0, 2, 5, 9, 17, 24, 32]])


def random_net(random):
    net, buses = empty_net(), int(random.integers(4, 25))
    pp.create_buses(net, buses, 0.4)
    pp.create_ext_grid(net, 0)
    for bus in range(1, buses):
        r, x, nf = random.uniform([0.005, 0.002, 0], [0.04, 0.02, 5000])
        pp.create_line_from_parameters(net, int(random.integers(max(bus - 3, 0), bus)), bus, 1, r, x, nf, 1)
        pp.create_load(net, bus, *random.uniform(-0.002, 0.005, 2), const_z_p_percent=random.choice([0, 60]))
    return net


@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 10**6), st.booleans())
def test_passive_parts_follow_the_ac_flow_to_first_order(seed, assorted):
    random = np.random.default_rng(seed)
    case = ems.Case.from_pandapower(
        assorted_net() if assorted else random_net(random), tariff=ems.Tariff(buy=1)
    )
    system = PowerSystem(case)
    active = random.integers(system.feeder.size, size=2)
    reduced_network, demand = (
        ReducedNetwork(system.feeder, active),
        system.injections.at(case.signals.window(np.arange(2))).fixed,
    )
    moved = demand.copy()
    moved[active, 0] += 0.01 * np.abs(demand).mean() * (random.normal(size=2) + 1j * random.normal(size=2))
    flows = [system.power_flow.solve(each, tolerance=1e-13) for each in (demand, moved)]
    before, after = (state_of(flow.voltage, flow.current) for flow in flows)
    expansion = (
        reduced_network.identity(1) if reduced_network.is_whole else reduced_network.expand(demand, flows[0])
    )
    error = np.abs(expansion(after[:, reduced_network.nodes]) - after).max(axis=(1, 2))
    assert (error <= 1e-3 * np.abs(after - before).max(axis=(1, 2)) + 1e-12).all()


@pytest.mark.parametrize(
    ("name", "policy"), [("plain", "mpc"), ("much-solar", "mpc"), ("negative-price", "day-ahead")]
)
def test_a_loop_reaches_the_optimum_of_a_reference_day(name, policy):
    day = reference_day(name)
    run = ems.simulate(day.case(), policy=policy, forecast="perfect", days=1)
    truth = replay(day, run.p_kw, run.q_kvar)
    assert truth.secure and truth.cost == pytest.approx(REFERENCE_OPTIMA[name], rel=1e-4)
    assert run.summary["ac_voltage_error_pu"] < 1e-5 and run.summary["relaxation_gap_percent"] < 0.01


def loaded_line():
    """Loads at buses 1 to 8, and a lateral 4-9-10-11."""
    net = line_net(9, r_ohm=0.01, load_kw=10)
    for above, bus in zip((4, 9, 10), pp.create_buses(net, 3, 0.4), strict=True):
        pp.create_line_from_parameters(net, above, bus, 1, 0.04, 0.02, 0, 1.0)
    pp.create_loads(net, [*range(1, 8), 9, 10, 11], 0.01, 0.003)
    return net


@pytest.mark.usefixtures("on_reduced")
@pytest.mark.parametrize(
    ("table", "element", "column", "limit", "result", "reached"),
    [("bus", 11, "min_vm_pu", 0.95, "vm_pu", 0.95), ("line", 2, "max_i_ka", 0.16, "loading_percent", 100)],
)
def test_a_limit_inside_a_passive_part_is_just_reached(table, element, column, limit, result, reached):
    net = loaded_line()
    net[table].loc[element, column] = limit
    store = battery(bus=8, power_kw=60, capacity_kwh=100)
    plan = ems.optimize(site([10, 10], [0.1, 0.5], devices=[store], net=net))
    flow = solved(plan.to_pandapower(plan.p_kw.index[0]))
    assert plan.secure and -59 < plan.p_kw["b"].iloc[0] < -1
    assert flow[f"res_{table}"].loc[element, result] == pytest.approx(reached, rel=2e-5)


@pytest.mark.parametrize(("name", "whole_solves"), [("plain", 0), ("much-solar", 1)])
def test_the_bound_and_the_prices_are_those_of_the_whole_feeder(name, whole_solves, monkeypatch, request):
    case, bound, calls = reference_day(name).case(), SocpSolver.bound, []
    whole = ems.optimize(case)
    request.getfixturevalue("on_reduced")
    monkeypatch.setattr(SocpSolver, "bound", lambda *arguments: calls.append(1) or bound(*arguments))
    plan = ems.optimize(case)
    assert len(calls) == whole_solves
    assert (plan.cost, plan.lower_bound) == pytest.approx((whole.cost, whole.lower_bound), rel=1e-5)
    np.testing.assert_allclose(plan.prices, whole.prices, atol=1e-3)


def test_a_feeder_that_collapses_without_its_battery_is_planned_whole():
    store = battery(bus=8, power_kw=700, capacity_kwh=2000, soc_initial=1, soc_final=0)
    case = site([700, 700], 0.2, devices=[store], net=loaded_line(), horizon_hours=2)
    run = ems.simulate(case, forecast="perfect", days=1 / 24)
    assert run.secure and run.summary["fallback_steps"] == 0 and run.p_kw["b"].iloc[0] > 600


def test_a_plan_does_not_depend_on_what_the_solver_held_before():
    """Resuming a run bit for bit rests on this."""
    case = reference_day("cigre-lv").case()
    used, fresh = (make_policy(case, "mpc", "socp", "perfect", 0) for _ in range(2))

    def decide(policy, tick):
        return policy.act(
            tick, case.initial_states(), case.signals.window(np.array([tick, tick + 1]))
        ).commands

    for tick in range(3):
        decide(used, tick)
    fresh.restore(used.state())
    assert decide(used, 3) == decide(fresh, 3)
