"""What batteries and solar plants have in common: the inverter."""

import math
from typing import Any, Self

import numpy as np
from pydantic import Field, PrivateAttr, model_validator

from socp_ems.devices.base import ROUNDING_KW, Command, Device, Headroom, Setpoint, clip, spare
from socp_ems.devices.builder import ModelBuilder
from socp_ems.devices.curves import CurveFollower
from socp_ems.devices.view import View
from socp_ems.errors import InputError
from socp_ems.modelling.model import Expression

RATINGS = ("rating_kva", "min_kvar", "max_kvar", "q_kvar")  # in proportion to the device's power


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
    balanced: bool = True
    """If false, plans choose the power of each of its phases, within an equal share of rating_kva."""
    _ports: tuple[str, ...] = PrivateAttr(())

    @model_validator(mode="after")
    def _check_unbalanced(self) -> Self:
        if self.balanced:
            return self
        if self.rating_kva is None:
            raise ValueError("balanced = false needs the rating that its phases share. Add rating_kva")
        others = {"by_rule": self.by_rule, "a curve": self.follows_curves}
        others |= {name: bool(getattr(self, name, None)) for name in ("pid", "solar")}
        if clash := [name for name, given in others.items() if given]:
            raise ValueError(f"balanced = false cannot go with {clash[0]}. Remove one of them")
        return self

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
        elif (self._has_range or self.rating_kva is None) and (low or high):
            q_kvar = builder.given(low) + (high - low) * builder.variable(1.0, low=0.0, high=1.0)
        elif high:
            q_kvar = builder.variable(high)
        if self._own_kva is not None:
            powers = [p_kw, builder.given(0.0) if q_kvar is None else q_kvar]
            builder.limit_norm(powers, builder.given(self._own_kva))
        builder.inject(p_kw, q_kvar)
        if self.phase_controls:
            self._inject_by_phase(builder, p_kw, q_kvar)

    def on_ports(self, ports: list[str]) -> "Inverter":
        if self.balanced:
            return self
        if len(ports) < 2:
            raise InputError(f"{self.name}.balanced: it has only one phase, {ports[0]}. Remove balanced.")
        placed = self.model_copy()
        placed._ports = tuple(ports)
        return placed

    @property
    def phase_controls(self) -> dict[str, tuple[str, complex]]:
        if self.balanced:
            return {}
        controls: dict[str, tuple[str, complex]] = {f"p_{port}_kw": (port, 1) for port in self._ports}
        return controls | {f"q_{port}_kvar": (port, 1j) for port in self._ports if self.gives_reactive_power}

    def _inject_by_phase(self, builder: ModelBuilder, p_kw: Expression, q_kvar: Expression | None) -> None:
        """Σ P_k = P and Σ Q_k = Q, with P_k² + Q_k² <= (S / n)² on each of its n phases."""
        kva = (self.rating_kva or 0.0) / len(self._ports)
        powers = {key: builder.variable(kva) for key in self.phase_controls}
        for key, power in powers.items():
            builder.control(key, power)
        builder.require(sum(powers[f"p_{port}_kw"] for port in self._ports) == p_kw)
        if q_kvar is not None:
            builder.require(sum(powers[f"q_{port}_kvar"] for port in self._ports) == q_kvar)
        for port in self._ports:
            parts = [powers[f"p_{port}_kw"], powers.get(f"q_{port}_kvar", builder.given(0.0))]
            builder.limit_norm(parts, builder.given(kva))

    def _by_phase(self, command: Command, p_kw: float, q_kvar: float) -> dict[str, float]:
        """The readings of its phases. They differ as commanded, as far as each one's rating allows."""
        if not (controls := self.phase_controls):
            return {}
        asked = np.array(
            [complex(command.get(f"p_{k}_kw", 0), command.get(f"q_{k}_kvar", 0)) for k in self._ports]
        )
        mean, apart = complex(p_kw, q_kvar) / len(asked), asked - asked.mean()
        room = max(((self.rating_kva or 0.0) / len(asked) + ROUNDING_KW) ** 2 - abs(mean) ** 2, 0.0)
        along, squares = (mean * apart.conj()).real, np.maximum(np.abs(apart) ** 2, 1e-18)
        share = min(((np.sqrt(along**2 + squares * room) - along) / squares).min(), 1.0)
        powers = dict(zip(self._ports, mean + share * apart, strict=True))
        return {key: float((powers[port] / part).real) for key, (port, part) in controls.items()}

    def _headroom(self, low_kw: float, high_kw: float, now: View) -> Headroom:
        kvar = self._range_kvar if self.q_kvar is None else (float(self._least_kvar(now)[0]),) * 2
        if (kva := self._own_kva) is None:
            return Headroom((low_kw, high_kw), kvar)
        most = math.sqrt(kva**2 - clip(0.0, *kvar) ** 2)
        return Headroom((clip(low_kw, -most, most), clip(high_kw, -most, most)), kvar, kva)
