"""A class of loads that responds to a price incentive (He et al., section III-B)."""

import math
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from socp_ems.devices.base import Command, Device, Outcome, clip
from socp_ems.devices.builder import ModelBuilder
from socp_ems.devices.parameters import Price, Schedule
from socp_ems.devices.view import State, View
from socp_ems.errors import InputError, suggest
from socp_ems.modelling.model import Expression

FORMS = ("instant", "cumulative")
# Under a forecast, a plan uses this share of the tolerance. The rest absorbs the error of the last steps.
PLANNED_TOLERANCE = 0.5


class DemandResponse(Device):
    """A class of the net's loads that responds to a price incentive.

    change[t] = elasticity[t] base[t] incentive[t] / price[t], with |incentive| <= max_incentive |price|.

    Over all classes, each day's change of energy stays within the tolerance, counting what has already
    happened. In the `cumulative` form each change also persists for the rest of the day, and the tolerance
    bounds only the increments, so the energy served does change.

    Its readings in a result: `incentive` per kWh, `load_share`, `payment_change` and `bill_change`.
    """

    kind: ClassVar[str] = "demand_response"
    category: ClassVar[str] = "load"
    allows_long_steps: ClassVar[bool] = True

    loads: str | list[int] = "*"
    """Its rows of `net.load`: their indices, or a pattern for their name or type."""
    price: Price
    """The base tariff of this class, per kWh."""
    elasticity: Schedule
    """The relative change of load for a relative change of price; negative."""
    max_incentive: float = Field(0.1, ge=0, le=1)
    """The largest incentive, as a share of the price."""
    energy_tolerance: float = Field(0.001, ge=0, le=1)
    """How far a day's energy may move, as a share of it."""
    form: Literal["instant", "cumulative"] = "instant"
    """`cumulative` is equation (12) of the paper."""
    max_cumulative_incentive: float = Field(0.002, ge=0, le=0.04)
    """The paper's k_adj, which takes the place of max_incentive in the cumulative form."""

    @property
    def _bound(self) -> float:
        return self.max_cumulative_incentive if self.form == "cumulative" else self.max_incentive

    @property
    def scaled_loads(self) -> str | list[int]:
        return self.loads

    def reach_kw(self, view: View) -> tuple[float, float]:
        most = self._bound * float(np.abs(_response(view)).max())
        most *= 25 / view.clock.hours.max() if self.form == "cumulative" else 1
        return -most, most

    def initial_state(self) -> State:
        return {"changed_kwh": 0.0, "base_kwh": 0.0, "persisting_kw": 0.0}

    def formulate(self, builder: ModelBuilder) -> None:
        share = builder.variable(self._bound, low=-self._bound, high=self._bound)  # incentive / price
        change = builder.times(_response, share)
        size = self._bound * builder.typical("elasticity") * builder.typical("base_kw")
        if self.form == "cumulative":
            change = _daily_total(builder, size, change, "persisting_kw")
        builder.inject(-change)
        builder.command("price_share", share)

        energy = builder.times(lambda view: view.clock.hours * _response(view), share)
        so_far = _daily_total(builder, size, energy, "changed_kwh")
        # An unfinished day at the end of the horizon must balance too, or its load would be shed for free.
        closing = builder.times(_closes, so_far)
        builder.pool("demand response", closing, builder.given(self._allowance) + builder.shortfall(size))

    def _allowance(self, view: View) -> np.ndarray:
        day = view.clock.day - view.clock.day[0]
        energy = np.bincount(day, np.abs(view["base_kw"]) * view.clock.hours)
        energy[0] += view.state["base_kwh"]
        return self.energy_tolerance * (1.0 if view.window.certain else PLANNED_TOLERANCE) * energy[day]

    def step(self, command: Command, now: View) -> Outcome:
        share = clip(command["price_share"], -self._bound, self._bound)
        base, price, response = now.now("base_kw"), now.now("price"), share * float(_response(now)[0])
        change = response + now.state["persisting_kw"]
        state = {
            "changed_kwh": now.state["changed_kwh"] + response * now.hours,
            "base_kwh": now.state["base_kwh"] + abs(base) * now.hours,
            "persisting_kw": now.state["persisting_kw"],
        }
        if self.form == "cumulative":  # the mean response of a row persists once the row is over
            rise = now.state.get("rise_kw", 0.0) + response * 3600 * now.hours / now.clock.row_seconds
            state |= (
                {"persisting_kw": state["persisting_kw"] + rise}
                if now.clock.ends_row[0]
                else {"rise_kw": rise}
            )
        change = math.copysign(min(abs(change), abs(base)), change)
        incentive = share * abs(price)
        readings = {
            "incentive": incentive,
            "load_share": 1 + change / base if base else 1.0,
            "payment_change": price * response * now.hours,  # equation (22)
            "bill_change": (price * change + incentive * (base + change)) * now.hours,
        }
        return Outcome(
            -change, state=self.initial_state() if now.clock.ends_day[0] else state, readings=readings
        )

    def rule(self, now: View, surplus_kw: float) -> Command:
        return {"price_share": 0.0}


def _response(view: View) -> np.ndarray:
    """The change in kW for an incentive as large as the price."""
    return view["elasticity"] * view["base_kw"]


def _closes(view: View) -> np.ndarray:
    return np.append(view.clock.ends_day[:-1], True)


def _daily_total(builder: ModelBuilder, size: float, increment: Expression, state: str) -> Expression:
    """A running sum that starts from the state, and from zero after each midnight."""
    total = builder.variable(size)
    carried = builder.times(
        lambda view: np.append(True, ~view.clock.ends_day[:-1]),
        builder.before(total, lambda view: view.state[state]),
    )
    builder.require(total == carried + increment)
    return total


def in_form(devices: list[Device], form: bool | str) -> list[Device] | None:
    """The devices with demand response in this form, or without it. None if they stay as they are."""
    if form not in (True, False, *FORMS):
        raise InputError(f"There is no demand response '{form}'. {suggest(form, FORMS)}")
    if form is True or not form_of(devices):
        return None
    return [
        device.model_copy(update={"form": form}) if isinstance(device, DemandResponse) else device
        for device in devices
        if form or not isinstance(device, DemandResponse)
    ]


def form_of(devices: list[Device]) -> bool | str:
    """The form that all their demand response has; True for several forms, and False for none."""
    forms = {device.form for device in devices if isinstance(device, DemandResponse)}
    return forms.pop() if len(forms) == 1 else bool(forms)
