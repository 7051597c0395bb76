"""A network as a graph."""

import networkx as nx
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from socp_ems.network.model import Network

UPSTREAM = -1  # joins the sources, so that a path between two of them shows as a loop


def graph_of(network: Network) -> nx.Graph:
    """Parallel branches share an edge, whose `weight` is about their impedance."""
    graph = nx.Graph()
    graph.add_edges_from(((UPSTREAM, source.node) for source in network.sources), weight=0.0)
    weights = 1 / np.abs(network.admittance[:, 0, 1])
    graph.add_weighted_edges_from(
        (start, end, weight)
        for (start, end), weight in zip(network.ends.tolist(), weights.tolist(), strict=True)
        if start != end
    )
    return graph


def count_loops(graph: nx.Graph) -> int:
    return graph.number_of_edges() - graph.number_of_nodes() + 1


def nearest_sources(network: Network) -> tuple[np.ndarray, np.ndarray]:
    """The number of each node's nearest source, and for each source the first one of its island."""
    count, nodes = len(network.shunt), [source.node for source in network.sources]
    graph = sparse.csr_matrix((1 / np.abs(network.admittance[:, 0, 1]), network.ends.T), (count, count))
    nearest = dijkstra(graph, False, nodes, return_predecessors=True, min_only=True)[2]
    number = np.zeros(count, int)
    number[nodes] = np.arange(len(nodes))
    part = connected_components(graph, False)[1][nodes]
    return number[nearest.clip(0)], (part[:, None] == part).argmax(axis=1)
