"""What batteries and heat stores have in common."""

from typing import Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from socp_ems.devices.base import Device, clip
from socp_ems.devices.builder import ModelBuilder
from socp_ems.devices.commands import IN_ISLAND
from socp_ems.devices.parameters import Price
from socp_ems.devices.sizable import CAPACITY, POWER
from socp_ems.devices.view import State, View
from socp_ems.modelling.model import Expression

SOC_TOLERANCE = 1e-3


class Store(Device):
    """E[t] = (1 - self_discharge)^Δt E[t-1] + Δt (η_c charge[t] - discharge[t] / η_d), never both at once.

    It stays within soc_min and soc_max, or is steered back there, and ends each day at soc_final or above.
    """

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
    self_discharge_per_hour: float = Field(0.0, ge=0, lt=1)
    """The share of the stored energy that it loses in an hour."""
    final_value_per_kwh: float = 0.0
    """What a plan earns for each kWh that is stored at its end. It is no part of the reported cost."""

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
        return min(
            self.soc_initial if self.soc_final is None else self.soc_final, self.soc_max - self._reserve
        )

    @property
    def _reserve(self) -> float:
        """The state of charge that plans leave free at both ends."""
        return 0.0

    def initial_state(self) -> State:
        return {"soc": self.soc_initial}

    def stored_kwh(self, start: View, end: View) -> float:
        return (end.state["soc"] - start.state["soc"]) * self.capacity_kwh

    def _kept(self, hours: Any) -> Any:
        return (1 - self.self_discharge_per_hour) ** hours

    def _exchange(self, builder: ModelBuilder) -> Expression:
        """The power that it gives."""
        lossy = self.charge_efficiency * self.discharge_efficiency < 1
        charging, discharging = builder.per(POWER).exclusive(matters=lossy and self._charge_kw > 0)
        builder = builder.per(CAPACITY)
        charge, discharge = self._charge_kw * charging, self.power_kw * discharging
        soc = builder.variable(1.0, low=self._lowest, high=lambda view: max(self.soc_max, view.state["soc"]))
        builder.track("soc", soc)
        before = builder.before(soc, lambda view: view.state["soc"])
        if self.self_discharge_per_hour:
            before = builder.times(lambda view: self._kept(view.clock.hours), before)
        stored = builder.energy(self.charge_efficiency * charge - discharge / self.discharge_efficiency)
        missed = builder.shortfall(self.power_kw / self.capacity_kwh, kwh_per_unit=self.capacity_kwh)
        builder.require(
            soc == before + stored / self.capacity_kwh,
            soc + missed >= builder.given(self._floor),
            soc - missed <= builder.given(self.soc_max - self._reserve),
        )
        builder.pay(lambda view: view["wear_per_kwh"], charge + discharge)
        if self.final_value_per_kwh:
            builder.pay_once(-self.final_value_per_kwh * self.capacity_kwh, soc[-1:])
        return discharge - charge

    def _lowest(self, view: View) -> np.ndarray:
        """What it may not go below, whatever a limit of the network would gain."""
        idle = view.state["soc"] * self._kept(np.cumsum(view.clock.hours))  # may be below soc_min
        final = (
            self._target * view.window.day_ends * (not (view.window.is_of_a_run or IN_ISLAND in view.state))
        )
        return np.minimum(np.maximum(self.soc_min, final), idle)

    def _floor(self, view: View) -> np.ndarray:
        floor = np.where(view.window.day_ends, self._target, 0.0)
        # Where the horizon stops before midnight, the target must stay within reach.
        per_hour = self._charge_kw * self.charge_efficiency / self.capacity_kwh
        floor[-1] = max(floor[-1], self._target - per_hour * view.clock.hours_left_today[-1])
        return np.maximum(floor, self.soc_min + self._reserve)

    def _power_to_reach(self, soc: float, now: View) -> float:
        released_kw = (now.state["soc"] * self._kept(now.hours) - soc) * self.capacity_kwh / now.hours
        return released_kw * (self.discharge_efficiency if released_kw > 0 else 1 / self.charge_efficiency)

    def recharge_kw(self, now: View) -> float:
        """The power, not positive, that takes it back up to its state of charge for the end of the day."""
        return clip(self._power_to_reach(max(self._target, self.soc_min), now), -self._charge_kw, 0.0)

    def _range_kw(self, now: View) -> tuple[float, float]:
        return (
            clip(self._power_to_reach(self.soc_max, now), -self._charge_kw, 0.0),
            clip(self._power_to_reach(self.soc_min, now), 0.0, self.power_kw),
        )

    def _move(
        self, charge_kw: float, discharge_kw: float, by_rule: bool, now: View
    ) -> tuple[float, State, dict[str, float]]:
        """The wear, the next state, and what is unmet. A rule has no target for the end of the day."""
        stored_kw = charge_kw * self.charge_efficiency - discharge_kw / self.discharge_efficiency
        soc = now.state["soc"] * self._kept(now.hours) + stored_kw * now.hours / self.capacity_kwh
        short = self._target - soc if now.window.day_ends[0] and not by_rule else 0.0
        wear = now.now("wear_per_kwh") * (charge_kw + discharge_kw) * now.hours
        return wear, {"soc": soc}, {"soc_final": short} if short > SOC_TOLERANCE else {}


def in_daily_cycle(device: Device) -> Device:
    """If it is a store: a copy that starts where each of its days must end, so that no day gets energy for free."""
    if not isinstance(device, Store):
        return device
    level = max(device._target, device.soc_min + device._reserve)
    if (level, 0.0) == (device.soc_initial, device.final_value_per_kwh):
        return device
    return device.model_copy(update={"soc_initial": level, "final_value_per_kwh": 0.0})
