"""Solves x = f(x) for many columns at once.

Plain iteration leaves a share of the error that is about the voltage drop. Where that is slow, as on a long feeder or
a steep inverter curve, each step mixes the last few so that their residuals cancel (Anderson, 1965).
"""

from collections.abc import Callable

import numpy as np

from socp_ems.powerflow.solver import MAX_ITERATIONS

SLOW = 0.25  # of the error is left by an iteration
MEMORY = 5
RIDGE = 1e-9


def fixed_point(
    function: Callable[[np.ndarray], np.ndarray], start: np.ndarray, tolerance: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """The last f(x), and its largest change in each column. The first axis runs within a column."""
    x, last_change, is_slow = start, np.inf, False
    history: list[tuple[np.ndarray, np.ndarray]] = []
    for _ in range(MAX_ITERATIONS):
        new = function(x)
        residual = new - x
        change = np.abs(residual).max(axis=0, initial=0.0)
        if not (going := change > tolerance).any():
            break
        is_slow = is_slow or bool((going & (change > SLOW * last_change)).any())
        x, last_change = new, change
        if is_slow:
            history = [*history[-MEMORY:], (new, residual)]
            x = _mixed(history)
    return new, change


def _mixed(history: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """The weights are real, since a current follows the conjugate of its voltage."""
    *earlier, (new, residual) = history
    if not earlier:
        return new
    steps = np.array([residual - old for _, old in earlier] + [residual]).reshape(len(history), len(new), -1)
    steps = np.ascontiguousarray(steps.transpose(2, 0, 1)).view(float)
    products = np.nan_to_num(steps[:, :-1] @ steps.swapaxes(1, 2), posinf=0.0, neginf=0.0)
    gram, own = products[:, :, :-1], np.arange(len(earlier))
    gram[:, own, own] = gram[:, own, own] * (1 + RIDGE) + 1e-100
    weights = np.linalg.solve(gram, products[:, :, -1:])[:, :, 0].T.reshape(len(earlier), *new.shape[1:])
    mixed = new * (1 - weights.sum(axis=0))
    for weight, (old, _) in zip(weights, earlier, strict=True):
        mixed += weight * old
    return mixed
