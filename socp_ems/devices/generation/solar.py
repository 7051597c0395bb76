"""A solar plant."""

import math
from typing import Annotated, Any, ClassVar

import numpy as np

from socp_ems.devices.backup import Backup
from socp_ems.devices.base import ROUNDING_KW, Command, Headroom, Outcome, nearest
from socp_ems.devices.builder import ModelBuilder
from socp_ems.devices.commands import CURTAILED_KW
from socp_ems.devices.inverter import RATINGS, Inverter
from socp_ems.devices.parameters import AnySignal, Daily, Role, Scaled, Varies
from socp_ems.devices.sizable import POWER, Sizable
from socp_ems.devices.view import View

# Curtailment below this is the solver's rounding.
ROUNDING_SHARE = 1e-4
NEAR_RATING = 0.1  # of the rating: less than this is left for reactive power
PER_KWP = 1.2  # a series that stays below this gives the output of one kWp


def is_capped(p_kw: Any, curtailed_kw: Any) -> Any:
    return curtailed_kw > ROUNDING_SHARE * p_kw + ROUNDING_KW


class Solar(Inverter, Backup, Sizable):
    """A solar plant behind an inverter.

    0 <= P[t] <= available[t], at no cost.

    A plan that curtails sets a cap. A plan that does not lets the plant give all that the sun allows.

    Its readings in a result: `curtailed_kw`, and `capped`, which is 1 under a cap.
    """

    kind: ClassVar[str] = "solar"
    category: ClassVar[str] = "generation"
    allows_long_steps: ClassVar[bool] = True

    available_kw: Annotated[AnySignal, Varies(Role.SOLAR, minimum=0.0)]
    """What it would give without curtailment."""
    curtailable: bool = True
    """Whether the controller may hold it below that."""

    def _available(self, view: View) -> np.ndarray:
        return np.minimum(view["available_kw"], self.most_kw(view))

    @property
    def can_curtail(self) -> bool:
        return self.curtailable

    @property
    def sizes(self) -> dict[str, float]:
        """The `scale` of a series per kWp, and otherwise the peak of available_kw."""
        sun = self.available_kw
        if isinstance(sun, Daily):
            return {POWER: max(*sun.values, *(period.value for period in sun.periods), 0.0)}
        if not isinstance(sun, Scaled):
            return {POWER: sun}
        if sun.scale > 0 and sun.scale != 1 and not sun.offset and 0 < sun.series.max() <= PER_KWP:
            return {POWER: sun.scale}
        return {POWER: float((sun.scale * sun.series + sun.offset).max())}

    @property
    def _scaling(self) -> dict[str, tuple[str, ...]]:
        return {POWER: ("available_kw", *RATINGS)}

    def reach_kw(self, view: View) -> tuple[float, float]:
        return 0.0, float(self._available(view).max())

    def formulate(self, builder: ModelBuilder) -> None:
        builder = builder.per(POWER)
        p_kw = builder.given(self._available)
        if self.curtailable:
            # A share keeps the night well posed, where bounds on the power itself would meet.
            curtailed = builder.times(self._available, builder.variable(1.0, low=0.0, high=1.0))
            p_kw = p_kw - curtailed
            builder.command(CURTAILED_KW, curtailed)
        self._inject(builder, p_kw)

    def headroom(self, now: View) -> Headroom:
        available = now.now("available_kw")
        return self._headroom(0.0 if self.curtailable else available, available, now)

    def emergency_room(self, now: View) -> Headroom:
        return self.headroom(now)

    @property
    def can_stand_in(self) -> bool:
        return self.curtailable

    def _sets_cap(self, command: Command) -> bool:
        p_kw, curtailed_kw = command["p_kw"], command.get(CURTAILED_KW, math.inf)
        if is_capped(p_kw, curtailed_kw):
            return True
        # At the inverter's rating, a trace of active power makes room for much reactive power.
        kva = self.rating_kva or math.inf
        spare_kvar = math.sqrt(max(kva**2 - (p_kw + curtailed_kw) ** 2, 0.0))
        if self.follows_curves:
            return curtailed_kw > ROUNDING_KW and spare_kvar < NEAR_RATING * kva < math.inf
        return abs(command.get("q_kvar", 0.0)) > spare_kvar + ROUNDING_SHARE * kva

    def step(self, command: Command, now: View) -> Outcome:
        capped = self.curtailable and self._sets_cap(command)
        command = command if capped else {**command, "p_kw": math.inf}
        room = self.headroom(now)
        p_kw, q_kvar = nearest(command, room)
        readings = {"curtailed_kw": room.p_kw[1] - p_kw, "capped": float(capped)}
        return Outcome(p_kw, q_kvar, readings=readings | self._by_phase(command, p_kw, q_kvar))

    def held_to(self, outcome: Outcome, p_kw: float, q_kvar: float, now: View) -> Outcome:
        curtailed_kw = max(outcome.readings["curtailed_kw"] + (outcome.p_kw - p_kw), 0.0)
        return Outcome(p_kw, q_kvar, readings=outcome.readings | {"curtailed_kw": curtailed_kw})

    def rule(self, now: View, surplus_kw: float) -> Command:
        return {"p_kw": now.now("available_kw"), CURTAILED_KW: 0.0}

    def cap_range_kw(self, view: View) -> tuple[Any, Any] | None:
        return (np.zeros(len(view.window)), self._available(view)) if self.curtailable else None

    def sun_kw(self, view: View) -> Any:
        return self._available(view)

    def swing_kw(self, expected: View, other: View) -> Any:
        return self._available(other) - self._available(expected)
