"""Transformers and shunts whose position a device changes, and what their own controllers measure."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Band:
    """A controller moves its position until what it measures lies between `low` and `high`, in per unit.

    With J the current that the branch `ends` deliver to `node`, it measures |V - compensation J|, or if `reactive`,
    the reactive power that flows from the node into those ends. Without ends, that is what its source supplies.
    """

    low: float
    high: float
    raises: int  # the move that raises what it measures
    node: int
    ends: tuple[tuple[int, int], ...] = ()  # branch, and 0 for its from end or 1 for its to end
    compensation: complex = 0j
    reactive: bool = False
    step: float = 0.0  # about what one move changes, where that is known
    level: float = 0.0  # controllers of a lower level come to rest first


@dataclass(frozen=True, eq=False)
class Adjustable:
    """The rows of its tables stand for the positions from `first` on."""

    first: int
    initial: int
    branches: np.ndarray
    admittance: np.ndarray  # position x branch x 2 x 2
    node: int  # that of its shunt, or one at its transformer
    shunt: np.ndarray  # by position: the admittance at `node`, beyond what the network has there
    band: Band
