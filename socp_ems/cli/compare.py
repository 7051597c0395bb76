"""`socp-ems compare`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from socp_ems.cli.options import (
    BudgetOption,
    CaseArgument,
    DaysOption,
    DecisionOption,
    DrOption,
    ForecastOption,
    JsonOption,
    SetOption,
    StartOption,
    UncertaintyOption,
    VerboseOption,
    uncertainty_changes,
)
from socp_ems.io.cases.document import parse_assignments, read_document
from socp_ems.io.storage.atomic import make_folder, replacing

if TYPE_CHECKING:
    from socp_ems.studies.comparison import Study

LABELS = {
    "stored_change_kwh": "Left in stores (kWh)",
    "adjusted_cost": "Cost, adjusted for that",
    "self_supply": "Self-consumption",
    "adjusted_saving": "Saving on the baseline, adjusted",
    "unserved_kwh": "Unserved load (kWh)",
    "position_moves": "Moves of taps and banks",
    "step_seconds": "Time per step (s)",
    "vm_max_pu": "Highest voltage (pu)",
    "vm_min_pu": "Lowest voltage (pu)",
    "max_loading_percent": "Worst loading (%)",
    "payment_change": "Users' payment change",
    "cost_without_dr": "Cost without DR",
    "secure_without_dr": "Secure without DR",
    "dr_saving": "Saving from DR",
    "of_which_load_not_served": "  of it, load not served",
    "violation_rate_low": "  95% interval, from",
    "violation_rate_high": "  to",
}
UNITS = {"_percent": " (%)", "_kwh": " (kWh)", "_kw": " (kW)"}
SHARES = ("_rate", "_low", "_high", "_ratio", "self_supply", "energy_independence")


def compare(
    case: CaseArgument,
    forecast: ForecastOption = "krr",
    dr: DrOption = None,
    decision_minutes: DecisionOption = None,
    uncertainty: UncertaintyOption = None,
    budget: BudgetOption = None,
    draws: Annotated[int, typer.Option(min=1, help="Monte Carlo draws for each robust plan.")] = 10_000,
    start: StartOption = None,
    days: DaysOption = None,
    assignments: SetOption = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="For the table and figures.")] = Path(
        "results/compare"
    ),
    as_json: JsonOption = False,
    verbose: VerboseOption = 0,
) -> None:
    """Run variants of a case side by side: its scenarios, robust plans, or LP and SOCP, day-ahead and MPC."""
    run = {"run.start": start, "run.days": days, "run.decision_minutes": decision_minutes}
    changes = {key: value for key, value in run.items() if value is not None} | uncertainty_changes(
        uncertainty, budget
    )
    document = read_document(case).changed(parse_assignments(assignments or []) | changes)
    make_folder(out)

    from rich.console import Console

    from socp_ems.authoring.check import warnings_of
    from socp_ems.cli.terminal import print_warnings
    from socp_ems.io.cases.builder import CaseBuilder
    from socp_ems.studies import comparison

    builder = CaseBuilder(document)
    built = builder.case()
    print_warnings(warnings_of(builder, built))
    with Console(stderr=True).status(built.name.replace("[", r"\[")) as status:

        def announce(variant: str) -> None:
            status.update(f"Running {variant}".replace("[", r"\["))

        if built.settings.uncertainty is not None:
            study = comparison.robustness_study(built, document.keys.get("compare_keys", []), draws, announce)
        elif document.keys.get("scenarios"):
            study = comparison.scenario_study(document, forecast, announce)
        else:
            study = comparison.method_study(built, forecast, dr or True, announce)
    if as_json:
        print(json.dumps(study.table.to_dict(), indent=2))
    else:
        _print(study)
    _write(study, out)
    typer.echo(f"Wrote {out}", err=True)


def _label(key: str) -> str:
    suffix = next((suffix for suffix in UNITS if key.endswith(suffix)), "")
    return LABELS.get(key) or key.removesuffix(suffix).replace("_", " ").capitalize() + UNITS.get(suffix, "")


def _cell(key: str, value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "NO"
    if not isinstance(value, float):
        return "-" if value is None else str(value)
    if key.endswith(SHARES):
        return f"{value:.2%}"
    return f"{value:.3f}" if key.endswith(("_pu", "_seconds", "change_percent")) else f"{value:z,.2f}"


def _print(study: "Study") -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table

    summary = next(iter(study.results.values())).summary
    title = f"{summary['case']}: {summary['steps']} steps from {summary['start'][:16].replace('T', ' ')}"
    title += f", costs in {summary['currency']}" * bool(summary["currency"])
    table = Table("", title=title, title_justify="left", box=box.SIMPLE_HEAD, collapse_padding=True)
    for name in study.table:
        table.add_column(name, justify="right", overflow="fold")
    for key, row in study.table.iterrows():
        table.add_row(_label(key), *(_cell(key, value) for value in row))
    console = Console(highlight=False, markup=False, emoji=False)
    console.print(table)
    for name, result in study.results.items():
        for line in [*result.summary["causes"], *result.summary["unmet"]][:3]:
            console.print(f"{name}: {line}")
    for line in dict.fromkeys(
        line for result in study.results.values() for line in result.summary["assumptions"]
    ):
        console.print(f"Assumption: {line}")


def _write(study: "Study", folder: Path) -> None:
    from socp_ems.io.storage.csv_files import write_csv
    from socp_ems.report.plots import side_by_side
    from socp_ems.report.robustness_plot import robustness_figure

    write_csv(study.table.rename_axis("figure"), folder / "compare.csv")
    figures = {"compare.png": side_by_side(dict(study.results))}
    if study.curves is not None:
        write_csv(study.curves, folder / "budgets.csv")
        figures["budgets.png"] = robustness_figure(study.curves)
    for name, figure in figures.items():
        with replacing(folder / name) as draft:
            figure.savefig(draft, dpi=90)
