"""What the drawing of the feeder needs beyond a balanced one: each service's voltage and price, and unbalance."""

from typing import Any

import numpy as np
import pandas as pd

from socp_ems.network.phases.connections import PHASES
from socp_ems.report.frames import Frames
from socp_ems.report.packing import pack
from socp_ems.report.phases import phase_voltages, unbalance
from socp_ems.report.source import Reportable, bounds


class PhaseView:
    def __init__(self, result: Reportable, buses: pd.Index) -> None:
        self._buses, self._voltages = buses, phase_voltages(result)
        self._services = self._voltages.lowest.columns
        prices = result.tables.get("phase_prices")
        # A rule has no prices, and the phases of a balanced plan share their bus's.
        is_priced = prices is not None and prices.notna().any(axis=None)
        self.prices = result.tables["phase_prices"].reindex(columns=self._services) if is_priced else None
        self.unbalance = unbalance(result)
        names = [f"bus {bus}" for bus in self.unbalance]
        self.most_unbalance = bounds(result.tables, "max_unbalance_percent", names)

    @property
    def width(self) -> int:
        """The number of values in a frame."""
        return len(self._services) * (1 if self.prices is None else 2) + len(self.unbalance.columns)

    def packed(self, frames: Frames, low: np.ndarray, high: np.ndarray) -> dict[str, Any]:
        """`low` and `high` are the voltage limits by bus."""
        voltages, at = self._voltages, self._buses.get_indexer(self._services.get_level_values(0))
        return {
            "services": {
                "bus": at.tolist(),
                "names": self._services.get_level_values(1).tolist(),
                "supply": voltages.supply.tolist(),
            },
            "split": self._buses.get_indexer(list(voltages.split)).tolist(),
            "threePhase": {
                "bus": self._buses.get_indexer(self.unbalance.columns).tolist(),
                "most": pack(self.most_unbalance),
            },
            "hasDelta": bool(np.isin(at, at[voltages.supply.isin(list(PHASES))], invert=True).any()),
            "voltage": pack(frames.worst_voltage(voltages.lowest, voltages.highest, low[at], high[at])),
            "price": None if self.prices is None else pack(frames.mean(self.prices)),
            "unbalance": pack(frames.most(self.unbalance)),
        }
