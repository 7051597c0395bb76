"""Load that nothing supplies, and what it costs."""

import numpy as np
import pandas as pd

from socp_ems.case.profiles import ElementKey
from socp_ems.case.signals import Signals
from socp_ems.devices.parameters import Signal
from socp_ems.grid.elements import CONSUMERS

UNSERVED = "unserved load"  # its column among the costs


class DarkLoads:
    """The loads of a net at buses that no source reaches. `kw` is their sum in each tick."""

    def __init__(self, draws: pd.DataFrame, given: dict[ElementKey, Signal], signals: Signals) -> None:
        self.names: list[str] = []
        self.kw = np.broadcast_to(0.0, len(signals.timeline.seconds))
        for (table, element), row in zip(draws.index, draws.itertuples(), strict=True):
            if table in CONSUMERS:
                power = signals.sample(
                    given.get((table, element, "p_mw"), row.p_mw), f"{table} {element}.p_mw"
                )
                # Where its series has no data yet, its value in the net stands in.
                kw = np.maximum(row.to_kw * np.where(np.isnan(power), np.nan_to_num(row.p_mw), power), 0.0)
                if kw.any():
                    self.names.append(f"{table} {element}")
                    self.kw = self.kw + kw
