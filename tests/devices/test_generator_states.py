"""Generators that start and stop."""

from itertools import groupby, product

import numpy as np
import pytest

import socp_ems as ems
from socp_ems.devices.view import View
from socp_ems.io.storage.identity import _fields
from socp_ems.simulation.run import Run
from tests.building import line_net, series
from tests.islands.sites import by_rule, diesel, former, site


def cheapest(prices, load_kw, unit):
    """By brute force. Selling pays as buying costs, so a unit that runs is at one end of its range."""
    best = np.inf
    for states in product((False, True), repeat=len(prices)):
        runs = [(on, len(list(steps))) for on, steps in groupby(states)]
        begun = runs[states[0] == unit.initially_on :]
        if any(60 * n < (unit.min_run_minutes if on else unit.min_stop_minutes) for on, n in begun[:-1]):
            continue
        hourly = unit.cost_per_hour + np.minimum(*((0.3 - prices) * kw for kw in (unit.min_kw, unit.max_kw)))
        best = min(best, hourly @ states + unit.start_cost * sum(on for on, _ in begun))
    return best + load_kw * prices.sum()


@pytest.mark.parametrize("seed", range(8))
def test_a_plan_costs_what_brute_force_finds(seed):
    random = np.random.default_rng(seed)
    prices, (run, stop) = random.uniform(0.05, 0.65, 8), random.choice([0, 90, 180], 2).tolist()
    extras = [
        {},
        {"max_kvar": 30, "rating_kva": 200},
        {"q_kvar": 5},
        {"capability_curve": [(0, -9, 9), (100, -5, 5)]},
    ]
    unit = diesel(
        min_kw=40, can_stop=True, cost_per_hour=2, start_cost=random.choice([0, 6]), min_run_minutes=run,
        min_stop_minutes=stop, initially_on=bool(seed % 2), **extras[seed % 4],
    )  # fmt: skip
    tariff = ems.Tariff(buy=series(prices), sell=series(prices))
    plan = ems.optimize(site([50] * 8, unit, tariff=tariff, grid=True, integer_gap=0))
    assert plan.secure and plan.cost == pytest.approx(cheapest(prices, 50, unit), abs=1e-2)
    assert not plan.q_kvar.g[plan.readings["g.running"] == 0].any()


def test_a_rounding_that_breaks_a_minimum_time_does_not_count_as_unsettled():
    unit = diesel(2, min_kw=15, can_stop=True, start_cost=3, min_run_minutes=180, min_stop_minutes=180)
    load = series([45, 10, 70, 10, 10, 45]).to_frame(0) / 1000
    tariff = ems.Tariff(buy=0.1, import_limit_kw=40, sell=0.01)
    plan = ems.optimize(
        ems.Case.from_pandapower(line_net(), {("load", "p_mw"): load}, tariff, [unit]), "reduced"
    )
    assert plan.secure and not plan.summary["unsettled_steps"]


def test_a_resumed_run_keeps_the_minimum_run(cli, tmp_path, monkeypatch):
    text = """
        run = { start = 2016-07-28T22:00:00, horizon_hours = 1, days = 0.25 }
        loads.house.p_kw = 100
        tariff.buy = { "00:00" = 0.1, "23:00" = 0.9 }
        devices.g = { type = "generator", min_kw = 40, max_kw = 100, fuel_per_kwh = 0.3, can_stop = true }
    """
    (path := tmp_path / "site.toml").write_text(text)
    command = ("run", path, "--set", "devices.g.min_run_minutes=180", "--out", tmp_path / "out", "--resume")
    run_day, calls = Run.run_day, []

    def interrupted(run, *args, **keywords):
        calls.append(run)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return run_day(run, *args, **keywords)

    monkeypatch.setattr(Run, "run_day", interrupted)
    assert [cli(*command).status for _ in range(2)] == [130, 0] and len(calls) == 3
    assert ems.load_result(tmp_path / "out").p_kw.g.tolist() == pytest.approx(
        [0, 100, 40, 40, 0, 0], abs=1e-3
    )


@pytest.mark.parametrize("notice_hours", [None, 0])
def test_the_holder_runs_in_an_outage_even_within_its_minimum_stop(notice_hours):
    unit = diesel(min_kw=10, can_stop=True, min_stop_minutes=300, initially_on=True, grid_forming=True)
    tariff = ems.Tariff(buy=0.1, outages=[{"start": "02:00", "end": "03:00", "notice_hours": notice_hours}])
    run = ems.simulate(
        site(
            [30] * 12,
            unit,
            tariff=tariff,
            grid=True,
        ),
        forecast="perfect",
        days=4 / 24,
        horizon_hours=4,
    )
    # With notice it stays on, so that it need not break that minimum.
    known = notice_hours is None
    assert run.secure and run.p_kw.g.tolist() == pytest.approx([10 * known, 10 * known, 30, 0], abs=1e-3)
    assert ("min_stop_minutes" in " ".join(run.summary["unmet"])) != known and not run.summary[
        "fallback_steps"
    ]


@pytest.mark.parametrize(("load_kw", "started_kw"), [(45, 0), (70, 25), (95, 25)])
def test_the_real_time_layer_starts_a_unit_only_if_the_others_fall_short(load_kw, started_kw):
    devices = diesel(min_kw=25, can_stop=True), diesel(name="other", max_kw=20)
    case = site([10] * 48 + [load_kw], *devices, tariff=ems.Tariff(buy=0.1, import_limit_kw=40), grid=True)
    run = ems.simulate(case, forecast="persistence", start="2016-06-16", days=1 / 24, horizon_hours=1)
    assert run.secure and run.summary["realtime_steps"] == 1
    assert run.p_kw.g.iloc[0] >= started_kw and (run.p_kw.g.iloc[0] > 0) == bool(started_kw)


@pytest.mark.parametrize("report", [{"running": True}, {"running": 1}, {"p_kw": 38.0}])
def test_a_unit_that_is_found_running_keeps_its_minimum_run(report):
    unit = diesel(min_kw=40, can_stop=True, min_run_minutes=120)
    case = site([50] * 72, unit, tariff=ems.Tariff(buy=0.1), grid=True).replace(horizon_hours=3)
    controller, reports = ems.Controller(case, forecast="persistence"), [{"running": 0.5}, report, {}, {}]
    answers = [
        controller.step({"time": f"2016-06-16T0{h}:00", "devices": {"g": r}}) for h, r in enumerate(reports)
    ]
    assert [answer["setpoints"]["g"]["p_kw"] for answer in answers] == pytest.approx([0, 40, 40, 0], abs=1e-3)
    assert "neither true nor false" in answers[0]["causes"][0]


def test_a_generator_that_cannot_stop_is_as_it_was():
    assert diesel().initial_state() == {} and "can_stop" not in _fields(diesel())
    assert not len(by_rule(site([10], diesel(), tariff=ems.Tariff(buy=0.1), grid=True)).readings.columns)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"start_cost": 1}, "start_cost .* Set can_stop"),
        ({"can_stop": True, "min_kw": -5}, "only feeds"),
        ({"can_stop": True, "rating_kva": 100, "volt_var": [(0.95, 0.4), (1.05, -0.4)]}, "while it is off"),
    ],
)
def test_keys_that_do_not_fit_are_refused(keys, message):
    with pytest.raises(ems.InputError, match=message):
        diesel(**keys)


@pytest.mark.parametrize(
    ("unit", "kvar"),
    [
        (diesel(grid_forming=True), (-100, 100)),
        (diesel(grid_forming=True, rating_kva=120), (-120, 120)),
        (diesel(grid_forming=True, max_kvar=7), (0, 7)),
        (former(power_kw=60), (-60, 60)),
    ],
)
def test_a_formers_reactive_power_shows_in_its_rooms(unit, kvar):
    case = site([10], unit)
    now = View(case.signals.window(np.arange(2) + case.signals.covered[0]), unit.name, unit.initial_state())
    assert unit.headroom(now).q_kvar == unit.emergency_room(now).q_kvar == kvar
