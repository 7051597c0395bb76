"""A network with phases as the power flow sees it.

It answers the same questions as a `Feeder`. Its nodes, in that sense, are its terminals: the ways in which power is
drawn. Its state x holds the voltage of every conductor.
"""

from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
from scipy import sparse

from socp_ems.network.matrices import incidence
from socp_ems.network.model import Network
from socp_ems.network.phases.connections import Connection
from socp_ems.network.phases.model import across
from socp_ems.network.topology import nearest_sources
from socp_ems.powerflow.phases.readings import Readings
from socp_ems.powerflow.phases.regulation import PhaseRegulation
from socp_ems.powerflow.phases.response import Observer, PortResponse
from socp_ems.powerflow.phases.terminals import PhaseTerminals

if TYPE_CHECKING:
    from socp_ems.powerflow.phases.flow import PhaseFlow
    from socp_ems.powerflow.solver import Flow

BY_PHASE = ["bus", "phase"]


class PhaseFeeder:
    is_linear = is_lossless = False
    least_shares = 1e-4

    def __init__(self, network: Network, every_bus: bool = False) -> None:
        """With `every_bus`, each phase of each bus has a terminal, and so a price."""
        assert network.phases
        self.network, self.phases, self.base_kva = network, network.phases, network.base_kva
        phases, self.slacks, self.buses = network.phases, len(network.sources), network.supplied_buses
        self.pv_buses = [network.buses.index[network.buses.node == node][0] for node in network.pv_vm]
        self.pv_is_limited = np.array([node in network.limited_gens for node in network.pv_vm], bool)
        further: dict[Any, Connection] = {
            ("PV bus", bus, ""): Connection(bus, tuple(phases.buses[bus].ports().values()))
            for bus in self.pv_buses
        }
        self._priced = [
            (bus, name, port)
            for bus, nodes in phases.buses.items()
            if every_bus
            for name, port in nodes.ports().items()
        ]
        further |= {("price", bus, name): Connection(bus, (port,)) for bus, name, port in self._priced}
        self.terminals = terminals = PhaseTerminals(network, further)
        self.pv_terminals = np.array([terminals.number["PV bus", bus, ""] for bus in self.pv_buses], int)
        self.size, self.voltage_dependent = terminals.count, terminals.voltage_dependent

        self.regulation = PhaseRegulation(phases) if phases.adjustables else None
        matrix, right, self.currents = phases.equations(
            self.regulation.ends if self.regulation else np.zeros(0, int)
        )
        self.width = len(right)
        ports = across(terminals.ports, self.width)
        self.response = PortResponse(matrix, right, ports, self.regulation)
        self.readings = Readings(phases, self.currents, self.response.no_load)
        self.at_ports, self.at_sources = (
            Observer(self.response, ports),
            Observer(self.response, self.readings.at_sources),
        )
        self.state = Observer(self.response, sparse.identity(self.width, format="csr"))

        self.area_of_network_node, self.island = nearest_sources(network)
        self.area = self.area_of([connection.bus for connection in terminals.connections])
        self.source = np.ones(self.slacks)  # a meter's reading is conj(S) itself
        self.end_names = self.readings.ratings.element.tolist()

    def area_of(self, buses: Any) -> np.ndarray:
        """The number of each bus's meter."""
        return self.area_of_network_node[self.network.buses.node[list(buses)].to_numpy(int)]

    @property
    def has_joint_sources(self) -> bool:
        return bool((self.island != np.arange(self.slacks)).any())

    @property
    def has_kinks(self) -> bool:
        """Whether some power has a kink or a jump against the voltage."""
        return self.voltage_dependent

    @property
    def regulated_areas(self) -> np.ndarray:
        return self.area_of(self.regulation.buses if self.regulation else [])

    @cached_property
    def terminal_phases(self) -> np.ndarray:
        """The phase of the source that each terminal mostly loads, as 0, 1 or 2, or -1 if it loads several.

        Angles tell it, since transformers rename the phases. Both legs of a split-phase service load the same one.
        """
        terminals, angles = self.terminals, np.angle(self.response.ports @ self.response.no_load, deg=True)
        of_ports = ((angles - np.angle(self.phases.sources[0].emf[0], deg=True) + 15) % 180 // 60).astype(int)
        weights = np.zeros((terminals.count, 3))
        np.add.at(weights, (terminals.owner, of_ports), terminals.port_weights)
        return np.where(weights.max(axis=1) > 0.5 * weights.sum(axis=1), weights.argmax(axis=1), -1)

    @cached_property
    def circulating(self) -> np.ndarray:
        """By source: roughly the most power that it supplies without any load."""
        idle = np.abs(self.readings.supplied(self.readings.at_sources @ self.response.no_load[:, None]))[:, 0]
        for device, area in zip(self.phases.adjustables.values(), self.regulated_areas, strict=True):
            if device.is_bank:
                idle[area] += np.abs(np.trace(device.admittance, axis1=1, axis2=2)).max()
        return idle

    @property
    def area_leaks(self) -> np.ndarray:
        return self.circulating

    def usual_kva(self, at_nodes: np.ndarray) -> np.ndarray:
        """The power that passes each meter, if the terminals draw this much in per unit."""
        return self.base_kva * (incidence(self.area, self.slacks) @ at_nodes + self.circulating)

    def sizes(self, flow: "Flow", steps: slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """The voltage of each service, and the loading of each rated conductor."""
        read = cast("PhaseFlow", flow).readings[:, steps]
        return np.abs(read[self.readings.voltage]), np.abs(read[self.readings.loading])

    @cached_property
    def voltage_buses(self) -> np.ndarray:
        """The place among `buses` of each voltage in `sizes`."""
        return self.buses.get_indexer(self.readings.services.get_level_values("bus"))

    def shunt_power(self, flow: "Flow") -> np.ndarray:
        """The active power of shunts and wards in each column, which is load and not loss."""
        conductance = self.network.shunt.real[self.network.buses.node[self.buses]]
        if not conductance.any():
            return np.zeros(len(flow.solved))
        buses_at_node = np.bincount(nodes := self.network.buses.node[self.buses])[nodes]
        mean = incidence(self.voltage_buses, len(self.buses))
        squares = mean @ self.sizes(flow)[0] ** 2 / np.bincount(self.voltage_buses)[:, None]
        return (conductance / buses_at_node) @ squares

    def prices(self, at_nodes: np.ndarray, times: pd.Index) -> dict[str, pd.DataFrame]:
        """The tables of a result, from the price at each terminal."""
        keys = pd.MultiIndex.from_tuples([(bus, name) for bus, name, _ in self._priced], names=BY_PHASE)
        by_phase = pd.DataFrame(at_nodes[[self.terminals.number["price", *key] for key in keys]], keys, times)
        return {"prices": by_phase.groupby(level="bus", sort=False).mean().T, "phase_prices": by_phase.T}
