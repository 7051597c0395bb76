"""The electrical model of a net, taken from pandapower's own conversion."""

import inspect
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.auxiliary import _init_runpp_options
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower import idx_brch, idx_bus, idx_gen
from pandapower.pypower.makeYbus import branch_vectors

from socp_ems.errors import InputError, some
from socp_ems.io.networks.pandapower_net.copies import copy_net, remembered
from socp_ems.io.networks.pandapower_net.couplers import Couplers
from socp_ems.io.networks.pandapower_net.elements import (
    buses_with_default_limits,
    column,
    refuse_unsupported,
    voltage_limits,
)
from socp_ems.io.networks.pandapower_net.gens import limited_gens
from socp_ems.io.networks.pandapower_net.injections import injections_of, phase_powers
from socp_ems.io.networks.pandapower_net.loops import describe_loop
from socp_ems.io.networks.pandapower_net.ratings import (
    branch_elements,
    complete_ratings,
    end_ratings,
    loading_names,
)
from socp_ems.io.networks.pandapower_net.zip_loads import voltage_shares, zip_notes
from socp_ems.network.model import Network, Source, joined_by_node
from socp_ems.network.switching import Key
from socp_ems.network.topology import count_loops, graph_of


@remembered
def network_of(net: pp.pandapowerNet) -> Network:
    refuse_unsupported(net)
    couplers = Couplers.of(net)
    network = _converted(net, couplers)
    if not count_loops(graph_of(network)):
        return network
    if couplers.looped:  # they cannot make it more than meshed, and so are planned for too
        network = _converted(net, couplers.all_as_branches())
    return replace(network, loop=describe_loop(network, net))


def _converted(net: pp.pandapowerNet, couplers: Couplers) -> Network:
    net = copy_net(net)
    complete_ratings(net)
    couplers.split_branches(net)
    case = internal_case(net)
    bus, branch, gen = case["bus"].real, case["branch"], case["gen"].real
    nodes = net._pd2ppc_lookups["bus"][net.bus.index]
    buses = voltage_limits(net)
    buses.insert(0, "node", np.where((nodes < len(bus)) & net.bus.in_service.to_numpy(bool), nodes, -1))
    if len(crossed := buses.index[buses.min_vm_pu > buses.max_vm_pu]):
        raise InputError(f"bus {some(crossed)}: min_vm_pu is above max_vm_pu. Correct the limits.")
    ends = branch[:, [idx_brch.F_BUS, idx_brch.T_BUS]].real.astype(int)
    branches = branch_elements(net, case["internal"]["branch_is"])
    ratings, unrated = end_ratings(net, case["internal"]["branch_is"])
    base_ka = case["baseMVA"] / (np.sqrt(3) * bus[ends, idx_bus.BASE_KV])
    is_pv = bus[gen[:, idx_gen.GEN_BUS].astype(int), idx_bus.BUS_TYPE] == idx_bus.PV
    pv_vm = {int(row[idx_gen.GEN_BUS]): row[idx_gen.VG] for row in gen[is_pv]}
    shares = voltage_shares(net)
    return Network(
        base_kva=1000.0 * case["baseMVA"],
        buses=buses,
        shunt=(bus[:, idx_bus.GS] + 1j * bus[:, idx_bus.BS]) / case["baseMVA"],
        voltage_shares=shares[shares.bus.map(buses.node) >= 0],
        pv_vm=pv_vm,
        limited_gens=limited_gens(net, buses.node, pv_vm),
        sources=_sources(net, buses.node),
        branches=branches,
        ends=ends,
        admittance=admittances(branch, branches),
        ratings=ratings.assign(percent_per_pu=100 * base_ka[ratings.branch, ratings.end] / ratings.rated_ka),
        loading_names=loading_names(net),
        audited_switches=couplers.looped,
        notes=[*_notes(net, unrated), *couplers.notes()],
        injections=injections_of(net),
        phase_powers=phase_powers(net),
        default_limits=buses_with_default_limits(net),
    )


def internal_case(net: pp.pandapowerNet) -> dict:
    """The case that `runpp` would solve, without solving it: the nominal load may have no solution."""
    defaults = {name: item.default for name, item in inspect.signature(pp.runpp).parameters.items()}
    accepted = inspect.signature(_init_runpp_options).parameters
    options = {
        name: defaults[name] for name in accepted if name in defaults and name not in ("net", "kwargs")
    }
    try:
        _init_runpp_options(net, **options, passed_parameters={}, numba=False)
        with np.errstate(all="ignore"):
            return _pd2ppc(net)[1]
    except Exception as error:  # pandapower raises many types for a malformed table
        raise InputError(
            "pandapower cannot convert the net. pandapower.diagnostic(net) finds the faulty element."
        ) from error


def _notes(net: pp.pandapowerNet, unrated: list[str]) -> list[str]:
    notes = []
    if unrated:
        notes.append(f"{some(unrated)} has no rating, so its current is not limited. Give it max_i_ka.")
    slack = net.gen[net.gen.slack.astype(bool) & net.gen.in_service.astype(bool)]
    rated = (column(slack, "sn_mva", 0.0) > 0) | (column(slack, "reactive_capability_curve", 0.0) > 0)
    if rated.any():
        notes.append(
            f"gen {some(slack.index[rated])} is a slack, whose sn_mva and capability curve are not checked. "
            "Its limits are min_p_mw, max_p_mw, min_q_mvar and max_q_mvar."
        )
    return notes + zip_notes(net)


def admittances(branch: np.ndarray, branches: pd.DataFrame) -> np.ndarray:
    impedance = branch[:, idx_brch.BR_R] + 1j * branch[:, idx_brch.BR_X]
    parameters = branch[:, [idx_brch.BR_B, idx_brch.BR_G, idx_brch.TAP, idx_brch.SHIFT]]
    faulty = branches[(impedance == 0) | ~np.isfinite(impedance) | ~np.isfinite(parameters).all(axis=1)]
    if len(faulty):
        raise InputError(
            f"{_names(faulty)}: the impedance is zero or a parameter is missing. "
            "Give its length and impedance, or replace it by a closed bus switch."
        )
    to_to, from_from, from_to, to_from = branch_vectors(branch, len(branch))
    return np.array([[from_from, from_to], [to_from, to_to]], complex).transpose(2, 0, 1)


def _names(branches: pd.DataFrame) -> str:
    return some(f"{table} {element}" for table, element in zip(branches.table, branches.element, strict=True))


def _sources(net: pp.pandapowerNet, node_of: pd.Series) -> list[Source]:
    return joined_by_node(grid_rows(net, node_of).values())


def grid_rows(net: pp.pandapowerNet, node_of: pd.Series) -> dict[Key, Source]:
    """Each external grid and slack gen that is in service, by its id."""
    sources: dict[Key, Source] = {}
    for name, table in (("ext_grid", net.ext_grid), ("gen", net.gen[net.gen.slack.astype(bool)])):
        limits = np.array(
            [
                1000 * column(table, f"{side}_{power}", default)
                for power in ("p_mw", "q_mvar")
                for side, default in (("min", -np.inf), ("max", np.inf))
            ]
        ).T
        # MATPOWER and pandapower's OPF write huge numbers for no limit.
        limits = np.where(np.abs(limits) >= 1e9, np.copysign(np.inf, limits), limits)
        angles = np.deg2rad(column(table, "va_degree", 0.0))
        for row, limit, angle in zip(table.itertuples(), limits, angles, strict=True):
            node = int(node_of[row.bus])
            if not row.in_service or node < 0:
                continue
            voltage = row.vm_pu * np.exp(1j * angle)
            sources[name, row.Index] = Source(
                f"{name} {row.Index}", int(row.bus), node, (limit[0], limit[1]), (limit[2], limit[3]), voltage
            )
    return sources
