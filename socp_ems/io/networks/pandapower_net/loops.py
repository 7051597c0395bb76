"""A loop of a meshed net in words, for whoever needs it radial."""

import networkx as nx
import pandapower as pp

from socp_ems.errors import some
from socp_ems.io.networks.pandapower_net.ratings import SWITCH_TYPES
from socp_ems.network.model import Network
from socp_ems.network.topology import UPSTREAM, count_loops, graph_of


def describe_loop(network: Network, net: pp.pandapowerNet) -> str:
    graph = graph_of(network)
    loops = count_loops(graph)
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
    return f"A closed loop{between} runs through {'; '.join(parts)}. {remedy}{others}"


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
