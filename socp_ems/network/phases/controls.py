"""Transformers and capacitors whose position a device changes, and what their own controllers measure."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import sparse


@dataclass(frozen=True)
class Sensor:
    """Each row gives a voltage V from those of the nodes, and a current I from those into the conductor ends.

    Of a voltage, it reads |V + compensation I| - impedance |I| on the phase that `pick` chooses.
    """

    quantity: Literal["voltage", "current", "active", "reactive"]
    voltage: sparse.csr_matrix
    current: sparse.csr_matrix
    pick: Literal["max", "min", "mean"] = "mean"
    compensation: complex = 0j
    impedance: float = 0.0

    def read(self, voltage: np.ndarray, current: np.ndarray) -> np.ndarray:
        """By column, from V and I (row x column)."""
        if self.quantity in ("active", "reactive"):
            power = (voltage * current.conj()).sum(axis=0)
            return power.real if self.quantity == "active" else power.imag
        sizes = np.abs(current if self.quantity == "current" else voltage)
        read = sizes
        if self.compensation or self.impedance:
            read = np.abs(voltage + self.compensation * current) - self.impedance * np.abs(current)
        if self.pick == "mean":
            return read.mean(axis=0)
        row = sizes.argmax(axis=0) if self.pick == "max" else sizes.argmin(axis=0)
        return read[row, np.arange(len(row))]


@dataclass(frozen=True)
class PhaseBand:
    """A controller moves its position until its `sensor` reads between `low` and `high`."""

    sensor: Sensor | None  # None for the reactive power of its meter
    low: float
    high: float
    raises: int  # the move that raises the reading
    step: float = 0.0  # about what one move changes, where that is known
    level: float = 0.0  # controllers of a lower level come to rest first
    # As in OpenDSS: of the controllers that want to move, only those with the shortest delay do.
    delays: tuple[float, float] = (0.0, 0.0)  # of a move up, and of one down
    max_move: int | None = None  # if set, it moves up to so many steps at once
    override: "PhaseBand | None" = None  # a voltage band that comes first
    reactive: bool = False
    reverse: "Reverse | None" = None


@dataclass(frozen=True)
class Reverse:
    """What a regulator does while the power that flows back through it, its `backflow`, is above its band."""

    backflow: PhaseBand
    band: PhaseBand
    tap: (
        tuple[float, float] | None
    )  # at position 0, and for each step. If set, it holds the voltage of its other side
    to_neutral: bool = False  # it goes to a tap of 1 instead


@dataclass(frozen=True, eq=False)
class PhaseAdjustable:
    """The rows of its table stand for the positions from `first` on."""

    first: int
    initial: int
    bus: int | str
    ends: np.ndarray  # the conductor ends of what it moves
    admittance: np.ndarray  # position x end x end
    band: PhaseBand
    is_bank: bool = False
