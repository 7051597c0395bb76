import numpy as np
import pandas as pd
import pytest

from socp_ems.errors import InputError
from socp_ems.forecasting import (
    AutoregressiveForecaster,
    DictionaryForecaster,
    PaperSettings,
    make_forecaster,
    msms_error,
    tune_msms,
    tuning,
)


def test_the_autoregression_continues_a_sine(hourly):
    wave = pd.Series(2 + np.sin(2 * np.pi * np.arange(324) / 24), hourly.index[:324])
    forecaster = AutoregressiveForecaster("load", PaperSettings(0.5, 1e-6)).fit(wave[:300])
    np.testing.assert_allclose(forecaster.predict(wave[:300]), wave[300:], atol=0.01)


@pytest.mark.parametrize("today", [0.3, 1.0])
def test_the_dictionary_pulls_towards_the_curve_of_the_morning(hourly, today):
    bell = np.maximum(np.sin(np.pi * (np.arange(24) - 6) / 12), 0).round(9)
    pv = pd.Series(np.outer([0.3, 1.0] * 7 + [today], bell).ravel(), hourly.index[:360])
    history = pv[: 14 * 24 + 10]
    # With this penalty the regression predicts no change, which leaves the dictionary's half of (9).
    forecaster = DictionaryForecaster("solar", PaperSettings(1.0, 1e12)).fit(history)
    assert forecaster.predict(history, 1).iloc[0] == pytest.approx(today * (bell[9] + bell[10]) / 2)


def test_the_dictionary_is_for_solar_only(hourly):
    history = hourly["commercial"][:200]
    plain, guided = (
        make_forecaster(name, "load").fit(history).predict(history)
        for name in ("krr-autoregressive", "krr-dictionary")
    )
    assert plain.equals(guided)


def test_tuning_beats_poor_settings(hourly):
    history = hourly["pv"]["2016-06-01":"2016-06-10"]
    tuned = tune_msms(history, "solar", folds=2, generations=2)
    poor = [PaperSettings(0.01, 1.0), PaperSettings(10.0, 10.0)]
    assert all(
        msms_error(history, tuned, "solar", 2) < 0.8 * msms_error(history, p, "solar", 2) for p in poor
    )


def test_folds_never_train_on_the_future(hourly):
    history, settings = hourly["commercial"][:480], PaperSettings(0.5, 0.01)
    validation = tuning._Validation(history, "load", 3)
    assert len(validation._folds) == 3
    for split, samples in validation._folds:
        assert samples.target.min() == split
        changed = tuning._Validation(history.where(np.arange(480) < split, 9.0), "load", 3)._day
        first, second = (
            tuning.train_autoregression(day, split, settings, False)(validation._day, samples)
            for day in (validation._day, changed)
        )
        np.testing.assert_array_equal(first, second)


def test_bad_settings_are_named(hourly):
    with pytest.raises(InputError, match="bandwidth"):
        PaperSettings(0.0, 1.0)
    with pytest.raises(InputError, match="4 folds need 11"):
        tune_msms(hourly["pv"][:100])
