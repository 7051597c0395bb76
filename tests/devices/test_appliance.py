import itertools
import json

import numpy as np
import pytest

import socp_ems as ems
from socp_ems.simulation.run import Run, configured
from tests.devices import replay
from tests.devices.sites import drawn, plan, run, series, site, unmet

PHASES = [
    {"energy_kwh": 1.5, "min_minutes": 30, "max_minutes": 90, "min_kw": 0.8, "max_kw": 3.0},
    {"energy_kwh": 0.5, "min_minutes": 30, "min_delay_minutes": 0, "max_delay_minutes": 60},
    {"energy_kwh": 2.0, "min_minutes": 60, "max_minutes": 90, "min_kw": 1.0, "max_kw": 2.5,
     "min_delay_minutes": 30, "max_delay_minutes": 60},
]  # fmt: skip


def appliance(name="washer", start="00:00", end="08:00", **keys):
    keys = keys if "phases" in keys else {"profile_kw": [2, 1], "profile_minutes": 60} | keys
    return ems.Appliance(**{"name": name, "requests": [{"start": start, "end": end}]} | keys)


def cheapest_phase(phase, prices):
    """Each half hour at the lowest power, and the rest of the energy where it is cheapest."""
    low = phase.get("min_kw", 2 * phase["energy_kwh"] / len(prices)) / 2
    room, left = phase.get("max_kw", 2 * low) / 2 - low, phase["energy_kwh"] - low * len(prices)
    if not -1e-9 <= left <= room * len(prices) + 1e-9:
        return np.inf
    return low * sum(prices) + sum(
        p * np.clip(left - room * k, 0, room) for k, p in enumerate(sorted(prices))
    )


def cheapest_cycles(prices):
    """By brute force: the cost for each (first step, step after the last)."""
    steps = [
        range(phase.get(f"min{kind}_minutes", 0) // 30, phase.get(f"max{kind}_minutes", least) // 30 + 1)
        for phase in PHASES
        for kind, least in (("_delay", 0), ("", phase["min_minutes"]))
    ]
    costs = {}
    for start, *lengths in itertools.product(range(len(prices)), *steps):
        edges = start + np.cumsum(lengths)
        if edges[-1] <= len(prices):
            cost = sum(
                cheapest_phase(p, prices[a:b]) for p, (a, b) in zip(PHASES, edges.reshape(-1, 2), strict=True)
            )
            costs[start, edges[-1]] = min(cost, costs.get((start, edges[-1]), np.inf))
    return costs


def test_a_profile_starts_where_it_costs_least():
    result = plan(site([appliance()], [5, 4, 1, 6, 2, 1, 9, 9]))
    assert drawn(result, "washer") == [0, 0, 0, 0, 2, 1, 0, 0]
    assert result.cost == pytest.approx(5)


def test_a_profile_finer_than_the_step_keeps_its_energy():
    washer = appliance(profile_kw=[3, 3, 3, 0, 1.5], profile_minutes=20)
    assert drawn(plan(site([washer], [2, 1, 3, 3, 3, 3, 3, 3])), "washer")[:4] == [0, 3, 0.5, 0]


@pytest.mark.parametrize("seed", range(3))
def test_phases_equal_brute_force_in_one_plan_and_in_closed_loop(seed):
    prices = np.random.default_rng(seed).uniform(0.1, 1, 16).round(2).tolist()
    case = site([appliance(phases=PHASES)], prices, minutes=30)
    for result in (plan(case), run(case, 8)):
        assert result.cost == pytest.approx(min(cheapest_cycles(prices).values()))
        replay.check(case, result)


@pytest.mark.parametrize("seed", range(2))
def test_the_dryer_waits_for_the_washer_at_the_least_cost(seed):
    prices = np.random.default_rng(seed).uniform(0.1, 1, 16).round(2).tolist()
    dryer = appliance("dryer", profile_kw=[3, 2], profile_minutes=30, after="washer")
    best = min(
        cost + 1.5 * prices[start] + prices[start + 1]
        for (_, end), cost in cheapest_cycles(prices).items()
        for start in range(end, 15)
    )
    case = site([dryer, appliance(phases=PHASES)], prices, minutes=30)
    for result in (plan(case), run(case, 8)):
        assert result.cost == pytest.approx(best)
        replay.check(case, result)


def test_rules_start_at_once_and_in_order():
    result = run(site([appliance("dryer", after="washer"), appliance(start="01:00")], [1] * 8), 8, "rule")
    assert drawn(result, "washer") == [0, 2, 1, 0, 0, 0, 0, 0]
    assert drawn(result, "dryer") == [0, 0, 0, 2, 1, 0, 0, 0]


@pytest.mark.parametrize("horizon_hours", [0.5, 1, 3])
def test_a_window_and_a_cycle_longer_than_the_horizon_are_served(horizon_hours):
    prices = np.random.default_rng(5).uniform(0.1, 1, 48).tolist()
    case = site([appliance(phases=PHASES, end="12:00")], prices, minutes=30, horizon_hours=horizon_hours)
    result = run(case, 13)
    assert sum(drawn(result, "washer")) / 2 == pytest.approx(4, abs=1e-3)
    replay.check(case, result)


def test_a_short_horizon_takes_a_cheap_hour_long_before_the_deadline():
    case = site([appliance(end="20:00")], [5, 1, 1] + [5] * 21, horizon_hours=5)
    assert drawn(run(case, 20), "washer")[:4] == [0, 2, 1, 0]


def test_two_requests_in_one_window_both_run():
    case = site([appliance(requests=[{"start": "00:00", "end": "08:00"}] * 2)], [3, 3, 1, 1, 3, 3, 1, 1])
    result = run(case, 8)
    assert drawn(result, "washer") == [0, 0, 2, 1, 0, 0, 2, 1]


@pytest.mark.parametrize("policy", ["mpc", "rule"])
def test_a_request_that_cannot_be_met_is_named_and_the_rest_runs(policy):
    requests = [{"start": "01:00", "end": "02:00"}, {"start": "03:00", "end": "05:00"}]
    result = run(site([appliance(requests=requests)], [1] * 8), 8, policy)
    assert drawn(result, "washer") == [0, 0, 0, 2, 1, 0, 0, 0]
    assert result.summary["unmet"] == ["washer: request missed by up to 1, 1 time from 2016-06-13 01:00."]


def test_under_a_limit_the_lower_priority_gives_way():
    devices = [appliance("a", end="02:00", priority=3), appliance("b", end="02:00", priority=4)]
    result = run(site(devices, [1] * 4, tariff={"import_limit_kw": 3}), 4)
    assert result.secure and unmet(result) == [("a", "request")]
    assert drawn(result, "b") == [2, 1, 0, 0]


def test_a_request_is_not_known_before_it_is_made():
    """A battery would prepare for it."""
    battery = ems.Battery(name="b", power_kw=5, capacity_kwh=5, soc_initial=0)
    charged = {}
    for notice in (0, 2):
        washer = appliance(requests=[{"start": "02:00", "end": "04:00", "notice_hours": notice}])
        result = run(site([washer, battery], [1, 1, 9, 9]), 4)
        assert drawn(result, "washer") == [0, 0, 2, 1]
        charged[notice] = sum(drawn(result, "b")[:2])
    assert charged == {0: 0, 2: pytest.approx(3 / 0.95**2, abs=1e-3)}


def test_a_request_after_the_day_ahead_plan_starts_by_its_rule():
    washer = appliance(requests=[{"start": "02:00", "end": "08:00", "notice_hours": 0}])
    assert drawn(run(site([washer], [9] * 6 + [1] * 18), 8, "day-ahead"), "washer") == [
        0,
        0,
        2,
        1,
        0,
        0,
        0,
        0,
    ]


def test_a_request_between_two_decisions_gets_a_plan_at_once():
    washer = appliance(requests=[{"start": "00:10", "end": "04:00", "notice_hours": 0}])
    case = site([washer], [9] * 12 + [1] * 12, minutes=10, step_minutes=60, decision_minutes=30)
    assert drawn(run(case, 4), "washer") == [0] * 12 + [2] * 6 + [1] * 6


def test_fine_steps_start_it_between_whole_steps():
    washer = appliance(start="00:20", end="00:50", profile_kw=[2, 1, 3], profile_minutes=10)
    case = site([washer], [1] * 12, minutes=10, step_minutes=60, decision_minutes=10, fine_minutes=30)
    assert drawn(run(case, 1), "washer") == [0, 0, 2, 1, 3, 0]


def test_phases_that_do_not_fit_the_step_run_at_their_shortest():
    phases = [{"energy_kwh": 1, "min_minutes": 20, "max_minutes": 40}, {"energy_kwh": 1, "min_minutes": 80}]
    assert drawn(plan(site([appliance(phases=phases)], [2, 1, 1, 2, 2, 2, 2, 2])), "washer")[:4] == [
        0,
        1.5,
        0.5,
        0,
    ]


def test_a_started_phase_survives_json():
    prices = np.random.default_rng(1).uniform(0.1, 1, 96).tolist()
    case = site([appliance(phases=PHASES, start="23:00", end="02:00")], prices, minutes=30, horizon_hours=4)
    case = configured(case, series([0] * 23).index[-1], 0.25, True, {})
    first, second = (Run(case, "mpc", "socp", "perfect") for _ in range(2))
    first.run_day()
    assert first.states["washer"]["running"]
    second.restore(json.loads(json.dumps(first.state(), allow_nan=False)), list(first.days))
    for simulation in (first, second):
        simulation.run_day()
    assert drawn(second.result(), "washer") == drawn(first.result(), "washer")
    replay.check(case, second.result())


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"profile_kw": []}, "either phases"),
        ({"phases": [{"energy_kwh": 5, "min_minutes": 30, "max_kw": 2}]}, "no duration"),
        ({"phases": [{"energy_kwh": 1, "min_minutes": 30, "max_delay_minutes": 5}]}, "first phase"),
        ({"start": "25:00"}, "not a time of day"),
        ({"start": "2016-06-13 08:00"}, "both have a date"),
        ({"after": "wsher"}, "Did you mean 'washer'"),
        ({"after": "washer"}, "wait for itself"),
    ],
)
def test_bad_input_names_the_remedy(keys, message):
    with pytest.raises(ems.InputError, match=message):
        site([appliance(**keys)], [1] * 8)


def test_the_replay_notices_a_broken_programme():
    washer, times = appliance(phases=PHASES), series([0] * 16, 30).index
    good = np.array([3, 1, 0, 2, 2] + [0] * 11, float)
    assert replay.cycles(washer, good, times, 0.5) == [(0, 5)]
    for bad in ([3, 1, 2, 2], [3, 1, 0, 3, 1], [1.5, 0, 1.5, 1, 0, 2, 2], []):
        with pytest.raises(AssertionError):
            replay.cycles(washer, np.pad(np.array(bad, float), (0, 16 - len(bad))), times, 0.5)
