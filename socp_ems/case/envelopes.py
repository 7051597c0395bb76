"""The options of a study of operating envelopes."""

from collections.abc import Mapping
from math import inf
from numbers import Real
from typing import Annotated, Any, Literal

from pydantic import PlainValidator, WithJsonSchema

from socp_ems.case.bus_lists import Buses, to_bus
from socp_ems.devices.parameters import Parameters


def _kw(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) <= inf:
        raise ValueError(f"{value!r:.40} is no limit. Give kW of zero or more: one number, or a table by bus")
    return float(value)


def _caps(value: Any) -> float | dict[int | str, float]:
    if isinstance(value, Mapping) or hasattr(value, "to_dict"):
        return {to_bus(bus): _kw(kw) for bus, kw in value.items()}
    return _kw(value)


_KW = {"type": "number", "minimum": 0}
Caps = Annotated[
    Any,
    PlainValidator(_caps),
    WithJsonSchema({"anyOf": [_KW, {"type": "object", "additionalProperties": _KW}]}),
]


class Envelopes(Parameters):
    """Each customer's export and import limits, which are safe whatever the others do within theirs."""

    buses: Buses = None
    """The customers' buses. Those with loads if unset."""
    share: Literal["equal", "total"] = "equal"
    """With "equal", all customers get the same limits. With "total", the sum of all limits is the greatest."""
    power: Literal["added", "net"] = "added"
    """The limits are on power "added" to the case's, or on each bus's "net" power, in place of the case's."""
    max_export_kw: Caps | None = None
    """No export limit is higher. One number for all, or a table by bus."""
    max_import_kw: Caps | None = None
    """Likewise for import."""
    forecast: Annotated[Any, WithJsonSchema({"type": "string"})] = "perfect"
    """With a forecast such as "krr", the limits come from the past alone, and hold throughout its intervals."""
    regulators: Literal["act", "held"] = "act"
    """Tap changers and banks that follow a rule "act", or are "held" where the case has them in each step."""
