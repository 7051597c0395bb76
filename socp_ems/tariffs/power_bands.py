"""Prices that depend on the power taken from the grid."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic import Field

from socp_ems.devices.builder import ModelBuilder, Numbers, Source
from socp_ems.devices.parameters import Parameters
from socp_ems.devices.view import View
from socp_ems.modelling.model import Expression

CLEARANCE = 1e-3  # of a threshold: keeps the solver's rounding on the cheap side of it


class Band(Parameters):
    """Above a power, the price is buy + (factor - 1) |buy| + extra_per_kwh."""

    above_kw: float = Field(gt=0)
    """Where the band begins."""
    factor: float = Field(1.0, ge=0)
    """2 doubles the price."""
    extra_per_kwh: float = 0.0
    """Added to the price."""
    margin_kw: float = Field(0.0, ge=0)
    """With whole-power pricing, plans stay this far on the cheap side of above_kw."""

    def surcharge(self, buy: np.ndarray) -> np.ndarray:
        return (self.factor - 1) * np.abs(buy) + self.extra_per_kwh


@dataclass(frozen=True)
class Bands:
    """In band j, the cost of an hour above that at the plain price is slope_j P + constant_j."""

    bands: tuple[Band, ...]
    whole: bool  # the band's price applies to all the power, and not only to what lies in the band

    def _lines(self, buy: np.ndarray) -> np.ndarray:
        """(slope, constant) x band x step."""
        slopes = np.array([band.surcharge(buy) for band in self.bands])
        rises = np.diff(slopes, axis=0, prepend=0.0) * [[band.above_kw] for band in self.bands]
        return np.array([slopes, 0 * rises if self.whole else -np.cumsum(rises, axis=0)])

    def _dearer(self) -> list[bool]:
        """Whether each band costs no less than the one below it, whatever the plain price."""
        terms = np.array([(1.0, 0.0), *((band.factor, band.extra_per_kwh) for band in self.bands)])
        return [bool(rises.min() >= 0) for rises in np.diff(terms, axis=0)]

    def only_rise(self, money: float) -> bool:
        """Whether more import never lowers the objective. `money` is the weight of costs in it."""
        return all(self._dearer()) and money > 0

    def cost_per_hour(self, buy: np.ndarray, grid_kw: np.ndarray) -> np.ndarray:
        cost = np.zeros(np.broadcast(buy, grid_kw).shape)
        for band, slope, constant in zip(self.bands, *self._lines(buy), strict=True):
            cost = np.where(grid_kw > band.above_kw, slope * grid_kw + constant, cost)
        return cost

    def formulate(
        self, builder: ModelBuilder, taken_kw: Expression, buy: Source, swing_kw: Source | None
    ) -> None:
        """Blocks at rising prices are convex. Anything else needs a binary for each band and step.

        With whole-power pricing, a step is in a dearer band as soon as `swing_kw` takes its peak there.
        """

        def line(part: int, number: int) -> Callable[[View], Any]:
            return lambda view: self._lines(buy(view))[part, number]

        if not self.whole and self.only_rise(builder.money):
            extra = builder.variable(self.bands[-1].above_kw * builder.typical("buy") or 1.0, low=0.0)
            import_kw = builder.variable(self.bands[-1].above_kw)
            builder.require(import_kw == taken_kw)
            for number in range(len(self.bands)):
                builder.require(
                    extra >= builder.times(line(0, number), import_kw) + builder.given(line(1, number))
                )
            builder.pay(1.0, extra)
            return
        edges = [
            max(
                band.above_kw
                + self.whole * (-1 if dearer else 1) * (band.margin_kw + CLEARANCE * band.above_kw),
                0.0,
            )
            for band, dearer in zip(self.bands, self._dearer(), strict=True)
        ]

        def edge(number: int) -> Numbers:
            if swing_kw is None or not (self.whole and all(self._dearer())):
                return edges[number]
            return lambda view: np.maximum(edges[number] - swing_kw(view), 0.0)

        plain_kw, plain = taken_kw, builder.given(1.0)
        for number, low in enumerate(edges):
            kw, chosen = builder.variable(low, low=0.0), builder.on_off()
            high = edge(number + 1) if number + 1 < len(edges) else lambda view: view.state["reach_kw"][0]
            builder.require(kw >= builder.times(edge(number), chosen), kw <= builder.times(high, chosen))
            builder.pay(line(0, number), kw)
            builder.pay(line(1, number), chosen)
            plain_kw, plain = plain_kw - kw, plain - chosen
        builder.require(plain >= 0, plain_kw >= 0, plain_kw <= builder.times(edge(0), plain))
