"""What the energy that a run leaves in stores and vehicles is worth, so that runs can be compared."""

from dataclasses import dataclass

import numpy as np

from socp_ems.case.case import TARIFF, Case
from socp_ems.devices.base import Carrier, Device
from socp_ems.devices.view import State, View, Window


@dataclass(frozen=True)
class StoredEnergy:
    """More than at the start. Heat is counted in the value only."""

    kwh: float
    value: float


def stored_energy(
    case: Case, first: int, end: int, states: dict[str, State], short_kwh: float = 0.0
) -> StoredEnergy:
    """For a run over these ticks that ends in `states`, and let vehicles and loads go `short_kwh` short.

    The prices depend on the case and the period alone, so they are the same for all runs that are compared.
    """
    signals, initial = case.signals, case.initial_states()
    start, after, whole = (
        signals.window(np.array(edges)) for edges in ((first, first + 1), (end, end + 1), (first, end))
    )
    buy = float(case.tariff.prices(View(whole, TARIFF, {}))[0][0])
    kwh, value = -short_kwh, -short_kwh * buy
    own_buy = {
        name: float(own.tariff.prices(View(whole, own.owner, {}))[0][0])
        for own in case.customers
        for name in own.devices
    }
    for device in case.devices:
        name = device.name
        if gained := device.stored_kwh(View(start, name, initial[name]), View(after, name, states[name])):
            kwh += gained * device.electric
            value += gained * (
                own_buy.get(name, buy) if device.electric else _heat_price(case, device, whole, buy)
            )
    return StoredEnergy(float(kwh), float(value))


def _heat_price(case: Case, store: Device, whole: Window, buy: float) -> float:
    """That of the cheapest source on its heat circuit. Heat that only comes as a by-product is worth nothing."""
    sources = [
        device
        for port in store.ports
        if port.balance[0] == Carrier.HEAT
        for device, _ in case.balances[port.balance]
    ]
    prices = (source.heat_price(View(whole, source.name, {}), buy) for source in sources)
    return min((price for price in prices if price is not None), default=0.0)
