"""The rows of a demand: where power is drawn, and how it answers to the voltage there."""

import numpy as np
import pandas as pd
from scipy import sparse

from socp_ems.network.gens import node_ranges
from socp_ems.network.model import Network
from socp_ems.network.voltage_dependence import scale_parts, voltage_factor


class Terminals:
    """The first terminals are the feeder's nodes, and take constant power.

    Voltage-dependent loads follow, one terminal for those of a node that have the same shares. Then comes each
    gen with reactive limits, since its range depends on its own active power.
    """

    def __init__(self, network: Network, node_of: pd.Series, nodes: int) -> None:
        self._network, self._node_of, self._nodes = network, node_of, nodes
        loads, gens = network.voltage_shares, [gen for gens in network.limited_gens.values() for gen in gens]
        kinds: dict[tuple[int, complex, complex], int] = {}
        self._own: dict[tuple[str, int], int] = {}
        for load, node, *shares in zip(
            loads.index, node_of[loads.bus], loads.current, loads.impedance, strict=True
        ):
            if node >= 0:
                self._own["load", load] = kinds.setdefault((node, shares[0], shares[1]), nodes + len(kinds))
        self._gens = {gen.index: nodes + len(kinds) + number for number, gen in enumerate(gens)}
        self._own |= {("gen", index): terminal for index, terminal in self._gens.items()}
        further = [*(kind[0] for kind in kinds), *(node_of[gen.bus] for gen in gens)]
        self.node = np.array([*range(nodes), *further], int)
        self.voltage_dependent = bool(kinds)
        self._shares = np.zeros((2, len(self), 1), complex)
        self._shares[:, nodes : nodes + len(kinds), 0] = np.reshape([kind[1:] for kind in kinds], (-1, 2)).T
        self._gather = sparse.csr_matrix((np.ones(len(self)), (self.node, np.arange(len(self)))))

    def __len__(self) -> int:
        return len(self.node)

    def of(self, draws: pd.DataFrame) -> np.ndarray:
        """The terminal of each element. `draws` has a `bus` for each table and element."""
        nodes = self._node_of[draws.bus]
        return np.array([self._own.get(key, node) for key, node in zip(draws.index, nodes, strict=True)], int)

    def padded(self, demand: np.ndarray) -> np.ndarray:
        """A demand that has rows only for the nodes is all constant power."""
        return demand if len(demand) == len(self) else np.pad(demand, ((0, len(self) - len(demand)), (0, 0)))

    def at_nodes(self, values: np.ndarray) -> np.ndarray:
        return values if len(values) == self._nodes else self._gather @ values

    def factor(self, vm: np.ndarray) -> np.ndarray:
        """How each terminal's power scales at these node voltages: real for P, imaginary for Q."""
        return voltage_factor(self._shares[0], self._shares[1], vm[self.node])

    def drawn(self, demand: np.ndarray, vm: np.ndarray) -> np.ndarray:
        """The power that each node takes at its voltage."""
        return self.at_nodes(scale_parts(demand, self.factor(vm)))

    def slope(self, demand: np.ndarray, vm: np.ndarray) -> np.ndarray:
        """The derivative of `drawn` by the node's voltage."""
        return self.at_nodes(scale_parts(demand, self._shares[0] + 2 * self._shares[1] * vm[self.node]))

    def reactive_range(self, demand: np.ndarray) -> np.ndarray:
        """(least, most) x PV bus x column: the per-unit reactive power that its gens can feed."""
        network, base_mva = self._network, self._network.base_kva / 1000
        output_mw = {index: -base_mva * demand[terminal].real for index, terminal in self._gens.items()}
        return node_ranges(network.limited_gens, network.pv_vm, output_mw, demand.shape[1]) / base_mva
