"""The limits on a circuit's currents: each conductor of a line that the file rates, and of each winding."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import sparse

from socp_ems.io.networks.opendss.conductors import Conductors
from socp_ems.io.networks.opendss.describe import Record
from socp_ems.io.networks.opendss.wiring import kv_to_neutral
from socp_ems.network.phases.connections import EARTH, NEUTRAL

COLUMNS = ["element", "conductor", "bus", "max_loading_percent", "percent_per_pu"]


def ratings_of(conductors: Conductors) -> tuple[pd.DataFrame, sparse.csr_matrix]:
    """The `ratings` and the `loading` of a `PhaseNetwork`."""
    network, base_amps, rows, entries = conductors.network, conductors.base_amps, list[tuple](), []
    for key, record in conductors.elements.items():
        for terminal, amps, most in _rated_terminals(key[0], record):
            bus, ends = record["buses"][terminal], conductors.ends_of(key)[terminal]
            if bus not in network.buses:
                continue
            named = 0 if key[0] == "line" else terminal  # a conductor has one name at both ends
            labels = [conductors.label(record["buses"][named], number) for number in record["nodes"][named]]
            live = [
                (label, [end])
                for label, end in zip(labels, ends.tolist(), strict=True)
                if network.end_node[end] != EARTH
            ]
            # Where the neutral is folded into the phases, it is taken to carry all that they leave.
            if key[0] == "line" and len(live) > 1 and NEUTRAL not in labels and network.buses[bus].earthed:
                live.append((NEUTRAL, [own[0] for _, own in live]))
            percent_per_pu = 100 * base_amps[ends[0]] / amps
            for label, own in live:
                entries += [(len(rows), end, percent_per_pu) for end in own]
                most = conductors.circuit.limits.get("max_loading_percent", most)
                rows.append((" ".join(key), label, bus, most, percent_per_pu))
    row, end, value = np.reshape(entries, (-1, 3)).T
    loading = sparse.csr_matrix((value, (row.astype(int), end.astype(int))), (len(rows), len(base_amps)))
    return pd.DataFrame(rows, columns=COLUMNS), loading


def _rated_terminals(kind: str, record: Record) -> Iterator[tuple[int, float, float]]:
    """Each one's number, the current that counts as 100%, and the loading that it may have."""
    if kind == "line" and record["amps"]:
        yield from ((terminal, record["amps"], 100.0) for terminal in (0, 1))
    windings = [(winding["kv"], winding["kva"]) for winding in record.get("windings", [])]
    if kind == "autotrans":  # all its power passes the high side
        windings = [(record["kvs"][0], record["kvas"][0])]
    for terminal, (kv, kva) in enumerate(windings):
        most = round(100 * record["normhkva"] / windings[0][1], 6)
        yield terminal, kva / record["phases"] / kv_to_neutral(kv, record["phases"]), most
