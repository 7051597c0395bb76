"""Load that nothing supplies, and what it costs."""

import numpy as np
import pandas as pd

from socp_ems.case.signals import Signals
from socp_ems.devices.parameters import Signal
from socp_ems.io.networks.contents import ElementKey

UNSERVED = "unserved load"  # its column among the costs


def labels_of(draws: pd.DataFrame) -> list[str]:
    """Such as "load 3". Where buses have names, as in OpenDSS, so have the elements."""
    rows = zip(draws.index, draws.bus, draws["name"], strict=True)
    return [f"{table} {name if isinstance(bus, str) else element}" for (table, element), bus, name in rows]


class DarkLoads:
    """The loads of a net at buses that no source reaches."""

    def __init__(self, draws: pd.DataFrame, given: dict[ElementKey, Signal]) -> None:
        self._rows = draws[draws.consumes]
        self.p_mw = {
            label: given.get((table, element, "p_mw"), float(own))
            for label, ((table, element), own) in zip(
                labels_of(self._rows), self._rows.p_mw.items(), strict=True
            )
        }

    def on(self, signals: Signals) -> tuple[list[str], np.ndarray]:
        """Those that draw anything, and their sum in kW in each tick."""
        names, total_kw = [], np.broadcast_to(0.0, len(signals.timeline.seconds))
        for (name, signal), row in zip(self.p_mw.items(), self._rows.itertuples(), strict=True):
            power = signals.sample(signal, name)
            # Where its series has no data yet, its value in the net stands in.
            kw = np.maximum(row.to_kw * np.where(np.isnan(power), np.nan_to_num(row.p_mw), power), 0.0)
            if kw.any():
                names.append(name)
                total_kw = total_kw + kw
        return names, total_kw
