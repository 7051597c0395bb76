"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

CaseArgument = Annotated[str, typer.Argument(help="A built-in case, a TOML case file, or a network file.")]
PolicyOption = Annotated[str, typer.Option(help="mpc, day-ahead or rule.")]
NetworkOption = Annotated[str, typer.Option(help="socp, reduced, socp-active or lp.")]
ForecastOption = Annotated[
    str, typer.Option(help="krr, perfect, persistence, last-week, krr-autoregressive or krr-dictionary.")
]
StartOption = Annotated[str | None, typer.Option(metavar="DATE", help="In local time. Default: the case's.")]
DaysOption = Annotated[float | None, typer.Option(metavar="N", help="Default: the case's, or 1.")]
SetOption = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Change a key of the case, such as run.horizon_hours=12."
    ),
]
OutOption = Annotated[Path | None, typer.Option(metavar="DIR", help="Write the results here.")]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON, and nothing else.")]
