"""A net's zero-, positive- and negative-sequence networks, as `pandapower.runpp_3ph` builds them."""

import copy
import warnings
from dataclasses import dataclass

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.build_bus import _add_ext_grid_sc_impedance
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower import idx_brch, idx_bus
from pandapower.pypower.makeYbus import makeYbus
from scipy import sparse
from scipy.sparse.linalg import splu

from socp_ems.errors import some
from socp_ems.io.networks.pandapower_net.couplers import Couplers, busbar_of
from socp_ems.io.networks.pandapower_net.elements import DRAW_SIGN, PER_PHASE, column
from socp_ems.io.networks.pandapower_net.ratings import SWITCH_TYPES, end_ratings, fill_from_std_types

SEQUENCE_DATA = {
    "ext_grid": ("s_sc_max_mva", "rx_max", "x0x_max", "r0x0_max"),
    "line": ("r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"),
    "trafo": ("vector_group", "vk0_percent", "vkr0_percent", "mag0_percent", "mag0_rx", "si0_hv_partial"),
    "impedance": ("rft0_pu", "xft0_pu", "rtf0_pu", "xtf0_pu"),
}
VECTOR_GROUPS = ("Dyn", "YNyn", "Yzn")


@dataclass(frozen=True)
class SequenceNetworks:
    """In per unit of `net.sn_mva` on each phase. Lists run over the sequences 0, 1 and 2."""

    net: pp.pandapowerNet  # the network alone, with nothing that draws or feeds
    node_of: pd.Series  # by supplied bus
    admittance: list[sparse.csc_matrix]  # node x node
    source: pd.Series  # the positive-sequence voltage, by slack node
    ratings: pd.DataFrame  # as `end_ratings`
    loading: list[sparse.csr_matrix]  # rating x node: current from voltages, in percent of the rating


def sequence_networks(
    net: pp.pandapowerNet, supplied: pd.Index, branches: pd.DataFrame
) -> tuple[SequenceNetworks | None, list[str]]:
    """None unless the net has per-phase elements and the data to solve its phases; and what the verdict says of it.

    `net` carries the options of a power flow. `branches` holds the table and element of those that are live.
    """
    if not any(len(_live(net[name], supplied)) for name in PER_PHASE):
        return None, []
    net = _live_network(net, supplied, branches)
    if not (missing := _missing(net)):
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                networks = _converted(_unloaded(net), supplied)
        except Exception:  # pandapower raises many types for a malformed table
            missing = [
                "pandapower cannot build the sequence networks; pandapower.diagnostic(net) may say why"
            ]
        else:
            return networks, [
                "Each phase and neutral is checked at every step, with balanced loads and devices spread evenly. "
                "Plans, tables and the bill come from the balanced flow."
            ]
    return None, [f"The phases were not checked, though the net has per-phase power: {'; '.join(missing)}."]


def _live(table: pd.DataFrame, supplied: pd.Index) -> pd.DataFrame:
    return table[table.in_service.astype(bool) & table.bus.isin(supplied)]


def _live_network(net: pp.pandapowerNet, supplied: pd.Index, branches: pd.DataFrame) -> pp.pandapowerNet:
    """A copy without the elements that carry nothing, whose data therefore do not matter."""
    net = copy.deepcopy(net)
    for name in ("line", "trafo", "trafo3w", "impedance"):
        net[name] = net[name][net[name].index.isin(branches.element[branches.table == name])].copy()
    for name, code in SWITCH_TYPES.items():
        net.switch = net.switch[(net.switch.et != code) | net.switch.element.isin(net[name].index)].copy()
    for name in ("ext_grid", "gen", "xward"):
        net[name] = _live(net[name], supplied).copy()
    for name, fields in SEQUENCE_DATA.items():
        fill_from_std_types(net, name, fields)
    # The number of a vector group repeats shift_degree, and runpp_3ph refuses it.
    groups = net.trafo.vector_group.astype(object)
    net.trafo["vector_group"] = groups.map(lambda group: str(group).rstrip("0123456789"), na_action="ignore")
    return net


def _missing(net: pp.pandapowerNet) -> list[str]:
    missing = []
    for name, fields in SEQUENCE_DATA.items():
        empty = net[name][list(fields)].isna()
        if empty.any(axis=None):
            missing.append(
                f"{name} {some(empty.index[empty.any(axis=1)])} lacks {some(empty.columns[empty.any()])}"
            )
    groups = net.trafo.vector_group.dropna().astype(str)
    if len(other := groups[~groups.str.lower().isin([group.lower() for group in VECTOR_GROUPS])]):
        missing.append(
            f"trafo {some(other.index)} has the vector group {some(other.unique())}, "
            f"and runpp_3ph knows only {some(VECTOR_GROUPS)}"
        )
    slack_gens = net.gen[net.gen.slack.astype(bool)]
    for name, table in (("trafo3w", net.trafo3w), ("xward", net.xward), ("the slack gen", slack_gens)):
        if len(table):
            missing.append(f"runpp_3ph cannot model {name} {some(table.index)}")
    return missing


def _unloaded(net: pp.pandapowerNet) -> pp.pandapowerNet:
    """Take out all power, and make up for what `runpp_3ph` converts wrongly."""
    net.sn_mva = 1.0  # on a larger base it stops too early, and on any other it scales a Yzn's earthing
    Couplers.of(net).split_all(net)
    _open_dead_ends(net)
    for name in set(DRAW_SIGN) - {"ward"}:
        net[name] = net[name][:0].copy()
    net.ward[["ps_mw", "qs_mvar"]] = 0.0
    # A shunt would overwrite the admittance of the external grid at its bus, which is far larger.
    busbar = busbar_of(net)
    for name in ("shunt", "ward"):
        net[name] = net[name][~net[name].bus.map(busbar).isin(busbar[net.ext_grid.bus])].copy()
    # On the base of one phase, per-unit impedances are three times as large. pandapower leaves that factor out
    # for a switch, and multiplies by it where it should divide for the shunt parts of an impedance.
    net.switch["z_ohm"] *= 3
    for field in (f"{part}{end}{sequence}_pu" for part in "gb" for end in "ft" for sequence in ("", "0")):
        net.impedance[field] = column(net.impedance, field, 0.0) / 9
    return net


def _open_dead_ends(net: pp.pandapowerNet) -> None:
    """`runpp_3ph` gives NaN if a line ends at a bus that is out of service. An open switch there is the same."""
    dead, switches = net.bus.index[~net.bus.in_service.astype(bool)], net.switch
    net.switch = switches[
        ~(switches.bus.isin(dead) | ((switches.et == "b") & switches.element.isin(dead)))
    ].copy()
    net.bus["in_service"] = True
    for ends in (net.line.from_bus, net.line.to_bus):
        for line, bus in ends[ends.isin(dead)].items():
            pp.create_switch(net, bus, line, "l", closed=False)


def _converted(net: pp.pandapowerNet, supplied: pd.Index) -> SequenceNetworks:
    net._options.update(mode="pf_3ph", voltage_depend_loads=False, enforce_q_lims=False)
    positive, negative = (_pd2ppc(net, sequence=sequence)[1] for sequence in (1, 2))
    _add_ext_grid_sc_impedance(net, negative)
    zero = _pd2ppc(net, sequence=0)[1]
    ratings = end_ratings(net, positive["internal"]["branch_is"])[0]
    bus, branch = positive["bus"].real, positive["branch"]
    ends = branch[:, [idx_brch.F_BUS, idx_brch.T_BUS]].real.astype(int)
    base_ka = np.sqrt(3) * net.sn_mva / bus[ends[ratings.branch, ratings.end], idx_bus.BASE_KV]
    to_percent = sparse.diags((100 * base_ka / ratings.rated_ka).to_numpy(), shape=(len(ratings),) * 2)
    admittance, loading = [], []
    for case in (zero, positive, negative):
        nodal, *at_ends = makeYbus(case["baseMVA"], case["bus"], case["branch"])
        admittance.append(sparse.csc_matrix(nodal))
        currents = sparse.vstack(at_ends, "csr")
        loading.append(to_percent @ currents[(ratings.end * len(branch) + ratings.branch).to_numpy()])
    if not all(np.isfinite(matrix.data).all() for matrix in admittance):
        raise ValueError("a sequence impedance is zero or not a number")
    splu(admittance[0])  # raises an error if some part has no path to earth
    slack = np.flatnonzero(bus[:, idx_bus.BUS_TYPE] == idx_bus.REF)
    source = bus[slack, idx_bus.VM] * np.exp(1j * np.deg2rad(bus[slack, idx_bus.VA]))
    node_of = pd.Series(net._pd2ppc_lookups["bus"][supplied], supplied)
    return SequenceNetworks(net, node_of, admittance, pd.Series(source, slack), ratings, loading)
