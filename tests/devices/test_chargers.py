import itertools

import numpy as np
import pytest

import socp_ems as ems
from tests.devices import replay
from tests.devices.sites import START, drawn, plan, run, site, unmet


def car(start="01:00", end="07:00", soc=0.2, target=0.7, notice=None, **keys):
    visit = {"start": start, "end": end, "soc_arrival": soc, "soc_target": target, "notice_hours": notice}
    usual = {"capacity_kwh": 10, "max_kw": 3, "charge_efficiency": 1.0, "discharge_efficiency": 1.0}
    return ems.ElectricVehicle(**{"name": "car", "requests": [visit]} | usual | keys)


@pytest.mark.parametrize("seed", range(4))
def test_zero_or_at_least_the_minimum_equals_brute_force(seed):
    prices = np.random.default_rng(seed).uniform(0.1, 1, 8).round(2).tolist()
    best = np.inf
    for count in (3, 4):  # 6.5 kWh at 2 to 3 kW; four hours overshoot
        for hours in itertools.combinations(sorted(prices[1:7]), count):
            rest = max(6.5 - 2 * count, 0)
            best = min(best, 2 * sum(hours) + hours[0] * rest)
    case = site([car(target=0.85, min_kw=2)], prices)
    for result in (plan(case), run(case, 8)):
        assert result.cost == pytest.approx(best)
        replay.check(case, result)


@pytest.mark.parametrize("min_kw", [0, 1.38])
def test_it_discharges_into_a_dear_hour_down_to_its_floor(min_kw):
    case = site([car("00:00", "03:00", 0.4, 0.6, discharge_kw=3, min_kw=min_kw)], [9, 1, 2], load=[5] * 3)
    result = plan(case)
    assert drawn(result, "car") == pytest.approx([-2, 2.62, 1.38] if min_kw else [-2, 3, 1], abs=1e-3)
    replay.check(case, result)


def test_it_never_burns_energy_at_a_negative_price():
    full = car("00:00", "01:00", 1, 1, discharge_kw=3, min_kw=0, charge_efficiency=0.9)
    assert drawn(plan(site([full], [-1, 1])), "car") == pytest.approx([0, 0], abs=1e-3)


def test_its_rule_charges_on_arrival_and_pays_for_losses():
    result = run(site([car(charge_efficiency=0.8, min_kw=0)], [1] * 8), 8, "rule")
    assert drawn(result, "car") == [0, 3, 3, 0.25, 0, 0, 0, 0]


def test_a_deadline_past_the_horizon_is_kept():
    case = site([car(end="20:00", target=1)], np.linspace(2, 1, 24).tolist(), horizon_hours=2)
    result = run(case, 21)
    assert result.soc["car"].dropna().iloc[-1] == pytest.approx(1, abs=1e-3)
    replay.check(case, result)


def test_a_target_out_of_reach_is_named_and_it_charges_what_it_can():
    result = run(site([car(end="03:00", target=1)], [1] * 4), 4)
    assert drawn(result, "car") == [0, 3, 3, 0]
    assert result.tables["unmet"].amount.tolist() == [pytest.approx(2)]


def test_a_visit_shorter_than_a_step_is_named():
    assert unmet(run(site([car("01:10", "01:50")], [1] * 4), 4)) == [("car", "energy_kwh")]


def test_a_visit_after_the_day_ahead_plan_is_served():
    result = run(site([car(notice=0)], [1] * 24), 8, "day-ahead")
    assert drawn(result, "car")[:4] == [0, 3, 2, 0]


def test_a_visit_over_the_night_of_the_clock_change_has_its_extra_hour():
    visit = {"start": "2016-10-30 00:00", "end": "2016-10-30 04:00", "soc_arrival": 0, "soc_target": 1}
    case = site([car(requests=[visit], max_kw=2)], [1] * 24 * 150, start="2016-10-30", horizon_hours=8)
    assert drawn(plan(case), "car") == [2, 2, 2, 2, 2, 0, 0, 0]


def test_a_flexible_load_takes_each_days_energy_in_its_cheapest_hours():
    prices = np.random.default_rng(0).uniform(0.1, 1, 72)
    case = site([ems.FlexibleLoad(name="f", energy_kwh=5, max_kw=2)], prices.tolist(), horizon_hours=24)
    result = run(case, 48)
    assert result.cost == pytest.approx(
        (np.sort(prices[:48].reshape(2, 24))[:, :3] @ [2, 2, 1]).sum(), abs=1e-4
    )
    replay.check(case, result)


def test_a_run_that_starts_at_noon_owes_half_a_day():
    case = site([ems.FlexibleLoad(name="f", energy_kwh=6, max_kw=2)], [1] * 48, start=START.replace(hour=12))
    assert sum(drawn(run(case, 12), "f")) == pytest.approx(3, abs=1e-3)


def test_overlapping_visits_are_refused():
    visits = [
        {"start": "17:00", "end": "08:00", "soc_arrival": 0},
        {"start": "07:00", "end": "09:00", "soc_arrival": 0},
    ]
    with pytest.raises(ems.InputError, match="overlap"):
        car(requests=visits)
