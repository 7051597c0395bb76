"""A linear network's response to the currents that its ports draw, at any positions, from one factorisation.

    M x = b - Cᵀ i + E d F x

E d F is what the positions of a column add. By Woodbury's identity, x = x' + W G F x', where x' is the solution without
them, W = M⁻¹ E, and the gain G = (1 - d F W)⁻¹ d is small.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from socp_ems.powerflow.phases.regulation import PhaseRegulation

DENSE_ENTRIES = 2_000_000  # unknowns x ports: up to this, a dense inverse is kept
DENSE_PORTS = 500
MAX_GAINS = 2000
CACHED_COLUMNS = 16  # SuperLU takes twice as long for each, once they no longer fit the processor's cache


class PortResponse:
    def __init__(
        self,
        matrix: sparse.csc_matrix,
        right: np.ndarray,
        ports: sparse.csr_matrix,
        regulation: PhaseRegulation | None,
    ) -> None:
        size, count = len(right), ports.shape[0]
        self.factors, self.ports, self._regulation = splu(matrix), ports, regulation
        self.drawing = sparse.csr_matrix(-ports.T)
        self.no_load = self.factors.solve(right.astype(complex))
        self.moved, self.sensed = np.zeros((size, 0), complex), sparse.csr_matrix((0, size))  # W and F
        if regulation and regulation.into.size:
            self.moved = self.solve(np.pad(regulation.into, ((size - len(regulation.ends), 0), (0, 0))))
            self.sensed = widened(regulation.out_of, size)
        self._loop, self._gains = self.sensed @ self.moved, dict[bytes, np.ndarray]()
        is_small = count <= DENSE_PORTS and size * count <= DENSE_ENTRIES
        self.dense = self.solve(self.drawing.toarray()) if is_small else None

    def solve(self, right: np.ndarray, trans: str = "N") -> np.ndarray:
        # SuperLU works column by column, and would copy any other layout.
        return self.factors.solve(np.asfortranarray(right, complex), trans) if right.size else right + 0j

    def gain(self, positions: np.ndarray) -> np.ndarray:
        """Column x rank x rank."""
        rank, positions = len(self._loop), np.rint(positions).astype(int)
        if not (self._regulation and rank):
            return np.zeros((positions.shape[1], 0, 0), complex)
        keys = [column.tobytes() for column in positions.T]
        gains = self._gains if len(self._gains) < MAX_GAINS else {}
        if new := {key: column for column, key in enumerate(keys) if key not in gains}:
            changes = self._regulation.changes(positions[:, list(new.values())])
            gains.update(zip(new, np.linalg.solve(np.eye(rank) - changes @ self._loop, changes), strict=True))
        self._gains = gains
        return np.array([gains[key] for key in keys])


class Observer:
    """Some linear functions of x. Currents and results are row x column x direction."""

    def __init__(self, response: PortResponse, rows: sparse.csr_matrix) -> None:
        self._response, self._count = response, rows.shape[0]
        self._rows = sparse.vstack([rows, response.sensed], "csr")
        self._no_load, self._moved = self._rows @ response.no_load, rows @ response.moved

    @cached_property
    def _dense(self) -> np.ndarray | None:
        return None if self._response.dense is None else self._rows @ self._response.dense

    def __call__(self, current: np.ndarray, gain: np.ndarray, with_sources: bool = True) -> np.ndarray:
        """Without the sources, it is their change with a change of the currents."""
        count, shape = self._count, current.shape[1:]
        flat = current.reshape(len(current), shape[0] * shape[1])
        read = self._sparse(flat) if self._dense is None else self._dense @ flat
        if with_sources:
            read += self._no_load[:, None]
        if gain.size:
            added = gain @ read[count:].reshape(-1, *shape).swapaxes(0, 1)
            read[:count] += self._moved @ added.swapaxes(0, 1).reshape(gain.shape[1], -1)
        return read[:count].reshape(count, *shape)

    def _sparse(self, current: np.ndarray) -> np.ndarray:
        response, read = self._response, np.empty((self._rows.shape[0], current.shape[1]), complex)
        for first in range(0, current.shape[1], CACHED_COLUMNS):
            part = slice(first, first + CACHED_COLUMNS)
            read[:, part] = self._rows @ response.solve(response.drawing @ current[:, part])
        return read

    def transposed(self, weights: np.ndarray, gain: np.ndarray) -> np.ndarray:
        """Port x column: the weights on the currents that give the same sum as `weights` on its rows."""
        on_sensed = np.einsum("tab,at->bt", gain, self._moved.T @ weights)
        weights = np.concatenate([weights, on_sensed])
        if self._dense is None:
            return -(self._response.ports @ self._response.solve(self._rows.T @ weights, "T"))
        return self._dense.T @ weights


def widened(rows: sparse.csr_matrix, width: int) -> sparse.csr_matrix:
    """Rows on the nodes' voltages, as rows on all of x."""
    rows = sparse.csr_matrix(rows)
    return sparse.csr_matrix((rows.data, rows.indices, rows.indptr), (rows.shape[0], width))
