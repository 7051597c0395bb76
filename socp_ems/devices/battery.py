"""A battery."""

from typing import ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from socp_ems.devices.base import Command, Headroom, Inverter, Outcome, clip, nearest
from socp_ems.devices.parameters import Price
from socp_ems.devices.scope import Scope
from socp_ems.devices.view import State, View

SOC_TOLERANCE = 1e-3


class Battery(Inverter):
    """E[t] = E[t-1] + Δt (η_c charge[t] - discharge[t] / η_d), and it never does both at once.

    It stays within soc_min and soc_max, or is steered back there, and ends each day at soc_final or above.
    """

    kind: ClassVar[str] = "battery"
    category: ClassVar[str] = "storage"

    power_kw: float = Field(gt=0)
    """The most that it discharges, and charges unless charge_kw is set."""
    capacity_kwh: float = Field(gt=0)
    """The energy stored at a state of charge of 1."""
    charge_kw: float | None = Field(None, ge=0)
    """The most that it charges."""
    soc_initial: float = Field(0.5, ge=0, le=1)
    """The state of charge at the start."""
    soc_min: float = Field(0.0, ge=0, le=1)
    """The lowest state of charge in use."""
    soc_max: float = Field(1.0, ge=0, le=1)
    """The highest state of charge in use."""
    soc_final: float | None = Field(None, ge=0, le=1)
    """The least at the end of a plan, and of each day of a run. soc_initial if unset; 0 lifts the rule."""
    charge_efficiency: float = Field(0.95, gt=0, le=1)
    """The share of the charging power that is stored."""
    discharge_efficiency: float = Field(0.95, gt=0, le=1)
    """The share of the released energy that reaches the grid."""
    wear_per_kwh: Price = 0.0
    """The cost of each kWh charged, and of each kWh discharged."""

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.soc_min > self.soc_max:
            raise ValueError("soc_min is above soc_max. Swap them")
        if self.soc_final is not None and self.soc_final > self.soc_max:
            raise ValueError("soc_final is above soc_max. Lower it")
        if isinstance(self.wear_per_kwh, float) and self.wear_per_kwh < 0:
            raise ValueError("wear_per_kwh is negative. Give a cost of 0 or more")
        return self

    @property
    def _charge_kw(self) -> float:
        return self.power_kw if self.charge_kw is None else self.charge_kw

    @property
    def _target(self) -> float:
        return min(self.soc_initial if self.soc_final is None else self.soc_final, self.soc_max)

    def reach_kw(self, view: View) -> tuple[float, float]:
        return -self._charge_kw, self.power_kw

    def initial_state(self) -> State:
        return {"soc": self.soc_initial}

    def formulate(self, scope: Scope) -> None:
        lossy = self.charge_efficiency * self.discharge_efficiency < 1
        charging, discharging = scope.exclusive(matters=lossy and self._charge_kw > 0)
        charge, discharge = self._charge_kw * charging, self.power_kw * discharging
        soc = scope.variable(
            1.0,
            low=lambda view: min(self.soc_min, view.state["soc"]),
            high=lambda view: max(self.soc_max, view.state["soc"]),
        )
        stored = scope.energy(self.charge_efficiency * charge - discharge / self.discharge_efficiency)
        missed = scope.shortfall(self.power_kw / self.capacity_kwh, kwh_per_unit=self.capacity_kwh)
        scope.require(
            soc == scope.before(soc, lambda view: view.state["soc"]) + stored / self.capacity_kwh,
            soc + missed >= scope.given(self._floor),
            soc - missed <= self.soc_max,
        )
        scope.pay(lambda view: view["wear_per_kwh"], charge + discharge)
        self._inject(scope, discharge - charge)

    def _floor(self, view: View) -> np.ndarray:
        floor = np.where(view.window.day_ends, self._target, 0.0)
        # Where the horizon stops before midnight, the target must stay within reach.
        per_hour = self._charge_kw * self.charge_efficiency / self.capacity_kwh
        floor[-1] = max(floor[-1], self._target - per_hour * view.clock.hours_left_today[-1])
        return np.maximum(floor, self.soc_min)

    def _power_to_reach(self, soc: float, now: View) -> float:
        released_kw = (now.state["soc"] - soc) * self.capacity_kwh / now.hours
        return released_kw * (self.discharge_efficiency if released_kw > 0 else 1 / self.charge_efficiency)

    def headroom(self, now: View) -> Headroom:
        return self._headroom(
            clip(self._power_to_reach(self.soc_max, now), -self._charge_kw, 0.0),
            clip(self._power_to_reach(self.soc_min, now), 0.0, self.power_kw),
        )

    def step(self, command: Command, now: View) -> Outcome:
        p_kw, q_kvar = nearest(command, self.headroom(now))
        released_kw = p_kw / self.discharge_efficiency if p_kw > 0 else p_kw * self.charge_efficiency
        state = {"soc": now.state["soc"] - released_kw * now.hours / self.capacity_kwh}
        short = self._target - state["soc"] if now.window.day_ends[0] and "by_rule" not in command else 0.0
        unmet = {"soc_final": short} if short > SOC_TOLERANCE else {}
        return Outcome(p_kw, q_kvar, now.now("wear_per_kwh") * abs(p_kw) * now.hours, state, state, unmet)

    def rule(self, now: View, surplus_kw: float) -> Command:
        """Store any surplus and cover any deficit, after getting back within bounds."""
        least, most = (self._power_to_reach(soc, now) for soc in (self.soc_max, self.soc_min))
        return {"p_kw": clip(-surplus_kw, least, most), "by_rule": 1.0}
