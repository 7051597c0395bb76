"""Generators that hold a voltage, and the reactive power that they can feed."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Gen:
    """A gen that holds a voltage."""

    index: int
    bus: int
    scaling: float
    sn_mva: float  # inf if it has no rating
    curve: np.ndarray  # (p_mw, least Mvar, most Mvar) x point; one point without a capability curve

    @property
    def is_limited(self) -> bool:
        return bool(np.isfinite([self.sn_mva, *self.curve[1:].ravel()]).any())

    def range_mvar(self, output_mw: np.ndarray) -> np.ndarray:
        """(least, most) x column, within its curve and Q² <= sn² - P².

        As in pandapower, the curve is read at `p_mw` before scaling.
        """
        p_mw = output_mw / (self.scaling or 1.0)
        stated = np.array([np.interp(p_mw, self.curve[0], side) for side in self.curve[1:]])
        rated = np.sqrt(np.maximum(self.sn_mva**2 - output_mw**2, 0.0))
        return np.clip(stated, -rated, rated)


def node_ranges(
    gens: dict[int, list[Gen]], pv_vm: dict[int, float], output_mw: dict[int, np.ndarray], columns: int
) -> np.ndarray:
    """(least, most) x PV bus x column, in Mvar. The ranges of a node's gens add up."""
    ranges = np.empty((2, len(pv_vm), columns))
    ranges[0], ranges[1] = -np.inf, np.inf
    for number, node in enumerate(pv_vm):
        if node in gens:
            ranges[:, number] = sum(gen.range_mvar(output_mw[gen.index]) for gen in gens[node])
    return ranges
