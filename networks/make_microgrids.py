"""Writes the synthetic series and the nets of the microgrid cases: `python networks/make_microgrids.py`.

Nothing here is measured. Each series is a seeded model with the totals that its paper states, where it
states one. The tables have no stamps: the case files give their start and their step.
"""

from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
from scipy.signal import lfilter

HERE = Path(__file__).parent
YEAR = pd.date_range("2016-01-01", periods=8784, freq="h", tz="Europe/Berlin")
HOUR, DAY, WEEKEND = YEAR.hour.to_numpy(), YEAR.dayofyear.to_numpy(), YEAR.dayofweek.to_numpy() > 4


def wander(rng: np.random.Generator, memory_steps: float, length: int = len(YEAR)) -> np.ndarray:
    """Noise of unit variance that forgets over so many steps."""
    kept = np.exp(-1 / memory_steps)
    return lfilter([np.sqrt(1 - kept**2)], [1, -kept], rng.standard_normal(length))


def bump(values: np.ndarray, centre: float, width: float) -> np.ndarray:
    return np.exp(-0.5 * ((values - centre) / width) ** 2)


def synthetic_year() -> pd.DataFrame:
    rng, winter = np.random.default_rng(2016), np.cos(2 * np.pi * (DAY - 25) / 366)
    outdoor = 9.5 - 8 * winter + (2.5 - winter) * np.cos(2 * np.pi * (HOUR - 15) / 24) + 2.5 * wander(rng, 72)
    peaks = 9 * bump(HOUR, 8.5, 1.8) + 10 * bump(HOUR, 18.5, 2) - 7 * bump(HOUR, 3, 2.2)
    spot = 26 + np.where(WEEKEND, 0.5 * peaks - 4, peaks) + 6 * wander(rng, 30) + 1.5 * wander(rng, 2)
    season = 1 + 1.1 * bump(DAY, 195, 45) + 3.6 * bump(DAY, 205, 15)
    boats = (
        season * (1 + 0.25 * bump(HOUR, 9, 2) + 0.5 * bump(HOUR, 20, 2.5)) * np.exp(0.12 * wander(rng, 12))
    )
    showers = rng.poisson(0.9 * bump(HOUR, 7, 1.2) + 0.8 * bump(HOUR, 17, 1.5) + 0.14)
    taps = (0.35 + bump(HOUR, 7.5, 1.5) + 0.8 * bump(HOUR, 20, 2)) * (1 + 0.25 * winter)
    taps *= np.exp(0.1 * wander(rng, 3))
    return pd.DataFrame(
        {
            "outdoor_c": outdoor.round(1),
            "spot_eur_per_mwh": spot.round(1),
            "marina_kw": (104_773 * boats / boats.sum()).round(1),
            "wastewater_m3_per_hour": (0.1 * showers).round(1),  # ten minutes at 10 litres a minute
            "hot_water_kw": (4000 * taps / taps.sum()).round(2),  # of one home
            "degrees_below_17": np.maximum(17 - outdoor, 0).round(1),
        }
    )


def synthetic_home(days: int = 10, step_seconds: int = 6) -> pd.DataFrame:
    """A fridge, a kettle, cooking and lights that switch on and off, and a December sun behind clouds."""
    rng, per_hour = np.random.default_rng(2014), 3600 // step_seconds
    hour = np.arange(24 * days * per_hour) / per_hour % 24

    def switched(starts_per_hour: np.ndarray, kw: float, minutes: float) -> np.ndarray:
        power = np.zeros(len(hour))
        for start in np.flatnonzero(rng.random(len(hour)) < starts_per_hour / per_hour):
            power[start : start + round(rng.uniform(0.5, 1.5) * minutes * per_hour / 60)] = kw
        return power

    awake = bump(hour, 7.5, 1) + 0.3 * bump(hour, 13, 3) + bump(hour, 20, 2)
    essential = 0.11 + 0.09 * (np.arange(len(hour)) / per_hour % 0.85 < 0.35) + switched(awake, 0.08, 50)
    meals = bump(hour, 12.5, 0.5) + bump(hour, 19, 0.7)
    other = switched(0.5 * awake, 1.9, 2.5) + switched(6 * meals, 1.1, 2) + switched(0.7 * awake, 0.15, 60)
    clouds = np.clip(0.75 + 0.25 * wander(rng, 40, len(hour)), 0.15, 1)
    sun = 0.6 * np.maximum(np.cos(np.pi * (hour - 12) / 9), 0) * (np.abs(hour - 12) < 4.5) * clouds
    return pd.DataFrame({"essential_kw": essential, "other_kw": other, "pv": sun}).round(2)


def five_meters() -> pp.pandapowerNet:
    net = pp.create_empty_network("houses", add_stdtypes=False)
    for house in range(1, 6):
        pp.create_ext_grid(net, pp.create_bus(net, 0.4, index=house), name=f"meter{house}")
    return net


def write(table: pd.DataFrame, name: str) -> None:
    table.to_csv(HERE / name, index=False, compression={"method": "gzip", "mtime": 0})


if __name__ == "__main__":
    write(synthetic_year(), "synthetic-2016.csv.gz")
    write(synthetic_home(), "synthetic-home.csv.gz")
    pp.to_json(five_meters(), str(HERE / "houses.json"))
