"""The positions of the map's time slider, each of which stands for one or more steps."""

import numpy as np
import pandas as pd

from socp_ems.report.packing import group_starts

MAX_VALUES = 2_000_000  # beyond this, each position of the slider shows the worst of several steps


class Frames:
    """Its methods turn time x element into frame x element."""

    def __init__(self, steps: int, values_per_frame: int) -> None:
        self.starts = group_starts(steps, MAX_VALUES // values_per_frame)
        self._of_step = np.searchsorted(self.starts, np.arange(steps), "right")

    def mean(self, table: pd.DataFrame) -> np.ndarray:
        return table.groupby(self._of_step).mean().to_numpy(float)

    def most(self, table: pd.DataFrame) -> np.ndarray:
        return np.fmax.reduceat(table.to_numpy(float), self.starts)

    def worst_voltage(
        self, lowest: pd.DataFrame, highest: pd.DataFrame, low: np.ndarray, high: np.ndarray
    ) -> np.ndarray:
        """The extreme that is nearer to its limit."""
        least, most = np.fmin.reduceat(lowest.to_numpy(float), self.starts), self.most(highest)
        return np.where(high - most < least - low, most, least)
