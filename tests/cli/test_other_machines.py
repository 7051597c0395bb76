"""What differs on Windows, played on any machine."""

import ast
import io
import json
import subprocess
import sys
import time
from pathlib import Path

import pandapower as pp
import psutil
import pytest

import socp_ems as ems
from socp_ems.cli import main
from tests.building import line_net

PACKAGE = Path(ems.__file__).parent
CASE = """
[network]
file = "Łódź.json"
[run]
days = 0.125
horizon_hours = 3
[tariff]
buy = 0.2
[devices."Süd"]
type = "battery"
power_kw = 5
capacity_kwh = 10
"""


@pytest.fixture
def redirected(monkeypatch, tmp_path):
    """Runs a command whose three streams are files in a code page. Gives its status and its output."""
    monkeypatch.chdir(tmp_path)
    pp.to_json(line_net(1), "Łódź.json")
    Path("Łódź.toml").write_text(CASE, encoding="utf-8")

    def call(command, code_page, given=""):
        streams = [
            io.TextIOWrapper(io.BytesIO(text.encode(code_page)), code_page) for text in (given, "", "")
        ]
        with monkeypatch.context() as patch, pytest.raises(SystemExit) as stop:
            for name, stream in zip(("stdin", "stdout", "stderr"), streams, strict=True):
                patch.setattr(sys, name, stream)
            patch.setattr(sys, "argv", ["socp-ems", *command.split()])
            main()
        for stream in streams[1:]:
            stream.seek(0)
        return stop.value.code, streams[1].read(), streams[2].read()

    return call


@pytest.mark.parametrize("code_page", ["cp1252", "cp437", "cp932"])
def test_output_survives_a_code_page_that_lacks_its_letters(redirected, code_page):
    for command in (
        "run Łódź.toml --policy rule --out Łódź",
        "report Łódź",
        "check Łódź.toml",
        "sweep Łódź.toml --policy rule --vary devices.Süd.power_kw=2,4 --workers 1 --out Łódź/sweep",
    ):
        status, out, err = redirected(command, code_page)
        assert status == 0 and "\\u0141" in out + err, (command, out, err)
    assert [redirected(command, code_page)[0] for command in ("--help", "cases", "run Łodzi")] == [0, 0, 2]
    assert json.loads(redirected("run Łódź.toml --policy rule --json", code_page)[1])["case"] == "Łódź"


def test_a_message_may_come_in_the_code_page(redirected):
    message = '{"time": "2016-01-01T12:00", "devices": {"Süd": {"soc": 1.0}}}'
    status, out, _ = redirected("step Łódź.toml --state state --policy rule", "cp1252", message)
    assert status == 0 and json.loads(out)["setpoints"]["Süd"]["soc"] == pytest.approx(1 - 5 / 0.95 / 10)


def test_no_text_file_is_opened_in_the_machine_s_own_encoding():
    careless = []
    for path in PACKAGE.rglob("*.py"):
        for call in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(call, ast.Call):
                name, text = ast.unparse(call.func), ast.unparse(call)
                opens = name == "open" or name.endswith((".open", ".read_text", ".write_text"))
                binary = name == "archive.open" or any(
                    f"'{mode}" in text for mode in ("rb", "wb", "xb", "r+b")
                )
                careless += (
                    [f"{path.name}: {text}"] if opens and not binary and "encoding=" not in text else []
                )
    assert careless == []


def test_a_worker_ends_with_its_parent_although_getppid_never_changes(tmp_path):
    (tmp_path / "as_on_windows.py").write_text(
        "import os, time\n"
        "def work():\n"
        "    os.getppid = lambda first=os.getppid(): first\n"
        "    print(os.getpid(), flush=True)\n"
        "    time.sleep(60)\n",
        encoding="utf-8",
    )
    code = (
        f"import sys; sys.path.insert(0, {str(PACKAGE.parent)!r}); import as_on_windows\n"
        "from socp_ems.studies.sweeps.local import _pool\n"
        "pool = _pool(); pool.submit(as_on_windows.work).result()"
    )
    with subprocess.Popen([sys.executable, "-c", code], cwd=tmp_path, stdout=subprocess.PIPE) as parent:
        try:
            worker = psutil.Process(int(parent.stdout.readline()))
        finally:
            parent.kill()
        for _ in range(300):
            if not is_alive(worker):
                return
            time.sleep(0.1)
        worker.kill()
    pytest.fail("The worker outlived its parent.")


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
