"""Clock changes, gaps, uneven steps and units."""

import numpy as np
import pandas as pd
import pytest

from socp_ems.errors import InputError
from socp_ems.io.series import read_series
from socp_ems.io.units import convert

ZONE = "Europe/Berlin"
SPRING, AUTUMN = "2024-03-30", "2024-10-26"
QUARTER = pd.Timedelta(minutes=15)


@pytest.fixture
def read(tmp_path):
    def read(times, values=None, header="time,p", reverse=False, **settings):
        values = range(len(times)) if values is None else values
        rows = [f"{stamp},{value}" for stamp, value in zip(times, values, strict=True)]
        (tmp_path / "data.csv").write_text("\n".join([header, *rows[:: -1 if reverse else 1]]))
        return read_series(tmp_path / "data.csv", **settings)

    return read


def three_days(start, zone=ZONE, step="15min"):
    end = pd.Timestamp(start) + pd.Timedelta(days=3)
    return pd.date_range(start, end, freq=step, tz=zone, inclusive="left")


def assert_counts_along(series, times):
    assert series.index.tz_convert("UTC").equals(times.tz_convert("UTC"))
    assert series.tolist() == list(range(len(times)))


@pytest.mark.parametrize("start", [SPRING, AUTUMN])
@pytest.mark.parametrize("zone", [ZONE, "Europe/London", "Europe/Helsinki"])
@pytest.mark.parametrize("reverse", [False, True])
def test_a_clock_change_proves_the_zone(read, start, zone, reverse):
    times = three_days(start, zone)
    assert_counts_along(read(times.tz_localize(None), reverse=reverse), times)


def test_tz_converts_a_file_that_shows_its_own_zone(read):
    times = three_days(SPRING)
    for stamps in (times, times.tz_localize(None)):
        series = read(stamps, tz="Asia/Tokyo")
        assert_counts_along(series, times)
        assert str(series.index.tz) == "Asia/Tokyo"


def test_zones_that_change_alike_are_asked_for(read):
    times = three_days("2024-11-02", "America/Denver")
    with pytest.raises(InputError, match="America/Chicago.*`tz`"):
        read(times.tz_localize(None))
    assert_counts_along(read(times.tz_localize(None), tz="America/Denver"), times)


@pytest.mark.parametrize("start", [SPRING, AUTUMN])
def test_end_stamps_on_the_old_or_the_new_clock(read, start):
    times = three_days(start)
    for ends in ((times + QUARTER).tz_localize(None), times.tz_localize(None) + QUARTER, times + QUARTER):
        assert_counts_along(read(ends, tz=ZONE, stamps="end"), times)


@pytest.mark.parametrize("start", [SPRING, AUTUMN])
@pytest.mark.parametrize("step", ["h", "30min"])
def test_numbered_periods_count_from_midnight(read, start, step):
    times = three_days(start, step=step)
    stamps = [f"{time:%F},{(time - time.normalize()) // times.freq + 1}" for time in times]
    assert_counts_along(read(stamps, header="date,period,p", tz=ZONE), times)


def test_hour_numbers_that_follow_the_clock(read):
    for start in (SPRING, AUTUMN):
        times = three_days(start, step="h")
        assert_counts_along(read([f"{t:%F},{t.hour + 1}" for t in times], header="date,HE,p", tz=ZONE), times)


def test_an_empty_row_for_the_skipped_hour_is_dropped(read):
    stamps = three_days(SPRING, None, "h")
    series = read(stamps, [*range(26), "", *range(26, 71)], header="MTU (CET/CEST),p")
    assert_counts_along(series, three_days(SPRING, step="h"))


def test_a_clock_that_never_changes(read):
    times = three_days(SPRING, "+01:00")
    with pytest.raises(InputError, match="line 106.*`daylight_saving`"):
        read(times.tz_localize(None), tz=ZONE)
    assert_counts_along(read(times.tz_localize(None), tz=ZONE, daylight_saving=False), times)
    assert_counts_along(read(times.tz_localize(None), header="Zeit (MEZ),p"), times)


def test_a_meter_with_the_same_rows_every_day_keeps_its_energy(read):
    values = pd.Series(1, pd.date_range(SPRING, "2024-10-28", freq="h"))
    values["2024-03-31 02:00"], values["2024-10-27 02:00"] = 0, 2
    series = read(values.index, values, tz=ZONE)
    assert series.tolist() == [1] * len(values)


def test_short_gaps_are_filled_and_reported_and_long_ones_refused(read):
    times = three_days("2024-01-01", step="h")
    values = [*range(5), "n/a", -999, *range(7, 72)]
    series = read(times.delete(20), np.delete(values, 20), missing=-999)
    assert_counts_along(series, times)
    assert "2 h from 2024-01-01 05:00, 1 h from 2024-01-01 20:00" in " ".join(series.attrs["notes"])
    kept = np.r_[:10, 14:72]
    with pytest.raises(InputError, match="4 h from 2024-01-01 10:00.*`max_gap_minutes`"):
        read(times[kept], kept)
    assert_counts_along(read(times[kept], kept, max_gap_minutes=240), times)


def test_empty_ends_and_repeated_rows_are_dropped(read):
    times = three_days("2024-01-01", step="h")
    assert_counts_along(read(times, [*range(24), *["-"] * 48]), times[:24])
    overlapping = np.r_[:30, 24:72]
    assert_counts_along(read(times[overlapping], overlapping), times)


def test_stamps_a_few_seconds_off_are_rounded(read):
    times = three_days("2024-01-01")
    jitter = pd.to_timedelta(np.random.default_rng(0).integers(-3, 4, len(times)), unit="s")
    assert_counts_along(read(times + jitter), times)


def test_hours_followed_by_quarter_hours(read):
    times = three_days("2025-09-28", step="h").append(three_days("2025-10-01"))
    series = read(times)
    assert series.tolist() == [*np.repeat(range(72), 4), *range(72, 360)]
    with pytest.raises(InputError, match="one even step"):
        convert(series, "kWh", "kW")


def test_daily_rows_follow_the_calendar(read):
    days = pd.date_range(SPRING, periods=4, tz=ZONE)
    series = read(days.strftime("%F"), [24, 23, 24, 24], tz=ZONE)
    assert series.index.equals(days)
    assert convert(series, "kWh", "kW").tolist() == [1, 1, 1, 1]


def test_a_logger_keeps_its_energy(read):
    seconds = [0, 2, 2, 30, 90, 85, 100, 170, 179]
    watts = [60, 60, 60, 120, 600, 120, 0, 0, 0]
    series = read(pd.Timestamp("2024-01-01") + pd.to_timedelta(seconds, unit="s"), watts, tz="UTC")
    assert series.index.equals(pd.date_range("2024-01-01", periods=3, freq="min", tz="UTC"))
    assert series.tolist() == pytest.approx([(60 * 30 + 120 * 30) / 60, (120 * 30 + 600 * 10) / 60, 0])


@pytest.mark.parametrize(
    ("unit", "to", "factor"),
    [
        ("W", "kW", 0.001),
        ("MW", "kW", 1000),
        ("kWh per interval", "kW", 4),
        ("wh", "kW", 0.004),
        ("Mvar", "kvar", 1000),
        ("kvarh", "kvar", 4),
        ("per kWh", "per kWh", 1),
        ("per MWh", "per kWh", 0.001),
        ("[€/MWh]", "per kWh", 0.001),
        ("EUR / kWh", "per kWh", 1),
        ("ct/kWh", "per kWh", 0.01),
        ("GBp/kWh", "per kWh", 0.01),
        ("öre/kWh", "per kWh", 0.01),
    ],
)
def test_units(unit, to, factor):
    frame = pd.DataFrame({"a": 1.0, "b": 2.0}, index=three_days(SPRING))
    pd.testing.assert_frame_equal(convert(frame, unit, to), frame * factor)
    pd.testing.assert_series_equal(convert(frame["a"], unit, to), frame["a"] * factor)


@pytest.mark.parametrize(
    ("unit", "to"),
    [("kvar", "kW"), ("EUR/MWh", "kW"), ("kW", "per kWh"), ("mW", "kW"), ("apples/kWh", "per kWh")],
)
def test_units_that_do_not_fit(unit, to):
    with pytest.raises(InputError, match=unit):
        convert(pd.Series([1.0]), unit, to)
