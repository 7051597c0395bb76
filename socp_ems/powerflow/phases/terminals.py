"""The rows of a demand on a network with phases, and the power that each of their ports takes.

A terminal stands for the loads and devices that are connected alike. All that follows the voltage stays in here: to
the outside, a terminal is a node that takes the power that it is given.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from socp_ems.network.gens import node_ranges
from socp_ems.network.inverter_curves import Characteristic
from socp_ems.network.matrices import incidence
from socp_ems.network.model import Network
from socp_ems.network.phases.connections import Connection
from socp_ems.network.phases.load_law import Law, Laws
from socp_ems.network.voltage_dependence import scale_parts
from socp_ems.powerflow.terminals import LEAK, NUDGE, SECANT


class PhaseTerminals:
    """The last rows are no terminals: they hold the `positions` of tap changers and capacitor banks."""

    def __init__(self, network: Network, further: dict[Any, Connection]) -> None:
        assert network.phases
        self._network, self.connections, self.number = network, list[Connection](), dict[Any, int]()
        gens = [gen.index for gens in network.limited_gens.values() for gen in gens]
        apart, known = {*network.curves, *(("gen", index) for index in gens)}, dict[Any, int]()
        for key, connection in (network.phases.connections | further).items():
            self.number[key] = known.setdefault(key if key in apart else connection, len(known))
            if len(known) > len(self.connections):
                self.connections.append(connection)
        count = self.count = len(known)
        self.inverters = {name: self.number[name] for name in network.curves}
        self._gens = {index: self.number["gen", index] for index in gens}
        self.positions = slice(count, None)
        self.node = np.pad(np.arange(count), (0, len(network.phases.adjustables)))

        sizes = np.array([len(connection.ports) for connection in self.connections], int)
        self.ports = [port for connection in self.connections for port in connection.ports]
        self.owner = np.repeat(np.arange(count), sizes)
        self.gather = incidence(self.owner, count)
        even = [(c, len(c.ports)) for c in self.connections]
        self._shares = np.array([s for c, n in even for s in c.shares or [(1 + 1j) / n] * n], complex)[
            :, None
        ]
        self._offsets = np.array([s for c, n in even for s in c.offsets or [0] * n], complex)[:, None]
        p_laws, q_laws = ([c.laws[part] for c, n in even for _ in range(n)] for part in (0, 1))
        self._laws = [Laws(laws) for laws in ([p_laws] if p_laws == q_laws else [p_laws, q_laws])]
        self._has_laws = any(law != Law() for law in (*p_laws, *q_laws))
        self.voltage_dependent = self._has_laws or bool(network.curves)

        # An inverter follows the mean voltage of its ports. A load's ports each follow their own.
        self._mean = sparse.diags(1 / sizes, shape=(count, count)) @ self.gather
        curved = sparse.diags(
            1.0 * np.isin(self.owner, list(self.inverters.values())), shape=(sizes.sum(),) * 2
        )
        self.measured = sparse.identity(sizes.sum()) - curved + curved @ self.gather.T @ self._mean
        self._alike: dict[Characteristic, list[int]] = {}
        self._base = np.ones((count, 1))
        for name, inverter in network.curves.items():
            self._alike.setdefault(inverter.characteristic, []).append(self.inverters[name])
            self._base[self.inverters[name]] = inverter.base_kva / network.base_kva

    def __len__(self) -> int:
        return len(self.node)

    @property
    def port_weights(self) -> np.ndarray:
        """Each port's share of its terminal's active power, in size."""
        return np.abs(self._shares[:, 0].real)

    def of(self, draws: pd.DataFrame) -> np.ndarray:
        """The terminal of each element of the network."""
        return np.array([self.number[key] for key in draws.index], int)

    def of_device(self, name: str, bus: int | str) -> int:
        return self.number[name]

    def of_port(self, name: str, port: str) -> int | None:
        """Of one port of a device whose phases may differ."""
        return self.number[name, port]

    def padded(self, demand: np.ndarray) -> np.ndarray:
        return np.pad(demand, ((0, len(self) - len(demand)), (0, 0))) if len(demand) < len(self) else demand

    def at_nodes(self, values: np.ndarray) -> np.ndarray:
        return values[: self.count]

    def moved(
        self, demand: np.ndarray, vm: np.ndarray, change: np.ndarray, terminals: Any = None
    ) -> np.ndarray:
        """The flow's derivatives are by the demand itself, so nothing is left to add."""
        return change

    def taken(self, demand: np.ndarray, vm: np.ndarray) -> np.ndarray:
        """The power that each terminal takes at these voltages of the ports."""
        return self.gather @ self.at_ports(demand, vm)

    def nominal(self, demand: np.ndarray) -> np.ndarray:
        """What each port would take at 1 pu, but for curves."""
        return scale_parts(demand[self.owner], self._shares) + self._offsets

    def at_ports(self, demand: np.ndarray, vm: np.ndarray, nominal: np.ndarray | None = None) -> np.ndarray:
        if self._alike:
            demand, nominal = demand.copy(), None
            for rows, curves, p, mean_vm in self._curves(demand, vm):
                demand[rows] = -self._base[rows] * curves.output(p, mean_vm)
        nominal = self.nominal(demand) if nominal is None else nominal
        return self._scaled(nominal, [laws.factor(vm) for laws in self._laws]) if self._has_laws else nominal

    def slopes(self, demand: np.ndarray, vm: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The derivatives of each port's power: by its terminal's P, by its Q, and by the `measured` voltage."""
        by_p, by_vm = (
            np.ones((self.count, vm.shape[1]), complex),
            np.zeros((self.count, vm.shape[1]), complex),
        )
        by_q = 1j * by_p
        for rows, curves, p, mean_vm in self._curves(demand, vm):
            per_p = (curves.output(p + SECANT, mean_vm) - curves.output(p - SECANT, mean_vm)) / (2 * SECANT)
            by_p[rows], by_q[rows] = np.maximum(per_p.real, LEAK) + 1j * per_p.imag, 0.0
            rise = curves.output(p, mean_vm + NUDGE) - curves.output(p, mean_vm - NUDGE)
            by_vm[rows] = -self._base[rows] * rise / (2 * NUDGE)
        by_p, by_q, by_vm = (scale_parts(part[self.owner], self._shares) for part in (by_p, by_q, by_vm))
        if self._has_laws:
            factors = [laws.factor(vm) for laws in self._laws]
            by_p, by_q = self._scaled(by_p, factors), self._scaled(by_q, factors)
            by_vm += self._scaled(self.nominal(demand), [laws.slope(vm) for laws in self._laws])
        return by_p, by_q, by_vm

    @staticmethod
    def _scaled(power: np.ndarray, factors: list[np.ndarray]) -> np.ndarray:
        return (
            power * factors[0]
            if len(factors) == 1
            else power.real * factors[0] + 1j * power.imag * factors[1]
        )

    def _curves(
        self, demand: np.ndarray, vm: np.ndarray
    ) -> Iterator[tuple[list[int], Characteristic, np.ndarray, np.ndarray]]:
        """The inverters of each characteristic, with the P that they are asked for and their voltage."""
        mean_vm = self._mean @ vm if self._alike else vm
        for curves, rows in self._alike.items():
            yield rows, curves, -demand[rows].real / self._base[rows], mean_vm[rows]

    def reactive_range(self, demand: np.ndarray) -> np.ndarray:
        """(least, most) x PV bus x column: the per-unit reactive power that its gens can feed."""
        network, base_mva = self._network, self._network.base_kva / 1000
        output_mw = {index: -base_mva * demand[terminal].real for index, terminal in self._gens.items()}
        return node_ranges(network.limited_gens, network.pv_vm, output_mw, demand.shape[1]) / base_mva
