"""The electrical network as data, in per unit. It knows no file format.

Buses, branches and sources keep the ids that the user gave them: a bus's index or name, or a table and an index such as
("line", 5). Nodes are the model's own: buses that closed switches join share one, a three-winding transformer adds
one, and a bus that no source reaches has none.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from socp_ems.network.adjustable import Adjustable
from socp_ems.network.gens import Gen
from socp_ems.network.inverter_curves import InverterCurves
from socp_ems.network.islands import Reference
from socp_ems.network.phases.model import PhaseNetwork


@dataclass(frozen=True)
class Source:
    """A slack bus: an external grid or a slack generator. Several at one bus count as one."""

    name: str
    bus: int | str
    node: int
    p_range_kw: tuple[float, float]
    q_range_kvar: tuple[float, float]
    voltage: complex
    former: str = ""  # in an island without any grid: the device that holds this voltage


def joined_by_node(sources: Iterable[Source]) -> list[Source]:
    """Several at one node count as one, with the name of the first and the sum of their ranges."""
    joined: dict[int, Source] = {}
    for source in sources:
        if twin := joined.get(source.node):
            p_kw, q_kvar = np.add(
                [source.p_range_kw, source.q_range_kvar], [twin.p_range_kw, twin.q_range_kvar]
            )
            source = replace(source, name=twin.name, p_range_kw=tuple(p_kw), q_range_kvar=tuple(q_kvar))
        joined[source.node] = source
    return list(joined.values())


@dataclass(frozen=True)
class Network:
    """Radial or meshed, with any number of sources.

    `injections` lists the loads, generators and storage of the network's file, by (table, element):

        bus, name, type   as the user gave them
        in_service        if false, its powers are NaN
        p_mw, q_mvar      its nominal power, with the sign that its file uses
        to_kw             turns these into the kW and kvar that it draws
        consumes          it is a load, which counts as unserved when cut off
        generates         it is a generator; storage is neither
        solar             its labels call it PV
        delta             it is connected between phases
    """

    base_kva: float
    buses: pd.DataFrame  # by id: node (-1 if unsupplied), min_vm_pu, max_vm_pu
    shunt: np.ndarray  # admittance at each node
    voltage_shares: pd.DataFrame  # of the voltage-dependent loads that are supplied
    pv_vm: dict[int, float]  # the PV buses: nodes whose voltage a generator holds
    limited_gens: dict[int, list[Gen]]  # at those of them where reactive power is limited
    sources: list[Source]
    branches: pd.DataFrame  # the id of each: table, element
    ends: np.ndarray  # branch x (from node, to node)
    admittance: np.ndarray  # branch x 2 x 2: end currents from end voltages
    ratings: pd.DataFrame  # by rated branch end: branch, end, element, max_loading_percent, percent_per_pu
    loading_names: list[str]  # all that may have a loading, also out of service
    audited_switches: list[int]  # rated, but no branch: only the audit finds their current
    notes: list[str]  # what the verdict assumes
    injections: pd.DataFrame
    phase_powers: dict[
        tuple[str, int], np.ndarray
    ]  # of injections stated by phase: p_mw + j q_mvar on a, b, c
    default_limits: list[int]  # the buses whose file leaves out a voltage limit
    loop: str = ""  # if it is meshed: sentences on one of its loops, and how to open that
    reactive: bool = True
    # By the name of a device of the case. The simpler models below have neither.
    adjustables: dict[str, Adjustable] = field(default_factory=dict)
    curves: dict[str, InverterCurves] = field(default_factory=dict)
    phases: PhaseNetwork | None = None  # if its phases differ. It is then what the power flow solves
    has_balanced_model: bool = True  # if not, `admittance` and `ratings` mean nothing
    references: tuple[Reference, ...] = ()  # one for each part that a device keeps alive in an outage

    @property
    def supplied_buses(self) -> pd.Index:
        """The ids of the buses that a source reaches."""
        return self.buses.index[self.buses.node >= 0]

    @property
    def loads(self) -> pd.DataFrame:
        """The injections of the table "load", by element: those that demand response can act on."""
        return self.injections[self.injections.index.get_level_values("table") == "load"].droplevel("table")

    def lumped(self, area: np.ndarray) -> Network:
        """Each supply area as one bus, without losses or network limits. `area` is each node's source."""
        count = len(self.sources)
        nodes = np.where(self.buses.node >= 0, area[self.buses.node], -1)
        return replace(
            self,
            buses=self.buses.assign(node=nodes, min_vm_pu=np.nan, max_vm_pu=np.nan),
            shunt=np.zeros(count, complex),
            voltage_shares=self.voltage_shares[:0],
            pv_vm={},
            limited_gens={},
            adjustables={},
            curves={},
            phases=None,
            references=(),
            sources=[replace(source, node=node) for node, source in enumerate(self.sources)],
            branches=self.branches[:0],
            ends=self.ends[:0],
            loop="",
            admittance=self.admittance[:0],
            ratings=self.ratings[:0],
        )

    def balanced(self) -> Network:
        """With the power of each load and device spread evenly over the phases."""
        return replace(self, phases=None)

    def resistive(self) -> Network:
        """Without reactance and reactive power, as in equation (17) of He et al."""
        (own_from, mutual), (mutual_back, own_to) = self.admittance.transpose(1, 2, 0)
        ratio = np.sqrt(np.abs(own_to / own_from))
        impedance = 1 / (ratio * np.sqrt(mutual * mutual_back))
        conductance = 1 / np.maximum(np.abs(impedance.real), 1e-3 * np.abs(impedance))
        shape = np.array([[1 / ratio**2, -1 / ratio], [-1 / ratio, np.ones_like(ratio)]]).transpose(2, 0, 1)
        return replace(
            self,
            shunt=self.shunt.real.astype(complex),
            pv_vm={},
            limited_gens={},
            adjustables={},
            curves={},
            phases=None,
            sources=[replace(source, q_range_kvar=(-np.inf, np.inf)) for source in self.sources],
            admittance=(conductance[:, None, None] * shape).astype(complex),
            reactive=False,
        )
