"""How a case is run."""

import datetime as dt
import math
from numbers import Real
from typing import Literal, Self
from zoneinfo import ZoneInfo

from pydantic import Field, field_validator, model_validator

from socp_ems.case.security import Security
from socp_ems.case.uncertainty import Uncertainty
from socp_ems.devices.parameters import Parameters
from socp_ems.errors import InputError


class Settings(Parameters):
    """The `[run]` table of a case file."""

    tz: str | None = None
    """The local clock, such as "Europe/Berlin". That of the series if unset."""
    start: dt.datetime | dt.date | str | None = None
    """Where a run starts, in local time. If unset, after up to four weeks of history for the forecasts."""
    days: float = Field(1, gt=0)
    """The length of a run."""
    step_minutes: int | None = Field(None, ge=1, le=1440)
    """The step of forecasts and plans. That of the finest series if unset, and at most an hour."""
    step_means: bool = False
    """Judge and bill the mean of each step, not the finest resolution of the inputs. The verdict says so."""
    decision_minutes: int | None = Field(None, ge=1)
    """Decide this often, within the steps. The results then have a row for each decision at least."""
    horizon_hours: float = Field(24, gt=0)
    """How far a plan looks ahead."""
    fine_minutes: int = Field(0, ge=0, le=1440)
    """With decision_minutes: MPC plans this far ahead in steps of that length, and the rest in whole steps."""
    detail_hours: float | None = Field(None, gt=0)
    """MPC plans this far ahead in whole steps, and the rest in hours. If unset, 2 with many devices, else all."""
    objective: Literal["cost", "self_reliance", "mix", "worst"] = "cost"
    """Plans minimise cost, the energy through the meters, or a mix of both; `worst` maximises cost."""
    self_reliance_weight: float = Field(0.5, ge=0, le=1)
    """In the mix, costs weigh 1 - this, and a kWh through a meter this times the mean price of buying."""
    margins: bool = True
    """Keep clear of each limit by what the forecast's error could add to it."""
    margin_level: float = Field(0.9, gt=0, lt=1)
    """The forecast interval that the margins cover."""
    realtime: bool = True
    """Correct the setpoints when the present measurement would break a limit."""
    price_security: bool = True
    """Run each day on which margins or corrections acted again without them, to find what they cost."""
    baseline: bool = True
    """Run the same steps with storage idle and everything else by its rule, to find the saving."""
    uncertainty: Uncertainty | None = None
    """Plan for every error in this set, in place of margins. A case file gives it as `[uncertainty]`."""
    security: Security | None = None
    """Keep the charge and the headroom to ride through these outages. A case file gives it as `[security]`."""
    restarts: int | None = Field(None, ge=0)
    """The most further starts of a plan whose optimum may be local. If unset, all, but none in a large plan."""
    lower_bound: bool | None = None
    """Whether a single plan spends solves on its bound and last 0.001% of cost. If unset, not on a large net."""
    integer_seconds: float = Field(10, gt=0)
    """The time limit of all integer searches of one plan."""
    integer_gap: float = Field(1e-3, ge=0)
    """The relative gap at which an integer solve stops."""
    integer_hours: float | None = Field(None, gt=0)
    """Beyond this, MPC takes on/off choices as shares of the time. Starts of appliances stay whole."""

    @field_validator("tz")
    @classmethod
    def _check_zone(cls, name: str | None) -> str | None:
        try:
            return name and ZoneInfo(name).key
        except (KeyError, ValueError, OSError):
            raise ValueError(f"'{name}' is not a time zone. Use a name like \"Europe/Berlin\"") from None

    @model_validator(mode="after")
    def _check_steps(self) -> Self:
        if self.step_minutes and 1440 % self.step_minutes:
            raise ValueError("step_minutes must divide a day. Use 5, 15 or 60, say")
        if self.fine_minutes and not self.decision_minutes:
            raise ValueError("fine_minutes needs the length of the fine steps. Set decision_minutes")
        if self.uncertainty and (self.detail_hours or self.horizon_hours) < self.horizon_hours:
            raise ValueError("the budgets of an uncertainty set count whole steps. Remove detail_hours")
        if self.security and self.uncertainty and self.uncertainty.apply:
            raise ValueError("security cannot be guaranteed over an uncertainty set. Remove one of them")
        return self


def check_limits(**limits: object) -> dict[str, float]:
    """Those that are given."""
    given = {name: value for name, value in limits.items() if value is not None}
    for name, value in given.items():
        if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
            raise InputError(f"{name} is {value!r}. Give a number above zero.")
    return {name: float(value) for name, value in given.items()}  # type: ignore[arg-type]
