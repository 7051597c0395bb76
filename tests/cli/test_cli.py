import json
import shutil
import subprocess
import sys

import pandapower as pp
import pandas as pd
import pytest

import socp_ems as ems
from socp_ems.cli import main
from socp_ems.io.cases.document import builtin_cases
from tests.building import line_net

SUMMARY_KEYS = {
    "cost", "secure", "violations", "vm_min_pu", "vm_max_pu", "max_loading_percent", "losses_kwh",
    "relaxation_gap_percent", "ac_voltage_error_pu", "load_energy_change_percent", "self_supply",
    "energy_independence", "fallback_steps", "step_seconds",
}  # fmt: skip


@pytest.fixture
def cli(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)

    def call(command):
        monkeypatch.setattr(sys, "argv", ["socp-ems", *command.split()])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return call


def test_help_imports_nothing_slow():
    code = "import sys, socp_ems.cli; print(sorted({'pandas', 'pandapower', 'sklearn', 'cvxpy'} & set(sys.modules)))"
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
        == "[]\n"
    )


def test_cases_are_listed(cli):
    status, out, _ = cli("cases")
    assert status == 0 and all(name in out for name in ("mg10", "cigre18", "ieee33", "case33bw"))


def test_run_prints_json_alone_and_writes_tables(cli, tmp_path):
    status, out, _ = cli("run mg10 --json --out here --no-dr --days 0.25 --set devices.battery*.power_kw=20")
    summary = json.loads(out)
    assert status == 0 and set(summary) >= SUMMARY_KEYS and summary["load_energy_change_percent"] == 0
    assert pd.read_csv(tmp_path / "here/p_kw.csv").battery7.abs().max() == pytest.approx(20, abs=1e-3)
    assert (tmp_path / "here/overview.png").read_bytes().startswith(b"\x89PNG")


def test_violations_give_status_3_and_their_cause(cli):
    status, out, _ = cli("run cigre18 --network lp --forecast perfect")
    assert status == 3 and "VIOLATIONS" in out and "below its" in out


def test_a_network_file_runs_with_default_profiles(cli, tmp_path):
    pp.to_json(line_net(3), str(tmp_path / "feeder.json"))
    status, out, _ = cli("run feeder.json --json --forecast persistence")
    residential = ems.forecasting.builtin_profiles().residential["2016-07-28"]
    assert status == 0 and json.loads(out)["load_kwh"] == pytest.approx(50 * residential.sum() / 4)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("run ieee34", "Did you mean 'ieee33'?"),
        ("run none.toml", "none.toml: there is no such file"),
        ("run mg10 --set devices.battery7.capcity_kwh=3", "Did you mean 'capacity_kwh'?"),
        (
            "run mg10 --set devices.battery7.capacity_kwh=-3",
            "mg10.toml: devices.battery7.capacity_kwh: must be",
        ),
        ("run mg10 --set devices.battery7.bus=99", "bus 99 does not exist"),
        ("run mg10 --set devices.batery7.bus=9", "Did you mean 'battery7'?"),
        ("run mg10 --set tariff.buy=nan", "tariff.buy: nan is not a finite number"),
        ("run mg10 --set tarif.buy=1", "Did you mean 'tariff'?"),
        ("run mg10 --set format=2", "Upgrade socp-ems"),
        ("run mg10 --start 2016-12-31 --days 2", "too short"),
        ("run mg10 --start 2016-01-01", "A forecast needs history"),
        ("run mg10 --start tomorrowish", "is not a date"),
        ("run mg10 --days 0", "days"),
        ("run mg10 --policy mcp", "Did you mean 'mpc'?"),
        ("run mg10 --forecast krrr", "Did you mean 'krr'?"),
        ("run mg10 --uncertainty load=-1", "is not a share"),
        ("run mg10 --uncertainty load=0.1 --budget 1000", "above its range"),
        ("step mg10 --state s --input none.json", "none.json: cannot be read"),
    ],
)
def test_bad_input_gets_one_message_and_status_2(cli, command, message):
    status, out, err = cli(command)
    assert (status, out) == (2, "") and message in err and "Traceback" not in err


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_copied_case_opens_as_windows_saves_it(tmp_path, encoding):
    original = builtin_cases()["mg10"]
    shutil.copy(original.with_suffix(".json"), tmp_path)
    (tmp_path / "own.toml").write_text(original.read_text() + "# Süd\n", encoding, newline="\r\n")
    assert ems.load_case(tmp_path / "own.toml").device_names == ems.load_case("mg10").device_names


def test_step_answers_a_message(cli, tmp_path):
    series = {"pv": 0.2, "residential": 0.4, "commercial": 0.5}
    (tmp_path / "in.json").write_text(json.dumps({"time": "2016-07-28T12:00", "series": series}))
    status, out, _ = cli("step mg10 --state live --input in.json")
    assert status == 0 and json.loads(out)["setpoints"]["solar4"]["p_kw"] == pytest.approx(50)
    assert cli("step mg10 --state live --input in.json")[1] == out


def test_compare_gives_the_paper_s_table(cli, tmp_path):
    status, out, _ = cli("compare mg10 --json --forecast perfect")
    table = json.loads(out)
    assert status == 0 and [column["secure"] for column in table.values()] == [False, False, True, True]
    assert table["SOCP MPC"]["cost"] < table["SOCP MPC"]["cost_without_dr"]
    assert (tmp_path / "results/compare/compare.png").exists()


def test_compare_runs_a_case_s_scenarios(cli):
    scenarios = "--set scenarios.all.policy=mpc --set scenarios.bare.without=['battery*']"
    table = json.loads(cli(f"compare mg10 --json --forecast perfect {scenarios}")[1])
    assert list(table) == ["all", "bare"] and table["all"]["cost"] < table["bare"]["cost"]


def test_compare_sets_robust_plans_side_by_side(cli, tmp_path):
    status, out, _ = cli(
        "compare cigre18 --uncertainty load=0.1 --budget 1 --draws 300 --set run.horizon_hours=4"
    )
    curves = pd.read_csv(tmp_path / "results/compare/budgets.csv").query("method == 'guaranteed'")
    assert status == 0 and all(word in out for word in ("nominal", "budget 1", "box"))
    assert curves.violation_rate.is_monotonic_decreasing and curves.violation_rate.iloc[-1] == 0
