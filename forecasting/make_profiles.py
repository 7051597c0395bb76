"""Rebuild profiles.csv.gz from the simbench package: `python forecasting/make_profiles.py`."""

from importlib.metadata import distribution
from pathlib import Path

import pandas as pd

SOURCES = {"pv": "PV3", "residential": "lv_rural2_pload", "commercial": "G0-M_pload"}


def simbench_profiles() -> pd.DataFrame:
    """Every SimBench load and generation profile of 2016, on a regular index in Europe/Berlin."""
    folder = Path(
        str(distribution("simbench").locate_file("simbench/networks/1-complete_data-mixed-all-0-sw"))
    )
    loads, generation = (
        pd.read_csv(folder / name, sep=";") for name in ("LoadProfile.csv", "RESProfile.csv")
    )
    local = pd.DatetimeIndex(pd.to_datetime(loads.pop("time"), format="%d.%m.%Y %H:%M"))
    table = loads.join(generation.drop(columns="time"))
    return table.set_axis(local.tz_localize("Europe/Berlin", ambiguous="infer")).asfreq("15min")


def main() -> None:
    table = simbench_profiles()[list(SOURCES.values())].set_axis(list(SOURCES), axis=1)
    (table / table.max()).round(4).to_csv(
        Path(__file__).with_name("profiles.csv.gz"),
        index=False,  # The stamps would double the file; the reader rebuilds them.
        compression={"method": "gzip", "mtime": 0},
    )


if __name__ == "__main__":
    main()
