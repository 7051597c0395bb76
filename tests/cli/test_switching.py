"""Outages and reconfiguration in case files, on the command line and in their reports."""

import html
import json
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pandapower as pp
import pandas as pd
import pytest

import socp_ems as ems
from benchmarks.peers import switching
from tests.switched import one_step, ring

CASE = """
[network]
file = "ring.json"

[run]
horizon_hours = 2
days = 0.125

[tariff]
buy = 0.2

[devices.b]
type = "battery"
bus = 2
power_kw = 1000
capacity_kwh = 2000
soc_final = 0
"""
SECURITY = '[security]\noutages = ["line 0", ["line", 1]]\nhours = 1\n'


@pytest.fixture
def write(tmp_path):
    def case_file(tables="", net=None):
        pp.to_json(net or ring(max_i_ka=0.1), str(tmp_path / "ring.json"))
        (tmp_path / "case.toml").write_text(CASE + tables)
        return tmp_path / "case.toml"

    return case_file


def test_contingencies_prints_and_writes_the_ranking(cli, write, tmp_path):
    status, out, _ = cli("contingencies", write(), "--out", tmp_path / "n1")
    assert status == 3 and "1 of 6 OUTAGES NOT COVERED" in out and "close switch 4" in out
    table = pd.read_csv(tmp_path / "n1" / "contingencies.csv")
    assert (table.table[0], table.element[0], table.unserved_kwh[0]) == ("ext_grid", 0, 8000)
    assert len(pd.read_csv(tmp_path / "n1" / "contingencies_steps.csv")) == 12
    assert json.loads((tmp_path / "n1" / "contingencies.json").read_text())["format"] == 1


def test_its_table_in_the_case_file_serves_python_too(cli, write):
    path = write('[contingencies]\noutages = ["line 0"]\nmax_loading_percent = 120\n')
    status, out, _ = cli("contingencies", path, "--json")
    assert status == 0 and [row["device_help_kwh"] for row in json.loads(out)["table"]] == [0]
    assert len(ems.contingencies(ems.load_case(path).replace(days=2)).table) == 1
    assert (
        json.loads(cli("contingencies", path, "--json", "--outage", "line 3").out)["table"][0]["element"] == 3
    )


def test_a_saved_run_is_studied_beside_its_own_files(cli, write, tmp_path):
    path, folder = write(), tmp_path / "run"
    assert cli("run", path, "--out", folder).status == 0
    report = (folder / "report.html").read_bytes()
    status, out, _ = cli(
        "contingencies", path, "--result", folder, "--outage", "line 0", "--out", folder, "--json"
    )
    assert status == 3 and json.loads(out)["steps"] == 3  # the run has emptied the battery
    assert (folder / "report.html").read_bytes() == report and (folder / "contingencies.html").exists()
    assert cli("contingencies", path, "--plan", "--outage", "line 0").status == 3
    assert "Give one" in cli("contingencies", path, "--plan", "--result", folder).err


def test_security_in_a_case_file_runs_resumes_and_sweeps(cli, write, tmp_path):
    path, folder = write(SECURITY), tmp_path / "run"
    status, out, _ = cli("run", path, "--out", folder)
    assert status == 0 and re.search(r"Security +every outage covered", out)
    assert "Of it, for security" in (folder / "report.html").read_text()
    assert "run.security" in cli("run", path, "--out", folder, "--resume", "--set", "security.hours=2").err
    again = json.loads(cli("run", path, "--out", folder, "--resume", "--json").out)
    assert again["secure"] and again["uncovered_outages"] == []
    table = ems.sweep(path, {"security.hours": [1, 4]}, workers=1).table
    assert table.secure.tolist() == [True, False]


def test_check_reads_the_tables_and_names_their_faults(cli, write):
    status, out, _ = cli("check", write(SECURITY + "[reconfigure]\nmax_operations = 2\n"))
    assert status == 0 and "Outages: line 0, line 1, each for 1 h." in out
    assert "reconfigure\n  10 switches can move, of which 1 are open." in out
    status, out, _ = cli("check", write('[contingencies]\noutages = ["line 9"]\n'))
    assert status == 2 and "contingencies: line 9 does not exist" in out
    assert (
        "security.hour: unknown key. Did you mean 'hours'?"
        in cli("check", write("[security]\nhour = 1\n")).out
    )


def test_reconfigure_gives_the_options_that_run_it(cli, write, tmp_path):
    path = write(net=ring([100, 100, 100, 4000]))
    status, out, _ = cli("reconfigure", path, "--out", tmp_path / "new")
    assert status == 0 and re.search(r"1\. close switch 4\n +2\. open switch \d", out)
    options = shlex.split(next(line for line in out.splitlines() if "--set" in line))
    summary = json.loads((tmp_path / "new" / "operations.json").read_text())
    assert (
        ems.optimize(ems.load_case(path, {f"network.{k}": v for k, v in summary["network"].items()})).cost
        == summary["cost"]
    )
    assert "best as they are" in cli("reconfigure", path, *options).out
    assert json.loads(cli("reconfigure", path, "--max-operations", 0, "--json").out)["operations"] == []


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"network.open": ["trafo 0"]}, "network.open: trafo 0 is no switch or line"),
        ({"network.close": ["switch 99"]}, "network.close: switch 99 is no switch or line"),
        ({"network.open": ["line 1"], "network.close": ["line 1"]}, "under close too"),
    ],
)
def test_switches_that_do_not_exist(write, change, message):
    with pytest.raises(ems.InputError, match=message):
        ems.load_case(write(), change)


def test_an_opendss_circuit_is_refused_by_name(cli):
    for command in ("contingencies", "reconfigure"):
        status, _, err = cli(command, Path(switching.__file__).with_name("unbalanced.dss"))
        assert status == 2 and "switches of an OpenDSS circuit cannot be moved" in err


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium")
def test_the_map_shows_the_chosen_outage(tmp_path):
    net = ring(max_i_ka=0.1)
    net.switch, net.bus.loc[1, "name"] = net.switch.drop(1), "<script>"
    page = ems.contingencies(one_step(net), outages=["line 0", "line 4"]).report()
    click = "<script>document.querySelectorAll('tr[data-title]')[1].click()</script>"
    shown = []
    for number, text in enumerate((page, page.replace("</body>", click + "</body>"))):
        (path := tmp_path / f"{number}.html").write_text(text)
        command = [
            "chromium",
            "--headless",
            "--no-sandbox",
            f"--user-data-dir={tmp_path}",
            "--dump-dom",
            path.as_uri(),
        ]
        dom = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        shown.append(
            {
                html.unescape(name): style
                for name, style in re.findall(r'data-(?:bus|name)="([^"]+)"[^>]* class="([^"]+)"', dom)
            }
        )
    assert shown[0] == {
        "line 0": "opened lost",
        "line 1": "opened",
        "line 2": "closed",
        "1": "dark",
        "2": "restored",
    }
    assert shown[1]["line 4"] == "opened lost" and shown[1]["4"] == "restored shed"
