import json

import numpy as np
import pandas as pd
import pytest
import typer
from typer.testing import CliRunner

from socp_ems.cli.forecast import forecast
from socp_ems.errors import InputError
from socp_ems.forecasting import TableForecaster, backtest


def run(*arguments):
    app = typer.Typer()
    app.command()(forecast)
    return CliRunner().invoke(app, [str(argument) for argument in arguments], catch_exceptions=False).stdout


@pytest.fixture
def meter_file(hourly, tmp_path):
    table = hourly["2016-06-01":"2016-06-12"].assign(net=lambda t: t["residential"] - t["pv"])
    table.to_csv(tmp_path / "meter.csv", index_label="time")
    return tmp_path / "meter.csv"


def test_scores_can_be_worked_by_hand(hourly):
    ramp = pd.Series(np.arange(600.0), hourly.index[:600])
    result = backtest(ramp, "load", {"high": TableForecaster(ramp + 6)}, training_days=3, most_forecasts=50)
    assert result.scores.loc["persistence", ["rmse", "bias"]].tolist() == [24, -24]
    assert result.scores.loc["high", "rmse_ratio"] == 0.25
    assert result.rmse_by_lead["high"].to_dict() == dict.fromkeys(range(1, 25), 6)
    assert len(result.issued) <= 50
    assert result.issued.hour.nunique() == 24


def test_too_short_a_series_is_named(hourly):
    with pytest.raises(InputError, match="too few"):
        backtest(hourly["pv"][:30])


def test_the_command_prints_a_table_and_draws_a_plot(tmp_path):
    text = run("pv", "--method", "last-week", "--forecasts", 5, "--step-minutes", 60, "--out", tmp_path)
    assert all(words in text for words in ("pv (solar)", "last-week", "persistence", "24 h"))
    assert (tmp_path / "forecast.png").read_bytes().startswith(b"\x89PNG")
    assert len(pd.read_csv(tmp_path / "rmse_by_lead.csv")) == 24


@pytest.mark.parametrize(("column", "kind"), [("residential", "load"), ("net", "other")])
def test_the_command_reads_a_file_and_prints_only_json(meter_file, tmp_path, column, kind):
    options = ["--known", "pv", "--forecasts", 3, "--out", tmp_path, "--json"]
    summary = json.loads(run(meter_file, "--column", column, *options))
    assert summary["kind"] == kind
    assert len(summary["methods"]) == 5
    assert summary["methods"]["persistence"]["rmse_ratio"] == 1
    assert len(summary["methods"]["krr"]["rmse_by_lead"]) == len(summary["lead_hours"]) == 24


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["comercial"], "Did you mean 'commercial'"),
        (["pv", "--method", "krrr"], "Did you mean 'krr'"),
        (["pv", "--step-minutes", 5], "finer"),
        (["pv", "--horizon-hours", 0], "horizon_hours"),
        (["pv", "--column", "x"], "for files"),
        (["pv", "--method", "krr", "--tune"], "--tune is for"),
    ],
)
def test_bad_options_are_named(tmp_path, arguments, message):
    with pytest.raises(InputError, match=message):
        run(*arguments, "--out", tmp_path)
