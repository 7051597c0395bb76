"""Generators that hold a voltage as far as their reactive power reaches.

At each PV bus one of three things is true: |V| is at its setpoint, or Q is at its most and |V| is lower, or
Q is at its least and |V| is higher. `at_limit` calls these 0, 1 and -1.
"""

import numpy as np

MIN_REACTANCE = 1e-3  # of the impedance up to a gen with limits: without any, it runs to a limit at once
RELEASE_PU = 1e-12  # a smaller error of voltage is rounding


class VoltageControl:
    def __init__(self, nodes: np.ndarray, vm: np.ndarray, response: np.ndarray) -> None:
        """`response` (node x PV bus) is the change of voltage for a unit of current drawn at a PV bus."""
        self._nodes, self._vm, self._response = nodes, vm, response

    def step(
        self, voltage: np.ndarray, pv_q: np.ndarray, q_range: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A Newton step in reactive power. Returns the new voltages, `pv_q` and `at_limit`."""
        at_pv, slopes = self._slopes(voltage)
        error, at_limit = self._vm - np.abs(at_pv), np.zeros(at_pv.shape, int)
        if q_range is None:
            step = _times(np.linalg.pinv(slopes), error)
            new_q = pv_q + step.T
        else:
            own = np.arange(len(self._nodes))
            floor = np.where(np.isfinite(q_range).any(axis=0).T, self._least_slope, -np.inf)
            slopes[:, own, own] = np.maximum(slopes[:, own, own], floor)
            least, most = (q_range - pv_q).transpose(0, 2, 1)
            step, at_limit = _bounded_step(slopes, error, least, most)
            new_q = np.select([at_limit.T < 0, at_limit.T > 0], list(q_range), pv_q + step.T)
        return voltage + self._response @ (1j * step / at_pv.conj()).T, new_q, at_limit.T

    def inverse_slopes(self, voltage: np.ndarray, at_limit: np.ndarray) -> np.ndarray:
        """Column x node x node: how Q answers to an error of voltage. A gen at a limit does not answer."""
        holds = at_limit.T == 0
        return np.linalg.pinv(self._slopes(voltage)[1] * (holds[:, :, None] & holds[:, None, :]))

    @property
    def _least_slope(self) -> np.ndarray:
        return MIN_REACTANCE * np.abs(self._response[self._nodes].diagonal())

    def _slopes(self, voltage: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In each column: the held voltages, and the slopes of their sizes against the reactive power fed."""
        at_pv = np.nan_to_num(voltage[self._nodes], nan=1.0, posinf=1.0, neginf=1.0).T
        response = self._response[self._nodes] * (1j / at_pv.conj())[:, None, :]
        return at_pv, ((at_pv.conj() / np.abs(at_pv))[:, :, None] * response).real


def _bounded_step(
    slopes: np.ndarray, error: np.ndarray, least: np.ndarray, most: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The step within its bounds that leaves an error only where it is at the bound on that error's side.

    This is a linear complementarity problem in each row. Changing the state of only the first node that is
    wrong (Murty's rule) cannot cycle while the slopes are positive definite.
    """
    count = error.shape[1]
    at_limit = np.select([most <= 0, least >= 0], [1, -1], 0)
    step, rows = np.zeros(error.shape), np.arange(len(error))
    for _ in range(10 * count):
        side, matrix = at_limit[rows], slopes[rows]
        holds = side == 0
        trial = np.select([side < 0, side > 0], [least[rows], most[rows]], 0.0)
        inverse = np.linalg.pinv(matrix * (holds[:, :, None] & holds[:, None, :]))
        trial += holds * _times(inverse, error[rows] - _times(matrix, trial))
        step[rows], left = trial, error[rows] - _times(matrix, trial)
        released = (side * left < -RELEASE_PU) & (least[rows] < most[rows])
        wanted = np.select([released, trial > most[rows], trial < least[rows]], [0, 1, -1], side)
        wrong = (wanted != side).any(axis=1)
        rows, first = rows[wrong], (wanted != side)[wrong].argmax(axis=1)
        if not len(rows):
            break
        at_limit[rows, first] = wanted[wrong][np.arange(len(rows)), first]
    return step, at_limit


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("tij,tj->ti", matrices, vectors)
