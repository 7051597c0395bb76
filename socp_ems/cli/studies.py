"""What the commands of all studies do alike: read the case, and write the results."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from socp_ems.cli.report import REPORT
from socp_ems.cli.run import require_folder
from socp_ems.io.cases.document import parse_assignments, read_document
from socp_ems.io.storage.atomic import write_text

if TYPE_CHECKING:
    import pandas as pd

    from socp_ems.case.case import Case

FORMAT = 1


def study_case(case: str, start: str | None, assignments: list[str] | None, out: Path | None) -> "Case":
    document = read_document(case).changed(
        parse_assignments(assignments or []) | ({"run.start": start} if start else {})
    )
    require_folder(out)

    from socp_ems.authoring.check import warnings_of
    from socp_ems.cli.terminal import print_warnings
    from socp_ems.io.cases.builder import CaseBuilder

    builder = CaseBuilder(document)
    built = builder.case()
    # These studies forecast nothing, and need no device.
    print_warnings([line for line in warnings_of(builder, built) if line.startswith("series.")])
    return built


def write_study(folder: Path, summary: dict[str, Any], tables: dict[str, "pd.DataFrame"], page: str) -> None:
    from socp_ems.io.storage.csv_files import write_csv

    # Not `summary.json`, `steps.csv` or `report.html` of a run, which may lie in the same folder.
    name = next(iter(tables))
    write_text(folder / f"{name}.json", json.dumps({"format": FORMAT, **summary}, indent=2))
    for own, table in tables.items():
        write_csv(table, folder / (f"{name}.csv" if own == name else f"{name}_{own}.csv"))
    write_text(path := folder / (REPORT if not (folder / "result.zip").exists() else f"{name}.html"), page)
    typer.echo(f"Wrote {folder}. Open {path} in a browser.", err=True)
