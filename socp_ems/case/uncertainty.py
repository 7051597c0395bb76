"""The set of errors that a robust plan must withstand."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainValidator, WithJsonSchema, model_validator

from socp_ems.devices.parameters import Parameters

FORECAST = "forecast"


def _share(value: Any) -> Any:
    if value == FORECAST:
        return value
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value <= 1:
        raise ValueError(f'{value!r} is not a share. Give a number from 0 to 1, such as 0.1, or "{FORECAST}"')
    return float(value)


Share = Annotated[
    Any,
    PlainValidator(_share),
    WithJsonSchema({"anyOf": [{"type": "number", "minimum": 0, "maximum": 1}, {"const": FORECAST}]}),
]


class Uncertainty(Parameters):
    """Each quantity may lie within ± a share of its expected value, on its own and in each step."""

    load: Share = 0.0
    """For each load of the net, P and Q alike. "forecast" takes the forecaster's interval instead."""
    solar: Share = 0.0
    """For each solar plant and each sgen, or "forecast"."""
    heat: Share = 0.0
    """For each heat load, or "forecast"."""
    price: float = Field(0.0, ge=0, le=1)
    """For the prices of buying, selling, gas and fuel."""
    budget: float | None = Field(None, ge=0)
    """How many of the quantities may be at their bound at once; fractions count. All (a box) if unset."""
    price_budget: float | None = Field(None, ge=0)
    """The same for prices. Equal to budget if unset."""
    method: Literal["guaranteed", "published"] = "guaranteed"
    """With "published" (Carli et al.), budget is a number of steps, and the optimiser picks which it protects."""
    apply: bool = True
    """If false, plans are nominal, and only `compare` uses the set."""

    @model_validator(mode="after")
    def _check_method(self) -> Self:
        if self.method == "published" and self.budget is None:
            raise ValueError('the method "published" needs a budget. Give the number of steps to protect')
        return self

    def shrunk(self, factor: float) -> Self:
        """With the stated shares of load, sun and heat times `factor`."""
        return self.model_copy(update={name: factor * share for name, share in self.stated_shares.items()})

    @property
    def stated_shares(self) -> dict[str, float]:
        shares = {name: getattr(self, name) for name in ("load", "solar", "heat")}
        return {name: share for name, share in shares.items() if share and share != FORECAST}

    @property
    def uses_forecast(self) -> bool:
        return FORECAST in (self.load, self.solar, self.heat)
