"""OpenDSS as the independent judge of a circuit, with its controls live.

It runs in a child process. A crash of the engine then costs an audit, and not the run.
"""

import logging
from pathlib import Path
from typing import NamedTuple

import numpy as np

from socp_ems.errors import EmsError
from socp_ems.io.networks.opendss.circuit import Circuit
from socp_ems.io.networks.opendss.engine import isolated
from socp_ems.io.networks.opendss.reader import network_of

logger = logging.getLogger(__name__)


class Solved(NamedTuple):
    voltage: np.ndarray  # of each node, in per unit
    loading: np.ndarray  # of each rated conductor, in percent


def solve_in_opendss(circuit: Circuit, steps: list[list[str]]) -> list[Solved | None]:
    """After each list of commands in turn. None where OpenDSS finds no solution, or its controls no rest."""
    conductors, network = network_of(circuit)
    assert network.phases and network.phases.loading is not None
    try:
        found = isolated(circuit.script, Path(__file__).with_name("opendss_steps.py"), steps)
    except EmsError as error:
        logger.warning("The audit failed: %s", error)
        return [None] * len(steps)
    place = {name: number for number, name in enumerate(found["nodes"])}
    nodes = [place[f"{bus}.{number}"] for bus, number in conductors.nodes]
    base_volts = 1000 * np.array([conductors.base_kv[bus] for bus, _ in conductors.nodes])
    own_ends = [np.zeros(0, int)]
    for key in conductors.elements:
        own = np.arange(conductors.ends_of(key).size)
        # OpenDSS does not list a Fault. It has no rating, so any current may stand in for its own.
        own_ends.append(0 * own if key[0] == "fault" else found["first_end"][".".join(key)] + own)
    ends, loading = np.concatenate(own_ends), network.phases.loading

    def in_per_unit(volts: np.ndarray, amps: np.ndarray) -> Solved:
        current = amps.view(complex)[ends] / conductors.base_amps if len(ends) else np.zeros(0)
        return Solved(volts.view(complex)[nodes] / base_volts, np.abs(loading @ current))

    return [solved and in_per_unit(*solved) for solved in found["solved"]]
