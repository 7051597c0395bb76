"""An order for the nodes of any network, outward from its sources, with its supply areas and islands."""

from dataclasses import dataclass

import networkx as nx
import numpy as np

from socp_ems.network.model import Network
from socp_ems.network.topology import UPSTREAM, count_loops, graph_of


@dataclass(frozen=True)
class SpanningTree:
    """Each loop is opened at one end of one branch, which gets a node of its own there.

    Such a loop end is numbered after the network's nodes. It is the same place as the node that it `joins`.
    """

    order: np.ndarray  # the sources' nodes first, then each node after its parent
    parent: np.ndarray  # -1 at a source
    area: np.ndarray  # the nearest source of each node
    ends: np.ndarray  # as `Network.ends`, with the loop ends
    joins: np.ndarray  # by loop end


def spanning_tree(network: Network) -> SpanningTree:
    """Each node hangs on its path of least impedance to a source."""
    graph, ends, count = graph_of(network), network.ends.copy(), len(network.shunt)
    joins: list[int] = []
    if count_loops(graph):
        before, distance = nx.dijkstra_predecessor_and_distance(graph, UPSTREAM)
        branches: dict[frozenset[int], list[int]] = {}
        for branch, pair in enumerate(ends.tolist()):
            branches.setdefault(frozenset(pair), []).append(branch)
        for edge in list(graph.edges):
            near, far = sorted(edge, key=distance.__getitem__)
            if near == UPSTREAM or before[far][0] == near or before[near][0] == far:
                continue
            own = branches[frozenset(edge)]
            ends[own] = np.where(ends[own] == far, count + len(joins), ends[own])
            graph.remove_edge(near, far)
            graph.add_edge(near, count + len(joins))
            joins.append(far)
    edges = np.array(list(nx.bfs_edges(graph, UPSTREAM)))
    parent, area = np.full(count + len(joins), -1), np.zeros(count + len(joins), int)
    for position, (above, node) in enumerate(edges.tolist()):
        parent[node], area[node] = above, position if above == UPSTREAM else area[above]
    return SpanningTree(edges[:, 1], parent, area, ends, np.array(joins, int))


def islands_of(tree: SpanningTree, sources: int) -> np.ndarray:
    """For each source, the lowest source that branches connect it with."""
    graph = nx.empty_graph(sources)
    graph.add_edges_from(
        zip(tree.area[len(tree.area) - len(tree.joins) :], tree.area[tree.joins], strict=True)
    )
    island = np.zeros(sources, int)
    for members in nx.connected_components(graph):
        island[list(members)] = min(members)
    return island
