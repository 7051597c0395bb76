"""What every forecaster promises the controller."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from socp_ems.errors import InputError
from socp_ems.forecasting import FORECASTERS, KrrForecaster, builtin_profiles, make_forecaster

every_method = pytest.mark.parametrize("name", FORECASTERS)
both_kinds = pytest.mark.parametrize(("column", "kind"), [("pv", "solar"), ("commercial", "load")])


def test_builtin_profiles_cover_2016_with_a_peak_of_one():
    profiles = builtin_profiles()
    assert profiles.index.equals(pd.date_range("2016", "2016-12-31 23:45", freq="15min", tz="Europe/Berlin"))
    assert profiles.max().to_dict() == {"pv": 1, "residential": 1, "commercial": 1}
    assert (profiles >= 0).all(axis=None)
    profiles.iloc[:] = 0
    assert builtin_profiles()["pv"].max() == 1


def test_reading_the_profiles_does_not_import_scikit_learn():
    code = "import sys, socp_ems.forecasting as f; f.builtin_profiles(); sys.exit('sklearn' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@every_method
@both_kinds
def test_a_forecast_follows_the_history_and_scales_with_it(hourly, name, column, kind):
    history = hourly[column].iloc[2600:3000]
    forecaster = make_forecaster(name, kind).fit(history)
    mean, low, high = forecaster.forecast(history, 60, 0.9)
    assert mean.index.equals(hourly.index[3000:3060])
    assert ((low >= 0) & (low <= mean) & (mean <= high)).all()
    assert (high > low).any()
    assert mean.equals(forecaster.predict(history, 60))
    assert high.equals(forecaster.predict_interval(history, 60)[1])
    scaled = make_forecaster(name, kind).fit(history * 1e6).forecast(history * 1e6, 60)
    np.testing.assert_allclose(np.array(scaled) / 1e6, [mean, low, high], atol=1e-6)


@pytest.mark.parametrize("name", ["krr", "persistence", "krr-dictionary"])
def test_earlier_calls_do_not_change_the_numbers(hourly, name):
    pv = hourly["pv"].iloc[2000:]
    stepped, fresh = (make_forecaster(name, "solar").fit(pv[:700]) for _ in range(2))
    for end in range(700, 900, 9):
        stepped.forecast(pv[:end])
    restored = pickle.loads(pickle.dumps(stepped))
    for other in (fresh, restored):
        np.testing.assert_array_equal(other.forecast(pv[:900]), stepped.forecast(pv[:900]))


@pytest.mark.parametrize("name", ["krr", "krr-autoregressive"])
def test_a_fit_on_later_data_does_not_leak_into_an_earlier_forecast(hourly, name):
    load = hourly["commercial"].iloc[:600]
    changed = load.where(np.arange(600) < 400, 5.0)
    first, second = (
        make_forecaster(name, "load").fit(series).forecast(load[:400]) for series in (load, changed)
    )
    np.testing.assert_array_equal(first, second)


@every_method
@pytest.mark.parametrize("samples", [1, 2, 23, 30, 100])
def test_short_histories_give_a_forecast_with_an_interval(hourly, name, samples):
    history = hourly["residential"].iloc[:samples]
    mean, low, high = make_forecaster(name, "load").fit(history).forecast(history, 30)
    assert mean.index.equals(hourly.index[samples : samples + 30])
    assert mean.between(0.3 * history.min(), 1.5 * history.max()).all()
    assert (high > low).all()


@every_method
@pytest.mark.parametrize(("value", "kind"), [(0.0, "solar"), (0.0, "load"), (3.3, "load"), (-2.0, "load")])
def test_a_flat_series_stays_flat(hourly, name, value, kind):
    history = pd.Series(value, hourly.index[:300])
    np.testing.assert_allclose(make_forecaster(name, kind).fit(history).forecast(history), value, atol=1e-6)


@every_method
def test_gaps_may_be_nan_or_missing_rows(hourly, name):
    history = hourly["commercial"].iloc[:500].copy()
    history.iloc[200:290] = history.iloc[480:497:2] = np.nan
    with_nan, without = (
        make_forecaster(name, "load").fit(h).forecast(h) for h in (history, history.dropna())
    )
    assert np.isfinite(with_nan).all()
    np.testing.assert_array_equal(with_nan, without)


@every_method
@pytest.mark.parametrize("kind", ["load", "other"])
def test_negative_values_are_not_clipped(hourly, name, kind):
    history = hourly["residential"].iloc[:300] - 2
    assert (make_forecaster(name, kind).fit(history).predict(history) < -0.5).all()


@pytest.mark.parametrize(("name", "lag"), [("persistence", 24), ("last-week", 168)])
def test_baselines_repeat_the_past(hourly, name, lag):
    history = hourly.iloc[:400]
    forecast = make_forecaster(name, "load").fit(history).predict(history, 2 * lag)
    np.testing.assert_array_equal(forecast, np.tile(history.iloc[-lag:], (2, 1)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda h: h.iloc[:0], "empty"),
        (lambda h: h * np.nan, "only NaN"),
        (lambda h: h.to_numpy(), "pandas Series"),
        (lambda h: h.reset_index(drop=True), "indexed by time"),
        (lambda h: h.iloc[::-1], "unsorted"),
        (lambda h: h.iloc[::7], "divides a day"),
        (lambda h: h * np.inf, "infinite"),
        (lambda h: h.map(lambda _: "x"), "numbers only"),
        (lambda h: h.rename({h.index[5]: h.index[5] + pd.Timedelta("7min")}), "off its grid"),
    ],
)
def test_a_bad_history_is_named(hourly, change, message):
    with pytest.raises(InputError, match=message):
        KrrForecaster().fit(change(hourly["residential"].iloc[:50]))


def test_bad_arguments_are_named(hourly):
    history = hourly["pv"].iloc[:50]
    forecaster = KrrForecaster().fit(history)
    for call, message in [
        (lambda: make_forecaster("persistance", "load"), "Did you mean 'persistence'"),
        (lambda: make_forecaster("krr", "wind"), "load, solar, other"),
        (lambda: KrrForecaster(regressor="forest"), "regressor"),
        (lambda: forecaster.predict(history, 0), "steps"),
        (lambda: forecaster.predict_interval(history, level=90), "level"),
        (lambda: forecaster.predict(history.iloc[::2]), "fitted on 1 series in steps of 60"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
