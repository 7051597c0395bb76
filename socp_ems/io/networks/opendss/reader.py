"""An OpenDSS circuit as the contents of a case."""

from collections import Counter
from dataclasses import replace
from functools import lru_cache

import numpy as np
import pandas as pd

from socp_ems.devices import Device
from socp_ems.devices.parameters import Signal
from socp_ems.errors import InputError, some
from socp_ems.io.networks.contents import Contents, ElementKey
from socp_ems.io.networks.opendss.circuit import Circuit
from socp_ems.io.networks.opendss.conductors import BASE_KVA, Conductors
from socp_ems.io.networks.opendss.describe import Record
from socp_ems.io.networks.opendss.loads import injections_of
from socp_ems.io.networks.opendss.notes import notes_of
from socp_ems.io.networks.opendss.plants import devices_of
from socp_ems.io.networks.opendss.ratings import ratings_of
from socp_ems.io.networks.opendss.regulators import Fitter, own_regulators
from socp_ems.network.model import Network, Source
from socp_ems.network.topology import count_loops, graph_of

NO_RANGE = (-np.inf, np.inf)


def read_circuit(circuit: Circuit, signals: dict[ElementKey, Signal], has_tariff: bool) -> Contents:
    """The `Reader` of OpenDSS circuits."""
    conductors, network = network_of(circuit)
    regulators, controls = own_regulators(conductors)
    plants, origins = _plants(circuit, network, signals, set(controls))
    return Contents(
        network, signals, [*plants, *regulators], origins, None, notes_of(conductors, network),
        adjust=Fitter(conductors, regulators, controls),
        controllers={name: f"{control['kind']}.{control['name']}" for name, control in controls.items()},
    )  # fmt: skip


@lru_cache(maxsize=2)
def network_of(circuit: Circuit) -> tuple[Conductors, Network]:
    """Its balanced part holds only what joins what, for the copper plate and for the supply areas."""
    conductors, limits = Conductors(circuit), circuit.limits
    names = pd.Index(list(conductors.base_kv), object)
    supplied = names.isin(list(conductors.network.buses))
    buses = pd.DataFrame({"node": np.where(supplied, np.cumsum(supplied) - 1, -1)}, names)
    for field, option in (("min_vm_pu", "normvminpu"), ("max_vm_pu", "normvmaxpu")):
        buses[field] = limits.get(field, round(circuit.options[option], 9))
    if buses.min_vm_pu.iloc[0] > buses.max_vm_pu.iloc[0]:
        raise InputError("min_vm_pu is above max_vm_pu. Correct the limits.")
    node_of = buses.node.to_dict()
    sources = [
        Source(f"vsource {record['name']}", bus, node_of[bus], NO_RANGE, NO_RANGE, complex(record["pu"]))
        for record in circuit["vsource"]
        for bus in record["buses"][:1]
    ]
    if dead := [source.name for source in sources if source.node < 0]:
        raise InputError(f"{some(dead)} gives no voltage. Check its basekv and pu, or disable it.")
    branches = [row for row in circuit.branches if min(node_of[row[0]], node_of[row[1]]) >= 0]
    (injections, connections), (ratings, loading) = injections_of(conductors), ratings_of(conductors)
    uneven = list(conductors.network.buses) if "max_unbalance_percent" in limits else []
    phases = replace(
        conductors.network, ratings=ratings, loading=loading, connections=connections,
        max_unbalance_percent=dict.fromkeys(uneven, limits.get("max_unbalance_percent", 0.0)),
    )  # fmt: skip
    network = Network(
        base_kva=BASE_KVA,
        buses=buses,
        shunt=np.zeros(supplied.sum(), complex),
        voltage_shares=pd.DataFrame(columns=["bus", "current", "impedance"]),
        pv_vm={},
        limited_gens={},
        sources=sources,
        branches=pd.DataFrame(
            [(kind, record["name"]) for *_, kind, record in branches], columns=["table", "element"]
        ),
        ends=np.array([(node_of[a], node_of[b]) for a, b, *_ in branches], int).reshape(-1, 2),
        admittance=np.ones((len(branches), 2, 2), complex),
        ratings=pd.DataFrame(
            columns=["branch", "end", "element", "max_loading_percent", "percent_per_pu"]
        ).astype({"branch": int, "end": int, "max_loading_percent": float, "percent_per_pu": float}),
        loading_names=[
            f"{kind} {record['name']}"
            for kind in ("line", "transformer", "autotrans")
            for record in circuit[kind]
        ],
        audited_switches=[],
        notes=[],
        injections=injections,
        phase_powers={},
        default_limits=[],
        phases=phases,
        has_balanced_model=False,
    )
    return conductors, replace(network, loop="It has loops." * bool(count_loops(graph_of(network))))


def cut_off(circuit: Circuit, table: str) -> list[Record]:
    """The loads, plants or stores that lack a supply on any of their phases."""
    phases = network_of(circuit)[1].phases
    assert phases
    return [
        record for element, record in enumerate(circuit[table]) if (table, element) not in phases.connections
    ]


def _plants(
    circuit: Circuit, network: Network, signals: dict[ElementKey, Signal], taken: set[str]
) -> tuple[list[Device], dict[str, tuple[str, int]]]:
    """A device has its element's name, and before that its class where another element has the same."""
    assert network.phases
    rows = [(table, *row) for table in ("sgen", "storage") for row in enumerate(circuit[table])]
    counts = Counter([*taken, *(record["name"] for *_, record in rows)])
    devices, origins = list[Device](), dict[str, tuple[str, int]]()
    for table, element, record in rows:
        if (table, element) not in network.phases.connections:
            continue
        kind, row = record.get("kind", table), network.injections.loc[table, element]
        name = record["name"] if counts[record["name"]] == 1 else f"{kind} {record['name']}"
        powers = [signals.get((table, element, field), float(row[field])) for field in ("p_mw", "q_mvar")]
        curves = circuit.curves.get(str(element), {}) if table == "sgen" else {}
        own = devices_of(circuit, kind, record, name, powers, curves)
        devices += own
        origins |= {device.name: (table, element) for device in own}
    return devices, origins
