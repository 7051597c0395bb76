"""Reconfiguration against published values and enumeration."""

import copy
from itertools import combinations

import networkx as nx
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import socp_ems as ems
from benchmarks.peers import switching as peer
from tests.building import line_net, series
from tests.switched import FLAT, PRICES, drawn_net, one_step, ring

LEAST_ABOVE_094_KW = 139.98


def with_open(net, opened):
    """Every switch closed, or every line in service, but for these."""
    net = copy.deepcopy(net)
    table, column = ("switch", "closed") if len(net.switch) else ("line", "in_service")
    net[table][column] = ~net[table].index.isin([index for _, index in opened])
    return net


def losses_kw(net):
    pp.runpp(net, numba=False)
    return 1000 * (net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum())


def replay(net, study):
    """Carries out its operations, none of which may cut a bus off. Returns the net."""
    net, supplied = copy.deepcopy(net), set(peer.supplied_graph(net))
    for row in study.operations.itertuples():
        net[row.table].loc[row.element, "closed" if row.table == "switch" else "in_service"] = (
            row.action == "close"
        )
        assert supplied <= set(peer.supplied_graph(net))
    return net


@pytest.mark.parametrize(
    "name",
    [
        "case70da",
        pytest.param("case33bw", marks=pytest.mark.large),
        pytest.param("case136ma", marks=pytest.mark.large),
    ],
)
def test_the_least_losses_of_the_matpower_cases(name):
    net = peer.without_limits(name)
    study = ems.reconfigure(one_step(net), switchable="lines")
    found = with_open(net, study.open)
    assert peer.is_radial(found) and len(peer.supplied_graph(found)) == len(net.bus) + 1
    assert losses_kw(found) == pytest.approx(peer.LEAST_LOSSES_KW[name], rel=1e-3)
    assert replay(net, study).line.in_service.equals(found.line.in_service)
    assert ems.optimize(study.case).summary["losses_kwh"] == pytest.approx(losses_kw(found), rel=1e-6)


@pytest.mark.parametrize("most", [1, 4])
def test_a_cap_on_operations(most):
    net = pn.case33bw()
    states = peer.LineStates(net)
    flows = [states.flow(state) for count in range(most // 2 + 1) for state in states.within(count)]
    study = ems.reconfigure(one_step(net), "lines", most)
    assert len(study.operations) <= most
    assert study.summary["losses_kwh"] == pytest.approx(min(flow[1] for flow in flows if flow), rel=1e-5)


def test_limits_come_before_losses():
    net = pn.case33bw()
    net.bus.loc[1:, "min_vm_pu"] = 0.94  # the least losses leave 0.9378 pu
    study = ems.reconfigure(one_step(net), "lines")
    assert study.plan.secure and not study.before.secure and peer.keeps_limits(with_open(net, study.open))
    assert study.summary["losses_kwh"] == pytest.approx(LEAST_ABOVE_094_KW, abs=0.01)


@pytest.mark.large
def test_the_references_of_case33bw_are_the_best_of_all_its_trees():
    states = peer.LineStates(pn.case33bw())
    flows = [flow for opened in combinations(states.lines, 5) if (flow := states.flow(opened))]
    assert min(kw for _, kw in flows) == pytest.approx(peer.LEAST_LOSSES_KW["case33bw"], abs=0.01)
    assert min(kw for vm, kw in flows if vm >= 0.94) == pytest.approx(LEAST_ABOVE_094_KW, abs=0.01)


def test_limits_that_no_state_keeps():
    net = pn.case33bw()
    net.bus.loc[1:, "min_vm_pu"] = 0.97
    study = ems.reconfigure(one_step(net), "lines", 2)
    assert not study.summary["secure"] and study.summary["vm_min_pu"] > study.summary["vm_min_pu_before"]
    assert "not secure" in repr(study) and study.summary["causes"]


def radial_states(net):
    """One switch for each line or coupler that has any."""
    candidates = (
        net.switch[net.switch.et != "t"].sort_values("closed").drop_duplicates(["et", "element"]).index
    )
    loops = len(nx.cycle_basis(peer.supplied_graph(with_open(net, []))))
    for opened in combinations(candidates, loops):
        other = with_open(net, [("switch", switch) for switch in opened])
        if peer.is_radial(other) and len(peer.supplied_graph(other)) == len(net.bus) + 1:
            yield other


@pytest.mark.parametrize("seed", [1, *(pytest.param(seed, marks=pytest.mark.large) for seed in range(2, 12))])
def test_real_switches_against_enumeration(seed):
    net = drawn_net(seed, 8)
    study = ems.reconfigure(one_step(net))
    best = min(losses_kw(state) for state in radial_states(net) if peer.keeps_limits(state))
    found = replay(net, study)
    assert sorted(found.switch.index[~found.switch.closed]) == [index for _, index in study.open]
    assert peer.is_radial(found) and losses_kw(found) == pytest.approx(best, rel=1e-3)


def test_devices_and_prices_against_a_plan_for_every_state():
    """The sun at bus 2 is curtailed unless it has a feeder with load on it."""
    net, shape = ring([200, 100, 1500, 300], 0.1), series([0.6, 1.0, 0.8, 0.7])
    devices = [
        ems.Solar(name="pv", bus=2, available_kw=series([0, 5000, 5500, 0])),
        ems.Battery(name="b", bus=4, power_kw=500, capacity_kwh=1000),
    ]

    def case_of(net):
        profiles = {("load", "p_mw"): pd.DataFrame(np.outer(shape, net.load.p_mw), shape.index)}
        return ems.Case.from_pandapower(net, profiles, ems.Tariff(buy=0.3, sell=0.1), devices)

    study = ems.reconfigure(case_of(net))
    costs = [plan.cost for state in radial_states(net) if (plan := ems.optimize(case_of(state))).secure]
    assert study.plan.cost == pytest.approx(min(costs), rel=1e-5) and study.summary["saving"] > 100


def test_a_meshed_net_is_made_radial():
    net = pn.case33bw()
    net.line.in_service = True
    study = ems.reconfigure(one_step(net), "lines")
    assert study.open == [("line", line) for line in (6, 8, 13, 31, 36)] and set(study.operations.action) == {
        "open"
    }
    with pytest.raises(ems.InputError, match="takes 5 operations"):
        ems.reconfigure(one_step(net), "lines", 3)


def test_a_loop_without_a_switch_is_named():
    net = ring()
    net.switch = net.switch[:0]
    pp.create_switch(net, 0, pp.create_bus(net, 20), "b")
    with pytest.raises(ems.InputError, match="no state of the switches makes the net radial. A closed loop"):
        ems.reconfigure(one_step(net))


def test_load_without_supply_gets_one():
    net = ring()
    net.switch.loc[2, "closed"] = False
    study = ems.reconfigure(one_step(net))
    assert study.plan.secure and study.before.summary["unserved_kwh"] == 1000
    assert peer.is_radial(found := replay(net, study)) and peer.served_kw(found) == 4000


def test_the_case_that_it_returns_runs():
    case = ems.Case.from_pandapower(ring([100, 100, 100, 4000]), tariff=PRICES)
    study = ems.reconfigure(case, horizon_hours=2)
    assert study.open == [("switch", 6)] and study.operations.within_limits.all()
    run = ems.simulate(study.case, "rule", days=2 / 24)
    assert run.secure and run.cost == pytest.approx(study.plan.cost)
    assert case.net.switch.closed[6]


def test_a_loop_that_would_break_a_limit_is_a_warning():
    net = ring([100, 100, 100, 4000])
    pp.create_ext_grid(net, bus := pp.create_bus(net, 20), va_degree=5)
    net.line.loc[4, "to_bus"] = net.switch.loc[9, "bus"] = bus
    study = ems.reconfigure(one_step(net))
    assert study.operations.within_limits.tolist() == [False, True]
    assert study.summary["warnings"] == ["A limit is broken after operation 1, until the next one."]


def test_bad_arguments():
    with pytest.raises(ems.InputError, match="has no switches.*'lines'"):
        ems.reconfigure(one_step(line_net()))
    with pytest.raises(ems.InputError, match="max_operations"):
        ems.reconfigure(one_step(ring()), max_operations=-1)
    with pytest.raises(ems.InputError, match="Expected a Case"):
        ems.reconfigure(ring())


def test_a_net_without_ties_stays_as_it_is():
    study = ems.reconfigure(ems.Case.from_pandapower(line_net(), tariff=FLAT), "lines")
    assert study.open == [] and study.operations.empty and study.summary["saving"] == 0
