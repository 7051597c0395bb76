"""The examples of the README and the manual run, and their links lead somewhere."""

import re
import shutil
from pathlib import Path

import pytest

import socp_ems as ems
from socp_ems.case.settings import Settings
from socp_ems.io.cases.document import builtin_cases
from socp_ems.io.cases.schema import ElementsTable, InvertersTable, NetworkTable, ScenarioTable, SeriesTable

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
OTHER_PAGES = [ROOT / name for name in ("CONTRIBUTING.md", "examples/README.md", "forecasting/README.md")]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL
    )


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for code in blocks(page, "python"):
        exec(compile(code, str(page), "exec"), names)
    assert len(names) > 2


def test_the_case_file_example_runs(tmp_path):
    shutil.copy(builtin_cases()["mg10"].with_suffix(".json"), tmp_path / "feeder.json")
    prices = "".join(f"2016-07-28 {hour:02}:00,{300 if hour > 16 else 50}\n" for hour in range(24))
    (tmp_path / "prices.csv").write_text(f"time,price\n{prices}")
    (tmp_path / "case.toml").write_text(blocks(ROOT / "docs/case-file.md", "toml")[0])
    plan = ems.optimize(ems.load_case(tmp_path / "case.toml"))
    assert plan.secure and plan.steps.buy_price.max() == pytest.approx(0.42)


@pytest.mark.parametrize(
    "table",
    [
        Settings,
        NetworkTable,
        ElementsTable,
        ScenarioTable,
        SeriesTable,
        ems.Uncertainty,
        InvertersTable,
        ems.TapChanger,
        ems.Capacitor,
    ],
)
def test_every_key_is_in_the_manual(table):
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    assert [key for key in table.model_fields if f"`{key}`" not in manual] == []


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(encoding="utf-8"), flags=re.MULTILINE | re.DOTALL)


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.+)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def leads_somewhere(page, link):
    path, _, anchor = link.partition("#")
    target = page.parent / path if path else page
    return target.exists() and (not anchor or anchor in anchors(target))


@pytest.mark.parametrize("page", [*PAGES, *OTHER_PAGES], ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_lead_to_files_and_headings(page):
    links = re.findall(r"\]\((?!https?:)([^)]+)", prose(page))
    assert [link for link in links if not leads_somewhere(page, link)] == []


def test_the_readme_lists_every_page():
    readme = prose(ROOT / "README.md")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []
