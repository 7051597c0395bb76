"""`socp-ems report`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from socp_ems.errors import InputError
from socp_ems.io.storage.atomic import write_text

if TYPE_CHECKING:
    from socp_ems.results.result import Result

REPORT = "report.html"


def report(
    result: Annotated[Path, typer.Argument(help="A folder written by `run --out`, or its result.zip.")],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help=f"Default: {REPORT} beside the result.")
    ] = None,
) -> None:
    """Write the HTML report of a saved result."""
    page = out or (result if result.is_dir() else result.parent)
    if page.is_dir() or not page.suffix:
        page /= REPORT
    if page.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--out {page}: the report is a web page. Give a name that ends in .html.")

    from socp_ems.io.storage.results import load_result

    write_report(load_result(result), page)
    typer.echo(f"Wrote {page}")


def write_report(result: "Result", path: Path) -> None:
    from socp_ems.report.page import render_page

    write_text(path, render_page(result))
