"""A network as the power flow sees it: without the nodes at which nothing happens.

Each node has one branch that arrives at it, and its state is its voltage V and that branch's current J. Where
further branches arrive, as in a loop, each ends at a node of its own: a loop end, which has the voltage of the node
that it joins and passes its current on to it.

Every voltage and branch current of the network is a fixed linear function of one node's state. Empty stubs and
chains therefore need no nodes of their own, yet keep their results and limits.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

from socp_ems.network.model import Network
from socp_ems.network.spanning_tree import SpanningTree, islands_of, spanning_tree
from socp_ems.powerflow.probes import Probes
from socp_ems.powerflow.regulation import Changes, Regulation, Setting, chain_matrices
from socp_ems.powerflow.solver import Flow
from socp_ems.powerflow.terminals import Terminals


class References(NamedTuple):
    """Where the voltage is given in an islanded column, with one entry for each island."""

    nodes: np.ndarray
    vm: np.ndarray
    sources: np.ndarray  # they close the balance, at whatever voltage
    idle: np.ndarray  # all further sources of these islands, which carry no current


class Feeder:
    """Nodes 0 to `slacks` - 1 are the sources, where J is what the upstream grid supplies."""

    def __init__(self, network: Network, active_buses: Iterable[int | str]) -> None:
        """`active_buses` are the user's buses at which power may be drawn or fed."""
        self.network, self.base_kva, self.slacks = network, network.base_kva, len(network.sources)
        tree = spanning_tree(network)
        active = np.zeros(len(tree.parent), bool)
        active[network.buses.node[list(active_buses)]] = True
        active[[*network.pv_vm, *tree.order[: self.slacks]]] = True
        active[[network.buses.node[reference.bus] for reference in network.references]] = True
        for device in network.adjustables.values():
            active[[device.node, device.band.node]] = True
            active[network.ends[[*device.branches, *(branch for branch, _ in device.band.ends)]]] = True
        loop_ends = np.arange(len(network.shunt), len(tree.parent))
        active[loop_ends] = active[tree.joins] = True
        child, oriented, chain, shunt = _two_ports(network, tree)
        kept, owner, state = _reduce(tree, active, chain, shunt)

        nodes = tree.order[kept[tree.order]]
        number = np.full(len(kept), -1)
        number[nodes] = np.arange(len(nodes))
        self.of_network_node, self.area_of_network_node = number, tree.area
        self.size, self.area, self.shunt = len(nodes), tree.area[nodes], shunt[nodes]
        self.pv_nodes, self.pv_vm = (
            number[list(network.pv_vm)],
            np.array(list(network.pv_vm.values())),
        )
        # Which of the PV buses let go of their voltage at a limit of reactive power.
        self.pv_is_limited = np.array([node in network.limited_gens for node in network.pv_vm], bool)
        self.loop_ends, self.joined = number[loop_ends], number[tree.joins]
        self.island = islands_of(tree, self.slacks)  # by source. Power flows within an island only.
        self.source = np.array([meter.voltage for meter in network.sources])

        # The top of each chain tells what its kept node asks of the kept node above.
        below = tree.order[self.slacks :]
        tops = below[kept[tree.parent[below]] & (owner[below] != tree.parent[below])]
        tops = tops[np.argsort(number[owner[tops]])]
        upward, children = chain[tops] @ state[tops], np.arange(self.slacks, self.size)
        self.from_node = number[tree.parent[tops]]  # of nodes `slacks` and above
        self.from_voltage = Probes(children, upward[:, 0, 0], upward[:, 0, 1])
        self.from_current = Probes(children, upward[:, 1, 0], upward[:, 1, 1])
        self.impedance = upward[:, 0, 1] / upward[:, 0, 0]

        supplied = network.buses.node[network.buses.node >= 0]
        self.buses = supplied.index
        self.bus_voltage = Probes(number[owner[supplied]], state[supplied, 0, 0], state[supplied, 0, 1])
        self.node_of = pd.Series(number[supplied], supplied.index)  # -1 where merged away
        self.terminals = Terminals(network, self.node_of, self.size)
        self.voltage_dependent = self.terminals.voltage_dependent
        heating = np.flatnonzero(network.shunt.real)
        self._shunt_voltage = Probes(number[owner[heating]], state[heating, 0, 0], state[heating, 0, 1])
        self._shunt_conductance = network.shunt.real[heating]

        # Both end voltages of a branch follow from the state of its child, and both currents from those.
        end_voltages = np.stack([(chain[child] @ state[child])[:, 0], state[child, 0]], axis=1)
        looped = tree.ends[:, 0] == tree.ends[:, 1]
        end_voltages[looped, 0] = end_voltages[looped, 1]
        forward = tree.ends[:, 1] == child
        ratings = network.ratings
        branch, end = ratings.branch.to_numpy(), ratings.end.to_numpy()
        end = np.where(forward[branch], end, 1 - end)  # counted from the parent
        order = np.lexsort((end, branch))
        ratings, branch, end = ratings.iloc[order], branch[order], end[order]
        loading = ratings.percent_per_pu.to_numpy()[:, None] * (oriented @ end_voltages)[branch, end]
        self.end_loading = Probes(number[owner[child[branch]]], *loading.T)
        self.end_names, self.end_max_percent = (
            ratings.element.tolist(),
            ratings.max_loading_percent.to_numpy(),
        )

        self.regulation = None
        if network.adjustables:
            rated = (branch, end, ratings.percent_per_pu.to_numpy())
            self.regulation = Regulation(network, number, np.where(looped, -1, number[child]), forward, rated)

        links = sparse.csr_matrix(
            (np.ones(len(children)), (self.from_node, children)), (self.size, self.size)
        )
        self._gather = splu((sparse.identity(self.size) - links).tocsc())

    @cached_property
    def references(self) -> References:
        given = self.network.references
        nodes = self.node_of[[reference.bus for reference in given]].to_numpy(int)
        sources = self.area[nodes]
        idle = np.setdiff1d(np.flatnonzero(np.isin(self.island, self.island[sources])), sources)
        return References(nodes, np.array([reference.vm_pu for reference in given]), sources, idle)

    @property
    def floating_sources(self) -> np.ndarray:
        """Those whose voltage is not given in an islanded column."""
        return np.append(self.references.sources, self.references.idle)

    def setting(self, demand: np.ndarray) -> Setting | None:
        """At the positions that a demand holds. None if no device has one."""
        return self.regulation.at(demand[self.terminals.positions].real) if self.regulation else None

    def loading_at(self, setting: Setting | None) -> Probes:
        """`end_loading` in the columns of this setting."""
        if not (self.regulation and setting):
            return self.end_loading
        return self.regulation.with_loading(self.end_loading, np.arange(len(self.end_loading)), setting)

    def edge_probes(self, setting: Setting) -> tuple[Probes, Probes]:
        """`from_voltage` and `from_current` of the regulated edges, in the columns of this setting."""
        assert self.regulation
        (a, b), (c, d) = np.moveaxis(setting.chain, 0, 2)
        return Probes(self.regulation.edges, a, b), Probes(self.regulation.edges, c, d)

    def changes(self, setting: Setting) -> Changes:
        """What a setting adds to the `network_matrix`."""
        assert self.regulation
        edges, shunts, size = self.regulation.edges, self.regulation.nodes, self.size
        balance = size + self.from_node[edges - self.slacks]
        (up_v, up_j), own = self.edge_probes(setting), edges - self.slacks
        blocks = [
            (edges, edges, up_v.alpha - self.from_voltage.alpha[own, None]),
            (edges, size + edges, up_v.beta - self.from_voltage.beta[own, None]),
            (balance, edges, self.from_current.alpha[own, None] - up_j.alpha),
            (balance, size + edges, self.from_current.beta[own, None] - up_j.beta),
            (size + shunts, shunts, -setting.shunt),
        ]
        return Changes(*(np.concatenate(part) for part in zip(*blocks, strict=True)))

    @property
    def regulated_nodes(self) -> np.ndarray:
        """Those whose equations a position changes."""
        if not self.regulation:
            return np.zeros(0, int)
        edges = self.regulation.edges
        return np.concatenate([edges, self.from_node[edges - self.slacks], self.regulation.nodes])

    @property
    def is_linear(self) -> bool:
        """Whether each source supplies just the sum of the demand: there is no branch, and nothing follows voltage."""
        return self.size == self.slacks and not (self.voltage_dependent or self.regulation)

    @property
    def is_lossless(self) -> bool:
        return self.size == self.slacks and not (self.shunt.any() or self.voltage_dependent)

    @property
    def has_kinks(self) -> bool:
        """Whether some power has a kink against the voltage."""
        return bool(self.network.curves)

    @property
    def width(self) -> int:
        """The size of one column of a flow."""
        return self.size

    @property
    def regulated_areas(self) -> np.ndarray:
        """The number of the meter of each tap changer and bank."""
        return self.area[self.regulation.nodes if self.regulation else []]

    def area_of(self, buses: Iterable[int | str]) -> np.ndarray:
        """The number of each bus's meter."""
        return self.area[self.node_of[list(buses)].to_numpy(int)]

    @property
    def is_meshed(self) -> bool:
        return len(self.loop_ends) > 0

    @property
    def has_joint_sources(self) -> bool:
        """Whether several sources feed one island."""
        return bool((self.island != np.arange(self.slacks)).any())

    @cached_property
    def balanced_at(self) -> np.ndarray:
        """For each node, the one whose current balance it enters: itself, unless it is a loop end."""
        nodes = np.arange(self.size)
        nodes[self.loop_ends] = self.joined
        return nodes

    @cached_property
    def path_impedance(self) -> np.ndarray:
        """Roughly the impedance between each node and its source. In a loop it is too high."""
        return self._gather.solve(np.pad(np.abs(self.impedance), (self.slacks, 0)), "T")

    def downstream_sum(self, values: np.ndarray) -> np.ndarray:
        """The sum of real node values over each node and all that it supplies, with the loops open."""
        return self._gather.solve(values)

    @cached_property
    def leaks(self) -> np.ndarray:
        """Roughly the most power that flows to each node without any load."""
        leaks = np.abs(self.shunt) + np.pad(np.abs(self.from_current.alpha), (self.slacks, 0))
        leaks[self.pv_nodes] += 0.01 / max(np.abs(self.impedance).sum(), 1e-3)  # to hold their voltage
        if self.regulation:
            np.add.at(leaks, self.regulation.nodes, self.regulation.largest_shunt)
        return leaks

    @property
    def area_leaks(self) -> np.ndarray:
        return np.bincount(self.area, self.leaks, self.slacks)

    def usual_kva(self, at_nodes: np.ndarray) -> np.ndarray:
        """The power that arrives at each node, if each draws this much in per unit."""
        own = at_nodes + np.abs(self.shunt)
        if self.regulation:
            np.add.at(own, self.regulation.nodes, self.regulation.largest_shunt)
        own[self.from_node] += np.abs(self.from_current.alpha)
        return self.base_kva * self.downstream_sum(own)

    @property
    def least_shares(self) -> np.ndarray:
        """Of the site's power, at each node. What holds a voltage, or flows round a loop, is not known beforehand."""
        unknown = np.isin(np.arange(self.size), [*self.pv_nodes, *self.loop_ends, *self.joined])
        return np.where(self.downstream_sum(unknown.astype(float)) > 0, 0.3, 1e-4)

    @cached_property
    def open_voltage(self) -> np.ndarray:
        """At each node, from the sources and the transformers' ratios alone, with the loops open."""
        ratio = np.ones(self.size, complex)
        for node, (above, step) in enumerate(
            zip(self.from_node, self.from_voltage.alpha, strict=True), self.slacks
        ):
            ratio[node] = ratio[above] / step
        return ratio * self.source[self.area]

    @cached_property
    def circulating(self) -> np.ndarray:
        """By source: roughly the most power that flows round the loops of its island without any load."""
        ends, joined = self.loop_ends, self.joined
        across = np.abs(self.open_voltage[ends] - self.open_voltage[joined])
        power = across / (self.path_impedance[ends] + self.path_impedance[joined])
        return np.bincount(self.island[self.area[ends]], power, self.slacks)[self.island]

    def sizes(self, flow: Flow, steps: slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """The voltage of each bus, and the loading of each rated branch end."""
        state, loading = (flow.voltage[:, steps], flow.current[:, steps]), self.loading_at(flow.setting)
        return np.abs(self.bus_voltage.read(*state)), np.abs(loading.in_columns(steps).read(*state))

    @property
    def voltage_buses(self) -> np.ndarray:
        """The place among `buses` of each voltage in `sizes`."""
        return np.arange(len(self.buses))

    def prices(self, at_nodes: np.ndarray, times: pd.Index) -> dict[str, pd.DataFrame]:
        """The table of a result, from the price at each node."""
        return {"prices": pd.DataFrame(at_nodes[self.node_of].T, times, self.buses)}

    def shunt_power(self, flow: Flow) -> np.ndarray:
        """The active power of shunts and wards in each column, which is load and not loss."""
        voltage, current, setting = flow.voltage, flow.current, flow.setting
        power = self._shunt_conductance @ np.abs(self._shunt_voltage.read(voltage, current)) ** 2
        if self.regulation and setting:
            power += (setting.shunt.real * np.abs(voltage[self.regulation.nodes]) ** 2).sum(axis=0)
        return power


def _two_ports(network: Network, tree: SpanningTree) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each branch's child node and its admittances parent first; each node's ABCD matrix and shunt."""
    start, end = tree.ends.T
    looped = start == end
    forward = (tree.parent[end] == start) | looped
    child = tree.ends[np.arange(len(start)), forward.astype(int)]
    oriented = np.where(forward[:, None, None], network.admittance, network.admittance[:, ::-1, ::-1])
    shunt = np.pad(network.shunt, (0, len(tree.joins)))
    np.add.at(shunt, child[looped], oriented[looped].sum(axis=(1, 2)))
    total = np.zeros((len(shunt), 2, 2), complex)
    np.add.at(total, child[~looped], oriented[~looped])

    chain = np.tile(np.eye(2, dtype=complex), (len(shunt), 1, 1))
    below = tree.parent >= 0
    chain[below] = chain_matrices(total[below])
    return child, oriented, chain, shunt


def _reduce(
    tree: SpanningTree, active: np.ndarray, chain: np.ndarray, shunt: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which nodes stay, the kept node that each one follows from, and the 2 x 2 matrix by which it does.

    Adds the admittance of each empty stub to `shunt`.
    """
    count = len(active)
    kept, live = active.copy(), active.copy()
    owner, only_child = np.arange(count), np.full(count, -1)
    state, stub_gain = np.tile(np.eye(2, dtype=complex), (count, 1, 1)), np.ones(count, complex)
    for node in tree.order[::-1].tolist():
        above, child = tree.parent[node], only_child[node]
        if live[node] and not kept[node]:
            owner[node] = owner[child]
            state[node] = np.array([[1, 0], [shunt[node], 1]]) @ chain[child] @ state[child]
        if above < 0:
            continue
        if live[node]:
            kept[above] |= only_child[above] >= 0
            live[above], only_child[above] = True, node
        else:
            voltage, current = chain[node] @ [1, shunt[node]]
            shunt[above] += current / voltage
            stub_gain[node] = 1 / voltage
    for node in tree.order[~live[tree.order]].tolist():
        above = tree.parent[node]
        owner[node] = owner[above]
        state[node] = np.outer([1, shunt[node]], stub_gain[node] * state[above, 0])
    return kept, owner, state
