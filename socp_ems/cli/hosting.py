"""`socp-ems hosting`."""

import json
from typing import TYPE_CHECKING, Annotated, Any

import typer

from socp_ems.cli.options import (
    BusOption,
    CaseArgument,
    DaysOption,
    JsonOption,
    OutOption,
    SetOption,
    StartOption,
    VerboseOption,
    bus_list,
)
from socp_ems.cli.studies import study_case, write_study

if TYPE_CHECKING:
    from socp_ems.studies.hosting.study import HostingStudy

MAX_ROWS = 10


def hosting(
    case: CaseArgument,
    bus: BusOption = None,
    kind: Annotated[str | None, typer.Option(metavar="WHAT", help="pv, the default, or load.")] = None,
    shape: Annotated[
        str | None,
        typer.Option(metavar="SERIES", help="Such as pv, or 1. Default: a clear day for PV, and 1 for load."),
    ] = None,
    phases: Annotated[
        str | None, typer.Option(metavar="ABC", help="Such as a. Default: all of the bus.")
    ] = None,
    power_factor: Annotated[float | None, typer.Option(metavar="N", help="Below 1, it absorbs kvar.")] = None,
    together: Annotated[bool, typer.Option("--together", help="All buses at once, in equal shares.")] = False,
    curtailment: Annotated[
        float | None, typer.Option(metavar="SHARE", help="Of the added energy, such as 0.03.")
    ] = None,
    devices_help: Annotated[bool, typer.Option("--devices-help", help="A plan makes room. Slower.")] = False,
    tolerate_existing: Annotated[
        bool,
        typer.Option("--tolerate-existing", help="A limit that is broken already must only get no worse."),
    ] = False,
    start: StartOption = None,
    days: DaysOption = None,
    assignments: SetOption = None,
    out: OutOption = None,
    as_json: JsonOption = False,
    verbose: VerboseOption = 0,
) -> None:
    """Find the most PV or load that each bus can take, and the limit that stops it."""
    # Only the case file knows its series by name, and checks that they cover the days.
    keys = {"hosting.shape": shape, "run.days": days}
    changes = [*(assignments or []), *(f"{key}={value}" for key, value in keys.items() if value is not None)]
    built = study_case(case, start, changes, out)

    from socp_ems.cli.terminal import progress
    from socp_ems.studies.hosting.study import HostingStudy, asked

    flags = {"together": together, "devices_help": devices_help, "tolerate_existing": tolerate_existing}
    keywords: dict[str, Any] = {"buses": bus_list(bus), "kind": kind, "phases": phases}
    keywords |= {"power_factor": power_factor, "curtailment": curtailment}
    question = asked(built, keywords | {name: True for name, given in flags.items() if given})
    with progress(built.name, question.weights.shape[1]) as advance:
        study = HostingStudy(question, advance)
    times = study.table.time.map(lambda time: time.isoformat(), na_action="ignore").astype(object)
    records = study.table.assign(time=times).reset_index().to_json(orient="records")  # infinity becomes null
    summary = study.summary | {"table": json.loads(records)}
    if as_json:
        print(json.dumps(summary, indent=2))
    else:
        _print(study)
    if out is not None:
        tables = {"hosting": study.table} | (
            {"violations": study.violations} if len(study.violations) else {}
        )
        write_study(out, summary, tables, study.report())
    raise typer.Exit(0 if summary["secure"] else 3)


def _print(study: "HostingStudy") -> None:
    import pandas as pd

    from socp_ems.cli.terminal import print_study
    from socp_ems.report.hosting_colours import kw_in_words
    from socp_ems.studies.hosting.wording import answer_in_words, limit_in_words

    summary, table = study.summary, study.table.sort_values("kw", kind="stable")
    titles = {
        "kw": "kW",
        "firm_kw": "Firm kW",
        "curtailed_kwh": "Curtailed kWh",
        "others_curtailed_kwh": "Of others",
    }
    titles = {name: title for name, title in titles.items() if name in table}
    rows = [
        (
            str(bus),
            *(kw_in_words(round(row[name], 2)) for name in titles),
            ""
            if pd.isna(row.time)
            else f"{limit_in_words(row.limit, row.element, row.bound)}, {row.time:%m-%d %H:%M}",
        )
        for bus, row in table[: MAX_ROWS * summary["usable"]].iterrows()
    ]
    lines = [f"{summary['addition']}."]
    if rows and len(table) > MAX_ROWS:
        lines.append(f"{len(table) - MAX_ROWS:,} more buses follow. --out writes them all.")
    lines += [f"Violation: {line}" for line in summary["violations"]]
    lines += [f"Warning: {line}" for line in summary["warnings"]]
    verdict = answer_in_words(summary) if summary["usable"] else "LIMITS BROKEN before anything is added"
    print_study(summary, verdict, ("Bus", *titles.values(), "Limit that binds"), rows, lines)
