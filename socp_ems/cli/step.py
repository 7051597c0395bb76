"""`socp-ems step`."""

import json
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from socp_ems.cli.options import (
    CaseArgument,
    ForecastOption,
    NetworkOption,
    PolicyOption,
    SetOption,
    VerboseOption,
)
from socp_ems.cli.quick_import import import_for_control
from socp_ems.errors import InputError
from socp_ems.io.cases.document import parse_assignments, read_document

MAX_BYTES = 10_000_000


def step(
    case: CaseArgument,
    state: Annotated[Path, typer.Option(metavar="DIR", help="Where the controller keeps its state.")],
    message: Annotated[
        Path | None,
        typer.Option("--input", metavar="FILE", help="The JSON message. Default: standard input."),
    ] = None,
    policy: PolicyOption = "mpc",
    network: NetworkOption = None,
    forecast: ForecastOption = "krr",
    assignments: SetOption = None,
    verbose: VerboseOption = 0,
) -> None:
    """Control a real site: read measurements and prices as JSON, and print the next setpoints."""
    # The controller works on step means, and would otherwise build the case a second time.
    changes = parse_assignments(assignments or []) | {"run.step_means": True}
    document, content = read_document(case).changed(changes), _read(message)
    import_for_control()

    from socp_ems.io.cases.builder import CaseBuilder
    from socp_ems.live.controller import Controller

    answer = Controller(CaseBuilder(document).case(), state, policy, network, forecast).step(content)
    print(json.dumps(answer, indent=2, allow_nan=False))
    for warning in answer["warnings"]:
        typer.echo(f"Warning: {warning}", err=True)
    raise typer.Exit(0 if answer["secure"] else 3)


def _read(path: Path | None) -> Any:
    source = path or "standard input"
    if path is None and sys.stdin.isatty():
        raise InputError("There is no message. Pipe JSON in, or give --input FILE.")
    try:
        with path.open("rb") if path else sys.stdin.buffer as stream:
            data = stream.read(MAX_BYTES)
        try:
            return json.loads(data if data.strip() else "{}")
        except UnicodeDecodeError:  # Windows pipes and saves text in its code page
            return json.loads(data.decode(getattr(sys.stdin, "encoding", None) or "utf-8"))
    except OSError as error:
        raise InputError(f"{source}: cannot be read ({error.strerror}). Check the path.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(
            f'{source}: is not valid JSON of under {MAX_BYTES:,} bytes ({error}). Write it like {{"time": '
            '"2016-07-28T12:00", "series": {"pv": 0.4}}.'
        ) from None
