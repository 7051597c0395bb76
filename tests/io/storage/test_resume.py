import errno
import multiprocessing
import os
import random
import re
import signal
import sys
import time

import pandas as pd
import pytest

import socp_ems as ems
from socp_ems.cli import main
from socp_ems.io.storage import checkpoints
from socp_ems.simulation.run import Run

OPTIONS = ("--forecast", "persistence", "--days", 4)


@pytest.fixture(scope="module")
def unbroken(shared_site):
    return ems.simulate(ems.load_case(shared_site), forecast="persistence", days=4)


def assert_same_run(folder, expected):
    found = ems.load_result(folder)
    for name, table in expected.tables.items():
        untimed = [column for column in table if not re.fullmatch("audit_.*|.*_seconds", str(column))]
        pd.testing.assert_frame_equal(
            found.tables[name][untimed], table[untimed], check_exact=True, check_freq=False, obj=name
        )
    # pandapower starts each audit from its last solution, which moves the next within its tolerance.
    pd.testing.assert_frame_equal(found.validation, expected.validation, atol=1e-3, check_freq=False)
    assert found.cost == expected.cost
    assert (folder / "report.html").exists()
    assert not (folder / "checkpoints").exists() and not list(folder.glob(".*"))


@pytest.fixture
def days_run(monkeypatch):
    """Lists the days that are run. Ctrl-C comes in the middle of the third."""
    days, run_day = [], Run.run_day

    def press_ctrl_c():
        raise KeyboardInterrupt

    def counted(run, on_tick):
        days.append(run.tick - run.start)
        run_day(run, press_ctrl_c if len(days) == 3 else on_tick)

    monkeypatch.setattr(Run, "run_day", counted)
    return days


def test_ctrl_c_says_how_to_resume_and_no_day_is_run_twice(shared_site, unbroken, days_run, cli, tmp_path):
    command = ("run", shared_site, *OPTIONS, "--out", tmp_path)
    status, _, message = cli(*command)
    assert status == 130 and "2024-10-28 00:00" in message and "--resume" in message
    refused = cli(*command)
    assert refused.status == 2 and "unfinished run" in refused.err
    assert (
        cli(*command, "--resume").status == cli(*command, "--resume").status == (0 if unbroken.secure else 3)
    )
    assert days_run == [0, 24, 49, 49, 73]
    assert_same_run(tmp_path, unbroken)


def test_another_case_or_option_is_refused(site, days_run, cli, tmp_path):
    command = ("run", site, "--policy", "rule", "--days", 4, "--out", tmp_path / "out", "--resume")
    assert cli(*command).status == 130
    stored = {path: path.read_bytes() for path in (tmp_path / "out").rglob("*.*")}
    for change, cause in {
        ("--policy", "day-ahead", "--forecast", "perfect"): "policy = rule, not day-ahead",
        ("--days", 5): "run.days = 4",
        ("--set", "devices.battery.power_kw=21"): "other devices",
        ("--set", "network.min_vm_pu=0.9"): "other network",
    }.items():
        status, _, error = cli(*command, *change)
        assert status == 2 and cause in error
    meters = site.with_name("meters.csv")
    meters.write_text(meters.read_text() + "2024-11-02 01:00:00+01:00,1,1\n")
    assert "other series" in cli(*command).err
    assert stored == {path: path.read_bytes() for path in (tmp_path / "out").rglob("*.*")}
    assert cli("run", site, "--resume").status == 2


def test_a_full_disk_and_a_damaged_checkpoint_lose_nothing(shared_site, unbroken, cli, tmp_path, monkeypatch):
    command = ("run", shared_site, *OPTIONS, "--out", tmp_path)
    fsync = os.fsync

    def fill_up(descriptor):
        if len(list(tmp_path.glob("checkpoints/0*.zip"))) == 3:
            raise OSError(errno.ENOSPC, "No space left on device")
        fsync(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(checkpoints, "WORK_PER_WRITE", 0)
        patch.setattr(os, "fsync", fill_up)
        status, _, error = cli(*command)
    assert status == 1 and "No space left" in error and "saved up to 2024-10-29 00:00" in error
    first, _, last = sorted((tmp_path / "checkpoints").iterdir())
    assert last.stat().st_size < 1.3 * first.stat().st_size
    last.write_bytes(last.read_bytes()[:-100])
    cli(*command, "--resume")
    assert_same_run(tmp_path, unbroken)


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_a_run_killed_at_random_moments_ends_like_an_unbroken_one(
    shared_site, unbroken, tmp_path, monkeypatch
):
    # The fork server pays for the imports once.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(
        ["socp_ems.io.storage.checkpoints", "socp_ems.io.cases.builder", "socp_ems.report.plots"]
    )
    arguments = ("socp-ems", "run", shared_site, *OPTIONS, "--out", tmp_path, "--resume")
    monkeypatch.setattr(sys, "argv", list(map(str, arguments)))
    chance, exits = random.Random(8), []
    # Each kill comes at a random moment after some progress, whatever the speed of the machine.
    for progress in ("run.json", "checkpoints/.*", "checkpoints/00000[2-9]*", "result.zip", ".report*", None):
        process = context.Process(target=main)
        process.start()
        while process.is_alive() and not (progress and any(tmp_path.glob(progress))):
            time.sleep(0.005)
        time.sleep(chance.uniform(0, 0.15) ** 2 * 5)
        process.kill()
        process.join()
        exits.append(process.exitcode)
    assert exits.count(-signal.SIGKILL) >= 3 and exits[-1] in (0, 3)
    assert_same_run(tmp_path, unbroken)
