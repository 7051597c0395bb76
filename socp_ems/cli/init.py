"""`socp-ems init`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from socp_ems.io.cases.document import read_document


def init(
    source: Annotated[str, typer.Argument(help="A network file, or a built-in case to copy.")],
    out: Annotated[Path, typer.Option(metavar="PATH", help="A .toml file, or a folder.")] = Path("case.toml"),
) -> None:
    """Write a commented case file to start from. No file is ever overwritten."""
    document = read_document(source)
    target = out if out.suffix.lower() == ".toml" else out / "case.toml"

    from socp_ems.authoring.template import write_case

    written = ", ".join(map(str, write_case(document, target)))
    typer.echo(f"Wrote {written}. Edit the case, then run: socp-ems check {shlex.quote(str(target))}")
