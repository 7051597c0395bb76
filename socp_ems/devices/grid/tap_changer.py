"""A transformer's tap changer."""

from typing import Any, ClassVar, Literal, Self

from pydantic import model_validator

from socp_ems.devices.grid.positioned import Positioned

Rows = int | str | tuple[int | str, ...] | None


class TapChanger(Positioned):
    """Moves the `tap_pos` of a transformer of the net, and of those in parallel with it.

    Plans choose its position. Under its rule, it steps until |V - (R + jX) I| lies in the voltage band, where I is the
    current that the transformer delivers, and R and X are those of the line drop compensation.

    Its readings in a result: `position`, `moves`, and `hunting`, which is 1 while its rule finds no rest.
    """

    kind: ClassVar[str] = "tap_changer"

    trafo: Rows = None
    """The index of its transformer in net.trafo, or its name in an OpenDSS circuit. Several move together."""
    trafo3w: Rows = None
    """Likewise, in net.trafo3w."""
    off_load: bool = False
    """It cannot move under load: the first plan chooses one position for the whole run."""
    side: Literal["hv", "mv", "lv"] = "lv"
    """Under its rule: the winding at which it measures."""
    ldc_r_ohm: float = 0.0
    """R of the line drop compensation, in primary ohms on that side."""
    ldc_x_ohm: float = 0.0
    """X, likewise."""

    @model_validator(mode="after")
    def _check_transformer(self) -> Self:
        if (self.trafo in (None, ())) == (self.trafo3w in (None, ())):
            raise ValueError("give exactly one of trafo and trafo3w, as an index of that table of the net")
        if self.side == "mv" and self.trafo3w is None:
            raise ValueError('a trafo has no side "mv". Write "lv" or "hv"')
        if self.off_load and self.by_rule:
            raise ValueError("an off-load tap has no controller. Remove by_rule or off_load")
        if self.measured_bus is not None and (self.ldc_r_ohm or self.ldc_x_ohm):
            raise ValueError("line drop compensation stands in for a measured_bus. Keep one")
        return self

    @property
    def elements(self) -> tuple[str, tuple[Any, ...]]:
        table, rows = ("trafo3w", self.trafo3w) if self.trafo in (None, ()) else ("trafo", self.trafo)
        return table, (rows,) if isinstance(rows, int | str) else tuple(dict.fromkeys(rows or ()))

    @property
    def moves_once(self) -> bool:
        return self.off_load
