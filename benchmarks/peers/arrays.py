"""A day's network as per-unit arrays, read from the matrices of pandapower's own power flow."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.pypower import idx_brch, idx_bus
from scipy import sparse

from .limits import loading_limit, voltage_limits

if TYPE_CHECKING:
    from .days import Day

UNMODELLED = ("gen", "storage", "motor", "ward", "xward", "trafo3w", "asymmetric_load", "asymmetric_sgen")
# Nets without ratings carry placeholders such as 99999 kA, which would only spoil the scaling.
UNRATED_ABOVE_PU = 1e3


@dataclass(frozen=True)
class NetArrays:
    """Nodes are pandapower's: closed bus switches are fused, and an open line end is a node of its own.

    A branch is an ideal transformer at its from end, then a pi section.
    """

    base_kw: float
    y_bus: sparse.csr_matrix
    y_ends: sparse.csr_matrix  # voltages to currents: all from ends, then all to ends
    max_current: np.ndarray  # ordered as y_ends; infinite where unrated
    from_node: np.ndarray
    to_node: np.ndarray
    impedance: np.ndarray
    ratio: np.ndarray
    shunt_from: np.ndarray
    shunt_to: np.ndarray
    node_shunt: np.ndarray
    meters: np.ndarray
    voltage: np.ndarray  # complex, with the net's own loads
    vm_min: np.ndarray
    vm_max: np.ndarray
    demand: np.ndarray  # complex, node x step
    device_nodes: np.ndarray  # ordered as Day.devices

    def incidence(self, nodes: np.ndarray) -> sparse.csc_matrix:
        """The matrix that adds one value per entry of `nodes` to its node."""
        entries = (np.ones(len(nodes)), (nodes, np.arange(len(nodes))))
        return sparse.csc_matrix(entries, shape=(len(self.voltage), len(nodes)))


def net_arrays(day: Day) -> NetArrays:
    net = copy.deepcopy(day.net)
    _refuse_unmodelled(net)
    day.set_step(net, 0)
    pp.runpp(net, numba=False)
    flow = net._ppc["internal"]
    bus, branch = flow["bus"], flow["branch"].real
    node_of = net._pd2ppc_lookups["bus"]

    demand_mva = _demand_mva(day, node_of, len(bus))
    device_mw = sum(battery["power_kw"] for battery in day.batteries) / 1e3
    # A base near the feeder's own power keeps the variables near one, whatever the net's sn_mva.
    base_mva = max(np.abs(demand_mva.sum(axis=0)).max(), device_mw) or flow["baseMVA"]
    rebase = flow["baseMVA"] / base_mva

    ends = branch[:, [idx_brch.F_BUS, idx_brch.T_BUS]].astype(int).T
    max_current = (_max_ka(net)[:, flow["branch_is"]] * np.sqrt(3) * bus[ends, idx_bus.BASE_KV]) / base_mva
    charging = branch[:, idx_brch.BR_G] + 1j * branch[:, idx_brch.BR_B]
    asymmetry = branch[:, idx_brch.BR_G_ASYM] + 1j * branch[:, idx_brch.BR_B_ASYM]
    vm_min, vm_max = _node_voltage_limits(net, node_of, len(bus))
    return NetArrays(
        base_kw=1e3 * base_mva,
        y_bus=sparse.csr_matrix(flow["Ybus"]) * rebase,
        y_ends=sparse.vstack([flow["Yf"], flow["Yt"]], format="csr") * rebase,
        max_current=np.where(max_current < UNRATED_ABOVE_PU, max_current, np.inf).ravel(),
        from_node=ends[0],
        to_node=ends[1],
        impedance=(branch[:, idx_brch.BR_R] + 1j * branch[:, idx_brch.BR_X]) / rebase,
        ratio=np.where(branch[:, idx_brch.TAP] == 0, 1.0, branch[:, idx_brch.TAP]),
        shunt_from=charging / 2 * rebase,
        shunt_to=(charging + asymmetry) / 2 * rebase,
        node_shunt=(bus[:, idx_bus.GS] + 1j * bus[:, idx_bus.BS]) / base_mva,
        meters=np.asarray(flow["ref"]),
        voltage=flow["V"],
        vm_min=vm_min,
        vm_max=vm_max,
        demand=demand_mva / base_mva,
        device_nodes=node_of[[device["bus"] for device in day.devices]],
    )


def _refuse_unmodelled(net: pp.pandapowerNet) -> None:
    found = [table for table in UNMODELLED if net[table].in_service.any()]
    if net.load.filter(like="const_").fillna(0).to_numpy().any():
        found.append("voltage-dependent load")
    if found:
        raise ValueError(f"The reference solvers do not model: {', '.join(found)}")


def _demand_mva(day: Day, node_of: np.ndarray, nodes: int) -> np.ndarray:
    demand = np.zeros((nodes, len(day.index)), dtype=complex)
    for table, sign, p_mw, q_mvar in (
        (day.net.load, 1, day.load_p_mw, day.load_q_mvar),
        (day.net.sgen, -1, day.sgen_p_mw, None),
    ):
        # pandapower numbers the unsupplied nodes last.
        table = table[table.in_service & (node_of[table.bus.to_numpy(int)] < nodes)]
        power = _by_step(table.p_mw, p_mw, day) + 1j * _by_step(table.q_mvar, q_mvar, day)
        np.add.at(demand, node_of[table.bus.to_numpy(int)], (sign * table.scaling.to_numpy() * power).T)
    return demand


def _by_step(constant: pd.Series, frame: pd.DataFrame | None, day: Day) -> np.ndarray:
    values = np.tile(constant.to_numpy(float), (len(day.index), 1))
    if frame is None:
        return values
    given = frame.reindex(columns=constant.index).to_numpy(float)
    return np.where(np.isnan(given), values, given)


def _max_ka(net: pp.pandapowerNet) -> np.ndarray:
    """The current at which each end of each branch reaches its loading limit."""
    max_ka = np.full((2, len(net._ppc["branch"])), np.inf)
    trafo_kv = net.trafo[["vn_hv_kv", "vn_lv_kv"]].to_numpy(float).T
    rated_ka = {
        "line": net.line.max_i_ka.to_numpy(float),
        "trafo": net.trafo.sn_mva.to_numpy(float) / (np.sqrt(3) * trafo_kv),
    }
    for table, (first, last) in net._pd2ppc_lookups["branch"].items():
        if table in rated_ka:
            share = net[table].df * net[table].parallel * loading_limit(net, table) / 100
            max_ka[:, first:last] = rated_ka[table] * share.to_numpy(float)
    return max_ka


def _node_voltage_limits(net: pp.pandapowerNet, node_of: np.ndarray, nodes: int) -> tuple[np.ndarray, ...]:
    supplied = net.bus.index[net.res_bus.vm_pu.notna().reindex(net.bus.index)]
    lowest, highest = voltage_limits(net)
    # Open line ends have no limit of their own; these wide ones only keep a solver's iterates sane.
    vm_min, vm_max = np.full(nodes, 0.5), np.full(nodes, 1.5)
    np.maximum.at(vm_min, node_of[supplied], lowest[supplied].to_numpy())
    np.minimum.at(vm_max, node_of[supplied], highest[supplied].to_numpy())
    return vm_min, vm_max
