"""What the first release stored goes on, and says how it was judged."""

import json
from pathlib import Path

import pandapower as pp
import pandas as pd
import pytest

import socp_ems as ems
from socp_ems.io.storage.archive import read_archive, write_archive
from socp_ems.io.storage.identity import case_identity
from socp_ems.simulation.run import Run
from tests.unbalanced import village

HERE = Path(__file__).parent
CASE = HERE / "format_1.toml"
OPTIONS = ("--policy", "day-ahead", "--forecast", "perfect")


def test_a_checkpoint_of_format_1_goes_on_at_the_finest_resolution(cli, tmp_path):
    """It holds the first day of the case, whose price and limit change within steps."""
    header, tables = read_archive(HERE / "checkpoint_format_1.zip", "checkpoint", 1)
    # The digest of the net depends on the version of pandapower that made it.
    identity = header["identity"] | {"network": case_identity(ems.load_case(CASE))["network"]}
    (tmp_path / "checkpoints").mkdir()
    stored = {"identity": identity, "state": header["state"]}
    write_archive(tmp_path / "checkpoints" / "0000000.zip", "checkpoint", 1, stored, tables)

    assert cli("run", CASE, *OPTIONS, "--out", tmp_path, "--resume", "--set", "tariff.sell=1").status == 2
    assert cli("run", CASE, *OPTIONS, "--out", tmp_path, "--resume").status == 0
    result = ems.load_result(tmp_path)
    pd.testing.assert_frame_equal(result.p_kw[:24], tables["p_kw"], check_freq=False)
    second_day = ems.simulate(
        ems.load_case(CASE), "day-ahead", forecast="perfect", start="2016-07-29", days=1
    )
    assert result.steps.cost[24:].sum() == pytest.approx(second_day.cost, rel=1e-4)
    assert len(result.fine["p_kw"]) == 24 + 96
    assert any("first 24 steps" in line for line in result.summary["assumptions"])


def test_a_run_that_did_not_know_phases_goes_on_with_them_and_says_from_when(cli, tmp_path, monkeypatch):
    pp.to_json(village(), str(tmp_path / "net.json"))
    (case := tmp_path / "case.toml").write_text(
        'format = 1\nnetwork.file = "net.json"\ntariff.buy = 0.2\n'
        '[run]\nstart = "2016-07-28T22:00"\ndays = 0.125\nstep_minutes = 60\n'
        '[loads.home]\nbus = 2\np_kw = { series = "residential", scale = 10 }\n'
    )
    command, run_day = ("run", case, *OPTIONS, "--out", tmp_path / "out"), Run.run_day

    def first_day_only(run, on_row):
        if run.days:
            raise KeyboardInterrupt
        run_day(run, on_row)

    with monkeypatch.context() as patch:
        patch.setattr("socp_ems.case.case.with_phases", lambda devices, network, _: (devices, network, []))
        patch.setattr(Run, "run_day", first_day_only)
        assert cli(*command).status != 0
    assert cli(*command, "--resume").status == 0
    result = ems.load_result(tmp_path / "out")
    assert result.unbalance_percent[3].isna().tolist() == [True, True, False]
    assert any("first 2 steps" in line and "phases" in line for line in result.summary["assumptions"])


def test_a_result_of_the_first_release_says_how_it_was_judged():
    summary = ems.load_result(HERE / "result_format_1.zip").summary
    assert summary["unserved_kwh"] is None and "mean of each step" in summary["assumptions"][0]


def test_a_sweep_of_the_first_release_is_kept_and_marked(tmp_path):
    def sweep():
        return ems.sweep(CASE, {"policy": ["rule"]}, days=0.1, out=tmp_path, workers=1)

    assert "earlier version" not in repr(sweep())
    (path,) = (tmp_path / "scenarios").iterdir()
    record = json.loads(path.read_text())
    del record["summary"]["assumptions"]
    path.write_text(json.dumps(record))
    again = sweep()
    assert again.reused == 1 and "An earlier version ran 1" in repr(again)
