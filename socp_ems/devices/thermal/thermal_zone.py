"""A room or a building with a comfort band."""

import math
from dataclasses import replace
from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from socp_ems.devices.base import Command, Device, Outcome, Port, Rank, clip
from socp_ems.devices.builder import ModelBuilder
from socp_ems.devices.carriers import CircuitName, heat_port
from socp_ems.devices.commands import CAP_KW
from socp_ems.devices.parameters import AnySignal, Daily, Over, Role, Scaled, Varies, Varying
from socp_ems.devices.view import State, View

COMFORT_TOLERANCE_C = 0.01
RESERVE_PENALTY = 0.04  # of that of a need: twice the largest price


class ThermalZone(Device):
    """A room or a building with a comfort band, in °C.

    T[t] = a T[t-1] + (1 - a) (outdoor[t] + gain heat[t]), with a = exp(-Δt / τ) and min <= T <= max.

    It can only be heated, so warm weather above the band is no fault. Its own thermostat corrects a command
    that would leave the band by more than was planned.

    Its readings in a result: `temperature_c`, and on a heat circuit `heat_kw` and `heat_used_kw`.
    """

    kind: ClassVar[str] = "thermal_zone"
    category: ClassVar[str] = "load"

    outdoor_c: Annotated[AnySignal, Varies(Role.WEATHER)]
    """The temperature that it settles at without heating. A series is forecast."""
    min_c: Annotated[AnySignal, Varies(Role.SCHEDULE, over=Over.HIGHEST)]
    """The least at the end of each step. Give a low value for the hours in which it is not in use."""
    max_c: Annotated[AnySignal, Varies(Role.SCHEDULE, over=Over.LOWEST)]
    """It is not heated above this."""
    time_constant_hours: float = Field(gt=0)
    """τ."""
    gain_c_per_kw: float = Field(gt=0)
    """How far above outdoor_c it settles for each kW of heat."""
    max_heat_kw: float = Field(gt=0)
    """The most heat that it takes."""
    initial_c: float = 20.0
    """Its temperature at the start."""
    heat: CircuitName | None = None
    """Its heat circuit. If unset, it has an electric heater at its bus."""
    cop: float = Field(1.0, gt=0)
    """The heat from that heater for each kWh of electricity."""
    reserve_share: float = Field(0.1, ge=0, lt=1)
    """Under a forecast, plans leave this share of max_heat_kw to the thermostat, where comfort allows."""
    preheat_hours: float = Field(1.0, ge=0, le=24)
    """How long before min_c rises its rule starts to heat."""

    @model_validator(mode="after")
    def _check_band(self) -> Self:
        if isinstance(self.min_c, float) and isinstance(self.max_c, float) and self.min_c > self.max_c:
            raise ValueError("min_c is above max_c. Swap them")
        if self.heat is not None and self.cop != 1:
            raise ValueError("cop is for its own heater, and it has a heat circuit. Remove one of them")
        return self

    @property
    def electric(self) -> bool:
        return self.heat is None

    @property
    def ports(self) -> tuple[Port, ...]:
        return () if self.heat is None else (heat_port(self.heat, Rank.ZONE),)

    @property
    def shed_order(self) -> int | None:
        return 0 if self.electric else None

    def varying(self) -> dict[str, Varying]:
        """A rule sees only the present step, so the coming minimum is a value of its own."""
        fields = super().varying()
        coming = fields["min_c"].signal
        if isinstance(coming, Daily):
            coming = replace(coming, lead_hours=self.preheat_hours)
        elif (
            isinstance(coming, Scaled) and len(stamps := coming.series.index) > 1 and stamps.dtype.kind == "M"
        ):
            rows = round(3600 * self.preheat_hours / max((stamps[1] - stamps[0]).total_seconds(), 1))
            coming = replace(coming, series=coming.series.shift(-rows).fillna(coming.series))
        return fields | {"coming_min_c": Varying(coming, Role.SCHEDULE)}

    def reach_kw(self, view: View) -> tuple[float, float]:
        return -self.max_heat_kw / self.cop, 0.0

    def initial_state(self) -> State:
        return {"temperature_c": self.initial_c}

    def _kept(self, view: View) -> np.ndarray:
        return np.exp(-view.clock.hours / self.time_constant_hours)

    def _ceiling(self, view: View) -> np.ndarray:
        """max_c, or where the least heating that comfort needs leaves it warmer, that."""
        ceiling, temperature = view["max_c"].copy(), view.state["temperature_c"]
        steps = zip(*(x.tolist() for x in (self._kept(view), view["outdoor_c"], view["min_c"])), strict=True)
        for step, (kept, outdoor, least) in enumerate(steps):
            temperature = max(kept * temperature + (1 - kept) * outdoor, least)
            ceiling[step] = max(ceiling[step], temperature)
        return ceiling

    def formulate(self, builder: ModelBuilder) -> None:
        heat_kw = builder.variable(self.max_heat_kw, 0.0, self.max_heat_kw)
        span = self.gain_c_per_kw * self.max_heat_kw
        temperature = builder.variable(span, high=self._ceiling)
        steady = builder.given(lambda view: view["outdoor_c"]) + self.gain_c_per_kw * heat_kw
        before = builder.before(temperature, lambda view: view.state["temperature_c"])
        # A degree is worth the heat that it takes to hold it for an hour, and to reach it.
        short = builder.shortfall(span, (1 + self.time_constant_hours) / self.gain_c_per_kw, per_hour=True)
        builder.require(
            temperature == steady + builder.times(self._kept, before - steady),
            temperature + short >= builder.given(lambda view: view["min_c"]),
        )
        if self.reserve_share:
            reserve_kw = builder.variable(self.max_heat_kw, 0.0)
            builder.require(heat_kw - reserve_kw <= (1 - self.reserve_share) * self.max_heat_kw)
            builder.penalise(
                lambda view: RESERVE_PENALTY * view.clock.hours * (not view.window.certain), reserve_kw
            )
        builder.command("heating_kw", heat_kw)
        builder.command("short_c", short)
        if self.electric:
            builder.inject(-heat_kw / self.cop)
        else:
            builder.feed(self.ports[0].balance, -heat_kw)

    def step(self, command: Command, now: View) -> Outcome:
        kept, least = float(self._kept(now)[0]), now.now("min_c")
        unheated = kept * now.state["temperature_c"] + (1 - kept) * now.now("outdoor_c")
        gain = (1 - kept) * self.gain_c_per_kw
        # The thermostat aims at the end of the row, where min_c applies.
        lasting = math.exp((now.clock.into_row[0] - now.clock.row_seconds) / 3600 / self.time_constant_hours)
        drifted = lasting * now.state["temperature_c"] + (1 - lasting) * now.now("outdoor_c")
        lasting_gain = (1 - lasting) * self.gain_c_per_kw
        needed = (least - command.get("short_c", 0.0) - drifted) / lasting_gain
        wanted = -command["heat_kw"] if "heat_kw" in command else max(command["heating_kw"], needed)
        allowed = (max(now.now("max_c"), least) - drifted) / lasting_gain
        kw = clip(min(wanted, allowed, self.cop * command.get(CAP_KW, np.inf)), 0.0, self.max_heat_kw)
        state = {"temperature_c": unheated + gain * kw}
        short = least - state["temperature_c"] if now.clock.ends_row[0] else 0.0
        return Outcome(
            -kw / self.cop if self.electric else 0.0,
            state=state if now.clock.ends_row[0] else state | {"heating_kw": command["heating_kw"]},
            readings=state if self.electric else state | {"heat_kw": -kw, "heat_used_kw": kw},
            unmet={"comfort_c": short} if short > COMFORT_TOLERANCE_C else {},
            flows={port.balance: -kw for port in self.ports},
        )

    def rule(self, now: View, surplus_kw: float) -> Command:
        """Full power while it preheats, and while it is in use and below the middle of its band."""
        if "heating_kw" in now.state:  # it turns on or off once a row, whatever else changes within it
            return {"heating_kw": now.state["heating_kw"]}
        least, temperature = now.now("min_c"), now.state["temperature_c"]
        preheats = now.now("coming_min_c") > max(least, temperature)
        in_use = least > now.now("outdoor_c")
        on = preheats or (in_use and temperature < (least + now.now("max_c")) / 2)
        return {"heating_kw": self.max_heat_kw * on}
