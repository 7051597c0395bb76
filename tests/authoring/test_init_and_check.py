import json
import re
import tomllib
from pathlib import Path

import jsonschema
import pandapower as pp
import pandas as pd
import pytest

import socp_ems as ems
from socp_ems.authoring.check import check_case
from socp_ems.authoring.json_schema import case_json_schema
from socp_ems.io.cases.document import builtin_cases, read_document
from tests.building import line_net

PUBLISHED = Path(__file__).parents[2] / "docs" / "case.schema.json"


def schema_errors(text):
    keys = json.loads(json.dumps(tomllib.loads(text), default=str))  # JSON has no dates
    return [error.message for error in jsonschema.Draft202012Validator(case_json_schema()).iter_errors(keys)]


def test_the_published_schema_is_current(cli):
    printed = cli("check", "--schema").out
    jsonschema.Draft202012Validator.check_schema(json.loads(printed))
    assert json.loads(printed) == json.loads(PUBLISHED.read_text()), f"socp-ems check --schema > {PUBLISHED}"
    assert "Meter" in json.loads(printed)["$defs"]


@pytest.mark.parametrize("name", builtin_cases())
def test_a_copy_of_each_built_in_case_fits_the_schema_and_has_no_warning(name, cli, tmp_path):
    assert cli("init", name, "--out", tmp_path / "new").status == 0
    assert schema_errors((tmp_path / "new" / "case.toml").read_text(encoding="utf-8")) == []
    findings = check_case(read_document(tmp_path / "new"))
    assert findings.problems + findings.warnings == []


def test_the_schema_finds_faults_in_a_device(site):
    assert schema_errors(site.read_text().replace("power_kw", "power")) == [
        "Additional properties are not allowed ('power' was unexpected)",
        "'power_kw' is a required property",
    ]


def test_the_template_runs_as_it_is_and_with_its_examples(site, cli, tmp_path):
    target = tmp_path / "deeper" / "mine.toml"
    assert cli("init", site.with_name("feeder.json"), "--out", target).status == 0
    assert ems.optimize(ems.load_case(target), horizon_hours=2).secure
    text = re.sub(r"(?m)^# (\[|\w+ = )(?!\"meters\",)", r"\1", target.read_text())
    assert schema_errors(text) == []
    target.write_text(text)
    assert ems.load_case(target).device_names == ["battery", "roof"]


def test_init_never_overwrites(site, cli, tmp_path):
    before = site.read_text()
    status, _, error = cli("init", site.with_name("feeder.json"), "--out", tmp_path)
    assert status == 2 and "never overwritten" in error and site.read_text() == before
    (tmp_path / "mg10.json").write_text("mine")
    assert cli("init", "mg10", "--out", tmp_path / "new.toml").status == 2
    assert (tmp_path / "mg10.json").read_text() == "mine" and not (tmp_path / "new.toml").exists()


def test_check_shows_how_files_were_read(shared_site, cli):
    status, out, _ = cli("check", shared_site, "--days", 2)
    assert status == 0 and "no problems, no warnings" in out
    assert "4 bus, 3 line" in out and "49 steps of 60 minutes" in out
    assert re.search(
        r"'Price \[EUR/MWh\]', taken as EUR/MWh.\s+Values run from 0\.08\d* to 0\.2\d* per kWh", out
    )


def test_check_lists_every_problem_at_once(shared_site, cli):
    changes = (
        "devices.battery.powr=1",
        "devices.*.bus=77",
        "series.sun.file=gone.csv",
        "run.days=30",
        "foo=1",
    )
    status, out, _ = cli("check", shared_site, "--json", *(f"--set={change}" for change in changes))
    problems = json.loads(out)["problems"]
    assert status == 2
    for cause in ("powr", "battery.bus", "roof.bus", "gone.csv", "meters covers", "prices covers", "foo"):
        assert sum(cause in problem for problem in problems) == 1, cause


@pytest.mark.parametrize(
    ("changes", "warnings"),
    [
        ({"series.meters.unit": "MW"}, ["adds up to 70 kW", "far beyond what the net"]),
        ({"series.meters.unit": "W"}, ["adds up to 70 kW"]),
        ({"series.prices.unit": "EUR/kWh"}, ["header says EUR/MWh", "If that is per MWh"]),
        ({"series.sun.unit": "MW"}, ["header says kW", "devices.roof reaches"]),
        ({"devices.roof.available_kw": "prices"}, ["is a power, but 'prices'", "series.sun is not used"]),
        ({"tariff.buy": "sun"}, ["tariff.buy is a price, but 'sun'"]),
        ({"devices.battery.power_kw": 20_000}, ["value in W", "empties in 0.003 hours"]),
        ({"devices.battery.power_kw": 0.02}, ["Check both units"]),
        ({"loads.all": {"shape": "sun"}}, ["multiplies the net's p_mw by up to 34"]),
        ({"run.tz": "America/Chicago"}, ["is highest at 05:"]),
        ({"run.start": "2024-10-13"}, ["hold 1 days before the start"]),
        ({"tariff.sell": 0.5}, ["always above"]),
    ],
)
def test_likely_mistakes_are_warned_of(shared_site, changes, warnings):
    findings = check_case(read_document(shared_site).changed(changes))
    assert findings.problems == []
    for warning in warnings:
        assert warning in " ".join(findings.warnings)


def test_a_running_total_is_a_problem(site):
    meters = site.with_name("meters.csv")
    pd.read_csv(meters, index_col=0).cumsum().to_csv(meters)
    [problem] = check_case(read_document(site)).problems
    assert "running total" in problem and "`cumulative`" in problem


@pytest.mark.parametrize(
    "change",
    ["series.meters.unit=W", "tariff.sell=0.5", "run.start=2024-10-13", "series.prices.start=2024-01-01"],
)
def test_run_warns_of_whatever_check_warns_of(shared_site, cli, change):
    arguments = (shared_site, "--set", change, "--days", 0.125, "--json")
    warnings = json.loads(cli("check", *arguments).out)["warnings"]
    _, out, error = cli("run", *arguments, "--policy", "rule")
    assert warnings and error.splitlines() == [f"Warning: {warning}" for warning in warnings]
    assert json.loads(out)["steps"] == 3


@pytest.mark.parametrize(
    ("meshed", "said"),
    [
        (False, "The net is radial. By default, plans use the SOCP (--network socp)."),
        (
            True,
            "The net is meshed, with 1 loop. By default, plans use the linearised AC model (--network reduced).",
        ),
    ],
)
def test_check_names_the_topology_and_the_model(meshed, said, cli, tmp_path):
    net = line_net(3)
    pp.create_line_from_parameters(net, 2, 0, 1, 0.05, 0.025, 0, 1.0, in_service=meshed)
    pp.to_json(net, tmp_path / "net.json")
    assert said in cli("check", tmp_path / "net.json").out
