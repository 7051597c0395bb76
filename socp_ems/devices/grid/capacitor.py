"""A switched capacitor bank or reactor."""

from typing import Any, ClassVar, Self

from pydantic import Field, model_validator

from socp_ems.devices.grid.positioned import Positioned


class Capacitor(Positioned):
    """Moves the `step` of a shunt of the net, from 0 to its `max_step`. At step n it feeds Q = n B |V|².

    Plans choose its step. Under its rule, it switches until a voltage lies in its band, or with `q_set_kvar`, until a
    flow of reactive power does.

    Its readings in a result: `position`, `moves`, and `hunting`, which is 1 while its rule finds no rest.
    """

    kind: ClassVar[str] = "capacitor"

    shunt: int | str
    """The index of its row in net.shunt, which may also be a reactor, or its name in an OpenDSS circuit."""
    steps_at_once: int = Field(1, ge=1)
    """Under its rule: the steps that it switches in one operation."""
    q_set_kvar: float | None = None
    """Its rule keeps the reactive power from upstream near this, in place of a voltage."""
    band_kvar: float | None = Field(None, gt=0)
    """The whole width of that band. If unset, 1.5 operations."""
    measured_line: int | str | None = None
    """The line whose reactive power it measures, at the end nearer to the source. If unset, the meter's."""
    measured_trafo: int | str | None = None
    """Likewise, a transformer."""

    @model_validator(mode="after")
    def _check_measurement(self) -> Self:
        places = [place for place in (self.measured_line, self.measured_trafo) if place is not None]
        if self.q_set_kvar is None and (places or self.band_kvar):
            raise ValueError("switching on reactive power needs q_set_kvar. Add it, such as q_set_kvar = 0")
        if len(places) > 1:
            raise ValueError("it measures in one place. Keep measured_line or measured_trafo")
        if self.q_set_kvar is not None and self.measured_bus is not None:
            raise ValueError("reactive power is measured on a branch. Write measured_line or measured_trafo")
        return self

    @property
    def elements(self) -> tuple[str, tuple[Any, ...]]:
        return "shunt", (self.shunt,)
