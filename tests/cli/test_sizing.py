"""Sizing in case files, on the command line and in its report."""

import json

import pandas as pd
import pytest

import socp_ems as ems

TABLE = """
[size]
days = 2

[size.candidates.battery]
per_kw = 50
per_kwh = 100
lifetime_years = 15
"""


@pytest.fixture
def priced(site):
    site.write_text(site.read_text() + TABLE)
    return site


def test_the_table_serves_check_the_command_and_python(cli, priced):
    assert "battery: up to 20 kW at 3.33 EUR a kW and year" in cli("check", priced).out
    status, out, _ = cli("size", priced, "--out", folder := priced.with_name("out"))
    assert status == 0 and "a year after investment, SECURE" in " ".join(out.split()) and "Payback: " in out
    saved, study = json.loads((folder / "sizes.json").read_text()), ems.size(ems.load_case(priced))
    assert saved["format"] == 1 and saved["cost_per_year"] == pytest.approx(study.cost_per_year)
    assert pd.read_csv(folder / "sizes.csv").power_kw.tolist() == study.sizes.power_kw.tolist()
    page = (folder / "report.html").read_text()
    assert "<svg" in page and f"{saved['net_saving_per_year']:,.2f} EUR" in page


def test_prices_on_the_command_line_need_no_table(cli, site):
    status, out, _ = cli("size", site, "--candidate", "roof", "--per-kw-year", 5000, "--days", 1, "--json")
    found = json.loads(out, parse_constant=pytest.fail)
    assert status == 0 and list(found["sizes"]) == ["roof"] and found["sizes"]["roof"]["power_kw"] == 0


def test_limits_that_no_size_keeps_exit_with_3(cli, priced):
    status, out, _ = cli("size", priced, "--days", 1, "--set", "tariff.import_limit_kw=30")
    assert status == 3 and "breaks its limits before anything is added" in out and "VIOLATIONS" in out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--per-kw-year", "-3"], "negative"),
        (["--candidate", "batery"], "no device 'batery'"),
        (["--candidate", "roof"], "--candidate roof has no price"),
        (["--set", "size.candidates.battery.per_kwh=-1"], "per_kwh"),
    ],
)
def test_bad_input_exits_with_2(cli, priced, arguments, message):
    status, _, err = cli("size", priced, *arguments)
    assert status == 2 and message in " ".join(err.split())
