"""A circuit's nodes and conductor ends, from the primitive admittances that OpenDSS has worked out."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from socp_ems.errors import InputError
from socp_ems.io.networks.opendss.circuit import Circuit, matrix_of
from socp_ems.io.networks.opendss.describe import PASSIVE, Record
from socp_ems.io.networks.opendss.wiring import coils_of, wires_of
from socp_ems.network.phases.connections import EARTH, NEUTRAL, PHASES, BusNodes, Port
from socp_ems.network.phases.model import PhaseNetwork, PhaseSource

BASE_KVA = 1000.0
LIVE_SHARE = 0.25  # of its rated voltage: without load, a conductor below this is a neutral, or cut off


class Conductors:
    """A conductor end is one conductor of one terminal. Nodes that no source reaches are left out."""

    def __init__(self, circuit: Circuit) -> None:
        if not circuit["vsource"]:
            raise InputError("The circuit has no source. Enable a Vsource.")
        self.circuit = circuit
        self.base_kv = {bus: values[0] for bus, values in circuit.data["buses"].items()}
        self.elements = {(kind, record["name"]): record for kind in PASSIVE for record in circuit[kind]}
        ends = [end for record in self.elements.values() for end in _ends(record)]
        sizes = [len(_ends(record)) for record in self.elements.values()]
        self._first = dict(zip(self.elements, np.cumsum([0, *sizes]).tolist(), strict=False))
        self._end_kv = np.array([self.base_kv[bus] for bus, _ in ends])
        blocks = [
            self.per_unit(key, matrix_of(record["admittance"])) for key, record in self.elements.items()
        ]
        self._admittance = sparse.block_diag(blocks or [np.zeros((0, 0))], "csr")
        self._admittance.eliminate_zeros()

        self._ends = ends
        wires, coils = [], []
        for key, record in self.elements.items():
            first = self._first[key]
            wires += [(first + a, first + b) for a, b in wires_of(key[0], record)]
            coils += [(first + a, first + b, kv) for a, b, kv in coils_of(key[0], record)]
        self._wires = np.array(wires, int).reshape(-1, 2)
        self._coils = np.array([coil[:2] for coil in coils], int).reshape(-1, 2)
        self._coil_kv = np.array([coil[2] for coil in coils])

        of_sources = [end for record in circuit["vsource"] for end in _ends(record)]
        self._number(list(dict.fromkeys(end for end in (*of_sources, *ends) if end[1])))
        self._number([node for node, is_kept in zip(self.nodes, self._kept(), strict=True) if is_kept])
        self._wired_to_earth = self._reaches_earth(self._bare.end_node[self._wires])

    def _kept(self) -> np.ndarray:
        """By node: whether a source reaches its part of the circuit, or that part is an earthed neutral of its own."""
        bare = self._bare
        parts = connected_components(abs(bare.at_ends.T @ self._admittance @ bare.at_ends), False)[1]
        fed = [node for port in bare.source_ports for node in port[:2] if node != EARTH]
        floating = ~self._reaches_earth(bare.end_node[self._wires])[:EARTH]
        return np.isin(parts, parts[fed]) | ~np.isin(parts, parts[floating])

    def _groups(self, pairs: np.ndarray) -> np.ndarray:
        """A label for each node, and last for the earth, that is the same wherever these pairs join them."""
        size = len(self.nodes) + 1
        graph = sparse.coo_matrix((np.ones(len(pairs)), tuple(pairs.T % size)), (size, size))
        return connected_components(graph, False)[1]

    def _reaches_earth(self, pairs: np.ndarray) -> np.ndarray:
        groups = self._groups(pairs)
        return groups == groups[EARTH]

    def _number(self, nodes: list[tuple[str, int]]) -> None:
        self.nodes, self.node_of = nodes, {node: number for number, node in enumerate(nodes)}
        end_node = np.array([self.node_of.get(end, EARTH) for end in self._ends], int)
        sources = [self._source(record) for record in self.circuit["vsource"]]
        numbers = np.array([number for _, number in nodes])
        self._bare = PhaseNetwork(numbers, end_node, self._admittance, sources)

    def node(self, bus: str, number: int) -> int:
        return self.node_of.get((bus, number), EARTH)

    def ends_of(self, key: tuple[str, str]) -> np.ndarray:
        """Terminal x conductor."""
        shape = np.shape(self.elements[key]["nodes"])
        return self._first[key] + np.arange(shape[0] * shape[1]).reshape(shape)

    def per_unit(self, key: tuple[str, str], siemens: np.ndarray) -> np.ndarray:
        kv = self._end_kv[self.ends_of(key).ravel()]
        return siemens * np.outer(kv, kv) * 1000 / BASE_KVA

    @property
    def base_amps(self) -> np.ndarray:
        """Of each end."""
        return BASE_KVA / self._end_kv

    def _source(self, record: Record) -> PhaseSource:
        count, (bus, other), kv = record["phases"], record["buses"], self.base_kv[record["buses"][0]]
        if record["frequency"] != (hertz := self.circuit.options["frequency"]):
            raise InputError(
                f"Vsource.{record['name']} runs at {record['frequency']:g} Hz in a circuit of {hertz:g} Hz, so it "
                "gives no voltage. Put `Set DefaultBaseFrequency` before `New Circuit`."
            )
        size = record["basekv"] * record["pu"] / (2 * np.sin(np.pi / count) if count > 1 else 1) / kv
        turn = {"negative": 1, "zero": 0}.get(record["sequence"], -1) * 2 * np.pi / count
        emf = size * np.exp(1j * (np.deg2rad(record["angle"]) + turn * np.arange(count)))
        ports = tuple(
            Port(self.node(bus, a), self.node(other, b)) for a, b in zip(*record["nodes"], strict=True)
        )
        admittance = matrix_of(record["admittance"])[:count, :count] * kv**2 * 1000 / BASE_KVA
        return PhaseSource(ports, emf, np.linalg.inv(admittance))

    @cached_property
    def no_load(self) -> np.ndarray:
        """The voltage of each node, and last that of the earth."""
        matrix, right, _ = self._bare.equations(np.zeros(0, int))
        try:
            return np.append(splu(matrix).solve(right)[: len(self.nodes)], 0.0)
        except RuntimeError:
            raise InputError(
                "Some part of the circuit has no path to earth, so its voltages are not defined. Leave the "
                "transformers' ppm_antifloat at its default."
            ) from None

    @cached_property
    def _rated_pu(self) -> np.ndarray:
        """By node: the least rated voltage of the sources and live windings that wires lead to. Infinite if none.

        A voltage base cannot stand in for it, since a file may lack the base of a whole level.
        """
        end_node, node_kv = (
            self._bare.end_node,
            np.array([*(self.base_kv[bus] for bus, _ in self.nodes), 1.0]),
        )
        coils, no_load_kv = end_node[self._coils], self.no_load * node_kv
        is_live = np.abs(no_load_kv[coils[:, 0]] - no_load_kv[coils[:, 1]]) > LIVE_SHARE * self._coil_kv
        wires = end_node[self._wires]
        groups = self._groups(wires[(wires != EARTH).all(axis=1)])
        least_kv = np.full(len(groups), np.inf)
        np.minimum.at(least_kv, groups[coils[is_live]], self._coil_kv[is_live, None])
        for source in self._bare.sources:
            for port, emf in zip(source.ports, np.abs(source.emf), strict=True):
                np.minimum.at(least_kv, groups[list(port[:2])], emf * node_kv[port.plus] or np.inf)
        least_kv[groups[EARTH]] = np.inf
        return least_kv[groups] / node_kv

    @cached_property
    def network(self) -> PhaseNetwork:
        """Without ratings and connections."""
        by_bus: dict[str, dict[int, int]] = {}
        for node, (bus, number) in enumerate(self.nodes):
            by_bus.setdefault(bus, {})[number] = node
        carried = self._carried()
        buses = {bus: self._bus(by_bus[bus], carried) for bus in self.base_kv if bus in by_bus}
        return replace(self._bare, buses={bus: nodes for bus, nodes in buses.items() if nodes.phases})

    @cached_property
    def earthed(self) -> np.ndarray:
        """By node: whether wires and windings lead from it to earth. Capacitors and loads do not count."""
        of_sources = np.array([port[:2] for port in self._bare.source_ports], int)
        of_elements = self._bare.end_node[np.vstack([self._wires, self._coils])]
        return self._reaches_earth(np.vstack([of_sources, of_elements]))

    def _carried(self) -> set[int]:
        """The nodes that more than a transformer ends on. A star point that floats is no neutral."""
        others = [record for (kind, _), record in self.elements.items() if kind in ("line", "reactor")]
        others += [record for kind in ("load", "sgen", "storage") for record in self.circuit[kind]]
        return {self.node(*end) for record in others for end in _ends(record)}

    def _bus(self, nodes: dict[int, int], carried: set[int]) -> BusNodes:
        voltage = {number: self.no_load[node] for number, node in sorted(nodes.items())}
        rated = {number: self._rated_pu[nodes[number]] for number in voltage}
        live = [number for number in voltage if abs(voltage[number]) > LIVE_SHARE * rated[number]]
        is_earthed = any(self.earthed[nodes[number]] for number in live)
        if live and not is_earthed:  # their voltages to earth say little
            live = [number for number in voltage if number <= 3 and rated[number] < np.inf] or live
        phasors = np.array([voltage[number] for number in live])
        # One phase of a four-wire delta lies far from the earthed centre tap.
        has_high_leg = is_earthed and len(live) == 3 and max(abs(phasors)) > 1.5 * min(abs(phasors))
        others = [nodes[number] for number in voltage if number > 3 and number not in live]
        neutrals = [node for node in others if node in carried and self._is_fed(node) and not has_high_leg]
        return BusNodes(
            phases={conductor_name(number): nodes[number] for number in live},
            neutral=neutrals[0] if neutrals else EARTH,
            earthed=is_earthed and not has_high_leg,
            between=_between_phases(phasors, has_high_leg) if is_earthed else np.sqrt(3),
        )

    def label(self, bus: str, number: int) -> str:
        nodes = self.network.buses.get(bus)
        is_phase = nodes is not None and conductor_name(number) in nodes.phases
        return conductor_name(number) if is_phase or 1 <= number <= 3 else NEUTRAL

    def ports(self, record: Record, nominal: float) -> tuple[Port, ...]:
        """Of a load, plant or store."""
        nodes, phases = [self.node(*end) for end in _ends(record)], record["phases"]
        if record["conn"] == "delta":
            return tuple(Port(nodes[k], nodes[(k + 1) % len(nodes)], nominal) for k in range(phases))
        return tuple(Port(node, nodes[-1], nominal) for node in nodes[:phases])

    def _is_fed(self, node: int) -> bool:
        return bool(self._rated_pu[node] < np.inf or self._wired_to_earth[node])

    def loose_ends(self, record: Record) -> list[int]:
        """The numbers of an element's nodes from which no wire leads to a source, a live winding or the earth."""
        nodes = {number: self.node(bus, number) for bus, number in _ends(record) if number}
        return [number for number, node in nodes.items() if node == EARTH or not self._is_fed(node)]

    def is_live(self, port: Port) -> bool:
        rated = min(self._rated_pu[port.plus], self._rated_pu[port.minus])
        return abs(self.no_load[port.plus] - self.no_load[port.minus]) > LIVE_SHARE * rated


def _between_phases(phasors: np.ndarray, has_high_leg: bool) -> float:
    """The nominal voltage between two phases of an earthed bus, from their voltages without load."""
    if len(phasors) < 2:
        return np.sqrt(3)
    between, to_earth = abs(phasors[0] - phasors[1]), np.abs(phasors).mean()
    # A file may base such a bus on its voltage between phases, which gives √3, or on one of those to earth.
    choices = [np.sqrt(3)]
    if has_high_leg:
        choices += [2.0, 2 / np.sqrt(3)]
    elif between > 1.9 * to_earth:  # the two halves of a centre tap
        choices += [2.0]
    elif between < 1.25 * to_earth:  # a delta that is earthed at a corner
        choices += [1.0]
    return min(choices, key=lambda nominal: abs(between - nominal))


def conductor_name(number: int) -> str:
    return PHASES[number - 1] if 1 <= number <= 3 else str(number)


def _ends(record: Record) -> list[tuple[str, int]]:
    return [
        (bus, number)
        for bus, numbers in zip(record["buses"], record["nodes"], strict=True)
        for number in numbers
    ]
