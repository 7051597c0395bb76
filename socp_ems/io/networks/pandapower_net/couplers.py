"""Couplers: closed switches without impedance between two buses.

pandapower fuses their buses, and so finds no current in them. A rated coupler is therefore given an impedance
that is too small to change any result, which makes it a branch.
"""

from dataclasses import dataclass, field

import networkx as nx
import pandapower as pp
import pandas as pd
from pandapower.topology import create_nxgraph

from socp_ems.errors import some
from socp_ems.io.networks.pandapower_net.elements import column
from socp_ems.io.networks.pandapower_net.ratings import rated_switches

SOURCE = -1  # joins the slack and PV buses
# Per unit on 1 MVA. Newton's method loses more digits on a short branch than our power flow does.
OWN_IMPEDANCE_PU = 1e-9
NEWTON_IMPEDANCE_PU = 1e-7


@dataclass(frozen=True)
class Couplers:
    """Indices of `net.switch`."""

    branches: list[int] = field(default_factory=list)  # rated, or parallel to a rated one, and in no loop
    looped: list[int] = field(default_factory=list)  # rated, and as branches they would close a loop
    sharing: list[int] = field(default_factory=list)  # unrated, on the busbar of a looped one
    undetermined: list[int] = field(default_factory=list)  # rated, between two sources of voltage

    @staticmethod
    def of(net: pp.pandapowerNet) -> "Couplers":
        couplers = _couplers(net)
        rated = couplers.index.intersection(rated_switches(net).index)
        if not len(rated):
            return Couplers()
        pairs = {row.Index: frozenset((row.bus, row.element)) for row in couplers.itertuples()}
        grids, gens = (table[table.in_service.astype(bool)] for table in (net.ext_grid, net.gen))

        busbars = nx.Graph(map(tuple, pairs.values()))
        busbars.add_edges_from((SOURCE, bus) for bus in (*grids.bus, *gens.bus))
        between_sources = {
            frozenset(edge)
            for edges in nx.biconnected_component_edges(busbars)
            if any(SOURCE in edge for edge in edges)
            for edge in edges
        }
        undetermined = [switch for switch in rated if pairs[switch] in between_sources]
        pairs = {switch: pair for switch, pair in pairs.items() if pair not in between_sources}
        rated = rated.difference(undetermined)

        graph = create_nxgraph(net, multi=False)
        graph.add_edges_from((SOURCE, bus) for bus in (*grids.bus, *gens.bus[gens.slack.astype(bool)]))
        bridges = set(map(frozenset, nx.bridges(graph))) & {pairs[switch] for switch in rated}
        radial = [switch for switch, pair in pairs.items() if pair in bridges]
        looped, busbar = rated.difference(radial), couplers.bus.map(busbar_of(net))
        near = couplers.index[busbar.isin(busbar[looped])].intersection(list(pairs))
        return Couplers(radial, looped.tolist(), near.difference([*radial, *looped]).tolist(), undetermined)

    def all_as_branches(self) -> "Couplers":
        """For a net that is meshed anyway."""
        return Couplers([*self.branches, *self.looped, *self.sharing], undetermined=self.undetermined)

    def split_branches(self, net: pp.pandapowerNet) -> None:
        """Make branches of `branches`, in place."""
        give_impedance(net, self.branches, OWN_IMPEDANCE_PU)

    def split_all(self, net: pp.pandapowerNet) -> None:
        """Make branches of all whose current can be found, in place, for pandapower's own power flow."""
        switches = [*self.branches, *self.looped, *self.sharing]
        give_impedance(net, switches, NEWTON_IMPEDANCE_PU / min(net.sn_mva, 1.0))

    def notes(self) -> list[str]:
        notes = []
        if self.looped:
            notes.append(
                f"switch {some(self.looped)} lies in a loop of closed switches or of parallel branches. Its in_ka "
                "is judged at every step, with equal impedance in all switches, but plans do not allow for it."
            )
        if self.undetermined:
            notes.append(
                f"The in_ka of switch {some(self.undetermined)} is not checked: it joins two sources of voltage "
                "without impedance, so its current is not determined. Give it a z_ohm."
            )
        return notes


def busbar_of(net: pp.pandapowerNet) -> pd.Series:
    """For each bus, the lowest index among the buses that pandapower fuses with it."""
    couplers, busbar = _couplers(net), net.bus.index.to_series()
    for buses in nx.connected_components(nx.Graph(zip(couplers.bus, couplers.element, strict=True))):
        busbar[list(buses)] = min(buses)
    return busbar


def start_vm_pu(net: pp.pandapowerNet) -> list[float]:
    """Voltages from which Newton's method can start once couplers are split: equal at both ends of each."""
    sources = pd.concat(
        [table[table.in_service.astype(bool)] for table in (net.ext_grid, net.gen) if len(table)]
    )
    busbar = busbar_of(net)
    setpoints = sources.vm_pu.groupby(busbar[sources.bus].to_numpy()).first()
    return busbar.map(setpoints).fillna(setpoints.mean()).tolist()


def _couplers(net: pp.pandapowerNet) -> pd.DataFrame:
    switches, live = net.switch, net.bus.index[net.bus.in_service.astype(bool)]
    closed = switches.closed.astype(bool) & (switches.et == "b") & (column(switches, "z_ohm", 0.0) <= 0)
    joins = switches.bus.isin(live) & switches.element.isin(live) & (switches.bus != switches.element)
    return switches[closed & joins]


def give_impedance(net: pp.pandapowerNet, switches: list[int], per_unit: float) -> None:
    # pandapower takes a switch with an empty z_ohm to be open, unless numba is installed.
    z_ohm = column(net.switch, "z_ohm", 0.0)
    z_ohm[switches] = per_unit * net.switch.bus[switches].map(net.bus.vn_kv) ** 2
    net.switch["z_ohm"] = z_ohm
