"""How the power of a load follows the voltage m across it, in per unit of its own rating.

    S / S0 = impedance m² + current m + power m^exponent        from `min_vm` to `max_vm`

Beyond that range OpenDSS turns a load into an impedance. Above it, S / S0 = at_max (m / max_vm)². Below it, the current
falls in a straight line as far as `low_vm`, and further down the load is its nominal impedance. P and Q each have a law
of their own.
"""

from typing import NamedTuple

import numpy as np


class Law(NamedTuple):
    """The defaults give constant power."""

    impedance: float = 0.0
    current: float = 0.0
    power: float = 1.0
    exponent: float = 0.0
    low_vm: float = 0.0
    min_vm: float = 0.0
    max_vm: float = np.inf
    at_min: float = 1.0  # S / S0 just below `min_vm`. It may jump there
    at_max: float = 1.0
    cutoff_vm: float = 0.0  # below this, the load drops out
    low_admittance: float = 1.0  # just above `low_vm`, against the nominal one


class Laws:
    """Many laws at once. Voltages are law x column."""

    def __init__(self, laws: list[Law]) -> None:
        self._law = law = Law(*np.reshape(laws, (-1, len(Law._fields))).T[:, :, None])
        self._is_polynomial, self._has_range = not np.any(law.exponent), np.isfinite(law.max_vm).any()
        self._low_current = law.low_admittance * law.low_vm
        with np.errstate(all="ignore"):
            self._rise = (law.at_min / law.min_vm - self._low_current) / (law.min_vm - law.low_vm)
        self._may_drop_out = np.any(law.cutoff_vm)

    def factor(self, vm: np.ndarray) -> np.ndarray:
        """S / S0."""
        law = self._law
        power = law.power if self._is_polynomial else law.power * vm**law.exponent
        factor = (law.impedance * vm + law.current) * vm + power
        if self._has_range:
            if (above := vm > law.max_vm).any():
                factor = np.where(above, law.at_max * (vm / law.max_vm) ** 2, factor)
            if (below := vm <= np.maximum(law.min_vm, law.low_vm)).any():
                current = np.where(vm <= law.low_vm, vm, self._low_current + self._rise * (vm - law.low_vm))
                factor = np.where(below, vm * current, factor)
        if self._may_drop_out:
            drops = (law.cutoff_vm > 0) & (vm > law.low_vm)
            factor = factor * np.where(drops, (1 + np.tanh(500 * (vm - law.cutoff_vm))) / 2, 1.0)
        return factor

    def slope(self, vm: np.ndarray) -> np.ndarray:
        """Of `factor`. Beside a jump, it is that of the side on which `vm` lies."""
        here, nudge = self.factor(vm), 1e-7
        up, down = (self.factor(vm + nudge) - here) / nudge, (here - self.factor(vm - nudge)) / nudge
        return np.where(np.abs(up) < np.abs(down), up, down)
