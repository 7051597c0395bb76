"""A circuit's loads, plants and stores as the injections of a network, and how each is connected."""

from typing import Any

import numpy as np
import pandas as pd

from socp_ems.errors import InputError
from socp_ems.io.networks.opendss.circuit import Circuit
from socp_ems.io.networks.opendss.conductors import Conductors
from socp_ems.io.networks.opendss.describe import Record
from socp_ems.io.networks.opendss.plants import pv_kw
from socp_ems.network.phases.connections import Connection
from socp_ems.network.phases.load_law import Law

TABLES = ("load", "sgen", "storage")
COLUMNS = ["name", "type", "bus", "in_service", "p_mw", "q_mvar"]


def rows_of(circuit: Circuit, table: str) -> pd.DataFrame:
    """In the `COLUMNS`. The type of a load is its shape, and that of a plant its class."""
    rows = []
    for record in circuit[table]:
        kva = nominal_kva(circuit, table, record)
        kind = record.get("kind") or record["yearly"] or record["daily"]
        rows.append((record["name"], kind, record["buses"][0], True, kva.real / 1000, kva.imag / 1000))
    return pd.DataFrame(rows, columns=COLUMNS).astype({"in_service": bool, "p_mw": float, "q_mvar": float})


def nominal_kva(circuit: Circuit, table: str, record: Record) -> complex:
    """As in a snapshot of OpenDSS."""
    if table == "storage":
        return 0j
    if record.get("kind") == "pvsystem":
        return complex(pv_kw(circuit, record, np.ones(1), record["temperature"])[0])
    factor = circuit.options["loadmult" if table == "load" else "genmult"] if is_scaled(record) else 1.0
    if table == "load":
        factor *= circuit.growth
    return complex(factor * record["kw"], record["kvar"] * (1.0 if has_fixed_kvar(table, record) else factor))


def is_scaled(record: Record) -> bool:
    """Whether LoadMult or GenMult applies. It does not with status=fixed or status=exempt."""
    return record["status"] == "variable"


def has_fixed_kvar(table: str, record: Record) -> bool:
    return table == "load" and record["model"] in (6, 7)


def injections_of(conductors: Conductors) -> tuple[pd.DataFrame, dict[Any, Connection]]:
    """`Network.injections`, and the connection of each one that has a voltage."""
    circuit, connections, parts = conductors.circuit, {}, {}
    for table in TABLES:
        rows = rows_of(circuit, table)
        for element, record in enumerate(circuit[table]):
            if connection := _connection(conductors, table, record):
                connections[table, element] = connection
            elif record["buses"][0] in conductors.network.buses:  # the bus has a supply, but this has none
                rows.loc[element, "bus"] = ".".join(map(str, [record["buses"][0], *record["nodes"][0]]))
        parts[table] = rows.assign(
            to_kw=-1000.0 if table == "sgen" else 1000.0,
            consumes=table == "load",
            generates=table == "sgen",
            solar=(rows.type == "pvsystem") & (table == "sgen"),
            delta=False,
        )
    used = {table: rows for table, rows in parts.items() if len(rows)} or {"load": parts["load"]}
    return pd.concat(used, names=["table", "element"]), connections


def rated_pu(conductors: Conductors, record: Record) -> float:
    """The voltage across each of its ports that counts as 1 pu for it, in per unit of its bus."""
    between_phases = record["conn"] == "wye" and record["phases"] in (2, 3)
    return record["kv"] / (np.sqrt(3) if between_phases else 1) / conductors.base_kv[record["buses"][0]]


def is_rewired(conductors: Conductors, record: Record) -> bool:
    """Whether a plant or store is an earthed wye where no winding is earthed. No current can return by that path."""
    bus, numbers = record["buses"][0], record["nodes"][0]
    is_earthed_wye = record["conn"] == "wye" and record["phases"] == 3 and numbers[-1] == 0
    return is_earthed_wye and not any(
        conductors.earthed[conductors.node(bus, number)] for number in numbers[:3]
    )


def _connection(conductors: Conductors, table: str, record: Record) -> Connection | None:
    bus, numbers = record["buses"][0], record["nodes"][0]
    if bus not in conductors.network.buses:
        return None
    if table != "load" and is_rewired(conductors, record):
        record = record | {"conn": "delta", "nodes": [numbers[:3]]}
    ports = conductors.ports(record, rated_pu(conductors, record))
    loose = conductors.loose_ends(record)
    if loose == numbers[-1:] and record["conn"] == "wye" and record["phases"] > 1:
        raise InputError(
            f"{record.get('kind', table)}.{record['name']}: its star point, node {loose[0]} of bus {bus}, is "
            "joined to nothing. Earth it, or write the element in delta."
        )
    if loose or any(record["is_open"][0]):
        return None
    if not all(map(conductors.is_live, ports)):
        return None
    return Connection(bus, ports, laws=_laws(record)) if table == "load" else Connection(bus, ports)


def _laws(load: Record) -> tuple[Law, Law]:
    """Of P and of Q, for each of OpenDSS's eight models."""
    model, low, least = load["model"], load["vlowpu"], load["vminpu"]
    most = max(load["vmaxpu"], 1e-9)

    def law(impedance: float = 0.0, current: float = 0.0, power: float = 0.0, **others: float) -> Law:
        at_min, at_max = ((impedance * vm + current) * vm + power for vm in (least, most))
        total = impedance + current + power
        if not load["vmaxpu"]:  # it is always above its range, and there has its nominal impedance
            at_max = total * most**2
        whole = Law(impedance, current, power, 0.0, low, least, most, at_min, at_max, low_admittance=total)
        return whole._replace(**others)

    constant, impedance = law(power=1.0), Law(impedance=1.0, power=0.0)
    if model == 8:
        shares = [float(word) for word in load["zipv"].strip("[]").replace(",", " ").split()]
        if len(shares) < 7:
            raise InputError(f"load.{load['name']} has model=8, but no ZIPV. Give it those seven numbers.")
        return law(*shares[:3], cutoff_vm=shares[6]), law(*shares[3:6], cutoff_vm=shares[6])
    if model in (6, 7):  # below its range, P keeps the impedance that it has at VMinpu
        active = law(power=1.0, low_admittance=1 / least**2) if least else constant
        return active, law(power=1.0, at_min=least**2, at_max=most**2) if model == 6 else impedance
    return {
        2: (impedance, impedance),
        3: (constant, law(power=1.0, exponent=2.0)),
        4: (law(power=1.0, exponent=load["cvrwatts"]), law(power=1.0, exponent=load["cvrvars"])),
        5: (law(current=1.0), law(current=1.0)),
    }.get(model, (constant, constant))
