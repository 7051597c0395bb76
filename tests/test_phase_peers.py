"""The three-phase references agree with one another, and the OpenDSS replay catches what it should."""

from dataclasses import replace

import pandas as pd
import pytest

from benchmarks.peers.ipopt_phases import solve_ipopt_phases
from benchmarks.peers.opendss_replay import replay
from benchmarks.peers.phase_days import SMALL_OPTIMA, small_day


@pytest.mark.parametrize("name", SMALL_OPTIMA)
def test_ipopt_finds_a_true_optimum_at_which_only_the_day_s_own_limit_binds(name):
    day = small_day(name)
    schedule = solve_ipopt_phases(day)
    replayed = replay(day, schedule.p_phase_kw, schedule.q_phase_kvar)
    assert schedule.success and replayed.secure
    assert replayed.broken_rules == []
    assert schedule.cost == pytest.approx(SMALL_OPTIMA[name], rel=1e-6)
    assert replayed.cost == pytest.approx(schedule.cost, rel=1e-6)
    assert replayed.voltage_error_pu(schedule.vm_phase_pu) < 1e-6
    used = {
        "voltage": max(replayed.vm_max_pu / day.max_vm_pu, day.min_vm_pu / replayed.vm_min_pu),
        "rated-line": replayed.loading_percent.max(axis=None) / 100,
        "unbalance": replayed.unbalance_percent.max(axis=None) / (day.max_unbalance_percent or 100),
    }
    assert [limit for limit, share in used.items() if share > 1 - 1e-6] == [name]


@pytest.mark.parametrize(
    ("name", "broken"),
    [("voltage", ["max_vm_pu"]), ("rated-line", ["loading"]), ("unbalance", ["min_vm_pu", "unbalance"])],
)
def test_replay_sees_what_uncurtailed_solar_breaks(name, broken):
    day = small_day(name)
    assert replay(day, day.uncontrolled_kw()).broken_limits == broken
    assert replay(day, 0 * day.uncontrolled_kw()).secure


@pytest.mark.parametrize(
    ("name", "rule"),
    [
        ("rated-line", "b_works_abc differs between its phases"),
        ("unbalance", "b_n4_abc exceeds the kVA rating of a phase"),
    ],
)
def test_replay_judges_each_phase_of_a_device(name, rule):
    day = small_day(name, steps=2)
    p_kw = pd.DataFrame(0.0, day.index, pd.MultiIndex.from_tuples(day.device_phases))
    battery = day.batteries[0]["name"]
    p_kw[battery, "a"], p_kw[battery, "b"] = 40.0, -40.0
    assert replay(day, p_kw).broken_rules == [rule]


def test_replay_refuses_a_phase_that_the_bus_lacks():
    day = small_day("voltage", steps=2)
    day = replace(day, solar=[day.solar[0] | {"phases": "b"}])
    with pytest.raises(ValueError, match="no phase b at bus solo"):
        replay(day, day.uncontrolled_kw())
