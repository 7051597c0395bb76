"""A circuit as trees that hang from its meters."""

from dataclasses import dataclass

import networkx as nx
import numpy as np
import pandapower as pp

from socp_ems.errors import InputError, some
from socp_ems.io.networks.pandapower_net.ratings import SWITCH_TYPES
from socp_ems.network.model import Network

UPSTREAM = -1  # joins the meters, so that a path between two of them shows as a loop


@dataclass(frozen=True)
class Tree:
    order: np.ndarray  # the meters' nodes first, then each node after its parent
    parent: np.ndarray  # -1 at a meter
    area: np.ndarray  # the meter that supplies each node


def _graph(network: Network) -> nx.Graph:
    graph = nx.Graph()
    graph.add_edges_from((UPSTREAM, source.node) for source in network.sources)
    graph.add_edges_from((start, end) for start, end in network.ends.tolist() if start != end)
    return graph


def tree_of(network: Network) -> Tree:
    """The trees of a radial circuit. Parallel branches share an edge."""
    edges = np.array(list(nx.bfs_edges(_graph(network), UPSTREAM)))
    parent, area = np.full(len(network.shunt), -1), np.zeros(len(network.shunt), int)
    for position, (above, node) in enumerate(edges.tolist()):
        parent[node], area[node] = above, position if above == UPSTREAM else area[above]
    return Tree(edges[:, 1], parent, area)


def refuse_loops(network: Network, net: pp.pandapowerNet) -> None:
    graph = _graph(network)
    loops = graph.number_of_edges() - graph.number_of_nodes() + 1
    if loops == 0:
        return
    cycle = {frozenset(edge) for edge in nx.find_cycle(graph, UPSTREAM)}
    on_loop = network.branches[[frozenset(ends) in cycle for ends in network.ends.tolist()]]
    elements = {table: sorted(set(group.element)) for table, group in on_loop.groupby("table")}
    parts = [f"{table} {some(indices, 40)}" for table, indices in elements.items()]
    joined = [source.name for source in network.sources if frozenset((UPSTREAM, source.node)) in cycle]
    between = f" between {' and '.join(joined)}" if joined else ""
    switches = _opening_switches(network, net, elements, set().union(*cycle))
    remedy = (
        f"Open one of the switches {some(switches, 40)}, or take one of these branches out of service."
        if switches
        else "No switch opens it: take one of these branches out of service."
    )
    others = f" It is one of {loops} loops." if loops > 1 else ""
    raise InputError(
        f"The net is not radial: a closed loop{between} runs through {'; '.join(parts)}. {remedy}{others}"
    )


def _opening_switches(
    network: Network, net: pp.pandapowerNet, elements: dict[str, list[int]], nodes: set[int]
) -> list[int]:
    closed = net.switch[net.switch.closed.astype(bool)]
    found = set(elements.get("switch", []))
    for table, code in SWITCH_TYPES.items():
        found |= set(closed.index[(closed.et == code) & closed.element.isin(elements.get(table, []))])
    # A coupler is on the loop if it lies between the buses at which the loop's branches arrive.
    couplers = closed[(closed.et == "b") & closed.bus.map(network.buses.node).isin(nodes)]
    fused = nx.Graph([(row.bus, row.element, {"switch": row.Index}) for row in couplers.itertuples()])
    arrivals = {source.bus for source in network.sources if UPSTREAM in nodes}
    for table, indices in elements.items():
        arrivals |= set(net[table].loc[indices].filter(like="bus").to_numpy().ravel())
    for group in nx.connected_components(fused):
        if len(ends := sorted(group & arrivals)) >= 2:
            path = nx.shortest_path(fused, ends[0], ends[1])
            found |= {fused.edges[edge]["switch"] for edge in nx.utils.pairwise(path)}
    return sorted(found)
