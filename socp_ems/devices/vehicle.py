"""An electric vehicle at its charger."""

import math
from typing import ClassVar, Self

from pydantic import Field, model_validator

from socp_ems.devices.calendar import Event, Occurrence
from socp_ems.devices.charger import Charger, Reservoir
from socp_ems.devices.parameters import Allowance

IEC_61851_KW = 1.38  # 6 A at 230 V


class Visit(Event):
    """From the vehicle's arrival to its deadline."""

    soc_arrival: float = Field(ge=0, le=1)
    """The state of charge at arrival, or at the start of a run that finds it plugged in."""
    soc_target: float = Field(1.0, ge=0, le=1)
    """The least at the deadline."""


class ElectricVehicle(Charger):
    """A charger that fills a battery, and may also draw on it."""

    kind: ClassVar[str] = "electric_vehicle"

    capacity_kwh: float = Field(gt=0)
    """The energy stored at a state of charge of 1."""
    requests: tuple[Visit, ...]
    """Its visits."""
    min_kw: Allowance = IEC_61851_KW
    """The least while it charges or discharges: 6 A by IEC 61851, which is 4.14 kW on three phases."""
    discharge_kw: float = Field(0.0, ge=0)
    """The most that it feeds back."""
    soc_min: float = Field(0.2, ge=0, le=1)
    """It is not discharged below this."""
    charge_efficiency: float = Field(0.95, gt=0, le=1)
    """The share of the charging power that is stored."""
    discharge_efficiency: float = Field(0.95, gt=0, le=1)
    """The share of the released energy that reaches the grid."""
    wear_per_kwh: float = Field(0.0, ge=0)
    """The cost of each kWh charged, and of each kWh discharged."""

    @model_validator(mode="after")
    def _check_minimum(self) -> Self:
        if isinstance(self.min_kw, float) and self.min_kw > min(self.max_kw, self.discharge_kw or math.inf):
            raise ValueError(f"min_kw = {self.min_kw:g} is above max_kw or discharge_kw. Lower it")
        return self

    @property
    def _reservoir(self) -> Reservoir:
        return Reservoir(
            self.capacity_kwh, self.soc_min * self.capacity_kwh, self.charge_efficiency,
            self.discharge_efficiency, self.discharge_kw, self.wear_per_kwh,
        )  # fmt: skip

    def _levels_kwh(self, window: Occurrence, second: float) -> tuple[float, float]:
        return window.event.soc_arrival * self.capacity_kwh, window.event.soc_target * self.capacity_kwh

    def _readings(self, level_kwh: float | None) -> dict[str, float]:
        return {"soc": math.nan if level_kwh is None else level_kwh / self.capacity_kwh}
