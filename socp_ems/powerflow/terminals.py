"""The rows of a demand: where power is drawn, and how it answers to the voltage there."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from socp_ems.network.gens import node_ranges
from socp_ems.network.inverter_curves import Characteristic
from socp_ems.network.model import Network
from socp_ems.network.voltage_dependence import scale_parts, voltage_factor

NUDGE = 1e-7  # pu, for the slope of a curve against the voltage
SECANT = 1e-3  # of an inverter's size, for that against P. At its rating, the tangent of Q is vertical
# Where a curve holds P below its setpoint, the setpoint keeps this slope. Otherwise a plan could not see that
# lowering it far enough would help.
LEAK = 0.02


class Terminals:
    """The first terminals are the feeder's nodes, and take constant power.

    Voltage-dependent loads follow, one terminal for those of a node that have the same shares. Then comes each
    gen with reactive limits, since its range depends on its own active power, and each inverter that
    follows a curve. The last rows are no terminals. Where an outage would leave an island, one flags the `islanded`
    columns. The others hold the `positions` of tap changers and capacitor banks.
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
        self.inverters = {name: nodes + len(further) + number for number, name in enumerate(network.curves)}
        further += [node_of[inverter.bus] for inverter in network.curves.values()]
        count, flags = nodes + len(further), int(bool(network.references))
        self.islanded, self.positions = slice(count, count + flags), slice(count + flags, None)
        self.node = np.array([*range(nodes), *further, *[0] * (flags + len(network.adjustables))], int)
        self._has_zip_loads, self.voltage_dependent = bool(kinds), bool(kinds or network.curves)
        self._shares = np.zeros((2, len(self), 1), complex)
        self._shares[:, nodes : nodes + len(kinds), 0] = np.reshape([kind[1:] for kind in kinds], (-1, 2)).T
        self._gather = sparse.csr_matrix(
            (np.ones(count), (self.node[:count], np.arange(count))), (nodes, len(self))
        )
        self._alike: dict[Characteristic, list[int]] = {}
        self._base = np.ones((len(self), 1))
        for name, inverter in network.curves.items():
            self._alike.setdefault(inverter.characteristic, []).append(self.inverters[name])
            self._base[self.inverters[name]] = inverter.base_kva / network.base_kva

    def __len__(self) -> int:
        return len(self.node)

    def of(self, draws: pd.DataFrame) -> np.ndarray:
        """The terminal of each element. `draws` has a `bus` for each table and element."""
        nodes = self._node_of[draws.bus]
        return np.array([self._own.get(key, node) for key, node in zip(draws.index, nodes, strict=True)], int)

    def of_device(self, name: str, bus: int | str) -> int:
        return self._node_of[bus]

    def of_port(self, name: str, port: str) -> int | None:
        """A balanced flow sees only the sum of a device's phases."""
        return None

    def padded(self, demand: np.ndarray) -> np.ndarray:
        """A demand that has rows only for the nodes is all constant power, at the initial positions."""
        return demand if len(demand) == len(self) else np.pad(demand, ((0, len(self) - len(demand)), (0, 0)))

    def is_islanded(self, demand: np.ndarray) -> np.ndarray:
        """By column."""
        return np.asarray((demand[self.islanded].real > 0.5).any(axis=0))

    def at_nodes(self, values: np.ndarray) -> np.ndarray:
        return values if len(values) == self._nodes else self._gather @ values

    def taken(self, demand: np.ndarray, vm: np.ndarray) -> np.ndarray:
        """The power that each terminal takes at these node voltages."""
        power = scale_parts(demand, self._factor(vm)) if self._has_zip_loads else demand.copy()
        for rows, fed in self._curves(demand, vm):
            power[rows] = -self._base[rows] * fed(0.0, 0.0)
        return power

    def drawn(self, demand: np.ndarray, vm: np.ndarray) -> np.ndarray:
        """The power that each node takes at its voltage."""
        return self.at_nodes(self.taken(demand, vm))

    def slope(self, demand: np.ndarray, vm: np.ndarray) -> np.ndarray:
        """The derivative of `drawn` by the node's voltage."""
        slope = scale_parts(demand, self._shares[0] + 2 * self._shares[1] * vm[self.node])
        for rows, fed in self._curves(demand, vm):
            slope[rows] = -self._base[rows] * (fed(0.0, NUDGE) - fed(0.0, -NUDGE)) / (2 * NUDGE)
        return self.at_nodes(slope)

    def moved(
        self,
        demand: np.ndarray,
        vm: np.ndarray,
        change: np.ndarray,
        terminals: np.ndarray | slice = slice(None),
    ) -> np.ndarray:
        """How the power that these `terminals` take follows a small `change` of their demand, at a fixed voltage."""
        factor, kvar_per_kw = self._factor(vm), np.zeros(demand.shape)
        for rows, fed in self._curves(demand, vm):
            per_p = (fed(SECANT, 0.0) - fed(-SECANT, 0.0)) / (2 * SECANT)
            factor[rows], kvar_per_kw[rows] = np.maximum(per_p.real, LEAK), per_p.imag
        return scale_parts(change, factor[terminals]) + 1j * kvar_per_kw[terminals] * change.real

    def _factor(self, vm: np.ndarray) -> np.ndarray:
        return voltage_factor(self._shares[0], self._shares[1], vm[self.node])

    def _curves(self, demand: np.ndarray, vm: np.ndarray) -> Iterator[tuple[list[int], Callable]]:
        """The inverters of each characteristic, and their output as a function of a change in P and in |V|."""
        for characteristic, rows in self._alike.items():
            at = (characteristic, -demand[rows].real / self._base[rows], vm[self.node[rows]])
            yield rows, partial(_output, *at)

    def reactive_range(self, demand: np.ndarray) -> np.ndarray:
        """(least, most) x PV bus x column: the per-unit reactive power that its gens can feed."""
        network, base_mva = self._network, self._network.base_kva / 1000
        output_mw = {index: -base_mva * demand[terminal].real for index, terminal in self._gens.items()}
        return node_ranges(network.limited_gens, network.pv_vm, output_mw, demand.shape[1]) / base_mva


def _output(
    curves: Characteristic, p: np.ndarray, vm: np.ndarray, more_p: float, more_vm: float
) -> np.ndarray:
    return curves.output(p + more_p, vm + more_vm)
