"""The fast loop with which a battery holds its meter to the plan."""

from collections.abc import Callable
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from socp_ems.devices.parameters import Parameters


class Pid(Parameters):
    """u[s] = planned + kp e[s-1] + ki Σ e + kd (e[s-1] - e[s-2]), each second, for the meter's error e.

    Where the battery saturates, the sum is set back to what it could give, so that it does not wind up.
    """

    kp: float = Field(0.1, ge=0)
    """The proportional gain."""
    ki: float = Field(0.7, ge=0)
    """The integral gain, per second."""
    kd: float = Field(0.0, ge=0)
    """The derivative gain, in seconds."""
    reserve_soc: float = Field(0.05, ge=0, lt=0.5)
    """Plans keep this far from soc_min and soc_max, to leave the loop room both ways."""

    @model_validator(mode="after")
    def _check_stability(self) -> Self:
        kp, ki, kd = self.kp, self.ki, self.kd
        poles = np.roots([1, kp + ki + kd - 1, -kp - 2 * kd, kd] if ki else [1, kp + kd, -kd])
        if np.abs(poles).max(initial=0.0) >= 1:
            raise ValueError("these gains make the loop unstable. Lower them until 2 kp + ki + 4 kd < 2")
        return self

    def run(
        self, errors_kw: np.ndarray, planned_kw: float, give: Callable[[float], float], memory: list[float]
    ) -> tuple[np.ndarray, list[float]]:
        """The battery's power in each second, and the next `memory`: the sum and the last two errors.

        `errors_kw` is what the meter would be off with the battery at `planned_kw`. `give` carries out one
        second at a wanted power, and returns the power that the battery gave.
        """
        (total, last, before), powers = memory, []
        for error in errors_kw.tolist():
            total += self.ki * last
            wanted = planned_kw + self.kp * last + total + self.kd * (last - before)
            powers.append(give(wanted))
            if self.ki:
                total += powers[-1] - wanted
            last, before = error - (powers[-1] - planned_kw), last
        return np.array(powers), [total, last, before]
