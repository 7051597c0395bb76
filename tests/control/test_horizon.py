"""Large MPC plans take their far steps an hour at a time, and fleets are rounded without a search."""

import json

import numpy as np
import pandas as pd
import pytest

import socp_ems as ems
from socp_ems.control.forecast_provider import ForecastProvider
from socp_ems.control.horizon import detail_steps, rolling_edges
from socp_ems.optimization.integers import heuristic
from socp_ems.simulation.run import Run
from tests.building import line_net

INDEX = pd.date_range("2025-10-24", periods=96 * 4, freq="15min", tz="Europe/Berlin")  # the clocks go back
VISIT = {"start": "00:00", "end": "03:00", "soc_arrival": 0.4, "soc_target": 0.55}


def case_of(batteries=1, vehicles=0, others=(), tariff=None, max_i_ka=1.0, **settings):
    net, rng = line_net(4, max_i_ka=max_i_ka), np.random.default_rng(0)
    load_mw = pd.DataFrame(rng.uniform(0.005, 0.015, (len(INDEX), len(net.load))), INDEX, net.load.index)
    buy = pd.Series(np.repeat(rng.uniform(0.1, 0.4, len(INDEX) // 4), 4), INDEX)
    devices = [ems.Battery(name=f"b{n}", bus=1 + n % 3, power_kw=3, capacity_kwh=6) for n in range(batteries)]
    devices += [
        ems.ElectricVehicle(
            name=f"ev{n}", bus=1 + n % 3, max_kw=11, capacity_kwh=40 + 5 * n, requests=[VISIT]
        )
        for n in range(vehicles)
    ]
    tariff = ems.Tariff(buy=buy, sell=0.05, **tariff or {})
    return ems.Case.from_pandapower(net, {("load", "p_mw"): load_mw}, tariff, [*devices, *others], **settings)


WASHER = ems.Appliance(name="w", bus=1, profile_kw=[2], profile_minutes=30, requests=[{"end": "18:00"}])


@pytest.mark.parametrize(
    ("keywords", "steps"),
    [
        ({"batteries": 13}, 8),
        ({"batteries": 12}, 96),
        ({"batteries": 13, "detail_hours": 24}, 96),
        ({"batteries": 13, "others": [WASHER]}, 96),
        ({"batteries": 13, "tariff": {"demand_charge_per_kw": 1}}, 96),
        ({"detail_hours": 3}, 12),
        ({"detail_hours": 3, "step_minutes": 60}, 24),
    ],
)
def test_which_plans_are_graded(keywords, steps):
    assert detail_steps(case_of(**keywords)) == steps


def test_far_steps_are_clock_hours_and_every_plan_has_as_many():
    case = case_of(detail_hours=2)
    for tick in range(96, 220, 3):
        edges = rolling_edges(case, tick, 8)
        times = case.signals.timeline.times[edges]
        assert len(edges) == 31 and edges[0] == tick and tick + 92 < edges[-1] <= tick + 96
        assert (np.diff(edges[:9]) == 1).all() and (times[9:].minute == 0).all()


def test_the_forecast_of_a_long_step_is_the_mean_of_its_parts():
    case = case_of(detail_hours=2)
    provider, edges = ForecastProvider(case, "persistence", 193), rolling_edges(case, 193, 8)
    fine = provider.at(np.arange(edges[0], edges[-1] + 1)).window.columns
    means = [part.mean(axis=1) for part in np.split(fine, edges[1:-1] - edges[0], axis=1)]
    np.testing.assert_allclose(provider.at(edges).window.columns, np.transpose(means))


def test_an_uncertainty_set_refuses_long_steps():
    with pytest.raises(ems.InputError, match="Remove detail_hours"):
        case_of(detail_hours=2, uncertainty=ems.Uncertainty(load=0.1))


@pytest.mark.parametrize("network", ["socp", "reduced"])
def test_a_graded_run_of_a_fleet_costs_what_one_plan_does(network):
    """The line cannot carry all vehicles at once."""
    case = case_of(0, 4, max_i_ka=0.05, horizon_hours=4, detail_hours=1)
    run = ems.simulate(case, network=network, forecast="perfect", start=INDEX[0], days=0.125)
    charged_kw = -run.p_kw.to_numpy()
    assert run.secure and not run.summary["unmet"] and run.summary["max_loading_percent"] > 99.9
    assert ((charged_kw == 0) | (charged_kw >= 1.38 - 1e-9)).all()
    assert run.cost == pytest.approx(ems.optimize(case, horizon_hours=3, integer_gap=0).cost, rel=5e-3)


def test_a_fleet_needs_no_integer_search_where_rounding_loses_nothing(monkeypatch):
    case = case_of(2, 4, horizon_hours=4)
    with monkeypatch.context() as patch:
        patch.setattr(heuristic.MixedIntegerHeuristic, "_round", lambda *_: None)
        searched = ems.optimize(case)
    monkeypatch.setattr(heuristic, "solve_integer", None)
    rounded = ems.optimize(case)
    assert rounded.secure and rounded.cost <= searched.cost * (1 + 1e-4)


@pytest.mark.parametrize("settings", [{"step_minutes": 30}, {"decision_minutes": 5, "fine_minutes": 15}])
def test_a_graded_horizon_goes_with_finer_data_and_decisions(settings):
    case = case_of(2, 2, max_i_ka=0.04, horizon_hours=5, start=INDEX[96], days=1 / 12, **settings)
    graded, whole = (ems.simulate(case, forecast="persistence", detail_hours=hours) for hours in (1, 5))
    assert graded.secure and not graded.summary["fallback_steps"]
    said = [any("detail_hours" in line for line in run.summary["assumptions"]) for run in (graded, whole)]
    assert said == [True, False]
    assert graded.summary["adjusted_cost"] == pytest.approx(whole.summary["adjusted_cost"], rel=0.02)


def test_live_control_with_a_graded_horizon_survives_a_restart(tmp_path):
    case = case_of(2, 2, horizon_hours=5, detail_hours=1)
    run = ems.simulate(case, forecast="perfect", start=INDEX[96], days=1 / 48)
    for time in INDEX[96:98]:
        answer = ems.Controller(case, tmp_path, forecast="perfect").step({"time": time.isoformat()})
        setpoints = {name: own["p_kw"] for name, own in answer["setpoints"].items()}
        assert setpoints == pytest.approx(run.p_kw.loc[time].to_dict(), abs=0.01)


def test_a_graded_run_goes_on_from_its_saved_state():
    case = case_of(2, 1, horizon_hours=5, detail_hours=1, start=INDEX[92], days=1 / 12)
    whole, resumed = (Run(case, "mpc", None, "perfect") for _ in range(2))
    whole.run_day()
    resumed.restore(json.loads(json.dumps(whole.state())), list(whole.days))
    for run in (whole, resumed):
        run.run_day()
    pd.testing.assert_frame_equal(resumed.result().p_kw, whole.result().p_kw)
