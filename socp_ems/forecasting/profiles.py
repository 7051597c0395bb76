"""The built-in year of PV and load, taken from SimBench (see forecasting/README.md)."""

from functools import cache

import pandas as pd

from socp_ems.shipped import shipped_folder


def builtin_profiles() -> pd.DataFrame:
    """2016 at 15 minutes in Europe/Berlin: "pv", "residential" and "commercial", each with a peak of 1."""
    return _read_profiles().copy()


@cache
def _read_profiles() -> pd.DataFrame:
    table = pd.read_csv(shipped_folder("forecasting") / "profiles.csv.gz")
    return table.set_axis(pd.date_range("2016-01-01", periods=len(table), freq="15min", tz="Europe/Berlin"))
