"""Which conductor ends of an element are joined by a wire, and which by a winding.

Admittances alone cannot tell: they also join a broken conductor to its neighbours, by induction and capacitance.
Ends are counted within the element, terminal after terminal.
"""

from typing import NamedTuple

import numpy as np

from socp_ems.io.networks.opendss.describe import Record


class Coil(NamedTuple):
    """One phase of a winding."""

    start: int
    end: int
    kv: float  # across it


def wires_of(kind: str, record: Record) -> list[tuple[int, int]]:
    """The closed ones. A capacitor counts only in series, between two buses."""
    if kind in ("transformer", "autotrans") or len(record["nodes"]) != 2:
        return []
    if kind == "capacitor" and record["buses"][0] == record["buses"][1]:
        return []
    near, far = record["is_open"]
    return [(k, len(near) + k) for k in range(len(near)) if not (near[k] or far[k])]


def coils_of(kind: str, record: Record) -> list[Coil]:
    """Those that are closed at both ends."""
    if kind not in ("transformer", "autotrans"):
        return []
    coils = _transformer_coils(record) if kind == "transformer" else _auto_coils(record)
    is_open = [flag for terminal in record["is_open"] for flag in terminal]
    return [coil for coil in coils if not (is_open[coil.start] or is_open[coil.end])]


def kv_to_neutral(kv: float, phases: int) -> float:
    """OpenDSS states a voltage between phases, except on a single phase."""
    return kv / np.sqrt(3) if phases > 1 else kv


def _transformer_coils(record: Record) -> list[Coil]:
    phases, width, coils = record["phases"], len(record["nodes"][0]), []
    for terminal, winding in enumerate(record["windings"]):
        first = terminal * width
        for k in range(phases):
            if winding["delta"]:
                following = (k + 1) % phases if phases > 2 else k + 1
                coils.append(Coil(first + k, first + following, winding["kv"]))
            else:
                coils.append(Coil(first + k, first + width - 1, kv_to_neutral(winding["kv"], phases)))
    return coils


def _auto_coils(record: Record) -> list[Coil]:
    """Each winding has two terminals: its starts, then its ends."""
    phases = record["phases"]
    kvs = [kv_to_neutral(kv, phases) for kv in record["kvs"]]
    kvs[0] = abs(kvs[0] - kvs[1])  # the series winding bears only the difference
    return [
        Coil(2 * winding * phases + k, (2 * winding + 1) * phases + k, kv)
        for winding, kv in enumerate(kvs)
        for k in range(phases)
    ]
