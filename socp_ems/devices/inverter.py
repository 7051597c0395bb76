"""What batteries and solar plants have in common: the inverter."""

import math
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from socp_ems.devices.base import Device, Headroom, Setpoint, clip, spare
from socp_ems.devices.builder import ModelBuilder
from socp_ems.devices.curves import CurveFollower
from socp_ems.devices.view import View
from socp_ems.modelling.model import Expression


class Inverter(CurveFollower, Device):
    """With a rating S, it keeps P² + Q² <= S². It gives reactive power only with a rating, a range or a setpoint."""

    rating_kva: float | None = Field(None, gt=0)
    """The inverter's rating. Set it to get reactive power."""
    min_kvar: float | None = None
    """The least reactive power that it feeds. If unset, what its rating allows; without one it absorbs none."""
    max_kvar: float | None = None
    """The most reactive power that it feeds, likewise."""
    q_kvar: Setpoint = None
    """Reactive power that it always feeds, in place of a range."""

    @model_validator(mode="after")
    def _check_reactive_range(self) -> Self:
        if self.min_kvar is not None and self.max_kvar is not None and self.min_kvar > self.max_kvar:
            raise ValueError("min_kvar is above max_kvar. Swap them")
        if self.q_kvar is not None and self._has_range:
            raise ValueError("both q_kvar and a range of kvar are given. Keep one")
        if self.rating_kva is not None and abs(clip(0.0, *self._range_kvar)) >= self.rating_kva:
            raise ValueError("the range of kvar lies outside rating_kva. Raise the rating")
        return self

    @property
    def gives_reactive_power(self) -> bool:
        return self.q_kvar is not None or any(self._range_kvar)

    @property
    def _has_range(self) -> bool:
        return self.min_kvar is not None or self.max_kvar is not None

    @property
    def _range_kvar(self) -> tuple[float, float]:
        kva = 0.0 if self.follows_curves else self.rating_kva or 0.0
        low = min(-kva, self.max_kvar or 0.0) if self.min_kvar is None else self.min_kvar
        return low, max(kva, low) if self.max_kvar is None else self.max_kvar

    @property
    def _own_kva(self) -> float | None:
        """The rating, unless it holds for a sum with another device."""
        return None if self.shared_inverter else self.rating_kva

    def kvar_range(self, view: View, p_kw: np.ndarray) -> tuple[Any, Any] | None:
        if self.q_kvar is not None or self.shared_inverter:
            return None
        most = spare(self.rating_kva, p_kw)
        return np.clip(self._range_kvar[0], -most, most), np.clip(self._range_kvar[1], -most, most)

    def _least_kvar(self, view: View) -> Any:
        """The reactive power nearest to zero that it may feed in each step."""
        if self.q_kvar is None:
            return clip(0.0, *self._range_kvar)
        kva = self.rating_kva or math.inf
        return np.clip(view["q_kvar"], -kva, kva)

    def most_kw(self, view: View) -> Any:
        """What its rating leaves beside that."""
        return spare(self.rating_kva, self._least_kvar(view))

    def _inject(self, builder: ModelBuilder, p_kw: Expression) -> None:
        q_kvar, (low, high) = None, self._range_kvar
        if self.q_kvar is not None:
            q_kvar = builder.given(self._least_kvar)
        elif self._has_range and (low or high):
            q_kvar = low + (high - low) * builder.variable(1.0, low=0.0, high=1.0)
        elif high:
            q_kvar = builder.variable(high)
        if self._own_kva is not None:
            powers = [p_kw, builder.given(0.0) if q_kvar is None else q_kvar]
            builder.limit_norm(powers, builder.given(self._own_kva))
        builder.inject(p_kw, q_kvar)

    def _headroom(self, low_kw: float, high_kw: float, now: View) -> Headroom:
        kvar = self._range_kvar if self.q_kvar is None else (float(self._least_kvar(now)[0]),) * 2
        if (kva := self._own_kva) is None:
            return Headroom((low_kw, high_kw), kvar)
        most = math.sqrt(kva**2 - clip(0.0, *kvar) ** 2)
        return Headroom((clip(low_kw, -most, most), clip(high_kw, -most, most)), kvar, kva)
