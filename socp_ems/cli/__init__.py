"""The `socp-ems` command. Commands import what is slow only when they run, so that `--help` is quick."""

import atexit
import gc
import io
import os
import sys
from typing import Annotated

import typer

import socp_ems
from socp_ems.cli.cases import cases
from socp_ems.cli.check import check
from socp_ems.cli.compare import compare
from socp_ems.cli.envelopes import envelopes
from socp_ems.cli.forecast import forecast
from socp_ems.cli.help_text import Command, Group
from socp_ems.cli.hosting import hosting
from socp_ems.cli.init import init
from socp_ems.cli.report import report
from socp_ems.cli.run import run
from socp_ems.cli.sizing import size
from socp_ems.cli.step import step
from socp_ems.cli.sweep import sweep
from socp_ems.cli.switching import contingencies, reconfigure
from socp_ems.errors import EmsError, InputError


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"socp-ems {socp_ems.__version__}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Those that come before any command."""


app = typer.Typer(
    cls=Group,
    callback=_options,
    help="Least-cost schedules for batteries, solar and flexible loads on distribution feeders.\n\n"
    "Exit status: 0 ran and secure, 1 failed, 2 bad input, 3 ran with violations.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
STUDIES = (compare, size, hosting, envelopes, contingencies, reconfigure)
for command in (run, cases, *STUDIES, forecast, init, check, report, step, sweep):
    app.command(cls=Command)(command)


def main() -> None:
    # The matrices here are small: further BLAS threads only spin, and take the cores from other runs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports make many lasting objects. Searching them for garbage would take a quarter of a short command.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    # Windows writes redirected output in a code page that lacks most letters. JSON is ASCII, and needs none.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        app()
    except EmsError as error:
        print(f"Error: {error}", *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except MemoryError:
        sys.exit("Error: out of memory. Raise step_minutes, or shorten the horizon or the run.")
