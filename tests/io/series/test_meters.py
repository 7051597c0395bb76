"""What meters and inverters write: end stamps, running totals, coarse columns, registers and empty nights."""

import numpy as np
import pandas as pd
import pytest

from socp_ems.errors import InputError
from socp_ems.io.series import read_series, read_table
from socp_ems.io.units import convert

ZONE = "Europe/Berlin"
QUARTER = pd.Timedelta(minutes=15)


def times(days=2, step="15min", start="2024-05-14"):
    return pd.date_range(start, pd.Timestamp(start) + pd.Timedelta(days=days), freq=step, tz=ZONE)[:-1]


def usage(index, name="p"):
    return pd.Series(np.random.default_rng(0).integers(1, 9, len(index)) / 8, index, name=name)


def sun(index, name="p"):
    """Each day is longer than the one before."""
    hours, half_day = index.hour + index.minute / 60, 6 + 0.3 * (index - index[0]).days
    return pd.Series(np.maximum(1 - ((hours - 13) / half_day) ** 2, 0).round(3), index, name=name)


def totals(energy, first=5000):
    index = energy.index.union([energy.index[-1] + QUARTER])
    return pd.Series(first + np.r_[0, energy.cumsum()], index, name="Import")


def notes(series):
    return " ".join(series.attrs["notes"])


def assert_same(found, wanted, **tolerance):
    assert found.index.equals(wanted.index)
    np.testing.assert_allclose(found, wanted, **{"atol": 1e-9, **tolerance})


@pytest.mark.parametrize(
    ("index", "reason"),
    [
        (times(), "from one step after midnight to midnight"),
        (times(3, "h", "2024-10-26"), "from one step after midnight to midnight"),
        (times(9)[:-30], "begin one step after midnight"),
    ],
)
def test_a_file_shows_that_its_stamps_end_their_intervals(export, index, reason):
    path = export(usage(index).set_axis(index + (index[1] - index[0])))
    series = read_series(path, tz=ZONE)
    assert_same(series, usage(index))
    assert reason in notes(series)
    assert read_series(path, tz=ZONE, stamps="start").index[0] == index[1]


def test_the_skipped_hour_shows_end_stamps(export):
    wanted = usage(times(3, start="2024-03-30")[10:-10])
    assert_same(
        read_series(export(wanted.set_axis(wanted.index.tz_localize(None) + QUARTER)), tz=ZONE), wanted
    )


def test_end_stamps_in_utc_show_on_the_local_clock(export):
    wanted = usage(times())
    assert_same(
        read_series(export(wanted.set_axis(times() + QUARTER).tz_convert("UTC").to_csv()), tz=ZONE), wanted
    )


def test_end_stamps_of_hours_and_then_quarter_hours(export):
    hours, quarters = times(1, "h"), times(1, start="2024-05-15")
    ends = (hours + 4 * QUARTER).append(quarters + QUARTER)
    series = read_series(export(usage(ends)), tz=ZONE, energy=True)
    assert series.index.equals(times())
    assert series.iloc[:4].sum() == usage(ends).iloc[0] and series.sum() == usage(ends).sum()


def test_a_column_of_period_numbers_shows_end_stamps(export):
    index = times()[50:150]
    table = pd.DataFrame(
        {"Period": np.arange(50, 150) % 96 + 1, "p": usage(index).to_numpy()}, index + QUARTER
    )
    assert_same(read_series(export(table), "p", ZONE), usage(index))


@pytest.mark.parametrize(
    ("index", "warns"),
    [
        (times()[1:], False),
        (times()[:-95], False),
        (times()[5:-95], True),
        (times()[1:-30], True),
    ],
)
def test_stamps_stay_where_the_file_leaves_it_open(export, index, warns):
    table = read_table(export(usage(index)), ZONE)
    assert table.frame.index.equals(index)
    assert ("`stamps`" in " ".join(table.warnings)) == warns


def test_whole_days_of_utc_on_a_clock_one_hour_ahead_are_not_end_stamps(export):
    wanted = usage(pd.date_range("2024-01-14", periods=48, freq="h", tz="UTC").tz_convert(ZONE))
    assert_same(read_series(export(wanted.to_csv()), tz=ZONE), wanted)


def test_a_running_total_gives_its_differences_only_when_asked(export):
    energy = usage(times())
    path = export(totals(energy))
    assert_same(read_series(path, tz=ZONE, cumulative=True), energy)
    plain = read_series(path, tz=ZONE)
    assert_same(plain, totals(energy))
    assert "`cumulative`" in notes(plain)


@pytest.mark.parametrize(
    ("rows", "change", "told"),
    [
        (slice(60, None), lambda total: total - total.iloc[0] + 0.25, "starts anew"),
        (slice(60, None), lambda total: total - total.iloc[0], "starts anew"),
        (slice(60, None), lambda total: total - 1234, "starts anew"),
        (slice(60, None), lambda total: total - 4990, "starts anew"),
        (slice(60, None), lambda total: total + 40_000, "starts anew"),
        (slice(60, 63), lambda total: 0 * total, "leaps away and back"),
        (slice(60, 61), lambda total: total + 900, "leaps away and back"),
        (slice(60, 72), lambda total: total.iloc[0], "catches up"),
        (slice(60, 66), lambda total: np.nan, "spread evenly"),
    ],
    ids=[
        "reset",
        "reset to zero",
        "lower meter",
        "nearly new meter",
        "higher meter",
        "dip",
        "spike",
        "stall",
        "gap",
    ],
)
def test_a_running_total_with_a_break(export, rows, change, told):
    energy = pd.Series(0.25, times())
    total = totals(energy)
    total.iloc[rows] = change(total.iloc[rows])
    series = read_series(export(total), tz=ZONE, cumulative=True)
    assert_same(series, energy)
    assert told in notes(series)


def test_a_rare_true_peak_in_a_running_total_is_kept(export):
    energy = pd.Series(0.02, times())
    energy.iloc[70:74] = 5.5
    table = read_table(export(totals(energy)), ZONE, cumulative=True)
    assert_same(table.frame.Import, energy)
    assert "leaps by 5.5" in table.warnings[0]


def test_a_yield_that_starts_anew_each_day_and_sleeps_at_night(export):
    energy = sun(times(3))
    total = energy.groupby(energy.index.day).cumsum().set_axis(energy.index + QUARTER)[energy.to_numpy() > 0]
    series = read_series(export(total), tz=ZONE, cumulative=True)
    assert_same(series, energy[series.index])
    assert series.index[0] == total.index[0] and series.index[-1] + QUARTER == total.index[-1]


def test_sensors_that_log_their_totals_at_their_own_times(export):
    rng, lines = np.random.default_rng(1), ["entity_id,state,last_changed"]
    for entity, per_hour in (("sensor.grid", 2.0), ("sensor.pump", 0.5)):
        for second in np.cumsum(rng.integers(5, 200, 600)):
            state = "unavailable" if rng.random() < 0.02 else 700 + per_hour * second / 3600
            lines.append(f"{entity},{state},{pd.Timestamp(1_715_644_800 + second, unit='s'):%FT%T}.000Z")
    path = export("\n".join(lines))
    pump = read_series(path, "sensor.pump", cumulative=True, step_minutes=15)
    assert len(pump) > 60
    np.testing.assert_allclose(pump, 0.125)
    with pytest.raises(InputError, match="listed by 'entity_id'.*'sensor.grid', 'sensor.pump'"):
        read_series(path, "state", cumulative=True)


def test_a_total_in_a_row_that_names_an_interval_is_that_at_its_end(export):
    rows = [f"2024-05-14 {hour:02}:00,2024-05-14 {hour + 1:02}:00,{100 + hour**2}" for hour in range(4)]
    series = read_series(export("\n".join(["From,To,Reading", *rows])), tz=ZONE, cumulative=True)
    assert dict(zip(series.index.hour, series, strict=True)) == {1: 1, 2: 3, 3: 5}


def test_what_cannot_be_read_as_a_running_total(export):
    with pytest.raises(InputError, match="no running total. Remove `cumulative`"):
        read_series(export(usage(times())), tz=ZONE, cumulative=True)
    total = totals(usage(times()))
    path = export(total.drop(total.index[50:80]))
    with pytest.raises(InputError, match="no readings for 7.75 h.*`max_gap_minutes`"):
        read_series(path, tz=ZONE, cumulative=True)
    assert read_series(path, tz=ZONE, cumulative=True, max_gap_minutes=480).sum() == np.ptp(total)


@pytest.mark.parametrize("row", [0, 3])
@pytest.mark.parametrize("shift", [0, 1], ids=["starts", "ends"])
def test_a_column_that_is_coarser_than_its_rows_has_its_own_step(export, row, shift):
    hourly = usage(times(step="h"))
    table = pd.DataFrame({"fine": 0.5, "coarse": hourly.set_axis(hourly.index + row * QUARTER)}, times())
    path = export(table.set_axis(times() + shift * QUARTER), na_rep="-")
    assert_same(read_series(path, "coarse", ZONE), hourly)
    with pytest.raises(InputError, match="'coarse' has a step of 1 h.*`energy`"):
        read_table(path, ZONE)
    shared = read_table(path, ZONE, energy=True).frame
    assert_same(convert(shared, "kWh", "kW").coarse, hourly.reindex(times(), method="ffill"))
    assert_same(read_table(path, ZONE, energy=False).frame.coarse, hourly.reindex(times(), method="ffill"))


def test_a_unit_in_its_name_tells_how_a_coarse_column_is_spread(export):
    hourly, daily = pd.Series(2.0, times(step="h")), pd.Series(48.0, times(step="D"))
    path = export(pd.DataFrame({"p": 1.0, "Air °C": hourly, "Gas kWh": hourly, "Day kWh": daily}, times()))
    assert read_table(path, ZONE).frame.drop_duplicates().to_numpy().tolist() == [[1, 2, 0.5, 0.5]]
    assert_same(read_series(path, "Day", ZONE), daily)


@pytest.mark.parametrize(
    ("day", "night", "both", "idle"),
    [
        ("Offtake Day", "Offtake Night", "Offtake", np.nan),
        ("Bezug HT [kWh]", "Bezug NT [kWh]", "Bezug", 0.0),
        ("Dzienna", "Nocna", "Dzienna + Nocna", np.nan),
    ],
)
def test_registers_that_take_turns(export, day, night, both, idle):
    energy, is_day = usage(times()), times().hour.isin(range(7, 22))
    path = export(pd.DataFrame({day: energy.where(is_day, idle), night: energy.mask(is_day, idle)}))
    assert_same(read_series(path, both, ZONE), energy)
    assert_same(read_series(path, day, ZONE, max_gap_minutes=600), energy * is_day)


def test_the_totals_of_two_tariffs_add_up(export):
    energy, is_day = usage(times()), times().hour.isin(range(7, 22))
    table = pd.DataFrame(
        {"Import T1 kWh": totals(energy * is_day), "Import T2 kWh": totals(energy * ~is_day)}
    )
    assert_same(read_series(export(table), "Import", ZONE, cumulative=True), energy)


def test_columns_that_count_together_are_not_added(export):
    with pytest.raises(InputError, match="'Price day', 'Price night'"):
        read_series(export(pd.DataFrame({"Price day": 0.3, "Price night": 0.2}, times())), "Price", ZONE)


def test_a_replaced_meter_is_not_zero_after_its_time(export):
    energy = usage(times())
    assert_same(
        read_series(export(pd.DataFrame({"old": energy[:96], "new": energy[96:]})), "old", ZONE), energy[:96]
    )


def test_an_empty_value_that_is_stated_to_be_no_consumption(export):
    energy = usage(times()).mask(times().hour < 8)
    table = pd.DataFrame({"Volume": energy, "Status": np.where(energy.isna(), "No consumption", "Read")})
    assert_same(read_series(export(table), tz=ZONE), energy.fillna(0))


@pytest.mark.parametrize("rows_at_night", [True, False])
@pytest.mark.parametrize("max_gap_minutes", [180, 1000])
def test_an_inverter_s_empty_nights_are_zero(export, rows_at_night, max_gap_minutes):
    power = sun(times(4))
    written = power.mask(power == 0)
    series = read_series(
        export(written if rows_at_night else written.dropna()), tz=ZONE, max_gap_minutes=max_gap_minutes
    )
    assert_same(series, power)
    assert "at night" in notes(series)


def test_a_logger_s_last_reading_does_not_hold_through_the_night(export):
    index = times(3, "min")[np.random.default_rng(0).random(3 * 1440) < 0.3]
    index += pd.to_timedelta(np.random.default_rng(1).integers(0, 60, len(index)), unit="s")
    power = pd.Series(900.0, index[index.hour.isin(range(6, 20))], name="Pac")
    hourly = read_series(export(power), tz=ZONE, step_minutes=60, max_gap_minutes=1000)
    assert_same(hourly, 900 * times(3, "h").to_series().dt.hour.between(6, 19))


def test_a_day_that_an_inverter_misses_is_no_night(export):
    power = sun(times(9))
    with pytest.raises(InputError, match="from 2024-05-16"):
        read_series(export(power[(power > 0) & (power.index.day != 16)]), tz=ZONE)


def test_a_file_that_starts_at_noon_gets_no_dark_morning(export):
    power = sun(times(3))[50:]
    assert_same(read_series(export(power[power > 0]), tz=ZONE), power)


@pytest.mark.parametrize("name", ["Load [kW]", "Temperature", "x"])
def test_other_gaps_on_every_day_never_get_advice_that_invents_energy(export, name):
    values = pd.Series(5.0, times(3), name=name).where(times(3).hour.isin(range(8, 18)))
    with pytest.raises(InputError, match="`gaps`") as refusal:
        read_series(export(values), tz=ZONE)
    assert "max_gap_minutes" not in str(refusal.value)
    assert_same(read_series(export(values), tz=ZONE, gaps="zero"), values.fillna(0))
