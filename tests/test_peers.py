"""The references agree with one another, and the replay catches what it should."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from benchmarks.peers import days
from benchmarks.peers.ipopt import IpoptPeer
from benchmarks.peers.plain_cvxpy import solve_plain_cvxpy
from benchmarks.peers.replay import replay
from benchmarks.peers.runopp import solve_runopp


def on_demand(*values):
    return [pytest.param(value, marks=pytest.mark.large) for value in values]


def idle(day):
    return pd.DataFrame(0.0, day.index, [device["name"] for device in day.devices])


def assert_true_and_secure(day, schedule, rel=1e-5):
    replayed = replay(day, schedule.p_kw, schedule.q_kvar)
    assert schedule.success
    assert replayed.secure
    assert replayed.broken_rules == []
    assert replayed.cost == pytest.approx(schedule.cost, rel=rel)


@pytest.mark.parametrize(
    "name", ["plain", *on_demand("much-solar", "negative-price", "cigre-lv", "oberrhein")]
)
def test_ipopt_finds_the_reference_optimum(name):
    day = days.reference_day(name)
    schedule = IpoptPeer(day).solve()
    assert schedule.cost == pytest.approx(days.REFERENCE_OPTIMA[name], rel=1e-5)
    assert_true_and_secure(day, schedule)


@pytest.mark.parametrize("name", ["plain", *on_demand("cigre-lv", "oberrhein")])
def test_plain_cvxpy_finds_the_optimum_where_the_relaxation_is_exact(name):
    day = days.reference_day(name)
    schedule = solve_plain_cvxpy(day)
    assert schedule.cost == pytest.approx(days.REFERENCE_OPTIMA[name], rel=1e-5)
    assert_true_and_secure(day, schedule)


def test_replay_names_the_broken_rules_and_sees_overvoltage():
    day = days.reference_day("much-solar", steps=2)
    p_kw, q_kvar = idle(day), idle(day)
    p_kw["b9"], p_kw["b24"], p_kw["s17"] = [10.0, 0.0], [-301.0, 0.0], [1.0, 4000.0]
    q_kvar["b32"] = 5.0
    replayed = replay(day, p_kw, q_kvar)
    assert not replayed.secure
    assert replayed.vm_max_pu > 1.1
    assert set(replayed.broken_rules) == {
        "b9 ends emptier than it began",
        "b24 exceeds its power",
        "b24 rises above soc_max",
        "b32 gives reactive power without a rating",
        "s17 gives more than is available",
    }


def test_ipopt_does_not_burn_energy_in_a_battery_when_paid_to():
    day = days.synthetic_day(buses=10, steps=6, batteries=1)
    paid = np.full(6, -0.5)
    day = replace(day, buy=paid, sell=paid, batteries=[day.batteries[0] | {"wear_per_kwh": 0.0}])
    peer = IpoptPeer(day)
    schedule = peer.solve()
    assert_true_and_secure(day, schedule)
    assert peer.solve().cost == schedule.cost


@pytest.mark.large
def test_both_solvers_stop_at_a_current_limit_and_use_a_kva_rating():
    day = days.reference_day("cigre-lv")
    day.net.trafo["max_loading_percent"] = [60.0, 100.0, 100.0]
    day.batteries[0] |= {"power_kw": 400.0, "capacity_kwh": 2000.0, "rating_kva": 400.0}
    day.net.line["max_i_ka"] = 0.4
    exact, relaxed = IpoptPeer(day).solve(), solve_plain_cvxpy(day)
    assert_true_and_secure(day, exact)
    assert relaxed.cost == pytest.approx(exact.cost, rel=1e-5)
    assert exact.q_kvar["b16"].abs().max() > 10
    day.net.trafo["max_loading_percent"] = [59.0, 100.0, 100.0]
    assert not replay(day, exact.p_kw, exact.q_kvar).secure


@pytest.mark.large
@pytest.mark.parametrize("feeder", [*days.FEEDERS, *days.SIMBENCH_FEEDERS])
def test_a_random_day_is_repeatable_solvable_and_hard(feeder):
    if feeder in days.SIMBENCH_FEEDERS:
        pytest.importorskip("simbench")
    day = days.random_day(feeder, seed=2)
    assert days.random_day(feeder, seed=2).batteries == day.batteries
    assert replay(day, idle(day)).secure
    assert_true_and_secure(day, IpoptPeer(day).solve(), rel=1e-4)
    uncurtailed = idle(day).assign(**{plant["name"]: plant["available_kw"] for plant in day.solar})
    assert not replay(day, uncurtailed).secure


@pytest.mark.large
@pytest.mark.parametrize(
    "build", [days.european_lv_day, lambda: days.synthetic_day(300, 48, 20)], ids=["european-lv", "synthetic"]
)
def test_plain_cvxpy_is_true_on_the_benchmark_feeders(build):
    day = build()
    assert_true_and_secure(day, solve_plain_cvxpy(day), rel=1e-4)


@pytest.mark.large
def test_the_simbench_rural_day_is_secure_when_idle():
    pytest.importorskip("simbench")
    day = days.simbench_rural_day()
    assert (len(day.net.bus), len(day.batteries)) == (5479, 100)
    assert day.sgen_p_mw.sum(axis=1).std() > 0
    assert replay(day, idle(day)).secure


@pytest.mark.large
def test_runopp_with_free_batteries_undercuts_the_coupled_optimum():
    bills = solve_runopp(days.reference_day("plain"))
    assert 0 < bills.sum() < days.REFERENCE_OPTIMA["plain"]
