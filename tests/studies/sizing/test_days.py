"""Representative days, and the run over all the data."""

import numpy as np
import pandas as pd
import pytest

import socp_ems as ems
from tests.building import battery, line_net, noisy_days, site

PRICES = {"b": ems.Investment(per_kw_year=10, per_kwh_year=40)}
EVENING = {"00:00": 0.1, "17:00": 0.35, "21:00": 0.1}


def store(**changes):
    return battery(power_kw=200, capacity_kwh=800, **changes)


def test_a_few_days_estimate_the_saving_of_all():
    load = noisy_days(24) * np.repeat(np.random.default_rng(1).uniform(0.4, 1.6, 24), 24)
    case = site(load, EVENING, devices=[store()])
    study = ems.size(case, PRICES, representative_days=4)
    chosen = study.days[study.days.weight > 0]
    assert len(chosen) == 5 and chosen.weight.sum() == pytest.approx(365)
    assert chosen.reason[load.idxmax().normalize()] == "highest import"

    # Each evening it moves what the load, its power and its capacity allow.
    kw, kwh = study.sizes.loc["b"]
    moved_kwh = load.between_time("17:00", "20:00").clip(upper=kw).resample("D").sum().clip(upper=kwh)
    assert study.days.saving.to_numpy() == pytest.approx(0.25 * moved_kwh.to_numpy(), rel=1e-3)
    assert study.summary["saving_per_year"] == pytest.approx(365 * 0.25 * moved_kwh.mean(), rel=1e-3)
    assert abs(study.summary["estimate_error_percent"]) < 5


def test_a_day_that_breaks_a_limit_for_longer_than_the_highest_sets_the_capacity():
    load = pd.Series(20.0, noisy_days(10).index)
    load["2016-06-03 18:00"], load["2016-06-07 15:00":"2016-06-07 20:00"] = 60.0, 45.0
    case = site(load, 0.2, devices=[store()]).replace(tariff=ems.Tariff(buy=0.2, import_limit_kw=40))
    study = ems.size(case, PRICES, representative_days=2)
    assert study.secure and study.sizes.loc["b"].tolist() == pytest.approx([20, 30], rel=2e-3)
    assert study.days.baseline_violations.sum() == 7 and not study.days.violations.any()


def test_a_day_that_only_the_design_overloads_joins_the_others():
    """The sun is highest on one day, and the export limit lowest on another."""
    index = noisy_days(10).index
    sun = pd.Series(np.where(index.hour == 12, np.where(index.day == 2, 1.0, 0.8), 0.0), index)
    limit = pd.Series(np.where(index.day == 9, 14.0, 50.0), index)
    roof = ems.Solar(name="pv", available_kw=100 * sun, curtailable=False)
    case = site(10 + 0 * sun, 0.2, devices=[roof]).replace(
        tariff=ems.Tariff(buy=0.2, sell=0.2, export_limit_kw=limit)
    )
    study = ems.size(case, {"pv": ems.Investment(per_kw_year=10)}, representative_days=1)
    assert study.secure and study.sizes.power_kw["pv"] == pytest.approx(24 / 0.8, rel=2e-3)
    assert study.days.reason["2016-06-09"].startswith("breaks")


def test_cut_days_are_run_and_only_whole_days_stand_for_the_year():
    index = pd.date_range("2016-10-28 12:00", "2016-11-01 11:00", freq="h", tz="Europe/Berlin")
    study = ems.size(
        site(pd.Series(10.0, index), EVENING, devices=[store(bus=1)], net=line_net(2, 1e-4)), PRICES
    )
    assert study.days.hours.tolist() == [12, 24, 25, 24, 12] and len(study.result.steps) == len(index)
    # Charge that the first, cut day hands on is valued at the mean price, and not at what it cost.
    assert study.summary["saving_per_year"] == pytest.approx(3 * 10 * 8760 / 73, rel=0.01)


def test_start_and_days_choose_the_data():
    case = site(noisy_days(6), EVENING, devices=[store()], start="2016-06-02 08:00")
    assert ems.size(case, PRICES, days=1).days.index.day.tolist() == [2]
    study = ems.size(case, PRICES, start="2016-06-04", days=2)
    assert (
        study.days.index.day.tolist() == [4, 5]
        and "2 days of data from 2016-06-04" in study.summary["assumptions"][0]
    )
