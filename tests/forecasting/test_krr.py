import numpy as np
import pandas as pd
import pytest
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import ExtraTreesRegressor

from socp_ems.errors import InputError
from socp_ems.forecasting import KrrForecaster, backtest, builtin_profiles, learning
from socp_ems.forecasting.features import features
from socp_ems.forecasting.samples import Samples, next_steps
from socp_ems.forecasting.site import Site
from socp_ems.forecasting.typical_day import TypicalDay
from socp_ems.forecasting.window import clock_of, read_window


def rmse(errors):
    return np.sqrt(np.mean(np.square(np.asarray(errors))))


@pytest.mark.parametrize(
    ("column", "kind", "ratio"),
    [("pv", "solar", 0.85), ("commercial", "load", 0.5), ("residential", "load", 0.75)],
)
def test_it_beats_yesterday_with_calibrated_intervals(hourly, column, kind, ratio):
    result = backtest(
        hourly[column]["2016-04-01":"2016-07-20"], kind, ["krr"], training_days=42, most_forecasts=100
    )
    assert result.scores.loc["krr", "rmse_ratio"] < ratio
    assert 0.85 < result.scores.loc["krr", "uncertain_coverage"] < 0.95
    assert result.rmse_by_lead["krr"].iloc[0] < ratio * result.rmse_by_lead["persistence"].iloc[0]


@pytest.mark.parametrize(("column", "solar"), [("pv", True), ("commercial", False)])
@pytest.mark.parametrize("now", ["2016-03-26 18:00", "2016-06-14 11:00", "2016-10-29 18:00"])
def test_training_inputs_are_those_that_were_available_live(hourly, column, solar, now):
    _, end, step = clock_of(hourly[column][:now])
    site = Site(latitude=0.9, clearness=0.6) if solar else None
    live = TypicalDay(read_window(hourly[column], end, step, 2000), 24, 24, solar, site)
    later = TypicalDay(read_window(hourly[column], end + 50 * step, step, 2000), 200, 0, solar, site)
    samples = next_steps(live)
    replayed = Samples(np.array([[149]]), samples.column, samples.lead)
    np.testing.assert_allclose(features(later, replayed).table, features(live, samples).table, atol=0.02)


@pytest.mark.parametrize("samples", [1, 8, 60, 1500])
def test_solar_is_zero_at_night(hourly, samples):
    history = hourly["pv"][:"2016-06-14 12:00"].iloc[-samples:]
    for band in KrrForecaster("solar").fit(history).forecast(history, 48):
        assert (band.between_time("23:00", "03:00") == 0).all()
        assert (band >= 0).all()
    assert band.max() > 0


@pytest.mark.parametrize("now", ["2016-03-27 05:00", "2016-10-30 05:00"])
def test_load_follows_the_local_clock_and_the_weekend(hourly, now):
    index = hourly.index
    office = pd.Series(1.0 + ((index.hour >= 8) & (index.hour < 17) & (index.weekday < 5)), index)
    history = office[:now].iloc[-900:]
    forecast = KrrForecaster().fit(history).predict(history, 72)
    np.testing.assert_allclose(forecast, office[forecast.index], atol=0.1)


@pytest.mark.parametrize("minutes", [1, 5, 30])
def test_fine_steps(minutes):
    load = (
        builtin_profiles()["commercial"]["2016-02-01":"2016-02-22"]
        .resample(f"{minutes}min")
        .mean()
        .interpolate()
    )
    steps = 1440 // minutes
    history, truth = load[:-steps], load[-steps:]
    forecast = KrrForecaster().fit(history).predict(history, steps)
    assert forecast.index.equals(truth.index)
    assert rmse(forecast - truth) < 0.5 * rmse(history[-steps:].to_numpy() - truth)


def test_a_known_input_that_drives_the_load_cuts_the_error(hourly):
    rng = np.random.default_rng(1)
    index = hourly.index[:1300]
    weather = pd.DataFrame({"cold": rng.normal(size=1300)}, index).rolling(12, min_periods=1).mean()
    load = hourly["residential"][:1300] + 2 + weather["cold"]
    blind, informed = (
        backtest(load, "load", ["krr"], most_forecasts=30, known=known).scores.loc["krr", "rmse"]
        for known in (None, weather)
    )
    assert informed < 0.4 * blind
    forecaster = KrrForecaster().fit(load, weather)
    with pytest.raises(InputError, match="cold must cover every step"):
        forecaster.predict(load, known=weather)
    with pytest.raises(InputError, match="known inputs"):
        forecaster.predict(load)


def test_any_regressor_can_take_the_place_of_the_kernel(hourly):
    history = hourly["commercial"][:500]
    trees = ExtraTreesRegressor(5, max_depth=6)
    first, second = (KrrForecaster(regressor=trees).fit(history).forecast(history) for _ in range(2))
    np.testing.assert_array_equal(first, second)
    assert rmse(first[0] - hourly["commercial"][500:524]) < 0.1
    assert not hasattr(trees, "estimators_")
    low, high = (
        KrrForecaster(regressor=DummyRegressor(strategy="constant", constant=c)).fit(history).predict(history)
        for c in (0, 1)
    )
    assert (high > low).all()


@pytest.fixture
def fits(monkeypatch):
    """The shape of the data of each fit."""
    shapes, original = [], KrrForecaster._train_and_measure

    def counted(self, day):
        shapes.append(day.actual.shape)
        return original(self, day)

    monkeypatch.setattr(KrrForecaster, "_train_and_measure", counted)
    return shapes


def test_a_thousand_series_share_one_fit(hourly, fits):
    rng = np.random.default_rng(2)
    mix, size = rng.random(1000), 10 ** rng.uniform(-2, 2, 1000)
    clean = hourly[["residential", "commercial"]][:1056] @ np.array([mix, 1 - mix])
    loads = clean * rng.normal(1, 0.05, clean.shape) * size
    history, truth = loads[:1032], loads[1032:]  # a Saturday
    mean, low, high = KrrForecaster().fit(history).forecast(history)
    assert len(fits) == 1
    assert mean.columns.equals(loads.columns)
    assert rmse((mean - truth) / size) < 0.8 * rmse((history[-24:].to_numpy() - truth) / size)
    assert 0.8 < ((low <= truth) & (truth <= high)).mean(axis=None) < 0.98


def test_a_few_series_get_a_model_each(hourly):
    history = hourly[["residential", "commercial"]][:400]
    alone = KrrForecaster().fit(history["commercial"]).predict(history["commercial"])
    np.testing.assert_allclose(KrrForecaster().fit(history).predict(history)["commercial"], alone)


def test_it_refits_weekly_on_a_bounded_history(fits):
    index = pd.date_range("2010", "2020", freq="15min", tz="UTC")
    load = pd.Series(np.random.default_rng(3).random(len(index)), index)
    forecaster = KrrForecaster().fit(load[:-1400])
    for end in range(-1400, -56, 48):
        forecaster.predict(load[:end])
    assert len(fits) == 3
    assert max(rows for rows, _ in fits) <= learning._MAX_TRAINING_VALUES


def test_a_sliding_history_keeps_what_fit_was_given(hourly):
    load = hourly["commercial"]
    whole, sliding = (KrrForecaster().fit(load[:1500]) for _ in range(2))
    np.testing.assert_allclose(sliding.predict(load[1000:1800]), whole.predict(load[:1800]))


def test_intervals_widen_with_the_level_and_the_days_ahead(hourly):
    walk = pd.Series(np.random.default_rng(4).normal(size=1500).cumsum(), hourly.index[:1500])
    forecaster = KrrForecaster("other").fit(walk)
    narrow, wide = (np.subtract(*forecaster.predict_interval(walk, 96, level)[::-1]) for level in (0.5, 0.95))
    assert (wide > narrow).all()
    assert wide.iloc[0] < wide.iloc[20] < wide.iloc[92]
