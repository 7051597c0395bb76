"""An electric vehicle at its charger."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import ClassVar, Self

from pydantic import Field, model_validator

from socp_ems.devices.calendar import DAY, Event, Occurrence
from socp_ems.devices.loads import announced_visits as visits
from socp_ems.devices.loads.announced_visits import Stay
from socp_ems.devices.loads.charger import Charger, Reservoir
from socp_ems.devices.parameters import Allowance
from socp_ems.devices.view import State, View

IEC_61851_KW = 1.38  # 6 A at 230 V
EARLY_SECONDS = DAY / 2  # a vehicle that comes up to this long before a visit has come early for it
UNKNOWN = Stay(0, 0, soc_arrival=0.0, soc_target=1.0)


class Visit(Event):
    """From the vehicle's arrival to its deadline."""

    soc_arrival: float = Field(ge=0, le=1)
    """The state of charge at arrival, or at the start of a run that finds it plugged in."""
    soc_target: float = Field(1.0, ge=0, le=1)
    """The least at the deadline."""


class ElectricVehicle(Charger):
    """A charger that fills a battery, and may also draw on it.

    Its readings in a result: `soc`, from 0 to 1, and NaN while the vehicle is away.
    """

    kind: ClassVar[str] = "electric_vehicle"
    accepts: ClassVar[tuple[str, ...]] = ("plugged_in", "arrival", "departure", "soc_target")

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

    def _requested(self, view: View) -> Iterator[Occurrence]:
        return visits.expected(self.requests, view)

    def measured(self, values: Mapping[str, float], now: View) -> State:
        """What it says is about the visit in progress, unless it announces another. Times are in seconds."""
        second, said = float(now.clock.seconds[0]), dict(values)
        if "kwh" in said:
            said.setdefault("soc", self._plausible(said["kwh"]) / self.capacity_kwh)
        if said.get("departure", math.inf) <= second:  # it has left, unless it says that it is still there
            del said["departure"]
            said.setdefault("plugged_in", False)
        comes_later = said.get("arrival", second) > second and not said.get("plugged_in")
        present = self._present(now)
        is_late = present is not None and comes_later and said["arrival"] < present[0].end
        if is_late or not said.get("plugged_in", True):
            now = replace(now, state=visits.without_present(self.requests, now) | self.initial_state())
            return self._arriving(said, now) if comes_later else now.state
        if present and not comes_later:
            return self._staying(said, present[0].key, present[1], now)
        # The last charge of a visit that has just ended says nothing about the next.
        is_of_next = "soc" in said and visits.visit_of_last_step(self.requests, now) is None
        return self._arriving(said, now) if is_of_next or said.keys() & set(self.accepts) else now.state

    def _staying(self, said: dict[str, float], key: float, level_kwh: float, now: View) -> State:
        visit = next(visit for visit in self._requested(now) if visit.key == key)
        if said.get("plugged_in") and visits.visit_of_last_step(self.requests, now):
            level_kwh = now.state["kwh"]  # it may have stayed from one visit into the next
        second, soc = float(now.clock.seconds[0]), said.get("soc", level_kwh / self.capacity_kwh)
        stay = Stay(
            second, said.get("departure", visit.end), soc, said.get("soc_target", visit.event.soc_target)
        )
        if (stay.end, stay.soc_target) != (visit.end, visit.event.soc_target):
            return visits.with_stay(now.state, stay, second) | self.initial_state()
        return self._at_level(soc * self.capacity_kwh, now)

    def _arriving(self, said: dict[str, float], now: View) -> State:
        """What it does not say is taken from the visit that it comes for, or that it has outstayed."""
        second = float(now.clock.seconds[0])
        start = max(said.get("arrival", second), second)
        if "arrival" not in said:
            coming = visits.visit_near(self.requests, now, second, DAY)
            if coming is None or not second < coming.start < said.get("departure", math.inf):
                raise ValueError("no such visit is expected. Add plugged_in or arrival")
            start = coming.start
        is_now = start < now.clock.end
        last = visits.visit_of_last_step(self.requests, now) if is_now else None
        near = None if last else visits.visit_near(self.requests, now, start, EARLY_SECONDS)
        usual = like.event if (like := last or near) else next(iter(self.requests), UNKNOWN)
        soc = said.get("soc", now.state["kwh"] / self.capacity_kwh if last else usual.soc_arrival)
        target = said.get("soc_target", usual.soc_target)
        end = said.get("departure", near.end if near else self._reached_at(start, target - soc, now))
        if end <= start:
            raise ValueError("its departure is not after its arrival")
        state = visits.with_stay(now.state, Stay(start, end, soc, target), second)
        return state | self.initial_state() if is_now else state

    def _reached_at(self, start: float, missing_soc: float, now: View) -> float:
        """The end of the step in which it gets to its target at full power."""
        tick, second = now.clock.tick_seconds, float(now.clock.seconds[0])
        seconds = 3600 * missing_soc * self.capacity_kwh / self.charge_efficiency / self.max_kw
        return start + (second - start) % tick + tick * max(math.ceil(seconds / tick - 1e-6), 1)
