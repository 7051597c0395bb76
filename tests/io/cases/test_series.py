"""Files put together in a case: running totals, other years, and a SimBench net's own profiles."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import socp_ems as ems
from socp_ems.authoring.check import check_case
from socp_ems.forecasting import builtin_profiles
from socp_ems.io.cases.document import read_document
from socp_ems.io.series import move_to_year
from tests.nets import empty_net

ZONE = "Europe/Berlin"
TARIFF = ems.Tariff(buy=0.25)
CASE = """
[run]
tz = "Europe/Berlin"
[series.meter]
file = "meter.csv"
unit = "kWh"
[loads.house]
p_kw = "meter"
[tariff]
buy = 0.25
"""


def times(start, days, step="h"):
    return pd.date_range(start, pd.Timestamp(start) + pd.Timedelta(days=days), freq=step, tz=ZONE)[:-1]


@pytest.fixture
def site(tmp_path):
    def write(values, text=CASE):
        values.tz_localize(None).rename_axis("time").to_csv(tmp_path / "meter.csv")
        (tmp_path / "case.toml").write_text(text)
        return tmp_path / "case.toml"

    return write


def imported(path, **changes):
    plan = ems.optimize(
        ems.load_case(path, {key.replace("__", "."): value for key, value in changes.items()})
    )
    return plan.summary["import_kwh"]


def test_a_case_file_refuses_a_running_total_until_it_is_declared(site):
    path = site(pd.Series(5000 + 0.25 * np.arange(192), times("2024-05-14", 2, "15min")))
    for unit in ("kWh", "kW", "pu"):
        with pytest.raises(ems.InputError, match="running total.*`cumulative`"):
            imported(path, series__meter__unit=unit)
    assert imported(path, series__meter__cumulative=True) == pytest.approx(24)
    assert imported(path, series__meter__cumulative=False) > 400_000
    with pytest.raises(ems.InputError, match="`unit` is 'kW'"):
        imported(path, series__meter__cumulative=True, series__meter__unit="kW")


def test_a_daily_total_is_refused_as_energy_and_warned_of_as_power(site):
    path = site(pd.Series(np.arange(72.0) % 24, times("2024-05-14", 3)))
    with pytest.raises(ems.InputError, match="`cumulative`"):
        ems.load_case(path)
    findings = check_case(read_document(path).changed({"series.meter.unit": "kW"}))
    assert not findings.problems and "`cumulative`" in " ".join(findings.warnings)


def test_python_refuses_a_running_total_as_a_power(site):
    path = site(pd.Series(5000 + np.arange(49.0), times("2024-05-14", 3)[:49])).with_name("meter.csv")
    totals, net = ems.read_series(path, tz=ZONE), one_bus()

    def case(profile):
        return ems.Case.from_pandapower(net, {("load", "p_mw"): profile}, TARIFF)

    for profile in ({0: totals / 1000}, totals.to_frame(0)):
        with pytest.raises(ems.InputError, match="`cumulative`"):
            case(profile)
    assert case({0: totals.diff().dropna() / 1000}).notes == []
    assert "running total" in case(pd.DataFrame({0: totals.to_numpy()}, totals.index)).notes[0]


def test_a_wide_table_with_a_coarse_column_keeps_its_energy(site):
    index = times("2024-05-14", 1, "15min")
    path = site(pd.DataFrame({"0": 0.5, "1": pd.Series(2.0, index[::4])}, index))
    net = one_bus()
    pp.create_load(net, 0, 0.001)
    pp.to_json(net, str(path.with_name("net.json")))
    changes = {"network": {"file": "net.json"}, "loads": {"all": {"table": "meter"}}}
    assert imported(path, **changes) == pytest.approx(96)


def test_a_load_that_is_empty_at_night_is_not_taken_for_the_sun(site):
    index = times("2024-05-14", 2)
    path = site(pd.Series(5.0, index, name="Power").where(index.hour.isin(range(8, 18))))
    with pytest.raises(ems.InputError, match="`gaps`"):
        ems.load_case(path)
    assert imported(path, series__meter__gaps="zero") == pytest.approx(50)


@pytest.mark.parametrize("year", [2015, 2020, 2023, 2024])
def test_a_load_keeps_its_weekdays_and_the_local_clock(year):
    index = times("2016-01-01", 366, "15min")

    def pattern(index):
        return 100 * index.dayofweek + index.hour + index.minute / 60

    moved = move_to_year(pd.DataFrame({"clock": pattern(index), "day": index.dayofyear}, index), year)
    assert moved.index.equals(pd.date_range(str(year), str(year + 1), freq="15min", tz=ZONE)[:-1])
    # One hour of the source does not exist.
    assert np.count_nonzero(moved.clock != pattern(moved.index)) <= 4
    distance = np.abs(moved.day - moved.index.dayofyear)
    assert distance.max() <= 7 and distance.iloc[700:-700].max() <= 4


@pytest.mark.parametrize("year", [2023, 2024])
def test_the_sun_keeps_its_dates_and_its_time(year):
    sun = builtin_profiles().pv.rename("x")
    moved, source = move_to_year(sun, year).tz_convert("UTC"), sun.tz_convert("UTC")
    # Between the two years' changes of the clock, too.
    for day in ("01-02", "03-01", "03-26", "03-29", "07-01", "10-28", "12-30"):
        assert moved[f"{year}-{day}"].tolist() == source[f"2016-{day}"].tolist()


def test_a_few_days_move_as_a_whole():
    friday = pd.Series(np.arange(48.0) % 7, times("2016-06-17", 2))
    assert move_to_year(friday, 2024).equals(friday.set_axis(times("2024-06-14", 2)))
    assert move_to_year(friday, 2024, keep="date").equals(friday.set_axis(times("2024-06-17", 2)))


def test_daily_rows_move_too():
    days = times("2016-01-01", 366, "D")
    moved = move_to_year(pd.DataFrame({"a": days.dayofweek, "wind": days.day}, days), 2023)
    assert (
        moved.a.tolist() == moved.index.dayofweek.tolist() and moved.wind.tolist() == moved.index.day.tolist()
    )


def test_one_key_brings_series_of_different_years_together(site):
    """An office is dark at night, like the sun. Its use as a load decides."""
    index = times("2016-05-30", 21)
    office = pd.Series(np.maximum(6 - np.abs(index.hour - 13), 0) * (1 + index.dayofweek), index)
    roof = '[devices.roof]\ntype = "solar"\navailable_kw = "pv"\n[series.pv]\nyear = 2024\n'
    path = site(office, CASE + roof)
    [problem] = check_case(read_document(path)).problems
    assert "set year = 2024 under [series.meter]" in problem
    plan = ems.optimize(ems.load_case(path, {"series.meter.year": 2024, "run.start": "2024-06-05"}))
    sun = builtin_profiles().pv["2016-06-05"].sum() / 4
    assert plan.summary["import_kwh"] - plan.summary["export_kwh"] + plan.summary[
        "generation_kwh"
    ] == pytest.approx(3 * 36)
    assert plan.summary["generation_kwh"] + plan.summary["curtailed_kwh"] == pytest.approx(sun)
    assert sum("moved" in line for line in plan.summary["assumptions"]) == 2


def test_a_format_in_quotes(site):
    with pytest.raises(ems.InputError, match="format = 1, without quotes"):
        ems.load_case(site(pd.Series(1.0, times("2024-05-14", 1)), 'format = "1"'))


def one_bus():
    net = empty_net()
    pp.create_ext_grid(net, pp.create_bus(net, 0.4))
    pp.create_load(net, 0, 0.001)
    return net


@pytest.fixture
def simbench_like():
    """A 10 kW load that draws a tenth more with each weekday, 2 kW of constant wind, and a load without a shape."""
    net, index = one_bus(), times("2016-07-01", 40)
    pp.create_load(net, 0, 0.01, 0.004, profile="H0-A")
    pp.create_sgen(net, 0, 0.004, profile="WP1")
    stamps = {"time": index.strftime("%d.%m.%Y %H:%M")}
    net["profiles"] = {
        "load": pd.DataFrame({**stamps, "H0-A_pload": 1 + index.dayofweek / 10, "H0-A_qload": 0.25}),
        "renewables": pd.DataFrame({**stamps, "WP1": 0.5}),
        "storage": pd.DataFrame(stamps),
    }
    return net


@pytest.mark.parametrize(
    ("arguments", "year"),
    [
        ({"tariff": TARIFF, "start": "2016-07-06"}, 2016),
        ({"tariff": TARIFF, "start": "2024-07-10"}, 2024),
        ({"tariff": ems.Tariff(buy=pd.Series(0.2, times("2023-07-12", 1)))}, 2023),
    ],
)
def test_a_net_s_own_profiles_are_used_in_the_case_s_year(simbench_like, arguments, year):
    plan = ems.optimize(ems.Case.from_pandapower(simbench_like, **arguments))
    wednesday = plan.to_pandapower(plan.p_kw.index[5])
    assert plan.p_kw.index[0].year == year and plan.summary["import_kwh"] == pytest.approx(24 * (1 + 12 - 2))
    assert wednesday.load.q_mvar[1] == pytest.approx(0.001)
    assert "own profiles drive 1 load, 1 sgen" in " ".join(plan.summary["assumptions"])


def test_given_profiles_take_the_place_of_a_net_s_own(simbench_like, tmp_path):
    plan = ems.optimize(ems.Case.from_pandapower(simbench_like, {}, TARIFF))
    assert plan.summary["import_kwh"] == pytest.approx(24 * (1 + 10 - 4))
    pp.to_json(simbench_like, str(path := tmp_path / "net.json"))
    thursday = 24 * (13 - 2) + builtin_profiles().residential["2016-07-28"].sum() / 4
    assert imported(path) == pytest.approx(thursday)
    case = '[network]\nfile = "net.json"\n[loads.all]\nselect = [0, 1]\np_kw = 3\n[tariff]\nbuy = 0.25'
    (tmp_path / "case.toml").write_text(case)
    assert imported(tmp_path / "case.toml") == pytest.approx(24 * (6 - 2))


@pytest.mark.large
def test_own_profiles_are_simbench_s_absolute_values():
    simbench = pytest.importorskip("simbench")
    net = simbench.get_simbench_net("1-LV-rural1--2-sw")
    given = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    plans = [
        ems.optimize(ems.Case.from_pandapower(net, profiles, TARIFF, start="2016-10-30"))
        for profiles in (None, given)
    ]
    pd.testing.assert_frame_equal(plans[0].vm_pu, plans[1].vm_pu)
