"""Operating envelopes in case files, on the command line and in their report."""

import json

import pandapower as pp
import pandas as pd
import pytest

import socp_ems as ems
from tests.enveloped import street

CASE = '[network]\nfile = "street.json"\n[run]\ndays = 0.125\n[tariff]\nbuy = 0.2\n'
TABLE = '[envelopes]\nbuses = [2, 4]\npower = "net"\nmax_export_kw = { 4 = 5 }\n'


@pytest.fixture
def write(tmp_path):
    def case_file(tables="", net=None):
        pp.to_json(net or street(), str(tmp_path / "street.json"))
        (tmp_path / "case.toml").write_text(CASE + tables)
        return tmp_path / "case.toml"

    return case_file


def test_it_prints_and_writes_the_limits_without_any_table(cli, write, tmp_path):
    status, out, _ = cli("envelopes", write(), "--share", "total", "--out", tmp_path / "out")
    assert (
        status == 0
        and "SAFE limits for 4 customers" in out
        and "on top of all that the case has" in " ".join(out.split())
    )
    limits = pd.read_csv(tmp_path / "out" / "envelopes_export_kw.csv", index_col="time")
    steps = pd.read_csv(tmp_path / "out" / "envelopes.csv")
    assert limits.shape == (3, 4) and steps.export_kw.tolist() == pytest.approx(limits.sum(axis=1).tolist())
    page = (tmp_path / "out" / "report.html").read_text()
    assert '<dd id="verdict">Safe' in page and "<svg" in page and "high voltage of bus" in page


def test_its_table_serves_check_the_command_and_python(cli, write):
    path = write(TABLE)
    assert "2 customers, at bus 2, 4, in 3 steps" in cli("check", path).out
    status, out, _ = cli("envelopes", path, "--json")
    assert (
        status == 0 and (found := json.loads(out))["power"] == "net" and found["export_kw"]["4"] == [5, 5, 5]
    )
    assert ems.envelopes(ems.load_case(path)).import_kw[2].tolist() == found["import_kw"]["2"]


def test_json_has_null_where_nothing_binds(cli, write):
    found = json.loads(cli("envelopes", write(), "--bus", 0, "--json").out, parse_constant=pytest.fail)
    assert found["export_kw"] == {"0": [None] * 3}


def test_a_feeder_that_is_broken_to_begin_with_exits_with_3(cli, write):
    status, out, _ = cli("envelopes", write(net=street(max_i_ka=0.05)), "--forecast", "persistence")
    assert status == 3 and "NOT SAFE in 3 of the steps" in out and "line 0 has 12" in out


@pytest.mark.parametrize("command", ["check", "envelopes"])
def test_an_unknown_bus_is_bad_input(cli, write, command):
    status, out, err = cli(command, write("[envelopes]\nbuses = [2, 44]\n"))
    assert status == 2 and "envelopes.buses: bus 44 does not exist" in out + err
