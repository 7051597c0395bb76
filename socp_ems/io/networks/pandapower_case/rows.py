"""A row of a net's storage, sgen, load or gen table, with the profiles and limits that belong to it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandapower as pp

from socp_ems.devices.capability import Curve, kvar_range
from socp_ems.devices.parameters import Signal
from socp_ems.devices.signal_math import clipped, extremes, leaves, pointwise, scaled
from socp_ems.errors import InputError
from socp_ems.io.networks.contents import ElementKey
from socp_ems.io.networks.pandapower_net.curves import capability_curve

UNLIMITED_MW = 1e6  # MATPOWER and pandapower's OPF write huge numbers for no limit
ROUNDING_SHARE = 1e-3


@dataclass(frozen=True)
class Row:
    """Powers are in MW and Mvar, with the sign of its table."""

    net: pp.pandapowerNet
    table: str
    element: int
    cells: dict[str, Any]  # those that are filled in
    signals: dict[ElementKey, Signal]

    def __str__(self) -> str:
        return f"{self.table} {self.element}"

    @property
    def controllable(self) -> bool:
        return bool(self.cells.get("controllable"))

    @property
    def scaling(self) -> float:
        return self.cells.get("scaling", 1.0)

    @property
    def rating_mva(self) -> float | None:
        rating = self.cells.get("sn_mva", 0.0)
        return rating if 0 < rating < UNLIMITED_MW else None

    def profile(self, field: str) -> Signal | None:
        return self.signals.get((self.table, self.element, field))

    def unscaled(self, field: str) -> Signal:
        """Its profile, or else its value in the net."""
        profile = self.profile(field)
        return float(self.cells.get(field, 0.0)) if profile is None else profile

    def power(self, field: str) -> Signal:
        """What a power flow takes for `p_mw` or `q_mvar`."""
        return scaled(self.unscaled(field), self.scaling)

    def limits(self, field: str) -> tuple[float, float]:
        """The stated range of `p_mw` or `q_mvar`; infinite where none is stated."""
        low, high = self.cells.get(f"min_{field}", -math.inf), self.cells.get(f"max_{field}", math.inf)
        if low > high:
            raise InputError(f"{self}: min_{field} is above max_{field}. Swap them.")
        return low if low > -UNLIMITED_MW else -math.inf, high if high < UNLIMITED_MW else math.inf

    @cached_property
    def costs(self) -> dict[str, float]:
        pwl, poly = self.net.pwl_cost, self.net.poly_cost
        if ((pwl.et == self.table) & (pwl.element == self.element)).any():
            raise InputError(f"The pwl_cost of {self} cannot be modelled. Replace it by a poly_cost.")
        rows = poly[(poly.et == self.table) & (poly.element == self.element)]
        return rows.filter(regex="^c[pq][012]_").sum().to_dict()

    @cached_property
    def curve(self) -> Curve | None:
        """An sgen's capability curve, in kW and kvar."""
        if self.table != "sgen" or not self.cells.get("reactive_capability_curve"):
            return None
        return tuple(map(tuple, (1000 * capability_curve(self.net, "sgen", self.element)).tolist()))

    def reactive_within_limits(self) -> Signal:
        """Its q_mvar within its range and curve. As in runpp(enforce_q_lims=True), `scaling` comes after."""
        q_mvar, label = self.unscaled("q_mvar"), f"{self}.q_mvar"
        q_mvar = clipped(q_mvar, *self.limits("q_mvar"), label)
        if (curve := self.curve) is None:
            return q_mvar

        def limited(p: Any, q: Any) -> Any:
            low, high = kvar_range(curve, 1000 * p)
            return np.clip(q, low / 1000, high / 1000)

        if not leaves(q_mvar, max(p[1] for p in curve) / 1000, min(p[2] for p in curve) / 1000):
            return q_mvar
        p_mw = self.unscaled("p_mw")
        change = pointwise(lambda p, q: limited(p, q) - q, p_mw, q_mvar, label=label)
        return pointwise(limited, p_mw, q_mvar, label=label) if leaves(change, -1e-12, 1e-12) else q_mvar

    def exceeds(self, field: str) -> bool:
        """Whether its own power leaves its stated range."""
        limits = self.limits(field)
        return any(map(math.isfinite, limits)) and leaves(self.power(field), *limits, ROUNDING_SHARE)

    def exceeds_rating(self) -> bool:
        if self.rating_mva is None:
            return False
        powers, most = (self.power("p_mw"), self.power("q_mvar")), (1 + ROUNDING_SHARE) * self.rating_mva
        peaks = [max(map(abs, extremes(power))) for power in powers]
        if math.hypot(*peaks) <= most or max(peaks) > most:
            return max(peaks) > most
        try:
            return leaves(pointwise(np.hypot, *powers, label=str(self)), 0.0, most)
        except InputError:  # the two peaks may coincide, for all that is known
            return True


def rows_of(net: pp.pandapowerNet, table: str, signals: dict[ElementKey, Signal], buses: Any) -> list[Row]:
    """The rows that are in service at these buses."""
    if not len(net[table]):
        return []
    rows = net[table][net[table].in_service.astype(bool) & net[table].bus.isin(buses)]
    names, cells, filled = rows.columns.to_numpy(), rows.to_numpy(object), rows.notna().to_numpy()
    return [
        Row(net, table, element, dict(zip(names[kept], values[kept], strict=True)), signals)
        for element, values, kept in zip(rows.index, cells, filled, strict=True)
    ]
