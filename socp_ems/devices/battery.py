"""A battery."""

from typing import ClassVar

from socp_ems.devices.base import Command, Headroom, Inverter, Outcome, clip, nearest
from socp_ems.devices.scope import Scope
from socp_ems.devices.store import Store
from socp_ems.devices.view import View


class Battery(Store, Inverter):
    """A store of electricity behind an inverter."""

    kind: ClassVar[str] = "battery"

    def reach_kw(self, view: View) -> tuple[float, float]:
        return -self._charge_kw, self.power_kw

    def formulate(self, scope: Scope) -> None:
        self._inject(scope, self._exchange(scope))

    def headroom(self, now: View) -> Headroom:
        return self._headroom(*self._range_kw(now))

    def step(self, command: Command, now: View) -> Outcome:
        p_kw, q_kvar = nearest(command, self.headroom(now))
        cost, state, unmet = self._move(max(-p_kw, 0.0), max(p_kw, 0.0), "by_rule" in command, now)
        return Outcome(p_kw, q_kvar, cost, state, state, unmet)

    def rule(self, now: View, surplus_kw: float) -> Command:
        """Store any surplus and cover any deficit, after getting back within bounds."""
        least, most = (self._power_to_reach(soc, now) for soc in (self.soc_max, self.soc_min))
        return {"p_kw": clip(-surplus_kw, least, most), "by_rule": 1.0}
