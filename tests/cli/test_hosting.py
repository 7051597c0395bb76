"""Hosting capacity in case files, on the command line and in its report."""

import json

import pandas as pd
import pytest

import socp_ems as ems

TABLE = '\n[hosting]\nbuses = [2, 3]\nshape = { series = "sun", scale = 0.03 }\ncurtailment = 0.03\n'


def test_it_prints_and_writes_every_bus_without_any_table(cli, site):
    status, out, _ = cli("hosting", site, "--out", folder := site.with_name("out"))
    assert status == 0 and "PV at each of 3 buses alone" in out
    table = pd.read_csv(folder / "hosting.csv", index_col="bus")
    assert table.kw.tolist() == pytest.approx(ems.hosting_capacity(ems.load_case(site)).kw.tolist())
    assert json.loads((folder / "hosting.json").read_text())["format"] == 1
    assert "<svg" in (folder / "report.html").read_text()


def test_its_table_serves_check_the_command_and_python(cli, site):
    site.write_text(site.read_text() + TABLE)
    assert "with up to 3% of its energy curtailed" in " ".join(cli("check", site).out.split())
    found = json.loads(cli("hosting", site, "--json").out, parse_constant=pytest.fail)["table"]
    assert [row["kw"] for row in found] == pytest.approx(
        ems.hosting_capacity(ems.load_case(site)).kw.tolist()
    )
    assert all(row["kw"] > row["firm_kw"] for row in found)


def test_load_at_several_buses_at_once(cli, site):
    status, out, _ = cli("hosting", site, "--bus", "2,3", "--kind", "load", "--together")
    assert status == 0 and "kW in all" in out and "below 0.95 pu" in " ".join(out.split())


def test_a_feeder_that_is_broken_to_begin_with_exits_with_3(cli, site):
    status, out, _ = cli("hosting", site, "--set", "network.min_vm_pu=0.99")
    assert status == 3 and "LIMITS BROKEN before anything is added" in " ".join(out.split())


def test_an_unknown_bus_is_bad_input(cli, site):
    status, _, err = cli("hosting", site, "--bus", 44)
    assert status == 2 and "hosting.buses: bus 44 does not exist" in err
