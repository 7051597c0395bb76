"""An integer search that runs out of time leaves a schedule that keeps what a priority rule can keep."""

import itertools

import numpy as np
import pytest

import socp_ems as ems
from socp_ems.modelling import deadline, integer
from socp_ems.modelling.linear import LinearProgram
from tests.building import battery, line_net, series
from tests.devices.sites import drawn, plan, run, site

NO_TIME = {"integer_seconds": 1e-9}


def car(name, kw, kwh, end="06:00", start="00:00", **changes):
    visit = {"start": start, "end": end, "soc_arrival": 0.0, "soc_target": kwh / 100}
    plain = {"capacity_kwh": 100, "max_kw": kw, "min_kw": kw, "charge_efficiency": 1, "requests": [visit]}
    return ems.ElectricVehicle(name=name, **plain | changes)


def by_rule(devices, limit_kw, hours=6, **options):
    result = plan(site(devices, [0.3] * hours, tariff={"import_limit_kw": limit_kw}, **options), **NO_TIME)
    assert result.secure and result.summary["integer_gap_percent"] == 100
    assert "ran out of time" in result.summary["notices"][0]
    return result


def test_loads_that_fit_pass_one_that_does_not_and_the_rest_goes_to_one_that_modulates():
    cars = [car("a", 7, 14), car("b", 7, 7), car("c", 2, 4), car("d", 5, 6, min_kw=0)]
    result = by_rule(cars, 10)
    assert [drawn(result, name)[:4] for name in "abc"] == [[7, 7, 0, 0], [0, 0, 7, 0], [2, 2, 0, 0]]
    assert drawn(result, "d")[:4] == pytest.approx([1, 1, 3, 1], abs=2e-3)
    assert not result.summary["unmet"]


def test_least_laxity_serves_what_first_come_first_served_misses():
    result = by_rule([car("slow", 7, 21), car("urgent", 7, 14, end="02:00")], 10)
    assert drawn(result, "urgent") == [7, 7, 0, 0, 0, 0] and not result.summary["unmet"]


def test_the_lowest_priority_goes_short():
    result = by_rule([car("low", 7, 42, priority=1), car("high", 7, 42, priority=9)], 10)
    assert drawn(result, "high") == [7] * 6


def test_a_request_that_closes_within_a_step_is_met():
    cars = [car("a", 8, 8, min_kw=2), car("b", 8, 4, end="00:30", min_kw=2)]
    result = by_rule(cars, 9, hours=12, minutes=30, step_minutes=60, decision_minutes=30)
    assert not result.summary["unmet"] and "least laxity" in result.summary["notices"][0]


def test_a_cycle_starts_only_where_all_of_it_fits():
    window = [{"start": "00:00", "end": "06:00"}]
    machines = [ems.Appliance(name=n, profile_kw=[1, 4], profile_minutes=60, requests=window) for n in "ab"]
    result = by_rule(machines, 5, load=[0, 3, 0, 0, 0, 0])
    assert (drawn(result, "a"), drawn(result, "b")) == ([0, 1, 4, 0, 0, 0], [0, 0, 1, 4, 0, 0])


def test_cycles_whose_means_would_fit_together_are_kept_apart_for_their_peaks():
    window = [{"start": "00:00", "end": "06:00"}]
    kettles = [ems.Appliance(name=n, profile_kw=[4, 1], profile_minutes=15, requests=window) for n in "abc"]
    result = by_rule(kettles, 5)
    assert [drawn(result, name).index(1.25) for name in "abc"] == [0, 1, 2]


def test_heat_pumps_take_turns():
    devices = []
    for name in "ab":
        devices += [
            ems.HeatPump(name=name, max_kw=3, min_kw=3, cop=3, heat=name),
            ems.ThermalZone(
                name=f"room {name}", heat=name, outdoor_c=5, min_c=18, max_c=26, time_constant_hours=20,
                gain_c_per_kw=4, max_heat_kw=9,
            ),
        ]  # fmt: skip
    result = by_rule(devices, 4, hours=12)
    assert not result.summary["unmet"] and min(sum(drawn(result, name)) for name in "ab") >= 9


def test_a_battery_carries_a_load_that_the_meter_cannot_and_is_filled_again():
    result = by_rule([car("a", 7, 7), battery(soc_initial=1)], 4)
    assert result.p_kw["b"].to_numpy() == pytest.approx([3, -3, 0, 0, 0, 0], abs=0.02)
    assert not result.summary["unmet"]


def depot(**settings):
    """The cable carries two of the cars."""
    net = line_net(3, r_ohm=0.01, max_i_ka=0.025, load_kw=1)
    net.line["max_loading_percent"] = 100.0
    cars = [car(f"car{number}", 7, 14, bus=2) for number in range(6)]
    tariff = ems.Tariff(buy=series(np.linspace(0.4, 0.1, 8)))
    return ems.Case.from_pandapower(net, tariff=tariff, devices=cars, horizon_hours=8, **settings)


@pytest.mark.parametrize("uncertainty", [None, ems.Uncertainty(load=0.2)])
def test_a_cable_is_kept_on_a_feeder(uncertainty):
    result = plan(depot(uncertainty=uncertainty), **NO_TIME)
    assert result.secure and not result.summary["unmet"] and not result.summary["uncovered_steps"]
    assert (-result.p_kw.sum(axis=1)).tolist() == [14] * 6 + [0] * 2


def test_mpc_keeps_limits_and_needs_without_time():
    cars = [car("slow", 7, 21), car("urgent", 7, 14, end="02:00")]
    result = run(site(cars, [0.3] * 12, tariff={"import_limit_kw": 10}, horizon_hours=6), 6, **NO_TIME)
    assert result.secure and not result.summary["unmet"]


@pytest.mark.parametrize("seconds", [1.5, 3.5, 8.5])
@pytest.mark.parametrize("uncertainty", [None, ems.Uncertainty(load=0.2)])
def test_no_solve_of_the_search_starts_after_the_limit(monkeypatch, uncertainty, seconds):
    """On this clock each LP takes a second, and branch and bound all the time that it is given."""
    clock, solve = [0.0], LinearProgram.solve

    def slow(program, held, until):
        point = solve(program, held, until)
        clock[0] += 1
        return point

    def fruitless(program, effort, start):
        clock[0] += effort.deadline.left()
        return None, -np.inf, True

    monkeypatch.setattr(deadline, "perf_counter", lambda: clock[0])
    monkeypatch.setattr(LinearProgram, "solve", slow)
    monkeypatch.setattr(integer, "_search", fruitless)
    result = plan(depot(uncertainty=uncertainty), integer_seconds=seconds)
    assert 1 <= clock[0] <= seconds + 1
    assert result.secure and not result.summary["unmet"]


def test_a_plan_without_integer_choices_has_no_time_limit(monkeypatch):
    monkeypatch.setattr(deadline, "perf_counter", itertools.count().__next__)
    for network in ("socp", "lp"):
        result = plan(site([battery()], [0.1, 0.3], load=[0, 10]), network=network, **NO_TIME)
        assert result.cost == pytest.approx(1.0, abs=1e-4)
