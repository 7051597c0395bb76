import numpy as np
import pandas as pd
import pytest

from socp_ems.errors import InputError
from socp_ems.forecasting import TableForecaster

TIMES = pd.date_range("2016-06-01", periods=1000, freq="h", tz="Europe/Berlin")
RAMP = pd.Series(np.arange(1000.0), TIMES)


def test_a_table_by_target_time_is_looked_up_in_any_zone():
    assert TableForecaster(RAMP.tz_convert("UTC")).predict(RAMP[:5], 3).equals(RAMP[5:8])


def test_only_the_newest_forecast_issued_by_now_is_used():
    issues = {TIMES[0]: RAMP[:20] * 0 + 1, TIMES[5]: RAMP[5:7] * 0 + 2, TIMES[6]: RAMP[6:20] * 0 + 3}
    forecaster = TableForecaster(pd.concat(issues))
    assert forecaster.predict(RAMP[:5], 4).tolist() == [2, 2, 1, 1]
    assert forecaster.predict(RAMP[:6], 2).tolist() == [3, 3]


def test_coarser_values_hold_and_finer_ones_are_averaged():
    assert TableForecaster(RAMP[::2]).predict(RAMP[:3], 4).tolist() == [2, 4, 4, 6]
    assert TableForecaster(RAMP).predict(RAMP[:4:2], 2).tolist() == [4.5, 6.5]


def test_columns_are_matched_by_name():
    table = pd.DataFrame({"a": RAMP, "b": -RAMP})
    assert TableForecaster(table).predict(table[["b", "a"]][:5], 1).iloc[0].tolist() == [-5, 5]
    with pytest.raises(InputError, match="no column c"):
        TableForecaster(table).fit(RAMP.rename("c"))


def test_intervals_come_from_the_errors_of_the_table():
    truth = 100 + RAMP + np.random.default_rng(0).normal(size=1000)
    low, high = TableForecaster(100 + RAMP).predict_interval(truth[:900])
    assert (high - low).mean() == pytest.approx(2 * 1.645, rel=0.15)


def test_bad_tables_are_named():
    for table, message in [
        (RAMP[:6], "no value for 2016-06-01 06:00"),
        (RAMP.tz_localize(None), "time zone"),
        (pd.concat([RAMP, RAMP]), "repeats"),
        (RAMP[:0], "at least one row"),
    ]:
        with pytest.raises(InputError, match=message):
            TableForecaster(table).predict(RAMP[:5], 3)
