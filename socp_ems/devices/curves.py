"""The curves that an inverter follows of its own accord. `network/inverter_curves.py` has their equations."""

from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from socp_ems.devices.parameters import Parameters

Line = tuple[tuple[float, float], ...] | None
Area = tuple[tuple[float, float, float], ...] | None
Q_CURVES = ("volt_var", "cos_phi_p", "cos_phi_v")
CURVES = (*Q_CURVES, "volt_watt", "q_range_p", "q_range_v")
# Keys of a device that set its reactive power in another way, and the values that leave it alone.
OTHER_WAYS = {"q_kvar": (None,), "min_kvar": (None, 0), "max_kvar": (None, 0), "capability_curve": (None,)}
VOLTAGE_RANGE_PU = (0.3, 2.0)


class Curves(Parameters):
    """Points are joined by straight lines, and the end points hold beyond them. Powers are shares of curve_kva."""

    volt_var: Line = Field(None, min_length=1)
    """Q(V): points [pu, Q]. Positive Q feeds the grid."""
    volt_var_of_spare: bool = False
    """The Q of volt_var is a share of what the rating leaves beside P, as with OpenDSS's VARAVAL."""
    volt_watt: Line = Field(None, min_length=1)
    """P(V): points [pu, most P]."""
    cos_phi_p: Line = Field(None, min_length=1)
    """cos φ(P): points [P, cos φ]. A negative cos φ absorbs reactive power."""
    cos_phi_v: Line = Field(None, min_length=1)
    """cos φ(V): points [pu, cos φ]."""
    q_range_p: Area = Field(None, min_length=1)
    """Points [P, least Q, most Q], to which the curve's Q is held."""
    q_range_v: Area = Field(None, min_length=1)
    """Points [pu, least Q, most Q], likewise."""
    reactive_priority: bool = False
    """At its rating, it gives up active power for the curve's Q. Otherwise Q yields."""
    curve_kva: float | None = Field(None, gt=0)
    """The power that counts as 1 in its curves. rating_kva if unset."""

    @model_validator(mode="after")
    def _check_curves(self) -> Self:
        if len(given := [name for name in Q_CURVES if getattr(self, name)]) > 1:
            raise ValueError(f"{' and '.join(given)} both set its reactive power. Keep one")
        for name in CURVES:
            if points := getattr(self, name):
                _check_points(name, *np.transpose(points))
        if self.reactive_priority and not self.follows_curves:
            raise ValueError("reactive_priority needs a curve, such as volt_var. Add one")
        return self

    @property
    def follows_curves(self) -> bool:
        return any(getattr(self, name) for name in CURVES)


class CurveFollower(Curves):
    """For a device with a `rating_kva`. With any curve, its reactive power is no longer for plans to choose."""

    @model_validator(mode="after")
    def _check_base(self) -> Self:
        if not self.follows_curves:
            return self
        if not self.base_kva:
            raise ValueError("its curves are in shares of its size. Give it rating_kva or curve_kva")
        if self.volt_var_of_spare and not (self.volt_var and getattr(self, "rating_kva", None)):
            raise ValueError("volt_var_of_spare needs volt_var and rating_kva. Add them")
        for name, unset in (OTHER_WAYS | {"power_factor": (None, 1)}).items():
            if getattr(self, name, None) not in unset:
                raise ValueError(f"with a curve it sets its own reactive power. Remove {name}, or the curve")
        return self

    @property
    def base_kva(self) -> float:
        return self.curve_kva or getattr(self, "rating_kva", None) or 0.0


def _check_points(name: str, x: np.ndarray, *sides: np.ndarray) -> None:
    if (np.diff(x) <= 0).any():
        raise ValueError(f"{name}: the first value of each point must be above that of the point before")
    if not name.endswith("_p") and not VOLTAGE_RANGE_PU[0] <= x[0] <= x[-1] <= VOLTAGE_RANGE_PU[1]:
        raise ValueError(f"{name}: voltages are in per unit. Write 1.05, not volts or percent")
    if name.startswith("cos_phi") and not ((sides[0] != 0) & (np.abs(sides[0]) <= 1)).all():
        raise ValueError(f"{name}: cos φ lies from -1 to 1, and is not 0")
    if np.abs(sides).max() > 2 or (name.endswith("_p") and np.abs(x).max() > 5):
        raise ValueError(f"{name}: powers are shares of the inverter's size. Write 0.44, not kvar or percent")
    if name == "volt_watt" and sides[0].min() < 0:
        raise ValueError("volt_watt: the most P is not negative")
    if name in ("volt_var", "volt_watt") and (np.diff(sides[0]) > 0).any():
        raise ValueError(
            f"{name} rises with the voltage, which would drive it further away. Positive power feeds the grid: "
            "let it fall"
        )
    if len(sides) == 2 and (sides[0] > sides[1]).any():
        raise ValueError(f"{name}: the least Q is above the most. Swap them")


def curve_followers(devices: list[Any]) -> list[Any]:
    return [device for device in devices if isinstance(device, CurveFollower) and device.follows_curves]
