"""`socp-ems sweep`."""

from contextlib import ExitStack
from typing import TYPE_CHECKING, Annotated

import typer

from socp_ems.cli.interrupt import explaining_interrupt
from socp_ems.cli.options import (
    CaseArgument,
    DaysOption,
    ForecastOption,
    JsonOption,
    NetworkOption,
    OutOption,
    PolicyOption,
    SetOption,
    StartOption,
)
from socp_ems.io.cases.document import parse_assignments

if TYPE_CHECKING:
    from socp_ems.studies.sweeps import SweepResult


def sweep(
    case: CaseArgument,
    vary: Annotated[
        list[str],
        typer.Option(
            metavar="KEY=A,B,...",
            help="A key of the case, or policy, network, forecast, start, days, dr, seed or without, "
            "and its values. Repeat it for a grid. 1..5 is a range.",
        ),
    ],
    policy: PolicyOption = "mpc",
    network: NetworkOption = None,
    forecast: ForecastOption = "krr",
    start: StartOption = None,
    days: DaysOption = None,
    assignments: SetOption = None,
    workers: Annotated[int | None, typer.Option(metavar="N", help="Default: one for each core.")] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on a Dask cluster.")] = None,
    out: OutOption = None,
    as_json: JsonOption = False,
) -> None:
    """Run a grid of settings into one table and plot. With --out, finished scenarios are not run again."""
    from socp_ems.cli.terminal import progress
    from socp_ems.studies import sweeps
    from socp_ems.studies.sweeps.grid import parse_grid

    with explaining_interrupt(), ExitStack() as stack:
        result = sweeps.sweep(
            case, parse_grid(vary), policy, network, forecast, start, days,
            changes=parse_assignments(assignments or []), out=out, workers=workers, scheduler=scheduler,
            progress=lambda total, done: stack.enter_context(progress("sweep", total, done)),
        )  # fmt: skip
    print(result.to_json() if as_json else result)
    if out is not None:
        typer.echo(f"Wrote {out}", err=True)
    raise typer.Exit(_status(result))


def _status(result: "SweepResult") -> int:
    if any(outcome.error for outcome in result.outcomes):
        return 2 if all(outcome.bad_input for outcome in result.outcomes) else 1
    return 0 if all(outcome.summary["secure"] for outcome in result.outcomes) else 3
