"""The contract at each meter."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from socp_ems.devices.base import Outcome
from socp_ems.devices.builder import SHORTFALL_PENALTY, ModelBuilder, once
from socp_ems.devices.calendar import Event, occurrences
from socp_ems.devices.parameters import Parameters, PowerLimit, Price
from socp_ems.devices.view import State, View
from socp_ems.modelling.model import Expression
from socp_ems.tariffs.power_bands import Band, Bands
from socp_ems.tariffs.swing import SLOTS

PERIOD_UNITS = {"day": "D", "month": "M", "year": "Y"}
UNSERVED_PRICE_FACTOR = 10.0
OUTAGE_TOLERANCE_KW = 0.01  # as for any limit of zero on a meter


class GridSignal(Event):
    """A change of price, or a limit on volume, for a while."""

    buy_change: float = 0.0
    """Added to the price of buying."""
    sell_change: float = 0.0
    """Added to the price of selling."""
    import_limit_kw: float | None = Field(None, ge=0)
    """The most that each meter may take meanwhile."""
    export_limit_kw: float | None = Field(None, ge=0)
    """The most that each meter may feed meanwhile."""


class Tariff(Parameters):
    """The prices and limits at each meter. Prices are per kWh, in any one currency.

    bill = Σ Δt (buy[t] import[t] - sell[t] export[t]) + the bands' surcharges + the demand charge.

    A meter never imports and exports at once.

    A result has each meter's power in `grid_kw`, positive for import, and its bill in `costs`.
    """

    buy: Price
    """The price of a kWh taken from the grid."""
    sell: Price = 0.0
    """What a kWh fed to the grid earns."""
    import_limit_kw: PowerLimit = None
    """The most that each meter may take."""
    export_limit_kw: PowerLimit = None
    """The most that each meter may feed."""
    bands: tuple[Band, ...] = ()
    """Other prices at higher powers, from the lowest band up."""
    band_pricing: Literal["block", "whole"] = "block"
    """Whether a band's price applies to the power within the band, or to the whole power."""
    demand_charge_per_kw: float = Field(0.0, ge=0)
    """The price of the highest import in each billing period, at the finest resolution of the inputs."""
    billing_period: Literal["day", "month", "year"] = "month"
    """By the local calendar."""
    paid_peak_kw: float = Field(0.0, ge=0)
    """The peak so far in the billing period in which a run starts. It is not billed again."""
    discharge_limit: Literal["none", "load", "deficit"] = "none"
    """Batteries give no more than the load behind their meter, or than what the sun leaves of it."""
    charge_limit: Literal["none", "generation"] = "none"
    """Batteries take no more than is generated behind their meter."""
    signals: tuple[GridSignal, ...] = ()
    """Price and volume signals."""
    outages: tuple[Event, ...] = ()
    """Periods in which neither active nor reactive power passes the meters."""
    unserved_per_kwh: float | None = Field(None, ge=0)
    """The value of lost load, which the cost of a result includes. Ten times the highest price if unset."""
    currency: str = Field("", max_length=12)
    """Such as "EUR". It is shown with each cost, and converts nothing."""

    @model_validator(mode="after")
    def _check_bands(self) -> Self:
        if (np.diff([band.above_kw for band in self.bands]) <= 0).any():
            raise ValueError("bands: above_kw does not rise from one band to the next. Sort them")
        return self

    def initial_state(self) -> State:
        return {"peak_kw": self.paid_peak_kw, "period": None} if self.demand_charge_per_kw else {}

    @property
    def _bands(self) -> Bands:
        return Bands(self.bands, self.band_pricing == "whole")

    @property
    def limits_storage(self) -> bool:
        return (self.charge_limit, self.discharge_limit) != ("none", "none")

    @property
    def has_limits(self) -> bool:
        """On import or export, at any time."""
        holders: list[Any] = [self, *self.signals]
        return any(own.import_limit_kw is not None or own.export_limit_kw is not None for own in holders)

    def plain(self) -> "Tariff":
        """Its two prices alone."""
        return Tariff(buy=self.buy, sell=self.sell, currency=self.currency)

    def prices(self, view: View) -> tuple[np.ndarray, np.ndarray]:
        """Of buying and of selling, with the signals that have been announced."""
        buy, sell = view["buy"], view["sell"]
        for signal, share in shares_of_steps(self.signals, view):
            buy, sell = buy + share * signal.buy_change, sell + share * signal.sell_change
        return buy, sell

    def _dearest(self, buy: np.ndarray, sell: np.ndarray) -> float:
        return float(np.abs([buy, sell, *(buy + band.surcharge(buy) for band in self.bands)]).max())

    def price_scale(self, view: View) -> float:
        """No kWh costs so much more than this that it would pay to miss a need."""
        peak = 2 * self.demand_charge_per_kw / view.clock.hours.min() / SHORTFALL_PENALTY
        return max(self._dearest(*self.prices(view)), peak)

    def unserved_price(self, buy: np.ndarray, sell: np.ndarray, hours: float) -> float:
        """Per kWh, given all plain prices of a case. Even for `hours` at a peak, cutting load off is no saving."""
        if self.unserved_per_kwh is not None:
            return self.unserved_per_kwh
        signalled = max((abs(signal.buy_change) for signal in self.signals), default=0.0)
        return (
            UNSERVED_PRICE_FACTOR * (self._dearest(buy, sell) + signalled) + self.demand_charge_per_kw / hours
        )

    def outage_share(self, view: View) -> np.ndarray:
        """The share of each step that the announced outages take."""
        shares = (share for _, share in shares_of_steps(self.outages, view))
        return np.minimum(sum(shares, np.zeros(len(view.window))), 1.0)

    def limits_kw(self, view: View) -> tuple[np.ndarray, np.ndarray]:
        """The import and the export limit in each step. One that touches a step holds for all of it."""
        limits = np.full((2, len(view.window)), math.inf)
        for limit, name in zip(limits, ("import_limit_kw", "export_limit_kw"), strict=True):
            if getattr(self, name) is not None:
                limit[:] = view[name]
            for signal, share in shares_of_steps(self.signals, view):
                if (kw := getattr(signal, name)) is not None:
                    limit[share > 0] = np.minimum(limit[share > 0], kw)
        if self.outages:
            limits[:, self.outage_share(view) > 0] = 0.0
        return limits[0], limits[1]

    def formulate(self, builder: ModelBuilder, grid_kw: Expression, size_kw: float, finer: bool) -> None:
        """The state holds `reach_kw`, the most that the meter could import and export in each step, and its `swing`.

        If `finer`, the swing within each step is known, and is billed.
        """
        prices = once(self.prices)
        netted = finer and builder.money > 0

        def plain_buy(view: View) -> np.ndarray:
            """Where slots pay the difference between the two prices, the mean does not."""
            buy, sell = prices(view)
            return np.where(view.state["swing"].slot_price.any(axis=0), sell, buy) if netted else buy

        def surcharge(view: View) -> np.ndarray:
            gain = np.maximum(builder.money * np.subtract(*prices(view)[::-1]), 0.0) * view.clock.hours
            return 1.001 * gain * view.state["reach_kw"] * (view.state["reach_kw"] > 0).all(axis=0)

        # Where more import can lower the price, an overlap would always pay.
        strict = bool(self.bands) and not self._bands.only_rise(builder.money)
        importing, exporting = builder.exclusive(surcharge=None if strict else surcharge)
        taken = builder.times(lambda view: view.state["reach_kw"][0], importing)
        fed = builder.times(lambda view: view.state["reach_kw"][1], exporting)
        builder.require(grid_kw == taken - fed)
        builder.pay(lambda view: plain_buy(view) * view.state["reach_kw"][0], importing)
        builder.pay(lambda view: -prices(view)[1] * view.state["reach_kw"][1], exporting)
        builder.exchange(lambda view: view.state["reach_kw"][0], importing)
        builder.exchange(lambda view: view.state["reach_kw"][1], exporting)
        for slot in range(SLOTS * netted):
            _bill_slot(builder, slot, grid_kw, size_kw)
        if self.bands:
            self._bands.formulate(
                builder, taken, lambda view: prices(view)[0], _peak_swing if finer else None
            )
        if self.demand_charge_per_kw:
            self._charge_peaks(builder, grid_kw + builder.given(_peak_swing), size_kw)

    def _periods(self, view: View) -> np.ndarray:
        return view.clock.day.astype("M8[D]").astype(f"M8[{PERIOD_UNITS[self.billing_period]}]").astype(int)

    def _paid_kw(self, view: View) -> float:
        return view.state["peak_kw"] if view.state["period"] in (None, self._periods(view)[0]) else 0.0

    def _charge_peaks(self, builder: ModelBuilder, highest_kw: Expression, size_kw: float) -> None:
        def continues(view: View) -> np.ndarray:
            return np.append(True, np.diff(self._periods(view)) == 0)

        peak, rise = builder.peak(size_kw), builder.variable(size_kw, low=0.0)
        builder.require(
            peak == builder.times(continues, builder.before(peak, self._paid_kw)) + rise, peak >= highest_kw
        )
        builder.pay_on_bound(self.demand_charge_per_kw, rise)

    def storage_range_kw(self, drawn_kw: Any, fed_kw: Any, sun_kw: Any) -> tuple[Any, Any]:
        """What batteries may take beyond what devices generate, and give beyond what devices draw.

        `drawn_kw` and `fed_kw` are those of the net's own rows behind the meter.
        """
        given = {"none": math.inf, "load": drawn_kw, "deficit": np.maximum(drawn_kw - fed_kw - sun_kw, 0.0)}
        return math.inf if self.charge_limit == "none" else fed_kw, given[self.discharge_limit]

    def energy_cost(self, view: View, grid_kw: np.ndarray) -> np.ndarray:
        buy, sell = self.prices(view)
        per_hour = np.where(grid_kw > 0, buy, sell) * grid_kw
        if self.bands:
            per_hour = per_hour + self._bands.cost_per_hour(buy, grid_kw)
        return per_hour * view.clock.hours

    def settle(self, grid_kw: float, now: View, has_grid: bool = True) -> Outcome:
        """The bill for one step, in which the site would take `grid_kw`. The demand charge is billed as the peak rises.

        In an outage, or without a grid, nothing passes the meter, and what the site lacks is unserved.
        """
        out = float(self.outage_share(now)[0]) if self.outages else 0.0
        out = out if has_grid else 1.0
        unserved_kw = out * grid_kw if grid_kw > OUTAGE_TOLERANCE_KW else 0.0
        grid_kw *= 1 - out
        cost = float(self.energy_cost(now, np.array([grid_kw]))[0])
        if not self.demand_charge_per_kw:
            return Outcome(grid_kw, cost=cost, unserved_kw=unserved_kw)
        peak_kw = float(max(paid_kw := self._paid_kw(now), grid_kw))
        cost += self.demand_charge_per_kw * (peak_kw - paid_kw)
        state = {"peak_kw": peak_kw, "period": int(self._periods(now)[0])}
        return Outcome(
            grid_kw, cost=cost, state=state, readings={"peak_kw": peak_kw}, unserved_kw=unserved_kw
        )


def _peak_swing(view: View) -> np.ndarray:
    return view.state["swing"].peak_kw


def _bill_slot(builder: ModelBuilder, slot: int, grid_kw: Expression, size_kw: float) -> None:
    """The second term of `Swing`'s bill."""

    def swing_kw(view: View) -> np.ndarray:
        return view.state["swing"].slot_kw[slot]

    import_kw = builder.variable(
        size_kw, 0.0, lambda view: view.state["reach_kw"][0] + abs(swing_kw(view)) + size_kw
    )
    builder.require(import_kw >= grid_kw + builder.given(swing_kw))
    builder.pay_once(lambda view: view.state["swing"].slot_price[slot], import_kw)


def shares_of_steps(events: Sequence[Event], view: View) -> Iterator[tuple[Any, np.ndarray]]:
    """Each announced event, and the share of each step that it takes."""
    for occurrence in occurrences(events, view):
        edges = view.clock.edges
        yield occurrence.event, np.diff(np.clip(edges, occurrence.start, occurrence.end)) / np.diff(edges)
