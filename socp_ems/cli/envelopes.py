"""`socp-ems envelopes`."""

import json
from contextlib import ExitStack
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
    import pandas as pd

DIRECTIONS = ("export", "import")


def envelopes(
    case: CaseArgument,
    bus: BusOption = None,
    share: Annotated[
        str | None, typer.Option(metavar="RULE", help="equal (the default), or total: the greatest sum.")
    ] = None,
    power: Annotated[
        str | None,
        typer.Option(metavar="WHAT", help="added (the default): on top of the case. Or net: all at the bus."),
    ] = None,
    forecast: Annotated[
        str | None, typer.Option(metavar="NAME", help="Such as krr, with margins. Default: the true series.")
    ] = None,
    start: StartOption = None,
    days: DaysOption = None,
    assignments: SetOption = None,
    out: OutOption = None,
    as_json: JsonOption = False,
    verbose: VerboseOption = 0,
) -> None:
    """Find export and import limits for each customer that are safe whatever the others do within theirs."""
    built = study_case(case, start, assignments, out)

    from socp_ems.case.envelopes import Envelopes
    from socp_ems.cli.terminal import progress
    from socp_ems.studies.envelopes.study import study_envelopes
    from socp_ems.studies.options import with_options

    keywords = {"buses": bus_list(bus), "share": share, "power": power, "forecast": forecast, "days": days}
    built, options = with_options(built, "envelopes", Envelopes, keywords)
    with ExitStack() as bar:
        study = study_envelopes(built, options, lambda count: bar.enter_context(progress(built.name, count)))
    limits = {"export_kw": study.export_kw, "import_kw": study.import_kw}
    if as_json:
        times = [time.isoformat() for time in study.steps.index]
        tables = {name: _by_bus(table) for name, table in limits.items()}
        print(
            json.dumps(study.summary | {"time": times, "safe": study.steps.safe.tolist(), **tables}, indent=2)
        )
    else:
        _print_envelopes(study.summary)
    if out is not None:
        limits = {"envelopes": study.steps, **limits, "customers": study.customers}
        write_study(out, study.summary, limits, study.report())
    raise typer.Exit(0 if study.summary["secure"] else 3)


def _by_bus(table: "pd.DataFrame") -> dict[str, list[float | None]]:
    """JSON has no infinity, so null stands for no limit."""
    return {str(bus): [kw if kw < float("inf") else None for kw in own] for bus, own in table.items()}


def _print_envelopes(summary: dict[str, Any]) -> None:
    from socp_ems.cli.terminal import print_study
    from socp_ems.report.envelopes import in_kw, in_words

    rows = []
    for name in DIRECTIONS:
        own, first = summary[name], summary[name]["binding"][0]
        bound_by = f"{in_words(first['element'], first['limit'])} ({first['steps']} steps)"
        rows.append(
            (name.capitalize(), *(in_kw(own[f"{key}_kw"]) for key in ("min", "mean", "max")), bound_by)
        )
    lines = [f"Not safe: {cause}" for cause in summary["causes"]]
    if (too_wide := summary["too_wide_steps"]) is not None:
        lines.append(
            f"On the true series, the limits were too wide in {too_wide} of {summary['steps']} steps."
        )
    verdict = f"SAFE limits for {summary['customers']} customers"
    print_study(
        summary,
        verdict if summary["secure"] else f"NOT SAFE in {summary['unsafe_steps']} of the steps",
        ("A customer's", "Least kW", "Mean kW", "Most kW", "Most often bound by"),
        rows,
        [*lines, "--out writes the limits of each customer and step."],
    )
