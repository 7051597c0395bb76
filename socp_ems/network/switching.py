"""The switches of a network, the states that they can take, and what each state connects.

All numbers of nodes and branches are those of the network with every switch closed. There, a switch between two
buses is a branch too.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from socp_ems.network.model import Network, Source

Key = tuple[str, int | str]  # a table and an index, such as ("line", 5), or ("device", its name)
End = tuple[int, int]  # a branch, and 0 for its from end or 1 for its to end
DEVICE = "device"


def label(key: Key) -> str:
    return str(key[1]) if key[0] == DEVICE else f"{key[0]} {key[1]}"


@dataclass(frozen=True)
class Configuration:
    """All that sets the network's matrix in one step."""

    open: frozenset[Key]  # switches
    lost: frozenset[Key] = frozenset()  # branches, grids and devices that are out of service
    faulted: frozenset[int] = frozenset()  # nodes that no switch parts from a fault
    positions: tuple[int, ...] = ()  # of the tap changers and capacitor banks


@dataclass(frozen=True)
class Forest:
    """A spanning tree of each connected part. Parts with a slack bus come first, and it is their root.

    The nodes are in `order`, in which each is followed at once by all that lie below it. The other arrays are by
    node.
    """

    order: np.ndarray
    part: np.ndarray
    parent: np.ndarray  # -1 at a root
    branch: np.ndarray  # the one from its parent
    slacks: list[int]  # nodes: those of the grids, then those of the units that form an island
    formers: list[str]  # the names of those units

    @property
    def grids(self) -> int:
        return len(self.slacks) - len(self.formers)

    @property
    def supplied(self) -> np.ndarray:
        return self.part < len(self.slacks)

    @property
    def on_grid(self) -> np.ndarray:
        return self.part < self.grids


class Switchgear:
    """Branches between the same two nodes are a `pair`. They make no loop, so a net with them still is radial."""

    def __init__(
        self,
        network: Network,
        switches: Mapping[Key, list[End]],
        normally_open: Iterable[Key],
        grids: Mapping[Key, Source],
        formers: Mapping[str, int],
        isolates_itself: bool,
    ) -> None:
        """`switches` has the ends that each opens, and `formers` the node of each grid-forming unit.

        If a branch `isolates_itself`, its fault takes nothing else with it.
        """
        self.network, self.switches, self.grids, self.formers = network, switches, grids, formers
        self.normal, self._isolates_itself = Configuration(frozenset(normally_open)), isolates_itself
        self.branches_of: dict[Key, list[int]] = defaultdict(list)
        for branch, key in enumerate(zip(network.branches.table, network.branches.element, strict=True)):
            self.branches_of[key].append(branch)
        self._at_end: dict[End, list[Key]] = defaultdict(list)
        self._on_branch: dict[int, list[Key]] = defaultdict(list)
        for key, ends in switches.items():
            for end in ends:
                self._at_end[end].append(key)
            self._on_branch[ends[0][0]].append(key)
        self.switched = np.isin(np.arange(len(network.ends)), list(self._on_branch))
        self.pair = np.unique(np.sort(network.ends), axis=0, return_inverse=True)[1].ravel()
        self._around: list[list[tuple[int, int]]] = [[] for _ in network.shunt]  # neighbour, branch
        for branch, (start, end) in enumerate(network.ends.tolist()):
            self._around[start].append((end, branch))
            self._around[end].append((start, branch))

    def connected_ends(self, state: Configuration) -> np.ndarray:
        """Branch x end."""
        connected = np.ones(self.network.ends.shape, bool)
        for key in state.open:
            for end in self.switches[key]:
                connected[end] = False
        for key in state.lost:
            connected[self.branches_of.get(key, [])] = False
        return connected

    def ties(self, state: Configuration, closed: np.ndarray) -> np.ndarray:
        """The branches that are not `closed`, but may be."""
        usable = ~closed
        usable[[branch for key in state.lost for branch in self.branches_of.get(key, [])]] = False
        usable[[branch for node in state.faulted for _, branch in self._around[node]]] = False
        return np.flatnonzero(usable)

    def forest(self, state: Configuration, closed: np.ndarray) -> Forest:
        """`closed` marks the branches that conduct."""
        count, conducts = len(self._around), closed.tolist()
        part, parent, above, order = [-1] * count, [-1] * count, [-1] * count, list[int]()

        def grow(root: int, number: int) -> None:
            part[root], pending = number, [root]
            while pending:
                order.append(node := pending.pop())
                for other, branch in self._around[node]:
                    if part[other] < 0 and conducts[branch]:
                        part[other], parent[other], above[other] = number, node, branch
                        pending.append(other)

        slacks = list(dict.fromkeys(grid.node for key, grid in self.grids.items() if key not in state.lost))
        for number, node in enumerate(slacks):
            part[node] = number  # first, so that no other grid's tree takes it
        for number, node in enumerate(slacks):
            grow(node, number)
        formers = []
        for name, node in self.formers.items():
            if part[node] < 0 and node not in state.faulted and (DEVICE, name) not in state.lost:
                grow(node, len(slacks))
                slacks.append(node)
                formers.append(name)
        number = len(slacks)
        for node in range(count) if len(order) < count else ():
            if part[node] < 0:
                grow(node, number)
                number += 1
        return Forest(np.array(order), np.array(part), np.array(parent), np.array(above), slacks, formers)

    def isolated(self, state: Configuration, outage: Key) -> Configuration:
        """With the switches nearest to a faulted branch open. A source that is lost has no fault to isolate."""
        branches, nodes, ends = set(self.branches_of.get(outage, ())), set[int](), self.network.ends
        pending = [] if self._isolates_itself else list(branches)
        boundary: list[End] = []
        while pending:
            branch = pending.pop()
            for side, node in enumerate(ends[branch].tolist()):
                if (branch, side) in self._at_end:
                    boundary.append((branch, side))
                elif node not in nodes:
                    nodes.add(node)
                    for _, other in self._around[node]:
                        if (end := (other, int(ends[other, 0] != node))) in self._at_end:
                            boundary.append(end)
                        elif other not in branches:
                            branches.add(other)
                            pending.append(other)
        opened = {
            self._at_end[end][0]
            for end in boundary
            if not (end[0] in branches and ends[end] in nodes) and state.open.isdisjoint(self._at_end[end])
        }
        tripped = {key for key, grid in self.grids.items() if grid.node in nodes}
        return replace(
            state,
            open=state.open | opened,
            lost=state.lost | tripped | {outage},
            faulted=state.faulted | nodes,
        )

    def switch(self, state: Configuration, close: Iterable[int], open: Iterable[int] = ()) -> Configuration:
        """Close and open these branches. One that is normally open is opened as it was."""
        switches = state.open.difference(*(self._on_branch[branch] for branch in close))
        for branch in open:
            own = self._on_branch[branch]
            switches |= self.normal.open.intersection(own) or {own[0]}
        return replace(state, open=switches)

    def parallel(self, branch: int, closed: np.ndarray) -> list[int]:
        """The closed branches of its pair."""
        start, end = self.network.ends[branch].tolist()
        return [other for node, other in self._around[start] if node == end and closed[other]]

    def can_open(self, closed: np.ndarray) -> np.ndarray:
        """By branch: whether each closed one of its pair has a switch."""
        return closed & (np.bincount(self.pair, closed & ~self.switched) == 0)[self.pair]

    def loop_branches(self, forest: Forest, closed: np.ndarray) -> np.ndarray:
        """The closed branches that are no part of the forest. Each closes a loop, or joins two grids."""
        ends, in_tree = self.network.ends, self.pair[forest.branch[forest.branch >= 0]]
        return np.flatnonzero(closed & ~np.isin(self.pair, in_tree) & (ends[:, 0] != ends[:, 1]))


def operations(before: Configuration, after: Configuration) -> int:
    return len(before.open ^ after.open)
