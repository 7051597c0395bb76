"""Voltages and currents as linear functions of a node's state."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True)
class Probes:
    """Phasors alpha V + beta J, each at one node. Where taps move, alpha and beta have an entry for each column."""

    node: np.ndarray
    alpha: np.ndarray
    beta: np.ndarray

    def __len__(self) -> int:
        return len(self.node)

    def __getitem__(self, keep: np.ndarray | slice) -> "Probes":
        return Probes(self.node[keep], self.alpha[keep], self.beta[keep])

    def read(self, voltage: np.ndarray, current: np.ndarray) -> np.ndarray:
        along = (...,) + (None,) * (voltage.ndim - self.alpha.ndim)
        return self.alpha[along] * voltage[self.node] + self.beta[along] * current[self.node]

    @property
    def by_column(self) -> "Probes":
        """With an axis for the columns, which may have a single entry."""
        return self if self.alpha.ndim > 1 else Probes(self.node, self.alpha[:, None], self.beta[:, None])

    def in_columns(self, columns: slice) -> "Probes":
        return (
            self if self.alpha.ndim == 1 else Probes(self.node, self.alpha[:, columns], self.beta[:, columns])
        )

    def times_conjugate(self, other: "Probes") -> np.ndarray:
        """This phasor times the conjugate of `other`, as coefficients of |V|², |J|², P and Q."""
        on_power, on_conjugate = self.alpha * other.beta.conj(), self.beta * other.alpha.conj()
        return np.array(
            [
                self.alpha * other.alpha.conj(),
                self.beta * other.beta.conj(),
                on_power + on_conjugate,
                1j * (on_power - on_conjugate),
            ]
        )

    @cached_property
    def squares(self) -> np.ndarray:
        return self.times_conjugate(self).real

    def sizes(self, state: np.ndarray) -> np.ndarray:
        """From (|V|², |J|², P, Q) x node x step."""
        pattern = "kp,kpt->pt" if self.alpha.ndim == 1 else "kpt,kpt->pt"
        return np.sqrt(np.maximum(np.einsum(pattern, self.squares, state[:, self.node]), 0.0))
