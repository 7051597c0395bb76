import html
import json
import os
import re
import shutil
import subprocess

import pytest

from socp_ems.report import page

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --virtual-time-budget=60000 --dump-dom"
)
WATCH = """<script>
const errors = [];
addEventListener("error", (event) => errors.push(event.message));
addEventListener("unhandledrejection", (event) => errors.push(String(event.reason)));
addEventListener("securitypolicyviolation", (event) => errors.push(event.blockedURI));
</script>"""
PROBE = """<script>(async () => {
  const all = (selector) => [...document.querySelectorAll(selector)];
  const texts = (selector) => all(selector).map((element) => element.textContent);
  const pause = () => new Promise((resolve) => setTimeout(resolve, 100));
  while (!document.body.dataset.drawn && !errors.length) await pause();
  const seen = {};
  try { %s } catch (error) { errors.push(String(error)); }
  document.body.replaceChildren(JSON.stringify({ ...seen, errors }));
})()</script>"""


@pytest.fixture
def browse(tmp_path):
    """Opens a result's report, runs a script in it, and returns what that put into `seen`."""
    if CHROMIUM is None:
        pytest.skip("needs chromium on PATH")

    def run(result, script, window="1280,900"):
        text = page.render_page(result).replace("<title>", WATCH + "<title>", 1)
        (tmp_path / "page.html").write_text(text + PROBE % script, encoding="utf-8")
        as_root = ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
        command = [CHROMIUM, *FLAGS.split(), *as_root, f"--user-data-dir={tmp_path / 'profile'}"]
        command.append(f"--window-size={window}")
        # The reader's zone must not move the times.
        dom = subprocess.run(
            [*command, (tmp_path / "page.html").as_uri()],
            capture_output=True, encoding="utf-8", timeout=180, env=os.environ | {"TZ": "America/Denver"},
        ).stdout  # fmt: skip
        seen = json.loads(html.unescape(re.search(r"<body[^>]*>(.*)</body>", dom, re.DOTALL)[1]))
        assert seen.pop("errors") == []
        return seen

    return run


@pytest.fixture
def browse_map(browse, monkeypatch):
    """The same without the charts, whose drawing would take most of the time."""
    sections = page.chart_sections
    monkeypatch.setattr(page, "chart_sections", lambda result: dict.fromkeys(sections(result), []))
    monkeypatch.setattr(page, "get_plotlyjs", str)
    return browse
