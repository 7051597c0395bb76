"""A net as a `PhaseNetwork`, from the sequence networks that `pandapower.runpp_3ph` builds.

An element with the admittances Y₀, Y₁ and Y₂ has T diag(Y₀, Y₁, Y₂) T⁻¹ between its phases, where T turns sequences
into phases. The neutral is folded into the phases, and carries their sum.
"""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.pypower import idx_brch, idx_bus
from pandapower.pypower.makeYbus import branch_vectors
from scipy import sparse
from scipy.sparse.linalg import splu

from socp_ems.errors import InputError
from socp_ems.io.networks.pandapower_net.copies import copy_net
from socp_ems.io.networks.pandapower_net.elements import column
from socp_ems.io.networks.pandapower_net.injections import phase_shares
from socp_ems.io.networks.pandapower_net.position_tables import separate_characteristics, set_positions
from socp_ems.io.networks.pandapower_net.ratings import branch_elements, end_ratings
from socp_ems.io.networks.pandapower_net.sequences import (
    has_phase_powers,
    live_network,
    missing_data,
    sequence_cases,
    unloaded,
)
from socp_ems.network.adjustable import Band
from socp_ems.network.model import Network
from socp_ems.network.phases.connections import EARTH, NEUTRAL, PHASES, BusNodes, Connection, Port
from socp_ems.network.phases.controls import PhaseAdjustable, PhaseBand, Sensor
from socp_ems.network.phases.load_law import Law
from socp_ems.network.phases.model import TO_PHASES, TO_SEQUENCES, PhaseNetwork, PhaseSource

OF_SEQUENCE = np.einsum("as,sb->sab", TO_PHASES, TO_SEQUENCES)  # picks one sequence out of three phases
THREE = np.arange(3)


def find_phases(
    net: pp.pandapowerNet, network: Network, uneven: list[str]
) -> tuple[PhaseNetwork | None, list[str]]:
    """None if all its power is balanced, or its data fall short; and what the verdict says of that.

    `uneven` names the devices that are not balanced. With any, the phases must be solved.
    """
    if not (uneven or has_phase_powers(net, network)):
        return None, []
    net = live_network(net, network)
    if not (missing := missing_data(net)):
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                phases = _phase_network(unloaded(net), network)
                splu(phases.equations(np.zeros(0, int))[0])  # fails if some part has no path to earth
            if np.isfinite(phases.admittance.data).all():
                return phases, []
        except InputError:
            raise
        except Exception:  # pandapower raises many types for a malformed table
            pass
        missing = ["pandapower cannot build the sequence networks; pandapower.diagnostic(net) may say why"]
    if uneven:
        raise InputError(
            f"{uneven[0]}.phases: the net's phases cannot be solved, since {'; '.join(missing)}."
        )
    return None, [f"The phases were not checked, though the net has per-phase power: {'; '.join(missing)}."]


def _phase_network(net: pp.pandapowerNet, network: Network) -> PhaseNetwork:
    """`net` comes from `sequences.unloaded`. Its branches have six conductor ends each, and shunts three."""
    cases, scale = sequence_cases(net), 1000.0 / network.base_kva  # pandapower's base is 1 MVA on each phase
    bus, branch = cases[1]["bus"].real, cases[1]["branch"]
    node_of = pd.Series(net._pd2ppc_lookups["bus"][network.supplied_buses], network.supplied_buses)
    branch_ends = branch[:, [idx_brch.F_BUS, idx_brch.T_BUS]].real.astype(int)
    shunts = scale * np.array(
        [case["bus"][:, idx_bus.GS] + 1j * case["bus"][:, idx_bus.BS] for case in cases]
    )
    sources = []
    for source in network.sources:
        node = node_of[source.bus]
        impedance = np.tensordot([1 / shunts[0, node], 0.0, 1 / shunts[2, node]], OF_SEQUENCE, 1)
        emf = bus[node, idx_bus.VM] * np.exp(1j * np.deg2rad(bus[node, idx_bus.VA])) * TO_PHASES[:, 1]
        sources.append(PhaseSource(tuple(Port(3 * node + k, EARTH) for k in range(3)), emf, impedance))
        shunts[:, node] = [0.0, network.shunt[source.node] / 3, 0.0]  # they were taken out of the net
    banks = [name for name, device in network.adjustables.items() if not len(device.branches)]
    at_shunts = np.flatnonzero(shunts.any(axis=0))
    at_banks = [node_of[_bus_at(network, network.adjustables[name].node)] for name in banks]
    blocks = [*scale * _branch_blocks(cases), *np.tensordot(shunts[:, at_shunts].T, OF_SEQUENCE, 1)]
    admittance = sparse.block_diag([*blocks, np.zeros((3 * len(banks),) * 2)], "csr")
    end_node = (
        3 * np.concatenate([branch_ends.ravel(), at_shunts, at_banks]).astype(int)[:, None] + THREE
    ).ravel()
    buses = {
        index: BusNodes({phase: 3 * node + k for k, phase in enumerate(PHASES)})
        for index, node in node_of.items()
    }
    most_unbalance = column(net.bus, "max_unbalance_percent", np.inf)[node_of.index]
    phases = PhaseNetwork(
        np.tile(THREE + 1, len(bus)), end_node, admittance, sources, buses,
        *_ratings(net, cases[1], network, node_of, len(end_node)), _connections(network, buses),
        max_unbalance_percent=most_unbalance[most_unbalance < np.inf].to_dict(),
    )  # fmt: skip
    bank_ends = dict(
        zip(banks, np.arange(len(end_node) - 3 * len(banks), len(end_node)).reshape(-1, 3), strict=True)
    )
    return replace(phases, adjustables=_adjustables(net, cases[1], network, phases, bank_ends))


def _bus_at(network: Network, node: int) -> Any:
    return network.buses.index[network.buses.node == node][0]


def _branch_blocks(cases: list[dict]) -> np.ndarray:
    """Branch x 6 x 6: the phases of its from end, then those of its to end."""
    by_sequence = []
    for case in cases:
        to_to, from_from, from_to, to_from = branch_vectors(case["branch"], len(case["branch"]))
        by_sequence.append([[from_from, from_to], [to_from, to_to]])
    return np.einsum("sijn,sab->niajb", by_sequence, OF_SEQUENCE).reshape(-1, 6, 6)


def _ratings(
    net: pp.pandapowerNet, case: dict, network: Network, node_of: pd.Series, end_count: int
) -> tuple[pd.DataFrame, sparse.csr_matrix]:
    rated = end_ratings(net, case["internal"]["branch_is"])[0]
    ends = case["branch"][:, [idx_brch.F_BUS, idx_brch.T_BUS]].real.astype(int)[rated.branch]
    own = ends[np.arange(len(rated)), rated.end]
    base_ka = np.sqrt(3) * network.base_kva / 1000 / case["bus"][own, idx_bus.BASE_KV].real
    # An open end has no bus, so the other one stands for it.
    bus_of = pd.Series(node_of.index, node_of.to_numpy()).groupby(level=0).first()
    near = np.where(np.isin(own, bus_of.index), own, ends.min(axis=1))
    rated = rated.assign(percent_per_pu=100 * base_ka / rated.rated_ka, bus=bus_of[near].to_numpy())
    pick = sparse.csr_matrix(
        (rated.percent_per_pu, (np.arange(len(rated)), 2 * rated.branch + rated.end)),
        (len(rated), end_count // 3),
    )
    ratings = rated.loc[rated.index.repeat(4)].assign(conductor=[*PHASES, NEUTRAL] * len(rated))
    return ratings.reset_index(drop=True), sparse.kron(pick, np.vstack([np.eye(3), np.ones(3)]), "csr")


def _connections(network: Network, buses: dict[Any, BusNodes]) -> dict[Any, Connection]:
    connections, shares = {}, network.voltage_shares
    rows = network.injections[network.injections.in_service & network.injections.bus.isin(list(buses))]
    for key, bus, delta, to_kw in zip(rows.index, rows.bus, rows.delta, rows.to_kw, strict=True):
        connection = Connection(bus, tuple(buses[bus].ports(delta=delta).values()))
        if key in network.phase_powers:
            own, offsets_mva = phase_shares(network.phase_powers[key])
            connection = replace(
                connection, shares=tuple(own), offsets=tuple(offsets_mva * to_kw / network.base_kva)
            )
        elif key[0] == "load" and key[1] in shares.index:
            z, i = shares.impedance[key[1]], shares.current[key[1]]
            laws = Law(z.real, i.real, 1 - (z + i).real), Law(z.imag, i.imag, 1 - (z + i).imag)
            connection = replace(connection, laws=laws)
        connections[key] = connection
    return connections


def _adjustables(
    net: pp.pandapowerNet,
    case: dict,
    network: Network,
    phases: PhaseNetwork,
    bank_ends: dict[str, np.ndarray],
) -> dict[str, PhaseAdjustable]:
    if not network.adjustables:
        return {}
    own = branch_elements(net, case["internal"]["branch_is"])
    number = {key: branch for branch, key in enumerate(zip(own.table, own.element, strict=True))}
    branch_of = np.array(
        [number.get(key, -1) for key in zip(network.branches.table, network.branches.element, strict=True)]
    )
    tables, adjustables = _tap_tables(net, network, branch_of), {}
    for name, device in network.adjustables.items():
        if name in bank_ends:
            ends, table = bank_ends[name], device.shunt[:, None, None] / 3 * np.eye(3)
        else:
            ends, table = (6 * branch_of[device.branches][:, None] + np.arange(6)).ravel(), tables[name]
        band, bus = _band(device.band, network, phases, branch_of), _bus_at(network, device.node)
        adjustables[name] = PhaseAdjustable(
            device.first, device.initial, bus, ends, table, band, name in bank_ends
        )
    return adjustables


def _tap_tables(net: pp.pandapowerNet, network: Network, branch_of: np.ndarray) -> dict[str, np.ndarray]:
    """pandapower converts the net once for each row of the tables, with all transformers at that row."""
    taps = {name: device for name, device in network.adjustables.items() if len(device.branches)}
    moved = [
        (name, *network.branches.iloc[branch]) for name, device in taps.items() for branch in device.branches
    ]
    net, positioned = copy_net(net), pd.DataFrame(moved, columns=["device", "table", "element"])
    separate_characteristics(net, positioned)
    tables: dict[str, list[np.ndarray]] = {name: [] for name in taps}
    for row in range(max((len(device.shunt) for device in taps.values()), default=0)):
        positions = {name: device.first + min(row, len(device.shunt) - 1) for name, device in taps.items()}
        set_positions(net, positioned, pd.Series(positions))
        blocks = _branch_blocks(sequence_cases(net)) * 1000.0 / network.base_kva
        for name, device in taps.items():
            tables[name].append(sparse.block_diag(blocks[branch_of[device.branches]]).toarray())
    return {name: np.array(table[: len(taps[name].shunt)]) for name, table in tables.items()}


def _band(band: Band, network: Network, phases: PhaseNetwork, branch_of: np.ndarray) -> PhaseBand:
    """It measures the positive sequence."""
    voltage, current = np.zeros((1, phases.node_count), complex), np.zeros((1, len(phases.end_node)), complex)
    voltage[0, list(phases.buses[_bus_at(network, band.node)].phases.values())] = TO_SEQUENCES[1]
    for branch, end in band.ends:
        current[0, 6 * branch_of[branch] + 3 * end + THREE] = 3 * TO_SEQUENCES[1]
    rows = sparse.csr_matrix(voltage), sparse.csr_matrix(current)
    sensor = (
        Sensor("reactive", *rows)
        if band.reactive
        else Sensor("voltage", *rows, compensation=band.compensation)
    )
    at_meter = band.reactive and not band.ends
    return PhaseBand(
        None if at_meter else sensor,
        band.low,
        band.high,
        band.raises,
        band.step,
        band.level,
        reactive=band.reactive,
    )
