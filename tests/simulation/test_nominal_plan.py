"""`monte_carlo` prices a plan against one that differs from it only in its uncertainty."""

import json

import pytest

import socp_ems as ems
from socp_ems.forecasting.baselines import LastWeekForecaster
from tests.building import battery, line_net, noisy_days, site

ERRORS = ems.Uncertainty(load=0.1)
RUN = {"start": "2016-06-09", "days": 0.5, "horizon_hours": 12, "margins": False}


def feeder(*more):
    devices = [battery(bus=2, power_kw=60, capacity_kwh=500, soc_initial=0.2, soc_final=0), *more]
    prices = {"00:00": 0.1, "03:00": 0.4}
    return site(noisy_days(10, noise=0.05), prices, devices=devices, net=line_net(3, 0.02, 0.11))


def price(case, plan):
    return ems.monte_carlo(case, plan, ERRORS, draws=2).price_of_robustness_percent


def dearer(plan, nominal):
    cost, nominal_cost = (result.cost - (result.summary["stored_value"] or 0) for result in (plan, nominal))
    return pytest.approx(100 * (cost - nominal_cost) / nominal.cost, abs=1e-4)


def reloaded(result, folder):
    ems.save_result(result, folder, csv=False)
    return ems.load_result(folder)


def test_a_plan_that_is_not_robust_has_no_price():
    assert price(feeder(), ems.optimize(feeder(), objective="self_reliance")) == 0


def test_the_objective_and_the_form_of_demand_response_are_kept_also_when_saved(tmp_path):
    case = feeder(ems.DemandResponse(name="dr", loads=[0], elasticity=-0.3, price=0.3, form="instant"))
    settings = {"objective": "mix", "self_reliance_weight": 0.2, "demand_response": "cumulative"}
    plan, nominal = ems.optimize(case, uncertainty=ERRORS, **settings), ems.optimize(case, **settings)
    assert abs(ems.optimize(case).cost - nominal.cost) > 0.01
    assert price(case, plan) == dearer(plan, nominal)
    assert price(case, reloaded(plan, tmp_path)) == dearer(plan, nominal)
    json.dumps(plan.summary, allow_nan=False)


@pytest.mark.parametrize("forecast", [LastWeekForecaster(), {"load": "persistence"}], ids=["object", "names"])
def test_a_run_keeps_its_forecast(tmp_path, forecast):
    run = ems.simulate(feeder(), "day-ahead", forecast=forecast, uncertainty=ERRORS, **RUN)
    expected = dearer(run, ems.simulate(feeder(), "day-ahead", forecast=forecast, **RUN))
    assert price(feeder(), run) == expected
    if isinstance(forecast, dict):
        assert price(feeder(), reloaded(run, tmp_path)) == expected
    else:
        with pytest.raises(ems.InputError, match="LastWeekForecaster.*`nominal`"):
            price(feeder(), reloaded(run, tmp_path))


def test_a_result_without_settings_takes_those_of_the_case():
    plan = ems.optimize(feeder(), uncertainty=ERRORS, horizon_hours=6)
    del plan.summary["settings"]
    assert price(feeder(), plan) == dearer(plan, ems.optimize(feeder(), horizon_hours=6))
