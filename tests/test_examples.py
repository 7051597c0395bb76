"""Each script in examples/ runs as it is, and gives an answer."""

import re
import runpy
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "examples"
SCRIPTS = sorted(FOLDER.glob("*.py"))
STARTS = {".png": b"\x89PNG", ".html": b"<!doctype html>"}
ANSWERS = {
    "schedule_a_day": "The plan is secure.",
    "outages": "1 of 3 outages leave load unserved.",  # no tie goes round the first line
    "reconfigure": "from 202.7 kW to 139.6 kW",  # the published losses of case33bw
}


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_an_example_prints_its_answer_and_writes_what_it_names(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert re.search(r"\d", printed) and ANSWERS.get(script.stem, "") in printed
    for name in set(re.findall(r"[\w/-]+\.(?:png|html)\b", printed + script.read_text(encoding="utf-8"))):
        assert Path(name).read_bytes().lstrip().startswith(STARTS[Path(name).suffix])


def test_the_table_lists_every_script_and_no_other():
    listed = re.findall(r"\]\((\w+\.py)\)", (FOLDER / "README.md").read_text(encoding="utf-8"))
    assert sorted(listed) == [script.name for script in SCRIPTS]
