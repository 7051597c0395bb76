"""A net's zero-, positive- and negative-sequence networks, as `pandapower.runpp_3ph` builds them."""

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.build_bus import _add_ext_grid_sc_impedance
from pandapower.pd2ppc import _pd2ppc

from socp_ems.errors import InputError, some
from socp_ems.io.networks.pandapower_net.convert import internal_case
from socp_ems.io.networks.pandapower_net.copies import copy_net
from socp_ems.io.networks.pandapower_net.couplers import Couplers, busbar_of
from socp_ems.io.networks.pandapower_net.elements import DRAW_SIGN, PER_PHASE, column
from socp_ems.io.networks.pandapower_net.ratings import SWITCH_TYPES, complete_ratings, fill_from_std_types
from socp_ems.network.model import Network

SEQUENCE_DATA = {
    "ext_grid": ("s_sc_max_mva", "rx_max", "x0x_max", "r0x0_max"),
    "line": ("r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"),
    "trafo": ("vector_group", "vk0_percent", "vkr0_percent", "mag0_percent", "mag0_rx", "si0_hv_partial"),
    "impedance": ("rft0_pu", "xft0_pu", "rtf0_pu", "xtf0_pu"),
}
VECTOR_GROUPS = ("Dyn", "YNyn", "Yzn")


def assume_zero_sequence(net: pp.pandapowerNet, ratio: float) -> list[str]:
    """Fill the empty cells of the `SEQUENCE_DATA` in place, and say what that assumes."""
    if not 0 < ratio < np.inf:
        raise InputError(f"zero_sequence_ratio is {ratio}. Give a line's Z0 / Z1, such as 4.")
    line, trafo, impedance = net.line, net.trafo, net.impedance
    for name, fields in SEQUENCE_DATA.items():
        fill_from_std_types(net, name, fields)
    usual = {
        "ext_grid": ((10_000.0, 0.1, 1.0, 0.1), "is stiff"),
        "line": (
            (ratio * line.r_ohm_per_km, ratio * line.x_ohm_per_km, line.c_nf_per_km),
            f"has {ratio:g} times its impedance in the zero sequence",
        ),
        "trafo": (
            ("Dyn", trafo.vk_percent, trafo.vkr_percent, 100.0, 0.0, 0.9),
            "is a Dyn with equal sequence impedances",
        ),
        "impedance": (
            [ratio * impedance[f"{field}_pu"] for field in ("rft", "xft", "rtf", "xtf")],
            "is like a line",
        ),
    }
    said = []
    for name, (values, assumption) in usual.items():
        table, fields = net[name], SEQUENCE_DATA[name]
        if len(lacking := table.index[table[list(fields)].isna().any(axis=1)]):
            said.append(f"{name} {some(lacking, 4)} {assumption}")
        for field, value in zip(fields, values, strict=True):
            table[field] = table[field].astype(object).where(table[field].notna(), value).infer_objects()
    return (
        [f"Where the net lacks the data, zero_sequence_ratio assumes that {'; '.join(said)}."] if said else []
    )


def has_phase_powers(net: pp.pandapowerNet, network: Network) -> bool:
    return any(len(_live(net[name], network.supplied_buses)) for name in PER_PHASE)


def _live(table: pd.DataFrame, supplied: pd.Index) -> pd.DataFrame:
    return table[table.in_service.astype(bool) & table.bus.isin(supplied)]


def live_network(net: pp.pandapowerNet, network: Network) -> pp.pandapowerNet:
    """A copy without the elements that carry nothing, whose data therefore do not matter."""
    net, supplied, branches = copy_net(net), network.supplied_buses, network.branches
    complete_ratings(net)
    internal_case(net)  # for the options of a power flow
    for name in ("line", "trafo", "trafo3w", "impedance"):
        net[name] = net[name][net[name].index.isin(branches.element[branches.table == name])].copy()
    for name, code in SWITCH_TYPES.items():
        net.switch = net.switch[(net.switch.et != code) | net.switch.element.isin(net[name].index)].copy()
    for name in ("ext_grid", "gen", "xward"):
        net[name] = _live(net[name], supplied).copy()
    complete_sequence_data(net)
    return net


def complete_sequence_data(net: pp.pandapowerNet) -> None:
    """From the standard types, in place. A vector group loses its number, which repeats shift_degree."""
    for name, fields in SEQUENCE_DATA.items():
        fill_from_std_types(net, name, fields)
    groups = net.trafo.vector_group.astype(object)
    net.trafo["vector_group"] = groups.map(lambda group: str(group).rstrip("0123456789"), na_action="ignore")


def missing_data(net: pp.pandapowerNet) -> list[str]:
    """Why the phases of a `live_network` cannot be solved."""
    missing = []
    for name, fields in SEQUENCE_DATA.items():
        empty = net[name][list(fields)].isna()
        if empty.any(axis=None):
            missing.append(
                f"{name} {some(empty.index[empty.any(axis=1)])} lacks {some(empty.columns[empty.any()])}"
            )
    if missing:
        missing[-1] += " (give these, or set zero_sequence_ratio, such as 4, to assume usual values)"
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


def unloaded(net: pp.pandapowerNet) -> pp.pandapowerNet:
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


def sequence_cases(net: pp.pandapowerNet) -> list[dict]:
    """pandapower's own for the sequences 0, 1 and 2, of an `unloaded` net."""
    net._options.update(mode="pf_3ph", voltage_depend_loads=False, enforce_q_lims=False)
    positive, negative = (_pd2ppc(net, sequence=sequence)[1] for sequence in (1, 2))
    _add_ext_grid_sc_impedance(net, negative)
    return [_pd2ppc(net, sequence=0)[1], positive, negative]
