"""Runs a microgrid's scenarios on public data: `python benchmarks/microgrids_real_data.py FOLDER CASE`.

docs/microgrids.md lists the files that FOLDER must hold. They are not part of this project.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import socp_ems as ems
from socp_ems.io.cases.builder import CaseBuilder
from socp_ems.io.cases.document import read_document
from socp_ems.io.cases.schema import ScenarioTable

TZ = "Europe/Berlin"
KEYS = ["cost", "violations", "fallback_steps", "self_supply", "energy_independence"]


def moved(series: pd.Series, start: str) -> pd.Series:
    """The same values from another date on."""
    step = series.index[1] - series.index[0]
    return series.set_axis(pd.date_range(start, periods=len(series), freq=step, tz=TZ))


def spot(folder: Path, year: int, area: str) -> pd.Series:
    return ems.read_series(folder / f"nordpool-{year}.csv", area, TZ) / 1000


def outdoor(folder: Path) -> pd.Series:
    return ems.read_series(folder / "potsdam-weather-2016.txt", 3, TZ, start="2016-01-01", step_minutes=60)


def trace_kw(folder: Path, name: str) -> pd.Series:
    """A day at 6 seconds. The logger's stamps repeat, leave gaps and step back."""
    rows = pd.read_csv(folder / f"tracebase-{name}.csv", sep=";", header=None)
    watts = pd.Series(rows[1].to_numpy(), pd.to_datetime(rows[0], dayfirst=True)).sort_index()
    day = pd.date_range(watts.index[0].floor("D"), periods=14_400, freq="6s")
    return watts.resample("6s").mean().reindex(day).ffill().fillna(0.0) / 1000


def cycle_kw(folder: Path, name: str) -> list[float]:
    """The first cycle of the day, by minutes."""
    kw = trace_kw(folder, name).resample("1min").mean().to_numpy()
    on = np.flatnonzero(kw > 0.05)
    last = on[np.argmax(np.diff(on, append=10**6) > 15)]
    return kw[on[0] : last + 1].round(3).tolist()


def marina(folder: Path) -> tuple[dict, dict]:
    series = {"spot": spot(folder, 2016, "DK1"), "outdoor": outdoor(folder)}
    return series, {"run.start": "2016-01-01", "run.days": 366}


def houses(folder: Path) -> tuple[dict, dict]:
    """The prices of 2014 are moved by 104 weeks, to the year of the weather and the sun."""
    weather = outdoor(folder)
    prices = moved(spot(folder, 2014, "SE3"), "2015-12-30")
    return {"spot": prices, "outdoor": weather, "cold": (17 - weather).clip(lower=0)}, {}


def prosumer(folder: Path) -> tuple[dict, dict]:
    """A home in Sydney in its winter, a fridge, the sun of Glasgow, and two cycles, all moved to December."""
    home = ems.read_series(folder / "ausgrid-home.csv", "GC", "UTC").iloc[:480]
    sun = ems.read_series(folder / "pvgis-glasgow-2023.csv", "P", "UTC")
    series = {
        "spot": spot(folder, 2016, "DK1"),
        "essential": moved(pd.concat([trace_kw(folder, "fridge")] * 10), "2016-12-01"),
        "other": moved(home, "2016-12-01"),
        "sun": moved(sun["2023-12-01":"2023-12-10"] / sun.max(), "2016-12-01"),
    }
    changes: dict = {}
    for name in ("washer", "dishwasher"):
        changes |= {
            f"devices.{name}.profile_kw": cycle_kw(folder, name),
            f"devices.{name}.profile_minutes": 1,
        }
    return series, changes


def multicarrier(folder: Path) -> tuple[dict, dict]:
    return marina(folder)


def main() -> None:
    cases = {case.__name__: case for case in (marina, houses, prosumer, multicarrier)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("case", choices=cases)
    parser.add_argument("--forecast", default="krr")
    arguments = parser.parse_args()
    series, changes = cases[arguments.case](arguments.folder)
    document = read_document(arguments.case).changed(changes | {"run.step_means": True})
    for name, keys in document.keys.get("scenarios", {"mpc": {}}).items():
        scenario = ScenarioTable(**keys)
        builder = CaseBuilder(document.without(scenario.without).changed(scenario.set))
        for label, values in series.items():
            values.attrs = {"label": label}
        builder.files.read |= series
        result = ems.simulate(
            builder.case(), scenario.policy, forecast=arguments.forecast, price_security=False
        )
        figures = {key: result.summary[key] for key in [*KEYS, *document.keys.get("compare_keys", [])]}
        print(name, {key: value and round(value, 3) for key, value in figures.items()}, flush=True)
        for line in (*result.summary["causes"], *result.summary["unmet"], *result.summary["notices"]):
            print("   ", line, flush=True)


if __name__ == "__main__":
    main()
