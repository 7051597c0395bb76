"""`socp-ems check`."""

import json
from typing import Annotated

import typer

from socp_ems.cli.options import CaseArgument, DaysOption, JsonOption, SetOption, StartOption
from socp_ems.io.cases.document import parse_assignments, read_document


def _print_schema(wanted: bool) -> None:
    if wanted:
        from socp_ems.authoring.json_schema import case_json_schema

        print(json.dumps(case_json_schema(), indent=2))
        raise typer.Exit


def check(
    case: CaseArgument,
    start: StartOption = None,
    days: DaysOption = None,
    assignments: SetOption = None,
    as_json: JsonOption = False,
    schema: Annotated[
        bool,
        typer.Option(
            "--schema", callback=_print_schema, is_eager=True, help="Print the case file's JSON Schema."
        ),
    ] = False,
) -> None:
    """Show how a case is read, and list its problems and likely mistakes."""
    span = {key: value for key, value in {"run.start": start, "run.days": days}.items() if value is not None}
    document = read_document(case).changed(parse_assignments(assignments or []) | span)

    from socp_ems.authoring.check import check_case

    findings = check_case(document)
    if as_json:
        print(json.dumps(vars(findings), indent=2))
    else:
        for part, lines in findings.read.items():
            typer.secho(part, bold=True)
            typer.echo("\n".join(f"  {line}" for line in lines))
        counts = []
        for label, colour, lines in (
            ("warning", "yellow", findings.warnings),
            ("problem", "red", findings.problems),
        ):
            counts.append(f"{len(lines) or 'no'} {label}{'s' * (len(lines) != 1)}")
            for line in lines:
                typer.echo(f"{typer.style(label.capitalize() + ':', fg=colour)} {line}")
        typer.echo(f"{case}: {', '.join(reversed(counts))}.")
    raise typer.Exit(2 if findings.problems else 0)
