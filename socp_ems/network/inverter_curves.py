"""What an inverter feeds of its own accord, given its voltage and the active power that it is asked for.

    P = min(P_set, volt_watt(|V|))
    Q = volt_var(|V|),  or  P tan φ  with cos φ a function of P or of |V|
    P² + Q² <= rating²

Powers are shares of the inverter's base, and positive power feeds the grid.
"""

from dataclasses import dataclass

import numpy as np

Points = tuple[tuple[float, ...], ...]  # joined by straight lines; beyond them, the end points hold


@dataclass(frozen=True)
class Characteristic:
    volt_var: Points | None
    volt_watt: Points | None
    cos_phi_p: Points | None
    cos_phi_v: Points | None
    q_range_p: Points | None
    q_range_v: Points | None
    reactive_priority: bool
    rating: float
    volt_var_of_spare: bool = False

    def output(self, p: np.ndarray, vm: np.ndarray) -> np.ndarray:
        """P + jQ."""
        if self.volt_watt:
            p = np.minimum(p, np.interp(vm, *np.transpose(self.volt_watt)))
        q = np.interp(vm, *np.transpose(self.volt_var)) if self.volt_var else np.zeros(p.shape)
        if self.volt_var_of_spare:
            q = q * np.sqrt(np.maximum(self.rating**2 - p**2, 0.0))
        for points, at in ((self.cos_phi_p, p), (self.cos_phi_v, vm)):
            if points:
                q = np.abs(p) * _tan_phi(points, at)
        for points, at in ((self.q_range_p, p), (self.q_range_v, vm)):
            if points:
                x, least, most = np.transpose(points)
                q = np.clip(q, np.interp(at, x, least), np.interp(at, x, most))
        if self.reactive_priority:
            q = self._beside(0.0, q)
            return self._beside(q, p) + 1j * q
        return p + 1j * self._beside(p, q)

    def _beside(self, first: np.ndarray | float, second: np.ndarray) -> np.ndarray:
        """`second`, within what the rating leaves."""
        most = np.sqrt(np.maximum(self.rating**2 - first**2, 0.0))
        return np.clip(second, -most, most)


@dataclass(frozen=True)
class InverterCurves:
    bus: int | str
    base_kva: float
    characteristic: Characteristic


def _tan_phi(points: Points, at: np.ndarray) -> np.ndarray:
    """A negative cos φ absorbs reactive power. Between points of opposite sign, the curve passes through 1."""
    x, cos_phi = np.transpose(points)
    from_unity = np.interp(at, x, np.sign(cos_phi) - cos_phi)
    return np.sign(from_unity) * np.tan(np.arccos(1 - np.abs(from_unity)))
