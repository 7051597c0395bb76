import numpy as np
import pandas as pd
import pytest

from socp_ems.forecasting import KrrForecaster
from socp_ems.forecasting.site import Site
from socp_ems.forecasting.typical_day import TypicalDay
from socp_ems.forecasting.window import clock_of, read_window


def cloudless(latitude, start, days):
    """Sunlight on level ground, nine hours east of Greenwich so that daylight spans midnight in UTC."""
    index = pd.date_range(start, periods=96 * days, freq="15min", tz="UTC")
    declination = np.radians(23.44) * np.sin(2 * np.pi * (index.dayofyear.to_numpy() - 80) / 365)
    angle, place = np.pi * (np.arange(len(index)) / 4 - 3) / 12, np.radians(latitude)
    height = np.sin(place) * np.sin(declination) + np.cos(place) * np.cos(declination) * np.cos(angle)
    return pd.Series(np.maximum(height, 0), index)


def window_of(series):
    _, end, step = clock_of(series)
    return read_window(series, end, step, len(series))


@pytest.mark.parametrize("latitude", [-35, 0, 52])
def test_the_latitude_is_read_from_the_length_of_the_days(latitude):
    site = Site.estimate(window_of(cloudless(latitude, "2021-01-01", 140)))
    assert np.degrees(site.latitude) == pytest.approx(latitude, abs=4)
    assert site.clearness > 0.85


def test_a_short_or_dark_history_gives_no_site():
    sun = cloudless(50, "2021-05-01", 30)
    assert all(Site.estimate(window_of(series)) is None for series in (sun[:1000], sun * 0, sun * np.nan))


@pytest.mark.parametrize("latitude", [-45, 45])
def test_the_usual_day_keeps_up_with_the_season(latitude):
    window = window_of(cloudless(latitude, "2021-01-01", 90))
    lagging, seasonal = (
        np.abs(TypicalDay(window, 96, 0, True, site).deviation).sum()
        for site in (None, Site.estimate(window))
    )
    assert seasonal < 0.7 * lagging


def test_the_sun_returns_after_a_polar_night():
    sun = cloudless(72, "2020-09-01", 190)
    history, truth = sun[:-96], sun[-96:]
    forecast = KrrForecaster("solar").fit(history).predict(history, 96)
    assert forecast.sum() == pytest.approx(truth.sum(), rel=0.3)
