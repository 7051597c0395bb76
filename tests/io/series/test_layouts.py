"""One series, saved in many ways, reads the same."""

import gzip
import io
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from socp_ems.errors import InputError
from socp_ems.io import input_files
from socp_ems.io.series import cells, read_series, read_table

ZONE = "Europe/Berlin"
TIMES = pd.date_range("2024-01-13", periods=48, freq="h", tz=ZONE)
VALUES = np.arange(48) * 50.25 - 100
HOUR = pd.Timedelta(hours=1)


def german(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


def lines(header, row):
    rows = [row(time, value) for time, value in zip(TIMES, VALUES, strict=True)]
    return "\n".join([header] * bool(header) + rows) + "\n"


def by_day(header, first=""):
    days = [f"{first}2024-01-{13 + day}," + ",".join(map(str, VALUES[24 * day :][:24])) for day in (0, 1)]
    return "\n".join([header, *days])


PLAIN = lines("time,p", lambda t, v: f"{t:%Y-%m-%d %H:%M},{v}")
STAMPS = [
    "%Y-%m-%dT%H:%M:%S%z", "%Y-%m-%d %H:%M:%S.000", "%Y/%m/%d %H:%M", "%d.%m.%y %H.%M", "%m/%d/%Y %I:%M %p",
    "%d-%b-%Y %H:%M", "%d-%b-%y %H:%M", "%b %d, %Y %I:%M %p", "%a, %d %b %Y %H:%M:%S %z", "%A %d %B %Y %Hh%M",
    "%d. Januar %Y %H:%M", "%Y%m%d:%H11", "%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%dT%H%M%S", "%Y-%m-%d %H:%M CET",
    "%Y年%m月%d日 %H:%M",
]  # fmt: skip
LAYOUTS = {
    "plain": PLAIN,
    "full-width digits": PLAIN.replace("-100.0", "－１００．０"),
    "no header": PLAIN.partition("\n")[2],
    "german": lines("Zeit;Leistung", lambda t, v: f"{t:%d.%m.%Y %H:%M};{german(v)};"),
    "quoted commas": lines("time,p", lambda t, v: f'{t:%F %R},"{german(v)}"'),
    "thousands and units": lines("time\tp", lambda t, v: f"{t:%F %R}\t{v:,.2f} kW".replace("\t-", "\t−")),
    "accounting": lines("time|p", lambda t, v: f"{t:%F %R}|" + (f"(€{-v})" if v < 0 else f"€{v}")),
    "spaces": lines("# time   p", lambda t, v: f"{t:%F %R}   {german(v)}"),
    "declared separator": "sep=~\n" + PLAIN.replace(",", "~"),
    "titles and footers": f"Meter 7\nFrom,2024-01-13\n\n{PLAIN},\nTotal,9\nSaved 2024-02-01 10:00 UTC\n",
    "row of units": PLAIN.replace("time,p\n", "time,p\n,kW\n"),
    "repeated header": PLAIN.replace("2024-01-14 00:00", "\nSum,1\ntime,p\n2024-01-14 00:00"),
    "newest first": "\n".join(["time,p", *PLAIN.splitlines()[:0:-1]]),
    "interval": lines("MTU,p", lambda t, v: f"{t:%d/%m/%Y %T} - {t + HOUR:%d/%m/%Y %T},{v}"),
    "short interval": lines("MTU,p", lambda t, v: f"{t:%F %R}-{t + HOUR:%R},{v}"),
    "end before start": lines("End,Start,p", lambda t, v: f"{t + HOUR:%F %R},{t:%F %R},{v}"),
    "end only": lines("Interval ending,p", lambda t, v: f"{t + HOUR:%F %R},{v}"),
    "until 24:00": lines("date,time,p", lambda t, v: f"{t:%F},{t.hour + 1}:00,{v}"),
    "date and times": lines("Datum;von;bis;p", lambda t, v: f"{t:%d.%m.%Y;%R};{t + HOUR:%R};{v}"),
    "range of hours": lines("date;hours;p", lambda t, v: f"{t:%d-%m-%Y;%H}\xa0-\xa0{t + HOUR:%H};{v}"),
    "tight range": lines("date;hours;p", lambda t, v: f"{t:%F;%H}-{t.hour + 1:02};{v}"),
    "date once a day": lines("date,time,p", lambda t, v: f"{f'{t:%F}' * (t.hour == 0)},{t:%R},{v}"),
    "hours from 0": lines("date,hour,p", lambda t, v: f"{t:%Y%m%d},{t.hour},{v}"),
    "hours from 1": lines("date,Hour Ending,p", lambda t, v: f"{t:%F},{t.hour + 1},{v}"),
    "calendar columns": lines("Year,Month,Day,Hour,Minute,p", lambda t, v: f"{t:%Y,%m,%d,%H},30,{v}"),
    "bare calendar": "PRICES;\n" + lines("", lambda t, v: f"{t:%Y;%m;%d};{t.hour + 1};{v};") + "*",
    "unix seconds": lines("timestamp,p", lambda t, v: f"{t.timestamp():.0f},{v}"),
    "unix milliseconds": lines("", lambda t, v: f"{t.timestamp():.0f}000,{v}"),
    "spreadsheet days": lines("Date,p", lambda t, v: f"{45304 + (t - TIMES[0]) / HOUR / 24:.8f},{v}"),
    "spreadsheet days and hours": lines("Date,Hour,p", lambda t, v: f"{45291 + t.day},{t.hour},{v}"),
    "row numbers": pd.DataFrame({"time": TIMES, "p": VALUES}).to_csv(),
    "unix time beside dates": lines("Stamp,Date,p", lambda t, v: f"{t.timestamp():.0f},{t:%F %R},{v}"),
    "bar in a cell": lines("MTU,Area,p", lambda t, v: f'"{t:%F %R} - {t + HOUR:%F %R}","BZN|BE","{v}"'),
    "two clocks": lines("HourDK,HourUTC,p", lambda t, v: f"{t:%F %R},{t.tz_convert('UTC'):%F %R},{v}"),
    "zone in a title": "All times in UTC\n" + lines("t,p", lambda t, v: f"{t.tz_convert('UTC'):%F %R},{v}"),
    "day rows": by_day("date," + ",".join(f"{(hour + 1) % 24}:00" for hour in range(24))),
    "numbered day rows": by_day("Meter,date," + ",".join(f"H{hour + 1}" for hour in range(24)), "7,"),
    **{stamp: lines("time;p", lambda t, v, stamp=stamp: f"{t:{stamp}};{v}") for stamp in STAMPS},
}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "data.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / "data.csv"

    return save


def assert_is_the_series(series):
    assert series.index.equals(TIMES)
    np.testing.assert_array_equal(series, VALUES)


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def zipped(**members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(saved, layout):
    assert_is_the_series(read_series(saved(LAYOUTS[layout]), tz=ZONE))


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        ("utf-8-sig", "Süd €"),
        ("utf-16", "Süd €"),
        ("utf-16-be", "Süd"),
        ("cp1252", "Süd €"),
        ("cp1251", "Мощность"),
    ],
)
def test_encodings(saved, encoding, name):
    text = PLAIN.replace("time,p", f"time,{name}").replace("\n", "\r\n")
    assert_is_the_series(read_series(saved(text.encode(encoding)), name, ZONE))


def test_archives(saved):
    assert_is_the_series(read_series(saved(gzip.compress(PLAIN.encode())), tz=ZONE))
    path = saved(zipped(data=PLAIN, readme="Hello"))
    assert_is_the_series(read_series(path, tz=ZONE, sheet="data"))
    with pytest.raises(InputError, match="`sheet`"):
        read_series(path, tz=ZONE)


def test_workbook_with_stored_and_typed_numbers(saved):
    rows = [
        [None, time.date(), time.time(), german(value) if time.hour == 3 else value]
        for time, value in zip(TIMES, VALUES, strict=True)
    ]
    path = saved(workbook(About=[["Meter", 7]], Data=[["Export"], [], [None, "Day", "Time", "kW"], *rows]))
    assert_is_the_series(read_series(path, "KW", ZONE))


def test_parquet_keeps_its_zone(saved):
    series = read_series(saved(pd.DataFrame({"p": VALUES, "flag": "ok"}, index=TIMES).to_parquet()))
    assert_is_the_series(series)
    assert str(series.index.tz) == ZONE


def test_meters_listed_one_under_the_other_become_columns(saved):
    text = lines("time,flag,area,p", lambda t, v: f"{t:%F %R},{v > 0},DK1,{v}\n{t:%F %R},True,DK2,{2 * v}")
    frame = read_table(saved(text), ZONE).frame
    assert_is_the_series(frame["DK1"])
    assert_is_the_series(frame["DK2"] / 2)


def test_wide_table_and_choice_of_columns(saved):
    path = saved(lines("time,0,1,5,note,spare", lambda t, v: f"{t:%F %R},{v},1,2,ok,-"))
    table = read_table(path, ZONE)
    assert list(table.frame) == ["0", "1", "5"]
    assert "left out: 'note', 'spare'" in " ".join(table.notes)
    assert read_table(path, ZONE, columns=[5, "1"]).frame.iloc[0].tolist() == [2, 1]
    with pytest.raises(InputError, match="no column '2'"):
        read_series(path, 2, ZONE)


@pytest.mark.parametrize("units", [",kW,kW", "[-],[kW],[kW]", ",Power (kW),Power (kW)"])
def test_a_row_of_units_joins_the_names(saved, units):
    path = saved(lines(f"time,House,Barn\n{units}", lambda t, v: f"{t:%F %R},1,{v}"))
    assert_is_the_series(read_series(path, "Barn", ZONE))


@pytest.mark.parametrize("column", ["Price [EUR/MWh]", " price ", 2, "2"])
def test_ways_to_name_a_column(saved, column):
    path = saved(lines("time,Price [EUR/MWh],Price cap", lambda t, v: f"{t:%F %R},{v},9"))
    assert_is_the_series(read_series(path, column, ZONE))


@pytest.mark.parametrize(
    ("text", "column"),
    [
        (lines("#1\n# 52,4   13,4\n# hy\t Ta\ndouble tab1(48,2)", lambda t, v: f" {t.hour + 1}\t{v}"), "Ta"),
        (lines("kW", lambda t, v: f"{v}".replace(".", ",")), None),
        (lines("", lambda t, v: f"{v}"), None),
        (lines("0,1,2", lambda t, v: f"{v},1,1"), "0"),
    ],
    ids=["weather", "decimal comma", "bare", "numbered names"],
)
def test_tables_without_dates(saved, text, column):
    assert_is_the_series(read_series(saved(text), column, ZONE, start="2024-01-13", step_minutes=60))
    with pytest.raises(InputError, match="`start`.*`step_minutes`"):
        read_series(saved(text), column, ZONE)


@pytest.mark.parametrize(
    ("text", "setting", "first_value", "month"),
    [
        ("t,p\n03/02/2024 00:00,1\n03/02/2024 01:00,2", {"day_first": False}, 1, 3),
        ("t;p\n2024-01-01 00:00;1.234\n2024-01-01 01:00;2.345", {"decimal": ","}, 1234, 1),
        ("t,p,q\n2024-01-01 00:00,1,5\n2024-01-01 01:00,2,6", {"column": "q"}, 5, 1),
        ("t,p\n2024-01-01 00:00,1\n2024-01-01 01:00,2", {"tz": "UTC+01:00"}, 1, 1),
    ],
)
def test_an_ambiguous_file_names_the_setting_that_decides(saved, text, setting, first_value, month):
    given = {} if "tz" in setting else {"tz": ZONE}
    with pytest.raises(InputError, match=f"data.csv: .*`{next(iter(setting))}`"):
        read_series(saved(text), **given)
    series = read_series(saved(text), **given, **setting)
    assert (series.iloc[0], series.index[0].month) == (first_value, month)


def test_missing_values_do_not_shift_a_table_without_dates(saved):
    settings = {"tz": ZONE, "start": "2024-01-13", "step_minutes": 60}
    assert read_series(saved("Load 2024\nn/a\n1.5\n2.5\n3.5"), **settings).index[0] == TIMES[1]
    assert read_series(saved("a,b\n1,\n2,2.5\n3,3.5\n4,1"), "a", **settings)[TIMES[0]] == 1
    with pytest.raises(InputError, match="line 3 has no value"):
        read_series(saved("kW\n1.5\n\n2.5\n3.5"), **settings)


def test_days_that_run_on_show_their_order(saved):
    text = lines("t,p", lambda t, v: f"02/{t.day - 10:02}/2024 {t:%R},{v}")
    assert read_series(saved(text), tz=ZONE).index[0] == pd.Timestamp("2024-02-03", tz=ZONE)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (",0.5\n", ",0.5x\n", "line 4, column 'p': '0.5x'"),
        (",0.5\n", ",0,5\n", "line 4 has 3 cells"),
        (",0.5\n", ',"0.5\n', "line 4: a quote"),
        (",0.5\n", ",1e999\n", "line 4, column 'p'"),
        (",0.5\n", ",1e999729980000\n", "line 4, column 'p'"),
        ("2024-01-13 02:00", "soon", "line 4: 'soon'"),
        ("2024-01-13 00:00", "2024-13-13 00:00", "line 2: '2024-13-13'"),
        ("2024-01-14 23:00", "2024-01-14 2x:00", "line 49"),
        ("2024-01-13 02:00", "2024-01-13 01:00", "lines 3, 4 give different values"),
    ],
)
def test_a_bad_cell_is_refused_by_line(saved, old, new, message):
    with pytest.raises(InputError, match=message):
        read_series(saved(PLAIN.replace(old, new)), tz=ZONE)


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"dayfirst": True}, "'day_first'"), ({"stamps": "mid"}, "`stamps`"), ({"tz": "Berlin"}, "`tz`")],
)
def test_bad_settings_are_named(saved, settings, message):
    with pytest.raises(InputError, match=message):
        read_series(saved(PLAIN), **settings)


def test_limits(saved, monkeypatch):
    path = saved(PLAIN)
    with path.open("ab") as file:
        file.truncate(input_files.MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="limit of 100,000,000 bytes"):
        read_series(path)
    with pytest.raises(InputError, match="limit of 20,000,000 cells"):
        read_series(saved(workbook(Sparse=[{"XFD": 1}] + [[1]] * 1300)))
    monkeypatch.setattr(cells, "MAX_FILE_BYTES", 10_000)
    monkeypatch.setattr(input_files, "MAX_UNPACKED_BYTES", 10_000)
    for bomb in (gzip.compress(b"0" * 20_000), zipped(data="0" * 20_000), workbook(Data=[[1]] * 1000)):
        with pytest.raises(InputError, match="limit of 10,000 unpacked bytes"):
            read_series(saved(bomb))


def test_the_reader_does_not_import_pandapower():
    code = "import sys, socp_ems.io.series; print('pandapower' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "False\n"
