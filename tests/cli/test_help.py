import re
import tomllib
from importlib import metadata
from pathlib import Path

import pytest

import socp_ems as ems
from socp_ems.cli import app

COMMANDS = [command.callback.__name__ for command in app.registered_commands]
# As recent versions of typer write them, and as older ones do.
TYPES = re.compile(r"<(bool|str|int|float|path|list)\b|\b(BOOLEAN|TEXT|INTEGER|FLOAT)\b")


@pytest.fixture
def help_of(cli):
    def text(*command):
        finished = cli(*command, "--help")
        assert finished.status == 0
        return " ".join(re.sub(r"\x1b\[[\d;]*m", "", finished.out).split())

    return text


@pytest.mark.parametrize("command", [(), *zip(COMMANDS)], ids=" ".join)
def test_no_help_shows_a_python_type(command, help_of):
    text = help_of(*command)
    assert not TYPES.search(text)
    assert "--help Show this message" in text


def test_help_says_what_each_value_is(help_of):
    run, forecast = help_of("run"), help_of("forecast")
    assert "run [OPTIONS] CASE Run a controller" in run and "CASE: A built-in case" in run
    assert "--policy POLICY mpc" in run and "--out DIR Write" in run and "--json Print JSON" in run
    assert "[SOURCE]" in forecast and "Default: pv." in forecast and "--horizon-hours HOURS" in forecast
    assert "CASE:" not in help_of()


def test_the_version_is_that_of_the_project(cli):
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text(encoding="utf-8"))
    assert ems.__version__ == project["project"]["version"] and "__version__" in dir(ems)
    assert cli("--version")[:2] == (0, f"socp-ems {ems.__version__}\n")


def test_a_copy_that_was_never_installed_has_an_unknown_version(monkeypatch):
    installed = metadata.version
    monkeypatch.setattr(metadata, "version", lambda name: installed(f"{name}-elsewhere"))
    assert ems.__version__ == "0+unknown"
