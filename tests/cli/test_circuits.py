"""An OpenDSS circuit from the command line, in case files, and in saved results."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import socp_ems as ems
from benchmarks.peers.opendss_replay import compiled
from benchmarks.peers.phase_days import SMALL_FEEDER
from socp_ems.simulation.run import Run

REGULATED = """
Redirect unbalanced.dss
Line.n1.bus1=boosted
New Transformer.Reg phases=3 buses=[sub boosted] kvs=[4.16 4.16] kvas=[5000 5000] xhl=0.01 %loadloss=0.001
New RegControl.Boost transformer=Reg winding=2 vreg=120 band=1 ptratio=20 ctprim=100 R=2 X=1
CalcVoltageBases
"""
DEVICES = """
[devices.roof]
type = "solar"
bus = "SOLO"
phases = "a"
available_kw = { series = "pv", scale = 700 }
"""
QUICK = ("--forecast", "perfect", "--step-means", "--set", "run.horizon_hours=2")


@pytest.fixture
def master(tmp_path):
    shutil.copy(SMALL_FEEDER, tmp_path)
    (tmp_path / "Master.dss").write_text(REGULATED)
    return tmp_path / "Master.dss"


@pytest.fixture
def case_file(master, cli):
    assert cli("init", master, "--out", master.parent).status == 0
    path = master.with_name("case.toml")
    path.write_text(path.read_text() + DEVICES)
    return path


def test_a_master_file_runs_as_it_is(master, cli):
    finished = cli("run", master, "--days", 0.125)
    assert finished.status == 0 and "SECURE" in finished.out and "unbalance up to" in finished.out
    assert "no lower bound" in finished.out and "NormVminpu" in finished.out


def test_check_reads_the_circuit_and_names_each_misplaced_device(case_file, cli):
    said = " ".join(cli("check", case_file).out.split())
    assert (
        "1 regcontrol" in said
        and "phase by phase" in said
        and "boost moves trafo reg between -16 and 16" in said
    )
    for change, message in (
        ('bus="sollo"', "Did you mean 'solo'?"),
        ('phases="b"', "bus solo has no phase b. It has a"),
    ):
        finished = cli("check", case_file, "--set", f"devices.roof.{change}")
        assert finished.status == 2 and message in " ".join((finished.out + finished.err).split())


def test_a_stopped_run_goes_on_and_its_saved_result_sets_each_step_in_opendss(case_file, cli, monkeypatch):
    out, run_day = case_file.with_name("out"), Run.run_day
    command = ("run", case_file, *QUICK, "--start", "2016-07-28T22:00", "--days", 0.625, "--out", out)

    def first_day_only(run, on_row):
        if run.days:
            raise KeyboardInterrupt
        run_day(run, on_row)

    with monkeypatch.context() as patch:
        patch.setattr(Run, "run_day", first_day_only)
        assert cli(*command).status != 0 and list((out / "checkpoints").iterdir())
    assert cli(*command, "--resume").status == 0
    result = ems.load_result(out)
    assert json.loads((out / "summary.json").read_text())["format"] == 2
    assert len(result.vm_phase_pu) == 15 and result.positions.boost.nunique() > 1
    assert pd.read_csv(out / "vm_phase_pu.csv", header=[0, 1], index_col=0).shape == result.vm_phase_pu.shape
    with compiled(case_file.with_name("Master.dss")) as dss:
        for time, ours in result.vm_phase_pu.iloc[::7].iterrows():
            dss.Text.Commands(result.to_opendss(time))
            found = dict(zip(dss.ActiveCircuit.AllNodeNames, dss.ActiveCircuit.AllBusVmagPu, strict=True))
            theirs = [found[f"{bus}.{'abc'.index(phase) + 1}"] for bus, phase in ours.index]
            np.testing.assert_allclose(ours, theirs, atol=1e-6)
    with pytest.raises(ems.InputError, match="Use to_opendss"):
        result.to_pandapower(time)


def test_a_sweep_varies_the_phase_of_a_device(case_file):
    changes = {"devices.roof.bus": "n4", "run.horizon_hours": 1, "run.step_means": True}
    grid = {"devices.roof.phases": ["a", "abc"]}
    swept = ems.sweep(
        case_file, grid, "mpc", None, "perfect", "2016-07-28T12:00", 1 / 24, changes=changes, workers=1
    )
    assert swept.table.secure.all()
    assert swept.table.max_unbalance_percent.iloc[0] > swept.table.max_unbalance_percent.iloc[1] + 0.2


def test_without_the_extra_the_message_gives_the_install_command(master):
    hidden = "import sys; sys.modules['dss'] = None; from socp_ems.cli import main; main()"
    finished = subprocess.run([sys.executable, "-c", hidden, "check", master], capture_output=True, text=True)
    said = " ".join((finished.stdout + finished.stderr).split())
    assert finished.returncode == 2 and 'pip install "socp-ems[opendss]"' in said and "Traceback" not in said
