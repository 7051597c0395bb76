"""Judges each phase and neutral of a net that has per-phase loads or sgens."""

import numpy as np
import pandas as pd

from socp_ems.case.case import Case
from socp_ems.io.networks.pandapower_net.sequences import SequenceNetworks
from socp_ems.network.gens import node_ranges
from socp_ems.network.matrices import incidence
from socp_ems.powerflow.audit.three_phase import PhaseFlow, PhasePowerFlow
from socp_ems.powerflow.limits import LOADING_TOLERANCE_POINTS, VOLTAGE_TOLERANCE_PU
from socp_ems.results.tables import Tables, load_shares

CONDUCTORS = ("phase a", "phase b", "phase c", "neutral")
CHUNK = 100_000  # bus x row entries solved at once
COLUMNS = ["row", "element", "limit", "value", "bound", "excess"]


class PhaseCheck:
    def __init__(self, case: Case, networks: SequenceNetworks) -> None:
        self._case, self._networks = case, networks
        self._devices = [device for device in case.devices if device.bus is not None]
        connections, network = self._connections(), case.network
        kinds = list(connections.astype({"pv_vm": str}).itertuples(index=False))
        number = {kind: position for position, kind in enumerate(dict.fromkeys(kinds))}
        rows = np.array([number[kind] for kind in kinds])
        self._gather = incidence(rows, len(number))[:, : len(rows) - len(network.pv_vm)]
        self._power_flow = PhasePowerFlow(networks, connections.iloc[np.unique(rows, return_index=True)[1]])

        # The per-phase elements have no profiles.
        self._is_balanced = np.array([key not in network.phase_powers for key in case.draws.index], bool)
        unbalanced = np.zeros((3, self._gather.shape[1], 1), complex)
        for row in np.flatnonzero(~self._is_balanced):
            unbalanced[:, row, 0] = (
                network.phase_powers[case.draws.index[row]] * case.draws.to_kw.iloc[row] / 1000
            )
        self._unbalanced_mva = np.array([self._gather @ phase for phase in unbalanced])

    def _connections(self) -> pd.DataFrame:
        """A row for each of the net's elements, then each device, then each PV bus."""
        case, network = self._case, self._case.network
        shares = network.voltage_shares
        keys = [*case.draws.index, *(case.origins.get(device.name, ("", -1)) for device in self._devices)]
        deltas = set(network.injections.index[network.injections.delta])
        loads = [element if table == "load" else -1 for table, element in case.draws.index]
        pv_buses = [network.buses.index[network.buses.node == node][0] for node in network.pv_vm]
        others = len(self._devices) + len(pv_buses)
        return pd.DataFrame(
            {
                "bus": [*case.draws.bus, *(device.bus for device in self._devices), *pv_buses],
                "delta": [key in deltas for key in keys] + [False] * len(pv_buses),
                "current": np.pad(shares.current.reindex(loads, fill_value=0), (0, others)),
                "impedance": np.pad(shares.impedance.reindex(loads, fill_value=0), (0, others)),
                "pv_vm": [np.nan] * len(keys) + list(network.pv_vm.values()),
            }
        )

    def violations(self, tables: Tables, rows: np.ndarray, confirm: bool) -> pd.DataFrame:
        """What is broken in these rows of `tables`, in the `COLUMNS`.

        With `confirm`, `runpp_3ph` itself solves the row whose voltages lie nearest to a limit, or furthest beyond.
        """
        found, least_room, hardest = [], np.inf, None
        limits = self._case.network.buses.loc[self._networks.node_of.index]
        low, high = limits.min_vm_pu.to_numpy()[:, None], limits.max_vm_pu.to_numpy()[:, None]
        for part in np.array_split(rows, 1 + len(rows) * len(limits) // CHUNK):
            if not len(part):
                continue
            flow = self._flow(tables, part)
            found += self._broken(flow, part, low, high)
            room = np.minimum(flow.vm_pu - low, high - flow.vm_pu).min(axis=(0, 1))
            room[~flow.solved] = np.inf
            if room[at := room.argmin()] < least_room:
                least_room, hardest = room[at], (part[at], flow.drawn_mva[:, :, at], flow.vm_pu[:, :, at])
        if confirm and hardest and len(self._case.network.branches):
            row, drawn_mva, vm_pu = hardest
            if (
                not np.abs(self._power_flow.pandapower_vm_pu(drawn_mva) - vm_pu).max()
                <= VOLTAGE_TOLERANCE_PU / 2
            ):
                found.append(pd.DataFrame({"row": [row], "element": "phases", "limit": "pandapower_audit"}))
        found = [part for part in found if len(part)]
        return pd.concat(found or [pd.DataFrame()]).reindex(columns=COLUMNS)

    def _flow(self, tables: Tables, rows: np.ndarray) -> PhaseFlow:
        case, names = self._case, [device.name for device in self._devices]
        shares = load_shares(tables["readings"]).iloc[rows].reindex(columns=case.draws.load_class).fillna(1.0)
        drawn_mva = (case.drawn_kva @ tables["series"].to_numpy()[rows].T) * shares.to_numpy(float).T / 1000
        fed_kw, fed_kvar = (tables[name][names].to_numpy(float)[rows].T for name in ("p_kw", "q_kvar"))
        balanced = np.vstack([drawn_mva * self._is_balanced[:, None], -(fed_kw + 1j * fed_kvar) / 1000])
        output_mw = {
            element: -drawn_mva[row].real
            for row, (table, element) in enumerate(case.draws.index)
            if table == "gen"
        }
        q_range = node_ranges(case.network.limited_gens, case.network.pv_vm, output_mw, len(rows))
        return self._power_flow.solve(self._unbalanced_mva + self._gather @ balanced / 3, q_range)

    def _broken(
        self, flow: PhaseFlow, rows: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> list[pd.DataFrame]:
        ratings = self._networks.ratings
        buses = np.array([f"bus {bus}" for bus in self._networks.node_of.index], object)
        branches, most = ratings.element.to_numpy(), ratings.max_loading_percent.to_numpy()[:, None]
        found = [pd.DataFrame({"row": rows[~flow.solved], "element": "phases", "limit": "phase_flow"})]
        for limit, names, values, bound, sign, tolerance in (
            ("min_vm_pu", buses, flow.vm_pu, low, -1, VOLTAGE_TOLERANCE_PU),
            ("max_vm_pu", buses, flow.vm_pu, high, 1, VOLTAGE_TOLERANCE_PU),
            ("max_loading_percent", branches, flow.loading_percent, most, 1, LOADING_TOLERANCE_POINTS),
        ):
            excess = sign * (values - bound)
            conductor, item, column = where = np.nonzero((excess > tolerance) & flow.solved)
            element = names[item] + " " + np.array(CONDUCTORS, object)[conductor]
            cells = (rows[column], element, limit, values[where], bound[item, 0], excess[where])
            broken = pd.DataFrame(dict(zip(COLUMNS, cells, strict=True)))
            # A branch has a limit at each end: keep the worse.
            found.append(broken.sort_values("excess", ascending=False).drop_duplicates(["row", "element"]))
        return found
