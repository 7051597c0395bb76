import re
import shlex
import shutil
from pathlib import Path

import pandas as pd

import socp_ems as ems

DOCS = Path(__file__).parents[2] / "docs"


def test_the_tutorial_leads_from_three_files_to_a_report(cli, tmp_path, monkeypatch):
    shutil.copytree(DOCS / "tutorial", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")  # a worker process would import everything again
    printed = ""
    for language, text in re.findall(r"```(\w+)\n(.*?)```", (DOCS / "tutorial.md").read_text(), re.DOTALL):
        if language == "toml":
            assert Path("case.toml").exists()
            Path("case.toml").write_text(text)
        else:
            status, out, error = cli(*shlex.split(text)[1:])
            assert status == 0, out + error
            printed += out
    assert "no problems, no warnings" in printed
    result = ems.load_result("results")
    meters = pd.read_csv("meters.csv", sep=";", decimal=",", skiprows=2, index_col=0)
    assert round(result.summary["load_kwh"], 1) == round(meters.filter(like="02.04.", axis=0).sum().sum(), 1)
    assert f'<dd id="cost">{result.cost:,.2f}' in Path("results/report.html").read_text(encoding="utf-8")
    small, large = pd.read_csv("sizes/sweep.csv").cost
    assert large < small
