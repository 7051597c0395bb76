"""The raw inputs of a drawn case, and their value in each minute.

No input changes within a minute, so this is the judge's time grid, whatever intervals the product chose.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandapower as pp
import pandas as pd

HOURS_PER_MINUTE = 1 / 60


@dataclass
class Inputs:
    """What a user would give: a net, its profiles, and the keywords of a tariff, of devices and of a run."""

    net: pp.pandapowerNet
    start: pd.Timestamp
    step_minutes: int
    steps: int
    profiles: dict[tuple[str, str], pd.DataFrame] = field(default_factory=dict)
    tariff: dict = field(default_factory=dict)
    devices: list[tuple[str, dict]] = field(default_factory=list)  # the name of its class, and its keywords
    run: dict = field(default_factory=dict)  # those of `simulate` if it has a policy, else of `optimize`

    @cached_property
    def minutes(self):
        return pd.date_range(self.start, periods=self.steps * self.step_minutes, freq="min")

    def held(self, table):
        """A series or frame in each minute. A row holds until the next one."""
        rows = table.index.searchsorted(self.minutes, side="right") - 1
        assert rows.min() >= 0
        return table.to_numpy(float)[rows]

    def sample(self, value):
        """A number, a series, or values by time of day."""
        if isinstance(value, pd.Series):
            return self.held(value)
        if isinstance(value, dict):
            times = sorted(value)
            latest = np.searchsorted(times, self.minutes.strftime("%H:%M").to_list(), side="right") - 1
            return np.array([value[time] for time in times])[latest]  # before the first, yesterday's last
        return np.full(len(self.minutes), float(value))

    def during(self, event):
        return np.asarray((self.minutes >= event["start"]) & (self.minutes < event["end"]))

    def has_profile(self, table, index, column):
        return index in self.profiles.get((table, column), ())

    def unscaled_kw(self, table, index, column):
        """The profile of a row's `p_mw` or `q_mvar`, or else its value in the net, in kW or kvar."""
        if self.has_profile(table, index, column):
            return 1000 * self.held(self.profiles[table, column][index])
        return self.sample(1000 * self.net[table].at[index, column])

    def rows(self, table):
        """The index and the filled cells of each row that is in service."""
        frame = self.net[table]
        for index, values in zip(frame.index, frame.to_numpy(object), strict=True):
            cells = {key: value for key, value in zip(frame, values, strict=True) if not pd.isna(value)}
            if cells.get("in_service", True):
                yield index, cells
