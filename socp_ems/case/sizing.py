"""What may be built, and at what price."""

import datetime as dt
from typing import Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from socp_ems.devices.parameters import Parameters
from socp_ems.devices.sizable import CAPACITY, POWER

PRICES = ("per_kw_year", "per_kwh_year", "per_kw", "per_kwh")


class Investment(Parameters):
    """What each kW and kWh of a device costs, in the tariff's currency: by the year, to buy, or both.

    A purchase price counts as an annuity: price x i / (1 - (1 + i)^-n) a year, at interest i over n years.
    """

    per_kw_year: float | None = None
    """The yearly cost of a kW. Beside a purchase price, that of upkeep."""
    per_kwh_year: float | None = None
    """The yearly cost of a kWh of capacity, likewise."""
    per_kw: float | None = None
    """The purchase price of a kW."""
    per_kwh: float | None = None
    """The purchase price of a kWh of capacity."""
    lifetime_years: float | None = Field(None, gt=0)
    """The years over which the purchase is paid off."""
    interest: float | None = None
    """A year, such as 0.05 for 5%. None is charged if unset."""

    @field_validator(*PRICES)
    @classmethod
    def _check_price(cls, price: float | None, info: ValidationInfo) -> float | None:
        if price is not None and price < 0:
            raise ValueError(
                f"{price:g} is negative, so building would pay of itself. Give the cost after any grant, 0 or more"
            )
        return price

    @field_validator("interest")
    @classmethod
    def _check_interest(cls, rate: float | None) -> float | None:
        if rate is not None and not 0 <= rate < 1:
            raise ValueError(f"{rate:g} is no share from 0 to below 1. Write 0.05 for 5% a year")
        return rate

    @model_validator(mode="after")
    def _check_terms(self) -> Self:
        if all(getattr(self, name) is None for name in PRICES):
            raise ValueError("there is no price. Give per_kw_year or per_kwh_year, or per_kw or per_kwh")
        is_bought = self.per_kw is not None or self.per_kwh is not None
        if is_bought and self.lifetime_years is None:
            raise ValueError("a purchase price needs the years over which it is paid off. Add lifetime_years")
        if not is_bought and (self.lifetime_years is not None or self.interest is not None):
            raise ValueError(
                "lifetime_years and interest apply to a purchase price. Add per_kw or per_kwh, or remove them"
            )
        return self

    def purchase(self, size: str) -> float:
        """Of one unit of this size."""
        return {POWER: self.per_kw, CAPACITY: self.per_kwh}[size] or 0.0

    def upkeep(self, size: str) -> float:
        """The yearly cost of one unit, without the annuity."""
        return {POWER: self.per_kw_year, CAPACITY: self.per_kwh_year}[size] or 0.0

    def yearly(self, size: str) -> float:
        """The whole yearly cost of one unit."""
        years, rate = self.lifetime_years or 1.0, self.interest or 0.0
        annuity = rate / (1 - (1 + rate) ** -years) if 1 + rate > 1 else 1 / years
        return self.upkeep(size) + annuity * self.purchase(size)


class Sizing(Parameters):
    """The `[size]` table of a case file."""

    candidates: dict[str, Investment] = {}
    """By the name of a battery or solar plant of the case, or a pattern such as "b*". Its sizes are the most."""
    representative_days: int = Field(12, ge=1)
    """How many typical days stand for the data. The extreme days come on top."""
    start: dt.datetime | dt.date | str | None = None
    """Where the data to use starts, in local time. If unset, with the data, or with `days` at the case's start."""
    days: float | None = Field(None, ge=1)
    """How many days of data to use. All, if unset."""
