"""Headers, long tables, times across the page, typical years, NEM12 and EPW."""

import numpy as np
import pandas as pd
import pytest

from socp_ems.errors import InputError
from socp_ems.io.series import read_series, read_table

ZONE = "Europe/Berlin"
HOURS = pd.date_range("2024-05-14", periods=24, freq="h", tz=ZONE)


def rows(cells):
    return "".join(f"{time:%F %R},{cells}\n" for time in HOURS)


@pytest.mark.parametrize(
    ("header", "column", "value"),
    [
        (",INV,INV,INV\n,Yield,Power (Avg),Volts\n,Analog,Analog,Analog\ntime,[Wh],[W],[V]", "Power", 2),
        (",House,,Barn\ntime,P,Q,P", "Barn P", 3),
        ("TIMESTAMP,a,b,c\nTS,kW,kW,kW\n,Avg,Avg,Avg", "b", 2),
        ("Source,x,y,z,w,v,u\ntime,a,b,c,,,,,,,,,,,,,,,,,,,,,,,,", "c", 3),
        ("time,Home - AT001 - Usage [kWh],b,c", "usage", 1),
        ("Start,2024-05-14 00:00\nAccount,00000001\n2024-05-14,24\ntime,a,b,c", "a", 1),
    ],
    ids=["device rows", "merged cells", "units and statistics", "padded", "name in parts", "dates above"],
)
def test_headers(export, header, column, value):
    series = read_series(export(f"{header}\n{rows('1,2,3')}"), column, ZONE)
    assert series.index.equals(HOURS) and set(series) == {value}


def test_an_unknown_column_gets_the_nearest_few_names(export):
    names = [f"Station {number} [kW]" for number in range(40)] + [
        "Germany/Luxembourg [€/MWh]",
        "Georgia [€/MWh]",
    ]
    path = export(f"time,{','.join(names)}\n{rows(','.join('1' * len(names)))}")
    with pytest.raises(
        InputError, match=r"no column 'Germny'. Set `column` to one of: 'Germany/Lux"
    ) as refusal:
        read_series(path, "Germny", ZONE)
    assert str(refusal.value).count("[") == 5
    with pytest.raises(InputError, match="can mean several.*'Station 0 .kW.'.* and 32 more"):
        read_series(path, "station", ZONE)


def test_a_long_table_names_its_keys(export):
    path = export(f"time,Point,Type,Price\n{rows('A,hub,1')}{rows('B,hub,2')}{rows('B,weighted,3')}")
    for column in (None, "Price", "C"):
        with pytest.raises(InputError, match="listed by 'Point' and 'Type'.*'A hub'"):
            read_series(path, column, ZONE)
    assert [read_series(path, key, ZONE).mean() for key in ("A", "B hub", "weighted")] == [1, 2, 3]


def test_a_long_table_is_chosen_by_number_or_by_name(export):
    path = export(f"time,Node ID,Name,Price\n{rows('4001,North,1')}{rows('4002,South,2')}")
    assert [read_series(path, key, ZONE).mean() for key in ("4002", "North")] == [2, 1]


def test_a_rare_second_key_is_found(export):
    points = "".join(rows(f"P{number},hub,{number}") for number in range(12))
    path = export(f"time,Point,Type,Price\n{points}{rows('P3,weighted,30')}")
    assert [read_series(path, key, ZONE).mean() for key in ("P2", "P3 hub", "P3 weighted")] == [2, 3, 30]


def test_a_long_table_of_one_key_is_chosen_by_it(export):
    assert read_series(export(f"time,Meter ID,Area,Price\n{rows('77,DK1,4')}"), "DK1", ZONE).mean() == 4


def test_several_tables_for_the_same_times(export):
    path = export(f"Period,Delivered\n{rows('1')}\nPeriod,Received\n{rows('2')}")
    assert read_series(path, tz=ZONE).tolist() == [1] * 24
    with pytest.raises(InputError, match="starts on line 27: `header_line`"):
        read_series(path, "Received", ZONE)
    assert read_series(path, "Received", ZONE, header_line=27).tolist() == [2] * 24


@pytest.mark.parametrize("day", ["2024-03-10", "2024-11-03"])
@pytest.mark.parametrize("hour", ["{}", "{:02}:00"])
def test_hour_ending_and_interval_where_clocks_change(export, day, hour):
    index = pd.date_range(day, f"{day} 23:45", freq="15min", tz="America/Chicago")
    lines = [f"{t:%F},{hour.format(t.hour + 1)},{t.minute // 15 + 1},{at}" for at, t in enumerate(index)]
    series = read_series(export("\n".join(["Date,Hour Ending,Interval,p", *lines])), tz="America/Chicago")
    assert series.index.equals(index) and series.tolist() == list(range(len(index)))


def test_a_mark_on_the_doubled_hour(export):
    hours = ["01", "02", "02X", *(f"{hour:02}" for hour in range(3, 25))]
    lines = [f"2024-11-03,{hour},{at}" for at, hour in enumerate(hours)]
    assert read_series(export("\n".join(["Date,HE,p", *lines])), tz="America/New_York").tolist() == list(
        range(25)
    )


@pytest.mark.parametrize(("day", "hours"), [("31/03/2024", 23), ("14/05/2024", 24), ("27/10/2024", 25)])
@pytest.mark.parametrize("quarters", [False, True])
def test_hours_across_the_page_under_a_date(export, day, hours, quarters):
    names = [f"H{hour + 1}Q{quarter + 1}" for hour in range(hours) for quarter in range(4)]
    names = names if quarters else [str(hour + 1) for hour in range(hours)]
    values = ";".join(f"{at},5" for at in range(len(names)))
    table = f";{';'.join(names)};\nSpain;{values};\n"
    first = pd.to_datetime(day, dayfirst=True)
    series = read_series(export(f"Market;Issued 01/01/2025 - 13:00;{day}\n\n{table}"), "Spain", ZONE)
    assert series.index[0] == first.tz_localize(ZONE) and series.tolist() == list(np.arange(len(names)) + 0.5)
    with pytest.raises(InputError, match="`start`"):
        read_series(export(table), "Spain", ZONE)
    assert read_series(export(table), "Spain", ZONE, start=first).equals(series)


def test_days_across_the_page_and_hours_down(export):
    lines = [f"{hour:02} - {(hour + 1) % 24:02};{hour};{hour + 24}" for hour in range(24)]
    series = read_series(export("\n".join(["Hours;14.05.2024;15.05.2024", *lines])), tz=ZONE)
    assert series.index[0] == HOURS[0] and series.tolist() == list(range(48))


def typical_year(row):
    """February comes from a leap year, as does March."""
    years = [1988, 1996, 1996, 1980, 1986, 1989, 1981, 2001, 2003, 1980, 1994, 1980]
    hours = pd.date_range("2023-01-01", periods=8760, freq="h")
    return "\n".join(row(time, years[time.month - 1], at % 1000) for at, time in enumerate(hours))


def test_a_typical_year_is_one_year_in_standard_time(export):
    text = typical_year(lambda time, year, value: f"{time:%m/%d}/{year},{time.hour + 1:02}:00,{value}")
    path, values = export(f"Date,Time,GHI\n{text}"), np.arange(8760) % 1000
    for settings, year in (({}, 1989), ({"year": 2023}, 2023), ({"start": "2021-01-01"}, 2021)):
        series = read_series(path, "GHI", ZONE, **settings)
        assert series.index[0] == pd.Timestamp(year, 1, 1, tz=ZONE) and series.tolist() == list(values)
    leap = read_series(path, "GHI", "UTC", year=2024)
    assert leap.drop(leap["2024-02-29"].index).tolist() == list(values)
    assert leap["2024-02-29"].tolist() == leap["2024-02-28"].tolist()


def test_a_missing_year_is_a_gap_and_no_typical_year(export):
    index = pd.date_range("2021-01-01", "2023-12-31", freq="D", tz=ZONE)
    with pytest.raises(InputError, match="no values for 365 d"):
        read_series(export(pd.Series(1.0, index[index.year != 2022])), tz=ZONE)


def test_a_modelled_leap_year_without_its_leap_day(export):
    index = pd.date_range("2020-02-27", "2020-03-02", freq="h", tz="UTC", inclusive="left")
    series = read_series(export(pd.Series(index.day, index)[index.day != 29]), tz="UTC")
    assert series.iloc[::24].tolist() == [27, 28, 28, 1]


@pytest.mark.parametrize(
    ("tz", "settings", "first"),
    [
        (None, {}, "07:00"),
        ("UTC", {}, "07:00"),
        ("America/Denver", {}, "07:00"),
        ("America/Los_Angeles", {"daylight_saving": False}, "08:00"),
        ("Atlantic/Reykjavik", {}, "00:00"),
    ],
)
def test_the_offset_of_a_site_holds_unless_tz_is_far_away(export, tz, settings, first):
    table = read_table(
        export(f"Source,Time Zone,Elevation\nx,-7,1600\ntime,GHI\n{rows('1')}"), tz, **settings
    )
    assert table.frame.index[0] == pd.Timestamp(f"2024-05-14 {first}", tz="UTC")
    assert ("far from" in " ".join(table.warnings)) == (first == "00:00")


def test_epw(export):
    def row(time, year, value):
        fields = [year, time.month, time.day, time.hour + 1, 60, "?9", 99.9 if value == 5 else 8.5]
        return ",".join(map(str, [*fields, *[999_999] * 6, value, *[9999] * 21]))

    header = "LOCATION,Nowhere,-,USA,TMY,0,40,-105,-7.0,1600\nCOMMENTS 1,x\nDATA PERIODS,1,1,Data,Sunday, 1/ 1,12/31"
    path = export(f"{header}\n{typical_year(row)}", "weather.epw")
    frame = read_table(path, "America/Denver", year=2023).frame
    assert list(frame) == ["Dry Bulb Temperature [°C]", "Global Horizontal Radiation [W/m2]"]
    assert frame.index.equals(pd.date_range("2023-01-01", periods=8760, freq="h", tz="America/Denver"))
    assert set(frame.iloc[:, 0]) == {8.5}
    assert read_series(path, "ghi").tolist() == list(np.arange(8760) % 1000)


def nem12(*records):
    return "\n".join(["100,NEM12,202405170000,FROM,TO", *records, "900"])


def day(date, value, count=48, quality="A"):
    return f"300,202405{date},{f'{value},' * count}{quality},,,20240517000000,"


def test_nem12(export):
    path = export(
        nem12(
            "200,NMI1,E1B1,1,E1,N1,M1,KWH,30,", day(14, 9), day(15, 1, quality="V"), "400,1,2,N,,", "400,3,48,S14,,",
            "200,NMI1,E1B1,2,B1,N2,M1,Wh,30,", day(14, 100), "500,O,S01,20240515000000,",
            "200,NMI1,E1B1,1,E1,N1,M1,kWh,30,", day(14, 1),
            "200,NMI1,E1B1,1,E1,N1,M2,kWh,15,", day(16, 0.5, 96),
            "200,NMI2,E1,1,E1,N1,M3,kWh,30,", day(14, 7),
        )
    )  # fmt: skip
    series = read_series(path, "NMI1 E1", "Australia/Sydney")
    assert series.index.equals(pd.date_range("2024-05-14", periods=288, freq="15min", tz="Australia/Sydney"))
    assert set(series) == {0.5}
    assert "estimated or substituted on lines 6" in " ".join(series.attrs["notes"])
    assert read_series(path, "B1").name == "NMI1 B1 [Wh]" and read_series(path, "NMI2").sum() == 7 * 48
    with pytest.raises(InputError, match="'NMI1 E1 .kWh.', 'NMI2 E1 .kWh.'"):
        read_series(path, "E1")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (nem12("200,NMI1,E1,1,E1,N1,M1,kWh,15,", day(14, 1)), "line 3 does not hold the 96 values"),
        (nem12("200,NMI1,E1,1,E1,N1,M1,kWh,30,", day(14, 1, 96)), "line 3 does not hold the 48 values"),
        (nem12("200,NMI1,E1,1,E1,N1,M1,kWh,,", day(14, 1)), "line 2: the interval length"),
        ("100,NEM13,202405170000,FROM,TO\n250,NMI1,11,1,11\n900", "NEM13"),
    ],
)
def test_faults_in_nem12(export, text, message):
    with pytest.raises(InputError, match=message):
        read_series(export(text))
