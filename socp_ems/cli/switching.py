"""`socp-ems contingencies` and `socp-ems reconfigure`."""

import json
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from socp_ems.cli.options import CaseArgument, JsonOption, OutOption, SetOption, StartOption, VerboseOption
from socp_ems.cli.studies import study_case, write_study
from socp_ems.errors import InputError
from socp_ems.io.cases.document import parse_assignments, read_document

if TYPE_CHECKING:
    import pandas as pd

SwitchableOption = Annotated[
    str | None, typer.Option(metavar="WHAT", help="switches (the net's own), or lines: every line has one.")
]


def contingencies(
    case: CaseArgument,
    outage: Annotated[
        list[str] | None, typer.Option(metavar="ELEMENT", help='Such as "line 5". Default: all of them.')
    ] = None,
    switchable: SwitchableOption = None,
    plan: Annotated[bool, typer.Option("--plan", help="Plan first. Otherwise storage rests.")] = False,
    result: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Study the run that was saved here.")
    ] = None,
    start: StartOption = None,
    assignments: SetOption = None,
    out: OutOption = None,
    as_json: JsonOption = False,
    verbose: VerboseOption = 0,
) -> None:
    """Rank the outages of lines, transformers and sources by the load that no switching restores."""
    if plan and result:
        raise InputError("--plan and --result both say what the devices do. Give one.")
    built = study_case(case, start, assignments, out)

    from socp_ems.case.security import Contingencies
    from socp_ems.cli.switching_text import print_outages
    from socp_ems.cli.terminal import progress
    from socp_ems.io.storage.results import load_result
    from socp_ems.simulation.plan import optimize
    from socp_ems.studies.contingencies import study_outages
    from socp_ems.studies.options import with_options

    keywords = {"outages": outage or None, "switchable": switchable}
    built, options = with_options(built, "contingencies", Contingencies, keywords)
    given = load_result(result) if result else optimize(built, baseline=False) if plan else None
    with ExitStack() as bar:
        study = study_outages(
            built, options, given, lambda count: bar.enter_context(progress(built.name, count))
        )
    summary = study.summary | {"table": _records(study.table)}
    if as_json:
        print(json.dumps(summary, indent=2))
    else:
        print_outages(study.summary, study.table)
    if out is not None:
        write_study(out, summary, {"contingencies": study.table, "steps": study.steps}, study.report())
    raise typer.Exit(0 if summary["secure"] else 3)


def reconfigure(
    case: CaseArgument,
    switchable: SwitchableOption = None,
    max_operations: Annotated[
        int | None, typer.Option(metavar="N", help="The most switches to change.")
    ] = None,
    start: StartOption = None,
    assignments: SetOption = None,
    out: OutOption = None,
    as_json: JsonOption = False,
    verbose: VerboseOption = 0,
) -> None:
    """Find the radial state of the switches that costs least, and a safe order of operations."""
    built = study_case(case, start, assignments, out)

    from rich.console import Console

    from socp_ems.cli.switching_text import print_switching
    from socp_ems.studies.reconfiguration import reconfigure

    with Console(stderr=True).status(built.name.replace("[", r"\[")):
        study = reconfigure(built, switchable, max_operations)
    keys = _network_keys(
        study.operations, read_document(case).changed(parse_assignments(assignments or [])).keys
    )
    summary = study.summary | {"network": keys}
    if as_json:
        print(json.dumps(summary, indent=2))
    else:
        print_switching(summary)
    if out is not None:
        write_study(out, summary, {"operations": study.operations}, study.report())
    raise typer.Exit(0 if summary["secure"] else 3)


def _network_keys(operations: "pd.DataFrame", keys: dict[str, Any]) -> dict[str, list[str]]:
    """`open` and `close` of a case file's [network] table that give the new state."""
    from socp_ems.case.security import to_outage
    from socp_ems.network.switching import label

    actions = {
        label(to_outage(own)): key
        for key in ("open", "close")
        for own in keys.get("network", {}).get(key, ())
    }
    actions |= {f"{row.table} {row.element}": row.action for row in operations.itertuples()}
    return {key: [name for name, action in actions.items() if action == key] for key in ("open", "close")}


def _records(table: "pd.DataFrame") -> list[dict[str, Any]]:
    return (
        table.assign(worst_at=[time.isoformat() for time in table.worst_at]).reset_index().to_dict("records")
    )
