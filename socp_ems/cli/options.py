"""Arguments that several commands share."""

import logging
from pathlib import Path
from typing import Annotated, Any

import typer

from socp_ems.io.cases.document import parse_assignments


def _show_log(times: int) -> int:
    if times:
        logging.basicConfig(format="%(name)s: %(message)s")
        logging.getLogger("socp_ems").setLevel(logging.INFO if times == 1 else logging.DEBUG)
    return times


VerboseOption = Annotated[
    int,
    typer.Option(
        "--verbose",
        "-v",
        count=True,
        callback=_show_log,
        show_default=False,
        metavar="",
        help="Show which path each solve takes. Twice: every round.",
    ),
]
CaseArgument = Annotated[str, typer.Argument(help="A built-in case, a TOML case file, or a network file.")]
PolicyOption = Annotated[str, typer.Option(help="mpc, day-ahead or rule.")]
NetworkOption = Annotated[
    str | None,
    typer.Option(
        metavar="MODEL",
        help="socp, reduced, socp-active or lp. Default: socp, or reduced on a meshed or unbalanced net.",
    ),
]
ForecastOption = Annotated[
    str,
    typer.Option(
        metavar="METHOD", help="krr, perfect, persistence, last-week, krr-autoregressive or krr-dictionary."
    ),
]
StartOption = Annotated[str | None, typer.Option(metavar="DATE", help="In local time. Default: the case's.")]
DaysOption = Annotated[float | None, typer.Option(metavar="N", help="Default: the case's, or 1.")]
SetOption = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Change a key of the case, such as run.horizon_hours=12."
    ),
]
BusOption = Annotated[
    list[str] | None,
    typer.Option(
        "--bus", metavar="BUS", help="Such as 17, or 9,17,32. Default: the case's, or all that apply."
    ),
]
OutOption = Annotated[Path | None, typer.Option(metavar="DIR", help="Write the results here.")]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON, and nothing else.")]
DrOption = Annotated[str | None, typer.Option(metavar="FORM", help="Demand response: instant or cumulative.")]
DecisionOption = Annotated[int | None, typer.Option(metavar="N", help="Decide this often within a step.")]
UncertaintyOption = Annotated[
    list[str] | None,
    typer.Option(metavar="KEY=SHARE", help="Plan robustly, such as load=0.1,solar=0.2; also heat and price."),
]
BudgetOption = Annotated[
    float | None, typer.Option(metavar="N", help="How many quantities may err at once. Default: all (a box).")
]


def uncertainty_changes(shares: list[str] | None, budget: float | None) -> dict[str, Any]:
    """The keys of a case that --uncertainty and --budget set."""
    keys = parse_assignments(part for text in shares or [] for part in text.split(","))
    if budget is not None:
        keys["budget"] = budget
    return {f"uncertainty.{key}": value for key, value in {"apply": True, **keys}.items()} if keys else {}


def bus_list(texts: list[str] | None) -> list[str] | None:
    return [bus.strip() for text in texts for bus in text.split(",")] if texts else None
