"""The phasors that limits and results read on a network with phases.

In order: conj(S) of each meter, the voltage of each service, each rated current in percent, and the unbalance
100 V₂ / V₁ of each bus that limits it. A service is a phase against its neutral, or two phases where loads lie between
them.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from socp_ems.network.matrices import incidence
from socp_ems.network.phases.connections import PHASES, Port
from socp_ems.network.phases.model import TO_SEQUENCES, PhaseNetwork, across

SAME_CURRENT = 0.01  # points of loading: a line whose ends differ by less is read at one of them


class Readings:
    def __init__(self, network: PhaseNetwork, currents: sparse.csr_matrix, no_load: np.ndarray) -> None:
        """`currents` gives those into the conductor ends from the state x, which is `no_load` without load."""
        width, meters, source_ports = len(no_load), len(network.sources), network.source_ports
        services = _services(network)
        self.services = pd.MultiIndex.from_arrays(
            [[bus for bus, _ in services], [name for _, name in services]], names=["bus", "phase"]
        )
        self.service_ports = list(services.values())
        assert network.loading is not None
        loading = network.loading @ currents
        self.rated = _one_end(network.ratings, loading)
        self.ratings, loading = network.ratings.iloc[self.rated], loading[self.rated]
        self.unbalanced_buses, negative, positive = sequence_rows(
            network, no_load, network.max_unbalance_percent
        )
        edges = np.cumsum([0, meters, len(services), loading.shape[0], negative.shape[0]])
        self.meters, self.voltage, self.loading, self.unbalance = map(slice, edges[:-1], edges[1:])
        self.count = int(edges[-1])

        no_meters = sparse.csr_matrix((meters, width))
        self._rows = sparse.vstack([no_meters, across(self.service_ports, width), loading, negative], "csr")
        self._divisors = positive
        own_currents = sparse.eye(len(source_ports), width, network.node_count)
        self.at_sources = sparse.vstack([across(source_ports, width), own_currents], "csr")  # V, then J
        sizes = [len(source.ports) for source in network.sources]
        self._to_meters = incidence(np.repeat(np.arange(meters), sizes), meters).toarray()

    def supplied(self, at_sources: np.ndarray) -> np.ndarray:
        """Meter x column."""
        voltage, current = np.split(at_sources, 2)
        return self._to_meters @ (voltage * current.conj())

    def of(self, state: np.ndarray) -> np.ndarray:
        read = self._rows @ state
        read[self.meters] = self.supplied(self.at_sources @ state).conj()
        read[self.unbalance] /= self._divisors @ state
        return read

    def of_voltages(self, voltage: np.ndarray) -> np.ndarray:
        """From the nodes' voltages alone, which gives the services and the unbalance."""
        return self.of(np.pad(voltage, (0, self._rows.shape[1] - len(voltage)))[:, None])[:, 0]

    def rows_for(self, chosen: np.ndarray) -> sparse.csr_matrix:
        """The linear functions of x from which `slopes` finds these readings'."""
        return sparse.vstack(
            [self.at_sources, self._rows[chosen], self._divisors[self._ratios(chosen)[1]]], "csr"
        )

    def slopes(self, chosen: np.ndarray, at: np.ndarray, change: np.ndarray) -> np.ndarray:
        """Reading x column x direction, from the values and the changes of `rows_for`."""
        ports = self.at_sources.shape[0] // 2
        cuts = [ports, 2 * ports, 2 * ports + len(chosen)]
        voltage, current, rows, divisors = np.split(at, cuts)
        d_voltage, d_current, slopes, d_divisors = np.split(change, cuts)
        is_ratio, is_meter = self._ratios(chosen)[0], chosen < self.meters.stop
        slopes[is_ratio] = (slopes[is_ratio] - rows[is_ratio] / divisors * d_divisors) / divisors
        by_port = voltage.conj() * d_current + d_voltage.conj() * current
        slopes[is_meter] = np.tensordot(self._to_meters[chosen[is_meter]], by_port, 1)
        return slopes

    def gradient(
        self, state: np.ndarray, chosen: np.ndarray, columns: np.ndarray, along: np.ndarray
    ) -> np.ndarray:
        """g, such that Re(g . Δx) is the change of Σ Re(along x reading) in each column."""
        weights = np.zeros((self.count, state.shape[1]), complex)
        np.add.at(weights, (chosen, columns), along)
        divisors = self._divisors @ state
        weights[self.unbalance] /= divisors
        on_divisors = -weights[self.unbalance] * (self._rows[self.unbalance] @ state) / divisors
        (voltage, current), by_port = (
            np.split(self.at_sources @ state, 2),
            self._to_meters.T @ weights[self.meters],
        )
        on_sources = np.concatenate([(by_port * current).conj(), by_port * voltage.conj()])
        return self._rows.T @ weights + self._divisors.T @ on_divisors + self.at_sources.T @ on_sources

    def _ratios(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        is_ratio = chosen >= self.unbalance.start
        return is_ratio, chosen[is_ratio] - self.unbalance.start


def _services(network: PhaseNetwork) -> dict[tuple[Any, str], Port]:
    """Those of the network's own elements count, so that a device does not change what is limited."""
    loaded = {
        frozenset(port[:2])
        for key, connection in network.connections.items()
        if isinstance(key, tuple) and not isinstance(key[1], str)
        for port in connection.ports
    }
    services: dict[tuple[Any, str], Port] = {}
    for bus, nodes in network.buses.items():
        between = {
            name: port for name, port in nodes.ports(delta=True).items() if frozenset(port[:2]) in loaded
        }
        services |= {(bus, name): port for name, port in (nodes.ports() | between).items()}
    return services


def _one_end(ratings: pd.DataFrame, loading: sparse.csr_matrix) -> np.ndarray:
    """The rows of `ratings` that are read."""
    numbers = pd.Series(np.arange(len(ratings)))
    first = numbers.groupby([ratings.element.to_numpy(), ratings.conductor.to_numpy()]).transform("first")
    leak = np.asarray(abs(loading + loading[first.to_numpy(int)]).sum(axis=1)).ravel()
    return np.flatnonzero((first == numbers).to_numpy() | (leak > SAME_CURRENT))


def sequence_rows(
    network: PhaseNetwork, no_load: np.ndarray, wanted: Iterable[Any]
) -> tuple[list[Any], sparse.csr_matrix, sparse.csr_matrix]:
    """Those of these buses that have three phases, and the rows of 100 V₂ and of V₁."""
    buses = [bus for bus in wanted if set(PHASES) <= set(network.buses[bus].phases)]
    nodes = np.array([[network.buses[bus].phases[phase] for phase in PHASES] for bus in buses], int).reshape(
        -1, 3
    )
    # Where the phases turn the other way, the sequences change places.
    turned = np.abs(no_load[nodes] @ TO_SEQUENCES[2]) > np.abs(no_load[nodes] @ TO_SEQUENCES[1])
    place, shape = (np.repeat(np.arange(len(buses)), 3), nodes.ravel()), (len(buses), len(no_load))
    negative, positive = (
        sparse.csr_matrix((TO_SEQUENCES[s].ravel(), place), shape) for s in (2 - turned, 1 + turned)
    )
    return buses, 100 * negative, positive
