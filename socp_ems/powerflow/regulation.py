"""What the positions of tap changers and capacitor banks change in a feeder, column by column.

The feeder keeps the numbers of the net as it was given, and so does its factorised matrix. A `Setting` holds the
difference. An edge has V_above = A V + B J and J_above = C V + D J, and a position changes its A, B, C and D.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from socp_ems.network.matrices import incidence
from socp_ems.network.model import Network
from socp_ems.powerflow.probes import Probes


class Changes(NamedTuple):
    """Entries of a sparse matrix whose values differ from column to column of a flow."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray  # entry x column

    def add_product(self, total: np.ndarray, vectors: np.ndarray, factor: float = 1.0) -> np.ndarray:
        np.add.at(total, self.rows, factor * self.values * vectors[self.columns])
        return total

    @property
    def transposed(self) -> "Changes":
        return Changes(self.columns, self.rows, self.values)


@dataclass(frozen=True)
class Setting:
    """The last axis of each array is the column."""

    admittance: np.ndarray  # of each branch on a regulated edge, x 2 x 2
    chain: np.ndarray  # regulated edge x 2 x 2: A, B, C and D
    shunt: np.ndarray  # by device: the admittance that it adds at its node
    loading: np.ndarray  # rated end on a regulated edge x (alpha, beta)


class Regulation:
    """Positions are device x column, and count from each device's initial one."""

    def __init__(
        self,
        network: Network,
        node: np.ndarray,
        child: np.ndarray,
        forward: np.ndarray,
        rated: tuple[np.ndarray, np.ndarray, np.ndarray],
    ) -> None:
        """`node` is the feeder's number for each of the network's nodes, and `child` that of each branch's lower end.

        `forward` marks the branches that point down. `rated` holds the branch, the end counted from above, and the
        percent per unit of current, for each of the feeder's `end_loading`.
        """
        devices = list(network.adjustables.values())
        self.names, self.nodes = list(network.adjustables), node[[device.node for device in devices]]
        self.initial = np.array([device.initial for device in devices])
        self._start = np.array([[device.initial - device.first] for device in devices])
        self._last = np.array([[len(device.shunt) - 1] for device in devices])
        depth = self._last.max() + 1
        self._shunts = np.array([np.pad(device.shunt, (0, depth - len(device.shunt))) for device in devices])
        self.largest_shunt = np.abs(self._shunts).max(axis=1)

        self.edges = np.unique(child[np.concatenate([device.branches for device in devices])])
        self.branches = branches = np.flatnonzero(np.isin(child, self.edges))
        self._edge_of, self._forward = np.searchsorted(self.edges, child[branches]), forward[branches]
        self._sum = incidence(self._edge_of, len(self.edges)).toarray()
        self._tables = np.repeat(network.admittance[branches, None], depth, axis=1)
        self._owner = np.zeros(len(branches), int)  # a branch that no device moves has equal rows
        self.moves = np.zeros((len(devices), len(self.edges)), bool)  # device x edge
        for number, device in enumerate(devices):
            own = np.searchsorted(branches, device.branches)
            self._tables[own, : len(device.shunt)] = device.admittance.swapaxes(0, 1)
            self._owner[own], self.moves[number, self._edge_of[own]] = number, True

        self.rated = np.flatnonzero(np.isin(rated[0], branches))
        branch, self._rated_end, self._percent = (part[self.rated] for part in rated)
        self._rated_branch = np.searchsorted(branches, branch)

    def at(self, positions: np.ndarray) -> Setting:
        row = np.clip(self._start + np.rint(positions).astype(int), 0, self._last)
        admittance = self._tables[np.arange(len(self.branches))[:, None], row[self._owner]]
        downward = np.where(self._forward[:, None, None, None], admittance, admittance[:, :, ::-1, ::-1])
        chain = np.moveaxis(chain_matrices(np.tensordot(self._sum, downward, 1)), 1, -1)
        on_above, on_below = np.moveaxis(downward[self._rated_branch, :, self._rated_end], -1, 0)
        loading = on_above[:, None] * chain[self._edge_of[self._rated_branch], 0]
        loading[:, 0] += on_below
        shunt = np.take_along_axis(self._shunts, row, axis=1)
        return Setting(np.moveaxis(admittance, 1, -1), chain, shunt, self._percent[:, None, None] * loading)

    def with_loading(self, probes: Probes, rated: np.ndarray, setting: Setting) -> Probes:
        """`probes` for each column. `rated` gives each one's place in `end_loading`, or -1."""
        own = np.flatnonzero(np.isin(rated, self.rated))
        parts = np.repeat(np.array([probes.alpha, probes.beta])[:, :, None], setting.shunt.shape[1], axis=2)
        parts[:, own] = setting.loading[np.searchsorted(self.rated, rated[own])].swapaxes(0, 1)
        return Probes(probes.node, *parts)


def chain_matrices(admittance: np.ndarray) -> np.ndarray:
    """A, B, C and D from 2 x 2 admittances whose upper end comes first. Both lie in the last two axes."""
    (upper, across), (back, lower) = np.moveaxis(admittance, (-2, -1), (0, 1))
    leak = across - upper * lower / back
    leak[np.abs(leak) < 1e-14 * np.abs(across)] = 0  # rounding, on a branch without charging
    return np.moveaxis(np.array([[-lower / back, -1 / back], [leak, -upper / back]]), (0, 1), (-2, -1))
