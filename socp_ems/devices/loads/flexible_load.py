"""A load that needs an amount of energy in each window, at any time within it."""

from collections.abc import Mapping
from typing import ClassVar

from pydantic import Field

from socp_ems.devices.calendar import Event, Occurrence
from socp_ems.devices.loads.charger import Charger, Reservoir
from socp_ems.devices.view import State, View


class FlexibleLoad(Charger):
    """A load that needs an amount of energy in each window, at any time within it.

    Σ Δt P[t] = energy_kwh in each window. One that opened before the run is due pro rata.

    Its readings in a result: `delivered_kwh` in the present window.
    """

    kind: ClassVar[str] = "flexible_load"

    energy_kwh: float = Field(gt=0)
    """What it needs in each window."""
    requests: tuple[Event, ...] = (Event(),)
    """Its windows. Each day from midnight to midnight if unset."""

    @property
    def _reservoir(self) -> Reservoir:
        return Reservoir(self.energy_kwh)

    def _levels_kwh(self, window: Occurrence, second: float) -> tuple[float, float]:
        gone = max(second - window.start, 0.0) / max(window.end - window.start, 1.0)
        return gone * self.energy_kwh, self.energy_kwh

    def measured(self, values: Mapping[str, float], now: View) -> State:
        level_kwh, present = values.get("delivered_kwh", values.get("kwh")), self._present(now)
        if level_kwh is None or present is None:
            return now.state
        window = present[0]
        if window.start == now.clock.seconds[0] and now.state["request"] not in (0, window.key):
            return now.state  # the count is still that of the window that has just closed
        return self._at_level(self._plausible(level_kwh), now)

    def _readings(self, level_kwh: float | None) -> dict[str, float]:
        return {"delivered_kwh": level_kwh or 0.0}
