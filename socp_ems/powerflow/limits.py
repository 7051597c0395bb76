"""Every limit of a feeder as one list of the form  value <= bound."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
import pandas as pd

from socp_ems.network.model import Network
from socp_ems.powerflow.solver import Flow


class Kind(IntEnum):
    MIN_VM = 0
    MAX_VM = 1
    LOADING = 2
    UNBALANCE = 3
    MIN_P = 4
    MAX_P = 5
    MIN_Q = 6
    MAX_Q = 7


NAMES = np.array(
    ["min_vm_pu", "max_vm_pu", "max_loading_percent", "max_unbalance_percent"]
    + ["min_p_kw", "max_p_kw", "min_q_kvar", "max_q_kvar"]
)
SIGNS = np.array([-1.0, 1.0, 1.0, 1.0, -1.0, 1.0, -1.0, 1.0])
VOLTAGE_TOLERANCE_PU = 1e-4
LOADING_TOLERANCE_POINTS = 0.1
UNBALANCE_TOLERANCE_POINTS = 0.01
METER_TOLERANCE_SHARE = 1e-3
METER_TOLERANCE_KW = 0.01


@dataclass(frozen=True)
class Bounds:
    """Limit x step."""

    bound: np.ndarray
    tolerance: np.ndarray

    def excess(self, values: np.ndarray) -> np.ndarray:
        """How far each limit is broken, in tolerances. Above 1 is a violation."""
        return (values - self.bound) / self.tolerance


class Limits(ABC):
    """Limits on the size of a phasor come first, then those on a meter's power. Lower limits are negated."""

    area: np.ndarray  # the meter of each
    controllable: np.ndarray  # whether any setpoint can change its value
    _stated_in_islands = np.zeros(0)  # the first bounds, which are on voltages, once the grid is gone

    def _list(self, network: Network, groups: Sequence[tuple[list[str], Any]], outages: bool) -> np.ndarray:
        """`groups` holds the elements and the bounds of each kind that is not on a meter. Returns which are kept.

        With `outages`, each meter has limits on reactive power, whether or not the net states any.
        """
        meters, self._slacks = network.sources, len(network.sources)
        ranges = np.array([[*meter.p_range_kw, *meter.q_range_kvar] for meter in meters]).T
        groups = [*groups, *(([meter.name for meter in meters], limit) for limit in ranges)]
        stated = np.concatenate([np.asarray(limit, float) for _, limit in groups])
        kinds = np.repeat(list(Kind), [len(names) for names, _ in groups])
        keep = np.isfinite(stated) | np.isin(kinds, (Kind.MIN_P, Kind.MAX_P))  # a contract may set these
        keep |= outages & (kinds >= Kind.MIN_Q)
        self.kind = kinds[keep]
        self.element = np.array([name for names, _ in groups for name in names], object)[keep]
        self.sign = SIGNS[self.kind]
        self._stated = self.sign * stated[keep]
        self._contracted = [np.flatnonzero(self.kind == kind) for kind in (Kind.MAX_P, Kind.MIN_P)]
        self._tolerance = np.select(
            [self.kind == Kind.LOADING, self.kind == Kind.UNBALANCE],
            [LOADING_TOLERANCE_POINTS, UNBALANCE_TOLERANCE_POINTS],
            VOLTAGE_TOLERANCE_PU,
        )
        self.on_meter = self.kind >= Kind.MIN_P
        self.meter_part = np.where(self.kind >= Kind.MIN_Q, -1j, 1.0) * network.base_kva
        return keep

    def __len__(self) -> int:
        return len(self.kind)

    @abstractmethod
    def phasors(self, flow: Flow, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Limit x column: those whose size is limited. The rows of the meters mean nothing."""

    @abstractmethod
    def values_at(self, flow: Flow, chosen: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """`values` for pairs of a limit and a column."""

    @abstractmethod
    def gradient(
        self, flow: Flow, chosen: np.ndarray, columns: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """Of the weighted sum of `values_at` in each column, for `PowerFlow.adjoint`."""

    @abstractmethod
    def kva_per_unit(self, node_kva: np.ndarray) -> np.ndarray:
        """Roughly the power that moves each value by one of its units, to weigh limits against each other."""

    @abstractmethod
    def places(self) -> tuple[np.ndarray, np.ndarray, int]:
        """The place of each limit, the pairs of places that are next to each other, and the number of places."""

    def values(self, flow: Flow) -> np.ndarray:
        """Limit x column, signed like `bound`."""
        return self._signed(np.abs(self.phasors(flow)), flow.supplied(self._slacks))

    def _signed(self, sizes: np.ndarray, supplied: np.ndarray) -> np.ndarray:
        meters = self.on_meter
        sizes[meters] = (self.meter_part[meters, None] * supplied[self.area[meters]]).real
        return self.sign[:, None] * sizes

    def bounds(
        self,
        import_kw: np.ndarray,
        export_kw: np.ndarray,
        outage: np.ndarray | None = None,
        islanded: np.ndarray | None = None,
    ) -> Bounds:
        """The net's limits at each step, with a contract's limits on each meter. In an `outage` all those are zero."""
        bound = np.repeat(self._stated[:, None], len(import_kw), axis=1)
        for chosen, contract in zip(self._contracted, (import_kw, export_kw), strict=True):
            bound[chosen] = np.minimum(bound[chosen], contract)
        if outage is not None:
            bound[np.ix_(self.on_meter, outage)] = 0.0
        if islanded is not None:
            bound[: len(self._stated_in_islands), islanded] = self._stated_in_islands[:, None]
        tolerance = np.repeat(self._tolerance[:, None], len(import_kw), axis=1)
        size = np.abs(bound[self.on_meter])
        tolerance[self.on_meter] = np.maximum(
            METER_TOLERANCE_SHARE * np.where(size < np.inf, size, 0.0), METER_TOLERANCE_KW
        )
        return Bounds(bound, tolerance)

    def stated(self) -> pd.DataFrame:
        """The net's own limits: element, limit and bound."""
        limits = pd.DataFrame(
            {
                "element": self.element,
                "limit": NAMES[self.kind].astype(object),
                "bound": self.sign * self._stated,
            }
        )
        return limits[np.isfinite(limits.bound)].drop_duplicates().reset_index(drop=True)

    def table(self, where: np.ndarray, values: np.ndarray, bounds: Bounds, times: pd.Index) -> pd.DataFrame:
        """One row for each true entry of `where` (limit x step), in the order of `numpy.nonzero`."""
        chosen, steps = np.nonzero(where)
        return pd.DataFrame(
            {
                "time": times[steps],
                "element": self.element[chosen],
                "limit": NAMES[self.kind[chosen]].astype(object),
                "value": self.sign[chosen] * values[where],
                "bound": self.sign[chosen] * bounds.bound[where] + 0.0,
            }
        )

    def violations(self, flow: Flow, bounds: Bounds, times: pd.Index) -> pd.DataFrame:
        """One row for each element, limit and step that is broken by more than the tolerance."""
        values = self.values(flow)
        found = self.table((bounds.excess(values) > 1) & flow.solved, values, bounds, times)
        found["excess"] = (found.value - found.bound).abs()
        # A branch has a limit at each end: keep the worse.
        found = found.sort_values("excess", ascending=False).drop_duplicates(["time", "element", "limit"])
        if not flow.solved.all():
            collapsed = pd.DataFrame(
                {"time": times[~flow.solved], "element": "network", "limit": "power_flow"}
            )
            found = pd.concat([found, collapsed]) if len(found) else collapsed.reindex(columns=found.columns)
        return found.sort_values("time", kind="stable").reset_index(drop=True)
