"""`socp-ems forecast`: backtest the forecasters on a built-in profile or a file."""

from __future__ import annotations

import json
from math import floor, log10
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer

from socp_ems.errors import InputError, suggest
from socp_ems.io.cases.document import parse_assignments

if TYPE_CHECKING:
    import pandas as pd

    from socp_ems.forecasting import Backtest, Forecaster, Kind

_LEADS_SHOWN_HOURS = (1, 2, 3, 6, 12, 18, 24, 48, 96)


def forecast(
    source: Annotated[str, typer.Argument(help="pv, residential, commercial, or the path of a file.")] = "pv",
    column: Annotated[str | None, typer.Option(help="The file's column to forecast.")] = None,
    tz: Annotated[
        str | None, typer.Option(metavar="ZONE", help="The file's time zone, such as Europe/Berlin.")
    ] = None,
    assignments: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="A setting of the reader, such as cumulative=true."),
    ] = None,
    kind: Annotated[
        str | None, typer.Option(help="load, solar or other. Default: judged from the values.")
    ] = None,
    method: Annotated[
        list[str] | None, typer.Option(help="A forecaster to test; repeatable. Default: all.")
    ] = None,
    known: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN", help="A column that is known ahead, such as temperature; repeatable."),
    ] = None,
    known_file: Annotated[
        Path | None, typer.Option(help="The file with those columns. Default: SOURCE.")
    ] = None,
    step_minutes: Annotated[int | None, typer.Option(min=1, help="Average to this step first.")] = None,
    horizon_hours: Annotated[float, typer.Option(help="How far each forecast reaches.")] = 24,
    training_days: Annotated[float, typer.Option(help="The history before the first forecast.")] = 28,
    forecasts: Annotated[
        int, typer.Option(min=1, metavar="N", help="The most forecasts to make with each method.")
    ] = 500,
    level: Annotated[
        float, typer.Option(metavar="SHARE", help="The share of outcomes that intervals should hold.")
    ] = 0.9,
    tune: Annotated[
        bool, typer.Option("--tune", help="Tune the paper's methods on the training days.")
    ] = False,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the plot and the tables.")] = Path(
        "results/forecast"
    ),
    as_json: Annotated[
        bool, typer.Option("--json", help="Print the scores as JSON, and nothing else.")
    ] = False,
) -> None:
    """Backtest the forecasters: error by lead time against "same time yesterday", with a plot."""
    from rich.console import Console
    from rich.progress import track

    from socp_ems.forecasting import FORECASTERS, backtest, make_forecaster

    series = _read(source, column, tz, parse_assignments(assignments or []))
    inputs = _read_known(str(known_file or source), known or [], tz)
    if known_file and inputs is None:
        raise InputError("--known-file needs --known, to name the columns that are known ahead.")
    if step_minutes:
        series = _averaged(series, step_minutes)
    series_kind = cast("Kind", kind or _guess_kind(series))
    methods = {name: make_forecaster(name, series_kind) for name in method or FORECASTERS}
    _make_folder(out)
    if tune:
        _tune(methods, series, series_kind, training_days)
    console = Console(stderr=True)
    result = backtest(
        series,
        series_kind,
        methods,
        horizon_hours=horizon_hours,
        training_days=training_days,
        most_forecasts=forecasts,
        level=level,
        known=inputs,
        progress=lambda rows: track(
            rows, "Backtesting", console=console, transient=True, disable=not console.is_terminal
        ),
    )
    title = (
        f"{series.name or Path(source).name} ({series_kind}): {len(result.issued):,} forecasts of "
        f"{horizon_hours:g} h in steps of {_minutes(result):g} min, "
        f"{result.issued[0].date()} to {result.issued[-1].date()}"
    )
    _save(result, title, out)
    if as_json:
        typer.echo(json.dumps({"source": source, "kind": series_kind, **_summary(result)}, indent=2))
    else:
        _print_tables(result, title, out)


def _read(source: str, column: str | None, tz: str | None, settings: dict[str, Any]) -> pd.Series:
    from socp_ems.forecasting import builtin_profiles

    if Path(source).is_file():
        from socp_ems.cli.terminal import print_warnings
        from socp_ems.io.series.reading import read_file

        table = read_file(Path(source), tz, None if column is None else [column], settings, only_one=True)
        totals = [
            f"'{name}' looks like a running total. If so, add --set cumulative=true." for name in table.totals
        ]
        print_warnings([*table.warnings, *totals])
        return table.frame.iloc[:, 0]
    profiles = builtin_profiles()
    if source not in profiles:
        raise InputError(f"'{source}' is neither a file nor a built-in profile. {suggest(source, profiles)}")
    if column or tz or settings:
        raise InputError(
            f"--column, --known, --set and --tz are for files, and '{source}' is a built-in profile."
        )
    return profiles[source]


def _read_known(source: str, columns: list[str], tz: str | None) -> pd.DataFrame | None:
    import pandas as pd

    return pd.DataFrame({name: _read(source, name, tz, {}) for name in columns}) if columns else None


def _averaged(series: pd.Series, minutes: int) -> pd.Series:
    averaged = series.resample(f"{minutes}min").mean()
    if averaged.count() == series.count() and len(averaged) > 1.5 * len(series):
        raise InputError(f"--step-minutes {minutes} is finer than the series. Leave it out, or raise it.")
    return averaged


def _guess_kind(series: pd.Series) -> Kind:
    """Solar is near zero for a good part of every day; a load is never negative."""
    trickle = 0.02 * series.max()
    dark_hours = (series.abs().groupby(series.index.hour).quantile(0.99) < trickle).sum()
    if dark_hours >= 4 and series.min() >= -trickle:
        return "solar"
    return "other" if series.min() < 0 else "load"


def _tune(methods: dict[str, Forecaster], series: pd.Series, kind: Kind, training_days: float) -> None:
    from socp_ems.forecasting import AutoregressiveForecaster, tune_msms

    tunable = [method for method in methods.values() if isinstance(method, AutoregressiveForecaster)]
    if not tunable:
        raise InputError("--tune is for krr-autoregressive and krr-dictionary. Add one with --method.")
    days = (series.index - series.index[0]).total_seconds() / 86_400
    settings = tune_msms(series[days < min(training_days, days[-1] / 2)], kind, lags=tunable[0].settings.lags)
    typer.echo(f"Tuned: {settings}", err=True)
    for method in tunable:
        method.settings = settings


def _make_folder(out: Path) -> None:
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"--out: cannot make the folder {out} ({error.strerror}). Choose another.") from None


def _save(result: Backtest, title: str, out: Path) -> None:
    from socp_ems.report.forecast_plot import backtest_figure

    result.scores.to_csv(out / "scores.csv", index_label="method")
    result.rmse_by_lead.to_csv(out / "rmse_by_lead.csv")
    backtest_figure(result, title).savefig(out / "forecast.png", dpi=100)


def _minutes(result: Backtest) -> float:
    return result.step.total_seconds() / 60


def _summary(result: Backtest) -> dict[str, Any]:
    by_lead = result.rmse_by_lead
    methods = json.loads(result.scores.to_json(orient="index"))  # pandas writes NaN as null.
    for name, scores in methods.items():
        scores["rmse_by_lead"] = json.loads(by_lead[name].to_json(orient="values"))
    return {
        "forecasts": len(result.issued),
        "step_minutes": _minutes(result),
        "level": result.level,
        "lead_hours": by_lead.index.tolist(),
        "methods": methods,
    }


def _print_tables(result: Backtest, title: str, out: Path) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table

    by_lead, scores = result.rmse_by_lead, result.scores
    decimals = max(3 - floor(log10(scores["rmse"].max() or 1)), 0)
    headers = (Column(name.replace("krr-", "krr-\n"), justify="right") for name in scores.index)
    table = Table("RMSE at lead time", *headers, box=box.SIMPLE_HEAD, collapse_padding=True, pad_edge=False)
    for hours, row in by_lead.iterrows():
        if hours in (by_lead.index[0], by_lead.index[-1], *_LEADS_SHOWN_HOURS):
            table.add_row(f"{hours:.3g} h", *(f"{value:,.{decimals}f}" for value in row))
    table.add_section()
    table.add_row("all", *(f"{value:,.{decimals}f}" for value in scores["rmse"]))
    table.add_row("share of yesterday", *(_shown(value, ".3f") for value in scores["rmse_ratio"]))
    table.add_row(f"in {result.level:.0%} interval", *(_shown(value, ".1%") for value in scores["coverage"]))
    if not scores["coverage"].equals(scores["uncertain_coverage"]):
        table.add_row("  where uncertain", *(_shown(value, ".1%") for value in scores["uncertain_coverage"]))
    typer.echo(title)
    Console().print(table)
    typer.echo(f'"persistence" is the same time yesterday. Plot and tables: {out}')


def _shown(value: float, style: str) -> str:
    return format(value, style) if value == value else "-"
