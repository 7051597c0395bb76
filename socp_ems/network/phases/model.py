"""A network conductor by conductor, in per unit. It knows no file format.

A node is one conductor of a bus. Each element ends on some nodes, and its primitive admittances give the currents into
those conductor ends. Voltages are in per unit of each bus's voltage to neutral, and the power of each port in per unit
of the whole network's base.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from socp_ems.network.phases.connections import EARTH, BusNodes, Connection, Port
from socp_ems.network.phases.controls import PhaseAdjustable

TURN = np.exp(2j * np.pi / 3)
TO_PHASES = np.array([[1, 1, 1], [1, TURN**2, TURN], [1, TURN, TURN**2]])  # from the sequences 0, 1 and 2
TO_SEQUENCES = np.linalg.inv(TO_PHASES)


@dataclass(frozen=True)
class PhaseSource:
    """V = emf - impedance J, across its ports. The impedance may be singular."""

    ports: tuple[Port, ...]
    emf: np.ndarray
    impedance: np.ndarray


@dataclass(frozen=True, eq=False)
class PhaseNetwork:
    node_numbers: np.ndarray  # of each node within its bus, as OpenDSS counts them: 1, 2 and 3 are a, b and c
    end_node: np.ndarray  # of each conductor end, or EARTH
    admittance: sparse.csr_matrix  # end x end
    sources: list[PhaseSource]  # in the order of the network's
    buses: dict[Any, BusNodes] = field(default_factory=dict)  # those that are supplied
    # By rated conductor end: element, conductor, bus, max_loading_percent, percent_per_pu
    ratings: pd.DataFrame = field(default_factory=pd.DataFrame)
    loading: sparse.csr_matrix | None = None  # rating x end: percent, from the currents
    # By the id of an injection, the name of a device, or that name and one of its ports.
    connections: dict[Any, Connection] = field(default_factory=dict)
    adjustables: dict[str, PhaseAdjustable] = field(default_factory=dict)
    max_unbalance_percent: dict[Any, float] = field(default_factory=dict)  # by bus

    @property
    def node_count(self) -> int:
        return len(self.node_numbers)

    @cached_property
    def at_ends(self) -> sparse.csr_matrix:
        """End x node."""
        return across([Port(node, EARTH) for node in self.end_node.tolist()], self.node_count)

    def equations(self, own_ends: np.ndarray) -> tuple[sparse.csc_matrix, np.ndarray, sparse.csr_matrix]:
        """M and b of  M x = b - (the currents that the ports draw),  and the currents into all ends from x.

        x holds the voltage of each node, the current of each source's ports, and the currents into `own_ends`. Those
        are unknowns of their own, so that a tap changes only their equations.
        """
        ends, fed = len(self.end_node), across(self.source_ports, self.node_count)
        from_voltages = self.admittance @ self.at_ends
        pick = sparse.identity(ends, format="csr")[own_ends]
        others = sparse.identity(ends) - pick.T @ pick
        currents = sparse.hstack(
            [others @ from_voltages, sparse.csr_matrix((ends, fed.shape[0])), pick.T], "csr"
        )
        matrix = sparse.bmat(
            [
                [self.at_ends.T @ others @ from_voltages, -fed.T, self.at_ends.T @ pick.T],
                [fed, sparse.block_diag([source.impedance for source in self.sources]), None],
                [-pick @ from_voltages, None, sparse.identity(len(own_ends))],
            ],
            "csc",
            complex,
        )
        emf = np.concatenate([source.emf for source in self.sources])
        return matrix, np.pad(emf, (self.node_count, len(own_ends))), currents

    @property
    def source_ports(self) -> list[Port]:
        return [port for source in self.sources for port in source.ports]


def across(ports: list[Port], width: int) -> sparse.csr_matrix:
    """Port x node: the voltage across each, in per unit of its nominal one."""
    plus, minus, nominal = np.reshape(ports, (-1, 3)).T
    nodes, rows = np.concatenate([plus, minus]).astype(int), np.tile(np.arange(len(ports)), 2)
    values, live = np.concatenate([1 / nominal, -1 / nominal]), nodes != EARTH
    return sparse.csr_matrix((values[live], (rows[live], nodes[live])), (len(ports), width))
