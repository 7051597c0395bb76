"""The outages that a study looks at or a plan must ride through, and the limits that then hold."""

from numbers import Integral
from typing import Annotated, Any, Literal

from pydantic import Field, PlainValidator, WithJsonSchema

from socp_ems.devices.parameters import Parameters

Switchable = Literal["switches", "lines"]


def to_outage(value: Any) -> tuple[str, int | str]:
    """From ("line", 5) or "line 5", or ("device", "diesel")."""
    parts = value.strip().split(maxsplit=1) if isinstance(value, str) else value
    if isinstance(parts, list | tuple) and len(parts) == 2 and isinstance(table := parts[0], str):
        index = parts[1]
        if table == "device" and isinstance(index, str):
            return table, index
        if (isinstance(index, Integral) and not isinstance(index, bool)) or str(index).isdecimal():
            return table, int(index)
    raise ValueError(f'{value!r:.40} names no element. Give a list of such as ("line", 5) or "trafo 0"')


Outage = Annotated[
    Any,
    PlainValidator(to_outage),
    WithJsonSchema({"anyOf": [{"type": "string"}, {"type": "array", "minItems": 2, "maxItems": 2}]}),
]


class Contingencies(Parameters):
    """The outages of single elements."""

    outages: tuple[Outage, ...] | None = Field(None, min_length=1)
    """Such as "line 5", "trafo 0", "ext_grid 0" or "device diesel". Every branch and source if unset."""
    switchable: Switchable = "switches"
    """What can be switched: the net's "switches", or with "lines" every line, and each transformer by itself."""
    min_vm_pu: float | None = Field(None, gt=0)
    """Replaces the lower voltage limit of every bus after an outage."""
    max_vm_pu: float | None = Field(None, gt=0)
    """Replaces the upper voltage limit of every bus after an outage."""
    max_loading_percent: float | None = Field(None, gt=0)
    """Replaces the loading limit of every line and transformer after an outage."""

    @property
    def emergency_limits(self) -> dict[str, float]:
        return self.model_dump(include={"min_vm_pu", "max_vm_pu", "max_loading_percent"}, exclude_none=True)


class Security(Contingencies):
    """Plans keep the charge and the headroom to serve all load through any one of these outages."""

    switchable: Switchable | None = None  # type: ignore[assignment]
    """As for a contingency study. If unset, "switches" where the net has any, and otherwise "lines"."""
    hours: float = Field(1, gt=0, le=48)
    """How long an outage lasts. It may start at any step."""


class Reconfiguration(Parameters):
    """The search for the radial state of the switches that costs least."""

    switchable: Switchable = "switches"
    """What can be switched: the net's "switches", or with "lines" every line."""
    max_operations: int | None = Field(None, ge=0)
    """The most switches that may change. To move an open point takes two."""
