"""Backtest the forecasters over a year of hourly steps, and print the tables of docs/forecasting.md.

python forecasting/accuracy_study.py                      # the built-in profiles, all methods
python forecasting/accuracy_study.py --method krr --simbench PV1:solar G0-A_pload:load
python forecasting/accuracy_study.py --method krr --file meter.csv:COLUMN:load --tz UTC
"""

import argparse
from collections.abc import Iterator

import pandas as pd

from socp_ems.forecasting import FORECASTERS, Kind, backtest, builtin_profiles
from socp_ems.io.series import read_series

BUILTIN: dict[str, Kind] = {"pv": "solar", "residential": "load", "commercial": "load"}


def chosen_series(options: argparse.Namespace) -> Iterator[tuple[pd.Series, Kind]]:
    if options.simbench:
        from make_profiles import simbench_profiles

        profiles = simbench_profiles()
        for choice in options.simbench:
            column, kind = choice.split(":")
            yield profiles[column], kind
    for choice in options.file:
        path, column, kind = choice.rsplit(":", 2)
        yield read_series(path, column=column, tz=options.tz), kind
    if not options.simbench and not options.file:
        for column, kind in BUILTIN.items():
            yield builtin_profiles()[column], kind


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--simbench", nargs="+", action="extend", default=[], metavar="PROFILE:KIND")
    parser.add_argument("--file", nargs="+", action="extend", default=[], metavar="PATH:COLUMN:KIND")
    parser.add_argument("--tz", help="the time zone of the files")
    parser.add_argument("--method", nargs="+", choices=FORECASTERS, default=FORECASTERS)
    parser.add_argument("--step-minutes", type=int, default=60)
    parser.add_argument("--forecasts", type=int, default=1700, help="the most forecasts for each series")
    options = parser.parse_args()

    print("| Series | Method | RMSE ratio | First step | Coverage | Where uncertain |")
    print("|---" * 6 + "|")
    for series, kind in chosen_series(options):
        averaged = series.resample(f"{options.step_minutes}min").mean()
        result = backtest(averaged, kind, options.method, most_forecasts=options.forecasts)
        first_step = result.rmse_by_lead.iloc[0] / result.rmse_by_lead["persistence"].iloc[0]
        for name, row in result.scores.loc[list(options.method)].iterrows():
            print(
                f"| {series.name} | {name} | {row.rmse_ratio:.3f} | {first_step[name]:.2f} "
                f"| {row.coverage:.1%} | {row.uncertain_coverage:.1%} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
