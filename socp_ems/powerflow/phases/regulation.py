"""What the positions of tap changers and capacitor banks change in the equations of a network with phases.

The currents into their conductor ends are unknowns, with the equations J = Y V. A position adds D V to these. Each D
is written as  U d Vᴴ  with the fewest columns, which keeps a delta's free voltage to earth out of the arithmetic.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, orth

from socp_ems.network.phases.model import PhaseNetwork

RANK_TOLERANCE = 1e-9


class PhaseRegulation:
    """Positions are device x column, and count from each device's initial one."""

    def __init__(self, network: PhaseNetwork) -> None:
        devices = list(network.adjustables.values())
        self.names, self.buses = list(network.adjustables), [device.bus for device in devices]
        self.initial = np.array([device.initial for device in devices])
        self._start = np.array([[device.initial - device.first] for device in devices])
        self.ends = np.concatenate([device.ends for device in devices])
        self._tables, into, out_of = [], [], []
        for device in devices:
            change = device.admittance - network.admittance[device.ends][:, device.ends].toarray()
            both = np.hstack([*change, *change.conj().transpose(0, 2, 1)])
            basis = orth(both, RANK_TOLERANCE)
            self._tables.append(basis.conj().T @ change @ basis)
            into.append(basis)
            out_of.append(basis.conj().T)
        self.into = block_diag(*into)  # own end x rank
        self.out_of = sparse.csr_matrix(block_diag(*out_of)) @ network.at_ends[self.ends]  # rank x node

    def changes(self, positions: np.ndarray) -> np.ndarray:
        """Column x rank x rank: d."""
        rank = self.into.shape[1]
        changes, first = np.zeros((positions.shape[1], rank, rank), complex), 0
        for table, row in zip(self._tables, self._start + positions, strict=True):
            own = slice(first, first + table.shape[1])
            changes[:, own, own], first = table[row.clip(0, len(table) - 1)], own.stop
        return changes
