import csv
import datetime as dt
import json
import zipfile
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import socp_ems as ems
from socp_ems.io.storage.archive import write_archive
from socp_ems.report.page import render_page

FORMAT_1 = Path(__file__).with_name("result_format_1.zip")


def assert_same_tables(found, expected):
    assert found.summary == expected.summary
    assert list(found.tables) == list(expected.tables)
    for name, table in expected.tables.items():
        pd.testing.assert_frame_equal(found.tables[name], table, check_exact=True, check_freq=False, obj=name)


def test_a_run_comes_back_whole(result, tmp_path):
    ems.save_result(result, tmp_path)
    loaded = ems.load_result(tmp_path)
    assert_same_tables(loaded, result)
    doubled_hour = "2024-10-27 02:00+01:00"
    net, original = loaded.to_pandapower(doubled_hour), result.to_pandapower(doubled_hour)
    for table in ("bus", "line", "load", "sgen", "ext_grid"):
        pd.testing.assert_frame_equal(net[table], original[table], check_exact=True)
    pp.runpp(net, numba=False)
    assert net.res_bus.vm_pu.to_numpy() == pytest.approx(
        loaded.vm_pu.loc[pd.Timestamp(doubled_hour)], abs=1e-7
    )
    assert {Path(name).suffix for name in zipfile.ZipFile(tmp_path / "result.zip").namelist()} == {
        ".json",
        ".parquet",
    }


@pytest.mark.parametrize("zone", [dt.UTC, dt.timezone(dt.timedelta(hours=5.5)), ZoneInfo("Pacific/Auckland")])
def test_zones_empty_tables_and_infinite_limits_come_back(zone, tmp_path):
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 0.4, index=7), max_p_mw=np.inf)
    pp.create_load(net, 7, 1 / 3000)
    buy = pd.Series(0.2, pd.date_range("2024-01-01", periods=4, freq="h", tz=zone))
    plan = ems.optimize(ems.Case.from_pandapower(net, tariff=ems.Tariff(buy=buy)), horizon_hours=4)
    ems.save_result(plan, tmp_path)
    loaded = ems.load_result(tmp_path / "result.zip")
    assert_same_tables(loaded, plan)
    assert loaded.net.ext_grid.max_p_mw[0] == np.inf
    assert loaded.to_pandapower("2024-01-01 01:00").load.p_mw[0] == 1 / 3000


def test_names_stay_text_in_spreadsheets(site, tmp_path):
    name = '=HYPERLINK("x")'
    case = ems.load_case(site, {"devices.battery.name": name, "devices.roof.name": "\t@SUM(1)"})
    ems.save_result(ems.optimize(case), tmp_path / "out")
    cells = {cell for path in tmp_path.glob("out/*.csv") for row in csv.reader(path.open()) for cell in row}
    assert f"'{name}" in cells
    assert not [cell for cell in cells if cell.lstrip().startswith(("=", "@"))]
    assert name in ems.load_result(tmp_path / "out").p_kw


def test_a_stored_result_of_format_1_opens_whole():
    stored = ems.load_result(FORMAT_1)
    assert json.loads(zipfile.ZipFile(FORMAT_1).read("header.json"))["format"] == 1
    assert stored.steps.cost.sum() == pytest.approx(stored.cost)
    assert str(stored.steps.index.tz) == "Europe/Berlin"
    assert list(stored.soc) == ["battery"]
    net = stored.to_pandapower(stored.steps.index[-1])
    pp.runpp(net, numba=False)
    assert net.res_bus.vm_pu.to_numpy() == pytest.approx(stored.vm_pu.iloc[-1], abs=1e-7)
    assert f"{stored.cost:,.2f}" in repr(stored)
    assert f"{stored.cost:,.2f}" in render_page(stored)
    assert len(stored.plot().axes) >= 4


def test_files_that_are_no_whole_result_are_named(tmp_path, cli):
    (tmp_path / "cut.zip").write_bytes(FORMAT_1.read_bytes()[:5000])
    write_archive(tmp_path / "newer.zip", "result", 99, {}, {})
    write_archive(tmp_path / "other.zip", "checkpoint", 1, {}, {})
    for name, cause in {
        "cut": "not a whole",
        "newer": "Upgrade",
        "other": "checkpoint",
        "no": "no such",
    }.items():
        status, _, error = cli("report", tmp_path / f"{name}.zip")
        assert status == 2 and cause in error and f"{name}.zip" in error
