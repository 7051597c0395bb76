"""A linear network's response to the currents that its nodes draw."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from socp_ems.powerflow.feeder import Feeder

DENSE_NODES = 120  # below this, a dense inverse beats the sparse factors
NONE = np.zeros(0, int)


def network_matrix(
    feeder: Feeder,
    edge_rows: np.ndarray | None = None,
    given_v: np.ndarray | None = None,
    given_j: np.ndarray = NONE,
) -> sparse.csc_matrix:
    """On V and then J of every node: a block of voltage equations, then a current balance for each.

    The nodes `given_v` (by default the sources) and `given_j` have that phasor prescribed, in place of their own
    equation. `edge_rows` is the row of the voltage equation of each edge, or -1 to leave it out.
    """
    size = feeder.size
    nodes, below = np.arange(size), np.arange(feeder.slacks, size)
    edge_rows = below if edge_rows is None else edge_rows
    given_v = nodes[: feeder.slacks] if given_v is None else given_v
    up_voltage, up_current = feeder.from_voltage, feeder.from_current
    balance = np.where(np.isin(nodes, given_j), -1, size + feeder.balanced_at)
    given = np.concatenate([given_v, size + given_j])
    blocks = [
        (given, given, np.ones(len(given))),
        (edge_rows, below, up_voltage.alpha),
        (edge_rows, size + below, up_voltage.beta),
        (edge_rows, feeder.from_node, -np.ones(len(below))),
        (balance, size + nodes, np.ones(size)),
        (balance, nodes, -feeder.shunt),
        (balance[feeder.from_node], below, -up_current.alpha),
        (balance[feeder.from_node], size + below, -up_current.beta),
        # A loop end's current enters the balance of the node that it joins. Its own row equates their voltages.
        (size + feeder.loop_ends, feeder.loop_ends, np.ones(len(feeder.joined))),
        (size + feeder.loop_ends, feeder.joined, -np.ones(len(feeder.joined))),
    ]
    rows, columns, values = (np.concatenate(part) for part in zip(*blocks, strict=True))
    used = rows >= 0
    return sparse.csc_matrix((values[used], (rows[used], columns[used])), (2 * size, 2 * size), complex)


def islanded_matrix(feeder: Feeder) -> tuple[sparse.csc_matrix, np.ndarray]:
    """The `network_matrix` of an islanded column, and the right side of the sources' rows."""
    own, matrix, given = feeder.references, network_matrix(feeder).tolil(), feeder.source.copy()
    matrix[feeder.floating_sources, feeder.floating_sources] = 0.0
    matrix[feeder.floating_sources, np.append(own.nodes, feeder.size + own.idle)] = 1.0
    given[own.sources], given[own.idle] = own.vm * np.exp(1j * np.angle(feeder.open_voltage[own.nodes])), 0.0
    return matrix.tocsc(), given


class Response:
    """Solves a `network_matrix` for V and then J of every node."""

    def __init__(self, feeder: Feeder, matrix: sparse.csc_matrix, islanded: bool = False) -> None:
        size = self._size = feeder.size
        # Without loops, the pivots on the diagonal are near 1, and fill in least.
        self.factors = (
            splu(matrix)
            if feeder.is_meshed or islanded
            else splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
        )
        self._dense = None
        if size <= DENSE_NODES:
            self._dense = np.ascontiguousarray(self(np.eye(size, dtype=complex)))

    def __call__(self, drawn_current: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        if self._dense is not None:
            return self._dense[rows] @ drawn_current
        # SuperLU works column by column, and would copy any other layout.
        right = np.zeros((2 * self._size, drawn_current.shape[1]), complex, order="F")
        right[self._size :] = drawn_current
        return self.factors.solve(right)[rows]

    def of_all_rows(self, right: np.ndarray) -> np.ndarray:
        """For a right side that also has voltages."""
        return self.factors.solve(np.asfortranarray(right)) if self._dense is None else self._inverse @ right

    def transposed(self, right: np.ndarray) -> np.ndarray:
        return self.factors.solve(right, "T") if self._size > DENSE_NODES / 2 else self._inverse.T @ right

    @cached_property
    def _inverse(self) -> np.ndarray:
        return np.ascontiguousarray(self.factors.solve(np.eye(2 * self._size, dtype=complex)))
