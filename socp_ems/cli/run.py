"""`socp-ems run`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from socp_ems.cli.interrupt import explaining_interrupt
from socp_ems.cli.options import (
    BudgetOption,
    CaseArgument,
    DaysOption,
    DecisionOption,
    DrOption,
    ForecastOption,
    JsonOption,
    NetworkOption,
    OutOption,
    PolicyOption,
    SetOption,
    StartOption,
    UncertaintyOption,
    VerboseOption,
    uncertainty_changes,
)
from socp_ems.cli.report import REPORT, write_report
from socp_ems.errors import InputError
from socp_ems.io.cases.document import parse_assignments, read_document
from socp_ems.io.storage.atomic import make_folder, replacing

if TYPE_CHECKING:
    from socp_ems.results.result import Result


def run(
    case: CaseArgument,
    policy: PolicyOption = "mpc",
    network: NetworkOption = None,
    forecast: ForecastOption = "krr",
    no_dr: Annotated[bool, typer.Option("--no-dr", help="Switch demand response off.")] = False,
    dr: DrOption = None,
    no_margins: Annotated[bool, typer.Option("--no-margins", help="Plan right up to the limits.")] = False,
    no_realtime: Annotated[bool, typer.Option("--no-realtime", help="Never correct a plan.")] = False,
    decision_minutes: DecisionOption = None,
    step_means: Annotated[
        bool, typer.Option("--step-means", help="Judge and bill the mean of each step.")
    ] = False,
    uncertainty: UncertaintyOption = None,
    budget: BudgetOption = None,
    start: StartOption = None,
    days: DaysOption = None,
    assignments: SetOption = None,
    out: OutOption = None,
    resume: Annotated[bool, typer.Option("--resume", help="Go on with the run that is in --out.")] = False,
    as_json: JsonOption = False,
    verbose: VerboseOption = 0,
) -> None:
    """Run a controller on a case, and judge it by AC power flow."""
    changes = parse_assignments(assignments or []) | uncertainty_changes(uncertainty, budget)
    # The start also decides the year of a net's own profiles.
    document = read_document(case).changed(changes | ({"run.start": start} if start else {}))
    require_folder(out)
    if resume and out is None:
        raise InputError("--resume needs the folder of the run. Add --out DIR.")

    from socp_ems.authoring.check import warnings_of
    from socp_ems.cli.terminal import print_summary, print_warnings, progress
    from socp_ems.io.cases.builder import CaseBuilder
    from socp_ems.io.storage.checkpoints import Checkpoints, began_without_controllers
    from socp_ems.simulation.run import Run, configured

    switches = {"margins": not no_margins, "realtime": not no_realtime}
    settings: dict = {name: on for name, on in switches.items() if not on}
    if decision_minutes is not None:
        settings["decision_minutes"] = decision_minutes
    if step_means:
        settings["step_means"] = True
    builder = CaseBuilder(document)
    whole = builder.case()
    if resume and out is not None and began_without_controllers(out, whole):
        print_warnings([f"The run in {out} began without the net's controllers, and goes on without them."])
        builder = CaseBuilder(document.changed({"network.controllers": False}))
        whole = builder.case()
    built = configured(whole, start, days, not no_dr and (dr or True), settings)
    print_warnings(warnings_of(builder, built))
    simulation = Run(built, policy, network, forecast)
    with explaining_interrupt(), Checkpoints(simulation, out, resume) as checkpoints:
        with progress(
            built.name, simulation.rows_until(simulation.end), simulation.rows_until(simulation.tick)
        ) as on_row:
            result = checkpoints.finish_run(on_row)
        if out is not None:
            write_outputs(result, out)
    if as_json:
        print(json.dumps(result.summary, indent=2))
    else:
        print_summary(result.summary)
    if out is not None:
        typer.echo(f"Wrote {out}. Open {out / REPORT} in a browser.", err=True)
    raise typer.Exit(0 if result.secure else 3)


def require_folder(folder: Path | None) -> None:
    if folder is not None:
        make_folder(folder)


def write_outputs(result: "Result", folder: Path) -> None:
    from socp_ems.io.storage.results import save_result

    save_result(result, folder)
    write_report(result, folder / REPORT)
    with replacing(folder / "overview.png") as draft:
        result.plot().savefig(draft, dpi=110)
