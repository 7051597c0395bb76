"""The electrical model of a net, taken from pandapower's own conversion."""

from __future__ import annotations

import copy
import inspect
from dataclasses import dataclass, replace

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.auxiliary import _init_runpp_options
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower import idx_brch, idx_bus, idx_gen
from pandapower.pypower.makeYbus import branch_vectors

from socp_ems.errors import InputError, some
from socp_ems.grid.elements import column, refuse_unsupported

RATED = ("line", "trafo", "trafo3w")


@dataclass(frozen=True)
class Meter:
    """A supply point: an external grid or a slack generator. Several at one bus count as one."""

    name: str
    bus: int
    node: int
    p_range_kw: tuple[float, float]
    q_range_kvar: tuple[float, float]
    voltage: complex


@dataclass(frozen=True)
class Circuit:
    """Nodes are pandapower's internal buses: supplied, fused by closed switches, with auxiliary ones."""

    base_kva: float
    buses: pd.DataFrame  # by the user's index: node (-1 if unsupplied), min_vm_pu, max_vm_pu
    shunt: np.ndarray  # admittance at each node
    voltage_shares: np.ndarray  # node x (current, impedance); real for P, imaginary for Q
    held_vm: dict[int, float]  # nodes whose voltage a generator holds
    meters: list[Meter]
    branches: pd.DataFrame  # table, element, max_loading_percent
    ends: np.ndarray  # branch x (from node, to node)
    admittance: np.ndarray  # branch x 2 x 2: end currents from end voltages
    percent_per_pu: np.ndarray  # branch x end: loading per unit of current; 0 where there is no rating
    reactive: bool = True

    @staticmethod
    def of(net: pp.pandapowerNet) -> Circuit:
        refuse_unsupported(net)
        net = copy.deepcopy(net)
        case = _internal_case(net)
        bus, branch, gen = case["bus"].real, case["branch"], case["gen"].real
        nodes = net._pd2ppc_lookups["bus"][net.bus.index]
        # pandapower writes 0 and 2 for a limit that was not given.
        buses = pd.DataFrame(
            {
                "node": np.where((nodes < len(bus)) & net.bus.in_service.to_numpy(bool), nodes, -1),
                "min_vm_pu": column(net.bus, "min_vm_pu", 0.0).replace(0.0, 0.9),
                "max_vm_pu": column(net.bus, "max_vm_pu", 2.0).replace(2.0, 1.1),
            }
        )
        if len(crossed := buses.index[buses.min_vm_pu > buses.max_vm_pu]):
            raise InputError(f"bus {some(crossed)}: min_vm_pu is above max_vm_pu. Correct the limits.")
        ends = branch[:, [idx_brch.F_BUS, idx_brch.T_BUS]].real.astype(int)
        branches, rated_ka = _branch_ratings(net, case["internal"]["branch_is"])
        base_ka = case["baseMVA"] / (np.sqrt(3) * bus[ends, idx_bus.BASE_KV])
        held = bus[gen[:, idx_gen.GEN_BUS].astype(int), idx_bus.BUS_TYPE] == idx_bus.PV
        return Circuit(
            base_kva=1000.0 * case["baseMVA"],
            buses=buses,
            shunt=(bus[:, idx_bus.GS] + 1j * bus[:, idx_bus.BS]) / case["baseMVA"],
            voltage_shares=bus[:, [idx_bus.CID_P, idx_bus.CZD_P]]
            + 1j * bus[:, [idx_bus.CID_Q, idx_bus.CZD_Q]],
            held_vm={int(row[idx_gen.GEN_BUS]): row[idx_gen.VG] for row in gen[held]},
            meters=_meters(net, buses.node),
            branches=branches,
            ends=ends,
            admittance=_admittances(branch, branches),
            percent_per_pu=100 * base_ka / rated_ka,
        )

    def lumped(self, area: np.ndarray) -> Circuit:
        """Each supply area as one bus, without losses or network limits. `area` is each node's meter."""
        count = len(self.meters)
        nodes = np.where(self.buses.node >= 0, area[self.buses.node], -1)
        return replace(
            self,
            buses=self.buses.assign(node=nodes, min_vm_pu=np.nan, max_vm_pu=np.nan),
            shunt=np.zeros(count, complex),
            voltage_shares=np.zeros((count, 2), complex),
            held_vm={},
            meters=[replace(meter, node=node) for node, meter in enumerate(self.meters)],
            branches=self.branches[:0],
            ends=self.ends[:0],
            admittance=self.admittance[:0],
            percent_per_pu=self.percent_per_pu[:0],
        )

    def resistive(self) -> Circuit:
        """Without reactance and reactive power, as in equation (17) of He et al."""
        (own_from, mutual), (mutual_back, own_to) = self.admittance.transpose(1, 2, 0)
        ratio = np.sqrt(np.abs(own_to / own_from))
        impedance = 1 / (ratio * np.sqrt(mutual * mutual_back))
        conductance = 1 / np.maximum(np.abs(impedance.real), 1e-3 * np.abs(impedance))
        shape = np.array([[1 / ratio**2, -1 / ratio], [-1 / ratio, np.ones_like(ratio)]]).transpose(2, 0, 1)
        return replace(
            self,
            shunt=self.shunt.real.astype(complex),
            held_vm={},
            meters=[replace(meter, q_range_kvar=(-np.inf, np.inf)) for meter in self.meters],
            admittance=(conductance[:, None, None] * shape).astype(complex),
            reactive=False,
        )


def _internal_case(net: pp.pandapowerNet) -> dict:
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
            f"pandapower cannot convert the net ({type(error).__name__}: {error}). "
            "pandapower.diagnostic(net) finds the faulty element."
        ) from error


def _branch_ratings(net: pp.pandapowerNet, in_service: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
    """The element behind each branch, and the current at each end that `loading_percent` calls 100."""
    tables, elements = np.empty(len(in_service), object), np.zeros(len(in_service), int)
    allowed, rated = np.full(len(in_service), np.nan), np.full((len(in_service), 2), np.inf)
    for name, (first, last) in net._pd2ppc_lookups["branch"].items():
        table = net[name][net._impedance_bb_switches] if name == "switch" else net[name]
        repeats = (last - first) // max(len(table), 1)
        tables[first:last], elements[first:last] = name, np.tile(table.index, repeats)
        if name in RATED:
            # pandapower's OPF reads 0 as no limit, and fills it in where none was given.
            allowed[first:last] = np.tile(
                column(table, "max_loading_percent", 0.0).replace(0.0, 100.0), repeats
            )
        if name == "line":
            rated[first:last] = (table.max_i_ka * table.df * table.parallel).to_numpy(float)[:, None]
        elif name == "trafo":
            power = (table.sn_mva * table.df * table.parallel).to_numpy(float)[:, None]
            rated[first:last] = power / (np.sqrt(3) * table[["vn_hv_kv", "vn_lv_kv"]].to_numpy(float))
        elif name == "trafo3w":
            for winding, side in enumerate(("hv", "mv", "lv")):
                rows = first + winding * len(table) + np.arange(len(table))
                rated[rows, min(winding, 1)] = table[f"sn_{side}_mva"] / (np.sqrt(3) * table[f"vn_{side}_kv"])
    branches = pd.DataFrame({"table": tables, "element": elements, "max_loading_percent": allowed})
    branches, rated = branches[in_service].reset_index(drop=True), rated[in_service]
    if len(unrated := branches[(rated <= 0).any(axis=1)]):
        raise InputError(f"{_names(unrated)}: the rating is not positive. Correct max_i_ka, sn_mva or df.")
    return branches, np.nan_to_num(rated, nan=np.inf, posinf=np.inf)


def _admittances(branch: np.ndarray, branches: pd.DataFrame) -> np.ndarray:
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


def _meters(net: pp.pandapowerNet, node_of: pd.Series) -> list[Meter]:
    meters: dict[int, Meter] = {}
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
            label = f"{name} {row.Index}"
            if twin := meters.get(node):
                label, limit = twin.name, limit + [*twin.p_range_kw, *twin.q_range_kvar]
            voltage = row.vm_pu * np.exp(1j * angle)
            meters[node] = Meter(
                label, int(row.bus), node, (limit[0], limit[1]), (limit[2], limit[3]), voltage
            )
    return list(meters.values())
