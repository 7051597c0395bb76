"""What a reference solver returns."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .days import Day


@dataclass(frozen=True)
class Schedule:
    cost: float  # the solver's own objective
    p_kw: pd.DataFrame  # time x device name; positive feeds the grid
    q_kvar: pd.DataFrame
    success: bool
    iterations: int


def setpoint_frame(day: Day, per_unit: np.ndarray) -> pd.DataFrame:
    """Turn a device x step array into kW or kvar."""
    return pd.DataFrame(
        per_unit.T * day.arrays.base_kw, day.index, [device["name"] for device in day.devices]
    )
