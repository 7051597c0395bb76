import datetime as dt
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest

import socp_ems as ems
from socp_ems.studies.sweeps import local
from socp_ems.studies.sweeps.grid import combinations, parse_grid
from socp_ems.studies.sweeps.scenario import Outcome, Scenario

POWER = "devices.battery.power_kw"
QUICK = {"policy": "day-ahead", "forecast": "perfect", "days": 0.125}


def test_values_on_the_command_line():
    texts = ["a=1,2.5", "b=mpc, rule", "c=1..3,7", "d=2024-02-28..2024-02-29", "e,f=[1,2],[3,4]", "g=[5,6]"]
    assert parse_grid([*texts, 'h={"00:00"=1,"08:00"=2},0.3']) == {
        "a": [1, 2.5],
        "b": ["mpc", "rule"],
        "c": [1, 2, 3, 7],
        "d": [dt.date(2024, 2, 28), dt.date(2024, 2, 29)],
        ("e", "f"): [[1, 2], [3, 4]],
        "g": [5, 6],
        "h": [{"00:00": 1, "08:00": 2}, 0.3],
    }


@pytest.mark.parametrize("texts", [["a"], ["a=1", "a=2"], ["a,b=1,2"], ["a=3..1"], ["a=1..999", "b=1..999"]])
def test_bad_grids_are_refused(texts):
    with pytest.raises(ems.InputError):
        combinations(parse_grid(texts))


def test_a_failure_stops_nothing_and_what_finished_is_not_run_again(site, cli, tmp_path, monkeypatch):
    ran, run_scenario = [], local.run_scenario
    monkeypatch.setattr(local, "run_scenario", lambda scenario: ran.append(1) or run_scenario(scenario))
    out = tmp_path / "out"
    command = ("sweep", site, *(f"--{k}={v}" for k, v in QUICK.items()), "--workers", 1, "--out", out)
    status, text, _ = cli(*command, "--vary", f"{POWER}=5,-1,20")
    assert status == 1 and "Scenario 2 failed: case.toml: devices.battery.power_kw" in text
    table = pd.read_csv(out / "sweep.csv")
    assert table.cost.isna().tolist() == table.error.notna().tolist() == [False, True, False]
    assert table.cost[0] == pytest.approx(ems.simulate(ems.load_case(site, {POWER: 5}), **QUICK).cost)
    assert (out / "sweep.png").read_bytes().startswith(b"\x89PNG")

    rows = json.loads(cli(*command, "--vary", f"{POWER}=20,5,10", "--json").out)
    assert len(ran) == 4 and rows[1]["summary"]["cost"] == pytest.approx(table.cost[0])
    prices = site.with_name("prices.csv")
    prices.write_text(prices.read_text() + "2024-11-02 01:00:00+01:00,1\n")
    cli(*command, "--vary", f"{POWER}=5")
    assert len(ran) == 5
    assert cli(*command, "--vary", "devices.batery.bus=1,2").status == 2


def test_a_case_made_in_python_gives_what_its_file_gives(shared_site):
    grid = {(POWER, "devices.battery.bus"): [(5, 1), (15, 2)], "tariff.buy": [0.3], "without": ["", "roof"]}
    from_file = ems.sweep(shared_site, grid, **QUICK, workers=1)
    from_case = ems.sweep(ems.load_case(shared_site), grid, **QUICK, workers=1)
    assert (from_file.table.error == "").all()
    assert from_case.table.cost.tolist() == pytest.approx(from_file.table.cost.tolist())
    assert [line.get_xdata().tolist() for line in from_case.plot().axes[0].lines[:2]] == [[5, 15]] * 2


def test_a_seed_draws_the_same_loads_each_time(shared_site):
    changes = {"uncertainty": {"load": 0.2, "apply": False}, "days": 0.25}
    first, second = ems.sweep(
        shared_site, {"seed": [1, 2]}, "rule", changes=changes, workers=1
    ).table.load_kwh
    again = ems.sweep(shared_site, {"seed": [1]}, "rule", changes=changes, workers=1).table.load_kwh[0]
    assert again == first != second and first == pytest.approx(second, rel=0.2)
    assert "uncertainty.load" in ems.sweep(shared_site, {"seed": [1]}, workers=1).table.error[0]


def test_a_local_worker_that_dies_takes_no_other_scenario_with_it(monkeypatch):
    def die_on_b(scenario):
        return os._exit(1) if scenario.digest == "b" else Outcome({"pid": os.getpid()})

    monkeypatch.setattr(local, "run_scenario", die_on_b)
    outcomes = {s.digest: o for s, o in local.run_locally([Scenario(None, {}, name) for name in "abcd"], 2)}
    assert "died" in outcomes.pop("b").error
    assert len(outcomes) == 3 and all(outcome.summary["pid"] != os.getpid() for outcome in outcomes.values())


@pytest.fixture
def cluster(tmp_path):
    """The address of a scheduler, and the processes of its two workers."""
    distributed = pytest.importorskip("distributed")
    folder, processes = tmp_path / "elsewhere", []
    folder.mkdir()
    environment = os.environ | {"PYTHONPATH": str(Path(ems.__file__).parents[1])}

    def start(*arguments):
        local_only = "--host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0 --scheduler-file s.json"
        command = [sys.executable, "-m", "dask", *arguments, *local_only.split()]
        processes.append(subprocess.Popen(command, cwd=folder, env=environment, stderr=subprocess.DEVNULL))

    try:
        start("scheduler", "--port", "0")
        for _ in range(2):
            start("worker", "--nthreads", "1", "--no-nanny", "--local-directory", str(folder))
        for _ in range(1200):
            if (folder / "s.json").exists():
                break
            time.sleep(0.1)
        with distributed.Client(scheduler_file=folder / "s.json", timeout=120) as client:
            client.wait_for_workers(2, timeout=120)
            address = client.scheduler.address
        yield address, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_cluster_needs_no_shared_disk_and_survives_a_killed_worker(site, cluster):
    address, workers = cluster
    grid = {POWER: [4, 8, -1, 12, 16]}
    expected, finished = ems.sweep(site, grid, **QUICK, workers=1).table, []

    def hide_the_files(total, done):
        for path in site.parent.glob("*.*"):
            path.unlink()
        return kill_a_worker_midway

    def kill_a_worker_midway():
        finished.append(1)
        if len(finished) == 2:
            workers[0].kill()

    table = ems.sweep(site, grid, **QUICK, scheduler=address, progress=hide_the_files).table
    assert workers[0].wait() != 0
    pd.testing.assert_frame_equal(table[["cost", "error"]], expected[["cost", "error"]])
    assert table.cost.count() == 4
