"""`socp-ems size`."""

import json
from typing import Annotated, Any

import typer

from socp_ems.cli.options import CaseArgument, JsonOption, OutOption, SetOption, VerboseOption
from socp_ems.cli.studies import study_case, write_study


def _price(help_: str) -> Any:
    return typer.Option(
        metavar="X", help=help_, rich_help_panel="Prices, in place of the case's [size] table"
    )


def size(
    case: CaseArgument,
    candidate: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME", help='A device to size, or a pattern such as "b*". Default: those of the case.'
        ),
    ] = None,
    per_kw_year: Annotated[float | None, _price("The yearly cost of a kW.")] = None,
    per_kwh_year: Annotated[float | None, _price("The yearly cost of a kWh of capacity.")] = None,
    per_kw: Annotated[float | None, _price("The purchase price of a kW.")] = None,
    per_kwh: Annotated[float | None, _price("The purchase price of a kWh of capacity.")] = None,
    lifetime_years: Annotated[float | None, _price("The years over which a purchase is paid off.")] = None,
    interest: Annotated[float | None, _price("A year, such as 0.05.")] = None,
    representative_days: Annotated[
        int | None, typer.Option(metavar="N", help="How many typical days stand for the data. Default: 12.")
    ] = None,
    start: Annotated[str | None, typer.Option(metavar="DATE", help="Use the data from here on.")] = None,
    days: Annotated[
        float | None, typer.Option(metavar="N", help="Use so many days of data. Default: all.")
    ] = None,
    assignments: SetOption = None,
    out: OutOption = None,
    as_json: JsonOption = False,
    verbose: VerboseOption = 0,
) -> None:
    """Choose the sizes and places of batteries and solar plants that cost least, and run them over all the data."""
    built = study_case(case, None, assignments, out)

    from socp_ems.case.sizing import Investment, Sizing
    from socp_ems.cli.sizing_text import print_sizes
    from socp_ems.cli.terminal import progress
    from socp_ems.errors import InputError
    from socp_ems.studies.options import with_options
    from socp_ems.studies.sizing.candidates import candidates_of
    from socp_ems.studies.sizing.study import study_sizes

    keywords = {"representative_days": representative_days, "start": start, "days": days}
    built, options = with_options(built, "size", Sizing, keywords)
    terms = {"per_kw_year": per_kw_year, "per_kwh_year": per_kwh_year, "per_kw": per_kw, "per_kwh": per_kwh}
    terms |= {"lifetime_years": lifetime_years, "interest": interest}
    if any(value is not None for value in terms.values()):
        if not (names := candidate or list(options.candidates)):
            raise InputError(
                'The prices need devices to apply to. Add --candidate NAME, or --candidate "b*".'
            )
        options = options.model_copy(update={"candidates": dict.fromkeys(names, Investment(**terms))})
    elif candidate:
        if not options.candidates:
            raise InputError(
                "--candidate needs a price. Add --per-kw-year and --per-kwh-year, or a [size] table."
            )
        priced = candidates_of(built, options.candidates)
        chosen = candidates_of(built, dict.fromkeys(candidate, Investment(per_kw_year=0)))
        if unpriced := [name for name in chosen if name not in priced]:
            raise InputError(f"--candidate {unpriced[0]} has no price. Add [size.candidates.{unpriced[0]}].")
        options = options.model_copy(
            update={"candidates": {name: priced[name].investment for name in chosen}}
        )
    study = study_sizes(built, options, progress)
    if as_json:
        print(json.dumps(study.summary, indent=2))
    else:
        print_sizes(study.summary)
    if out is not None:
        tables = {"sizes": study.table, "days": study.days, "violations": study.result.violations}
        write_study(out, study.summary, tables, study.report())
    raise typer.Exit(0 if study.secure else 3)
