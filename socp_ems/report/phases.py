"""What the map, the charts and the figures read of a result with phases."""

from dataclasses import dataclass

import networkx as nx
import pandas as pd

from socp_ems.io.networks.opendss.circuit import Circuit
from socp_ems.network.phases.connections import PHASES
from socp_ems.network.single_line import Bus
from socp_ems.report.source import Reportable
from socp_ems.report.style import PALETTE

PAIRS = ("ab", "bc", "ca")
COLOURS = dict(zip((*PHASES, *PAIRS), PALETTE, strict=False))


@dataclass(frozen=True)
class PhaseVoltages:
    """The voltages that the limits hold, as time x (bus, service)."""

    lowest: pd.DataFrame
    highest: pd.DataFrame
    split: dict[Bus, str]  # the phase or pair of the primary that feeds each split-phase bus

    @property
    def supply(self) -> pd.Index:
        """The feeder's phase or pair behind each column."""
        names = (self.split.get(bus, service) for bus, service in self.lowest.columns)
        return pd.Index(["ca" if name == "ac" else name for name in names])

    def ranges(self) -> dict[str, tuple[pd.Series, pd.Series]]:
        """The lowest and the highest voltage in each step, for each phase and pair that the feeder has."""
        supply = self.supply
        return {
            name: (self.lowest.loc[:, own].min(axis=1), self.highest.loc[:, own].max(axis=1))
            for name in (*PHASES, *PAIRS)
            if (own := supply == name).any()
        }


def has_phases(result: Reportable) -> bool:
    return "vm_phase_pu" in result.tables


def phase_voltages(result: Reportable) -> PhaseVoltages:
    name = "vm_service_pu" if "vm_service_pu" in result.tables else "vm_phase_pu"
    table, split = result.tables[name], _split_phase_buses(result)
    if name not in result.fine:
        return PhaseVoltages(table, table, split)
    fine = result.fine[name]  # it lacks the steps that an earlier version ran
    steps = fine.groupby(table.index[table.index.searchsorted(fine.index, side="right") - 1])
    return PhaseVoltages(steps.min().reindex(table.index), steps.max().reindex(table.index), split)


def unbalance(result: Reportable) -> pd.DataFrame:
    """Time x bus with three phases, at its worst within each step. A balanced result has no such bus."""
    tables = result.tables
    none = pd.DataFrame(index=tables["steps"].index, dtype=float)
    return tables.get("max_unbalance_percent", tables.get("unbalance_percent", none))


def _split_phase_buses(result: Reportable) -> dict[Bus, str]:
    """The legs behind a centre-tapped transformer are called a and b, whichever phase feeds it."""
    if not isinstance(circuit := result.net, Circuit):
        return {}
    counts = result.tables["vm_phase_pu"].columns.get_level_values(0).value_counts().to_dict()
    wires = nx.Graph([(a, b) for a, b, kind, _ in circuit.branches if kind != "transformer"])
    split: dict[Bus, str] = {}
    for record in circuit["transformer"]:
        secondary, *others = record["buses"][1:]
        # With a third phase, the secondary is a four-wire delta.
        if record["phases"] == 1 and others == [secondary] and counts.get(secondary) == 2:
            primary = "".join(PHASES[node - 1] for node in sorted(record["nodes"][0]) if 1 <= node <= 3)
            wires.add_node(secondary)
            if primary and secondary not in split:
                split |= dict.fromkeys(nx.node_connected_component(wires, secondary), primary)
    return split
