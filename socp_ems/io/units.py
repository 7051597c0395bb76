"""From the unit that a file is in to the one that a case works in."""

import re
from typing import TypeVar

import numpy as np
import pandas as pd

from socp_ems.errors import InputError

__all__ = ["convert"]

# The key in `attrs` with which the series reader marks values whose rows had different lengths.
UNEVEN_ROWS = "uneven_rows"

Values = TypeVar("Values", pd.Series, pd.DataFrame)

_IN_KILO = {"": 1e-3, "k": 1.0, "m": 1e3, "g": 1e6}
_QUANTITY = re.compile(r"([kmg]?)(w|var)(h(?: ?(?:/|per) ?(?:interval|step))?)?")
_PRICE = re.compile(r"(.*?) ?(?:/|\bper\b) ?([kmg]?)wh")
_HUNDREDTHS = re.compile(
    r"(eur|euro|usd?|€|\$)?[- ]?(c|ct|cts|cents?|¢)|c€|p|pence|øre|öre|ore|rp\.?|rappen|gr"
)
_CURRENCY = re.compile(r"[a-z]{3}|euros?|dollars?|kr\.?|zł|kč|[a-z]{0,2}[€$£¥₹]|")
_CHOICES = {
    "kW": "W, kW, MW, or Wh, kWh, MWh for the energy of each interval",
    "kvar": "var, kvar, Mvar, or varh, kvarh, Mvarh for each interval",
    "per kWh": "per kWh, per MWh, or the like of EUR/MWh and ct/kWh",
}


def convert(values: Values, unit: str, to: str) -> Values:
    """`values`, given in `unit`, in "kW", "kvar" or "per kWh". Cents become whole units of their currency."""
    if to not in _CHOICES:
        raise InputError(f"Cannot convert to '{to}'. Choose from: {', '.join(_CHOICES)}.")
    if re.search(r"\bm(W|var)", unit):
        raise InputError(f"The unit '{unit}' would be a thousandth. Write a capital M for mega.")
    spelling = " ".join(re.sub("GB[pX]", "pence", unit).strip(" []()").lower().split())
    price, quantity = _PRICE.fullmatch(spelling), _QUANTITY.fullmatch(spelling)
    if to == "per kWh" and price:
        if _HUNDREDTHS.fullmatch(price[1]):
            return values / (100 * _IN_KILO[price[2]])
        if _CURRENCY.fullmatch(price[1]):
            return values / _IN_KILO[price[2]]
    if quantity and f"k{quantity[2]}" == to.lower():
        power = values * _IN_KILO[quantity[1]]
        return power.div(_interval_hours(values, unit), axis=0) if quantity[3] else power
    raise InputError(f"The unit '{unit}' cannot be converted to {to}. Use {_CHOICES[to]}.")


def currency_in(unit: str) -> str:
    """That of a price's unit, such as "EUR" for "€/MWh". Empty where it names none, as "ct/kWh" does not."""
    price = _PRICE.fullmatch(" ".join(unit.strip(" []()").lower().split()))
    name = price[1] if price else ""
    if name.startswith(("eur", "€")) or name == "c€":
        return "EUR"
    if name in ("£", "p", "pence", "gbx"):
        return "GBP"
    return (
        "" if _HUNDREDTHS.fullmatch(name) or not _CURRENCY.fullmatch(name) or len(name) > 3 else name.upper()
    )


def is_energy(unit: str) -> bool:
    quantity = _QUANTITY.fullmatch(" ".join(unit.strip(" []()").lower().split()))
    return bool(quantity and quantity[3])


def _interval_hours(values: pd.Series | pd.DataFrame, unit: str) -> np.ndarray:
    index = values.index
    if isinstance(index, pd.DatetimeIndex) and len(index) > 1 and not values.attrs.get(UNEVEN_ROWS):
        hours = (index[1:] - index[:-1]).total_seconds().to_numpy() / 3600
        # Calendar days differ by the hour that clocks change.
        if hours.min() > 0 and (np.ptp(hours) == 0 or (hours.min() >= 23 and hours.max() <= 25)):
            return np.r_[hours, np.median(hours)]
    raise InputError(
        f"The unit '{unit}' is an energy per interval, which needs two or more rows at one even step. "
        "Read the file with `energy` set to true, or give the values as power."
    )
