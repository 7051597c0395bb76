"""What a hosting study adds to a case, where, and what may give way."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from socp_ems.case.bus_lists import Buses
from socp_ems.devices.base import PhaseNames
from socp_ems.devices.parameters import AnySignal, Parameters


class Hosting(Parameters):
    """The `[hosting]` table of a case file."""

    buses: Buses = None
    """Where power is added. If unset, each bus that a grid supplies and that has the phases, but for the grid's own."""
    kind: Literal["pv", "load"] = "pv"
    """Whether the added power is fed or drawn."""
    shape: AnySignal = None
    """The power of each kW of capacity. If unset, a clear day from 6:00 to 18:00 for PV, and 1 for load."""
    phases: PhaseNames = None
    """Those that it hangs on, such as "a", in equal shares. All of its bus if unset."""
    delta: bool | None = None
    """It lies between its phases, not against the neutral. If unset, only where the bus has no neutral or earth."""
    power_factor: float = Field(1.0, ge=0.1, le=1)
    """Below 1, it absorbs reactive power in proportion to its active power, whether it is PV or load."""
    capacitive: bool = False
    """It feeds that reactive power instead."""
    together: bool = False
    """All buses get their power at once, and share one total. Otherwise each bus is studied alone."""
    shares: tuple[Annotated[float, Field(gt=0)], ...] | None = None
    """With together: a weight for each of buses, in whose proportion they share the total. Equal if unset."""
    curtailment: float = Field(0.0, ge=0, le=0.9)
    """The share of the added energy over the period that may be curtailed, such as 0.03."""
    devices_help: bool = False
    """The case's devices follow a plan that makes room. Otherwise storage rests, and all else follows its rule."""
    tolerate_existing: bool = False
    """A limit that is broken before anything is added may stay broken, if it gets no worse."""

    @model_validator(mode="before")
    @classmethod
    def _drop_unset_shape(cls, keys: Any) -> Any:
        if not isinstance(keys, dict):
            return keys
        return {key: value for key, value in keys.items() if key != "shape" or value is not None}

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        if self.shares is not None and not self.together:
            raise ValueError("shares divide one total among the buses. Set together = true, or remove shares")
        if self.shares is not None and len(self.shares) != len(self.buses or ()):
            raise ValueError("shares needs one weight for each of buses. Give two lists of one length")
        if self.capacitive and self.power_factor == 1:
            raise ValueError("capacitive needs a power_factor below 1. Set one")
        if self.devices_help and self.tolerate_existing:
            raise ValueError(
                "a plan must keep every limit, so devices_help cannot go with tolerate_existing. Remove one"
            )
        return self
