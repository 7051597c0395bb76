"""Sparse matrices that several layers share."""

import numpy as np
from scipy import sparse


def incidence(rows: np.ndarray, count: int) -> sparse.csr_matrix:
    """The matrix that adds entry k of a vector to row `rows[k]`."""
    return sparse.csr_matrix((np.ones(len(rows)), (rows, np.arange(len(rows)))), (count, len(rows)))
