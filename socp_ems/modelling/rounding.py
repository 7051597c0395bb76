"""Which whole value suits each binary of a relaxed solution."""

import numpy as np
from scipy import sparse


def least_harm(
    entries: sparse.coo_matrix,
    slack: np.ndarray,
    equal: np.ndarray,
    cost: np.ndarray,
    value: np.ndarray,
    tolerance: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The less harmful whole value of each binary, and whether even that breaks a row or adds to the cost.

    `entries` holds the binaries' columns. `slack` and `equal` are by row, `cost` and `value` by binary.
    """
    slack, equal, harm = slack[entries.row], equal[entries.row], np.zeros((2, len(value)))
    for whole in (0, 1):
        change = entries.data * (whole - value)[entries.col]
        np.maximum.at(harm[whole], entries.col, np.where(equal, np.abs(change), change - slack))
        harm[whole] = np.maximum(harm[whole], cost * (whole - value))
    harm[harm < tolerance] = 0.0
    fraction = np.abs(value - value.round()) > tolerance
    by_harm = fraction & (np.abs(harm[0] - harm[1]) > tolerance)
    return np.where(by_harm, harm[1] < harm[0], value > 0.5 - tolerance) * 1.0, fraction & harm.all(axis=0)
