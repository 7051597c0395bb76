"""The customers of a study: their buses, their phases and their stated limits."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from socp_ems.case.case import Case
from socp_ems.case.envelopes import Envelopes
from socp_ems.case.placing import bus_id
from socp_ems.errors import InputError, some
from socp_ems.studies.added_power import Connection, checked_bus
from socp_ems.studies.envelopes.equal_shares import UNLIMITED_KW

LABEL = "envelopes"


def connections_of(case: Case, options: Envelopes) -> list[Connection]:
    network = case.network
    if network.audited_switches:
        raise InputError(
            f"{LABEL}: switch {some(network.audited_switches)} has a rating and lies in a loop of switches, so its "
            "current is not known at every corner. Give it a z_ohm, or open the loop."
        )
    loads = network.injections[network.injections.in_service & network.injections.consumes]
    loads = loads[loads.bus.isin(network.supplied_buses)]
    if options.buses is not None:
        buses = [checked_bus(case, bus, LABEL) for bus in options.buses]
    elif not (buses := network.supplied_buses[network.supplied_buses.isin(loads.bus)].tolist()):
        raise InputError(f"{LABEL}.buses: the network has no load with a supply. Name the customers' buses.")
    if repeated := [bus for bus, count in Counter(buses).items() if count > 1]:
        raise InputError(f"{LABEL}.buses: bus {some(repeated)} is given twice. Each bus is one customer.")
    loads_at = loads.groupby("bus").groups
    return [_connection(case, bus, list(loads_at.get(bus, []))) for bus in buses]


def _connection(case: Case, bus: int | str, loads: list[tuple[str, int]]) -> Connection:
    """On the phases that these loads use, and between them if all the loads are."""
    if not (phases := case.network.phases):
        return Connection(bus)
    nodes, used = phases.buses[bus], []
    name_of = {node: name for name, node in nodes.phases.items()}
    for key in loads:
        # A load that has become a device is connected under that one's name.
        own = phases.connections.get(key) or next(
            phases.connections[name] for name, origin in case.origins.items() if origin == key
        )
        shares = (
            np.real(own.shares or np.ones(len(own.ports))),
            np.real(own.offsets or np.zeros(len(own.ports))),
        )
        used += [
            {name_of[node] for node in port[:2] if node in name_of}
            for port, carries in zip(own.ports, np.any(shares, axis=0), strict=True)
            if carries
        ]
    names = "".join(sorted(set[str]().union(*used)))
    if not names or (nodes.is_delta and len(names) < 2):
        return Connection(bus)
    return Connection(bus, names, all(len(ends) == 2 for ends in used) or None)


def phases_in_words(case: Case, connection: Connection) -> str:
    """Such as "a", "abc" or "ab delta"."""
    if not case.network.phases:
        return "abc"
    nodes = case.network.phases.buses[connection.bus]
    return (connection.phases or "".join(nodes.phases)) + " delta" * bool(connection.delta or nodes.is_delta)


def caps_of(case: Case, options: Envelopes, buses: list[int | str]) -> np.ndarray:
    """(Export, import) x customer, in kW."""
    caps = np.full((2, len(buses)), UNLIMITED_KW)
    for row, key in enumerate(("max_export_kw", "max_import_kw")):
        if not isinstance(stated := getattr(options, key), Mapping):
            stated = {} if stated is None else dict.fromkeys(buses, stated)
        for name, kw in stated.items():
            if (bus := bus_id(name, not case.network.has_balanced_model)) not in buses:
                raise InputError(f"{LABEL}.{key}: bus {name} is no customer. They are at {some(buses)}.")
            caps[row, buses.index(bus)] = min(kw, UNLIMITED_KW)
    return caps
