"""What heat pumps, boilers and CHP units have in common."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from socp_ems.devices.base import Command, Device, Outcome, clip
from socp_ems.devices.builder import ModelBuilder
from socp_ems.devices.claims import Claim
from socp_ems.devices.commitment import OFF_SHARE, keep_for
from socp_ems.devices.view import State, View
from socp_ems.modelling.model import Expression


class Unit(Device):
    """Off, or min_kw <= P[t] <= max_kw, with |P[t] - P[t-1]| <= ramp Δt.

    Whatever the ramp, it may start into min_kw and stop from there. A start lasts min_run_minutes.
    """

    max_kw: float = Field(gt=0)
    """Its rating: electric for a heat pump or a CHP unit, heat for a boiler."""
    min_kw: float = Field(0.0, ge=0)
    """The least while it runs."""
    ramp_kw_per_hour: float | None = Field(None, gt=0)
    """How fast that power may rise or fall."""
    min_run_minutes: float = Field(0.0, ge=0, le=1440)
    """How long it runs once started."""

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        if self.min_kw > self.max_kw:
            raise ValueError("min_kw is above max_kw. Swap them")
        if self.min_run_minutes and not self.min_kw:
            raise ValueError("min_run_minutes needs a power at which it runs. Set min_kw")
        return self

    def initial_state(self) -> State:
        """Before the first step its power is not known, so the ramp does not bind."""
        return {"kw": None, "runs_until": 0.0}

    def measured(self, values: Mapping[str, float], now: View) -> State:
        """The ramp starts from its measured power. Far below min_kw it is on standby."""
        state = super().measured(values, now)
        names = ("kw", "p_kw") if self.electric else ("kw", "output_kw", "heat_kw")
        if (kw := next((abs(values[name]) for name in names if name in values), None)) is None:
            return state
        return state | {"kw": clip(kw, self.min_kw, self.max_kw) if 2 * kw > self.min_kw else 0.0}

    def claim(self, rule: Command, outcome: Outcome, now: View) -> Claim | None:
        claim = super().claim(rule, outcome, now)
        commits = bool(self.min_run_minutes or self.ramp_kw_per_hour)
        return claim and replace(claim, least_kw=self.min_kw, commits=commits)

    def _ramp_kw(self, hours: Any) -> Any:
        return np.minimum((self.ramp_kw_per_hour or math.inf) * hours, self.max_kw)

    def _dispatch(self, builder: ModelBuilder) -> tuple[Expression, Expression]:
        """Its power, and whether it is on."""
        kw, on = builder.semicontinuous(self.min_kw, self.max_kw)
        was_on = builder.before(on, lambda view: bool(view.state["kw"]))
        if self.ramp_kw_per_hour is not None:

            def jump(view: View) -> np.ndarray:
                return np.maximum(self.min_kw - self._ramp_kw(view.clock.hours), 0.0)

            def allowed(view: View) -> np.ndarray:
                kw = self._ramp_kw(view.clock.hours)
                kw[0] = self.max_kw if view.state["kw"] is None else kw[0]
                return kw

            rise, ramp = kw - builder.before(kw, lambda view: view.state["kw"] or 0.0), builder.given(allowed)
            builder.require(rise <= ramp + builder.times(jump, 1 - was_on))
            builder.require(-rise <= ramp + builder.times(jump, 1 - on))
        if self.min_run_minutes:
            keep_for(
                builder,
                on,
                was_on,
                self.min_run_minutes,
                lambda view: view.clock.seconds < view.state["runs_until"],
            )
        builder.command("kw", kw)
        return kw, on

    def _follow(self, wanted_kw: float, now: View) -> tuple[float, State]:
        """A wish below the minimum gets the minimum, so that no heat is lacking."""
        last, runs_until, second = now.state["kw"], now.state["runs_until"], float(now.clock.seconds[0])
        low, high, may_stop = self.min_kw, self.max_kw, second >= runs_until
        before = now.state.get(
            "row_before_kw", last
        )  # the ramp counts from one row of the results to the next
        if before is not None and self.ramp_kw_per_hour is not None:
            ramp = self.ramp_kw_per_hour * now.clock.row_seconds / 3600
            low, high = max(low, before - ramp), clip(before + ramp, low, high)
            may_stop &= before <= max(ramp, self.min_kw) + OFF_SHARE * self.max_kw
        kw = 0.0 if may_stop and wanted_kw <= OFF_SHARE * self.max_kw else clip(wanted_kw, low, high)
        if kw and not last:
            runs_until = second + 60 * self.min_run_minutes
        state = {"kw": kw, "runs_until": runs_until}
        return kw, state if now.clock.ends_row[0] else state | {"row_before_kw": before}
