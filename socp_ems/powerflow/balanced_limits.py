"""The limits of a balanced feeder: each is on a phasor that follows from the state of one node."""

import numpy as np

from socp_ems.network.islands import without_setpoints
from socp_ems.powerflow.feeder import Feeder
from socp_ems.powerflow.limits import Kind, Limits
from socp_ems.powerflow.probes import Probes
from socp_ems.powerflow.regulation import Setting
from socp_ems.powerflow.solver import Flow


class BalancedLimits(Limits):
    def __init__(self, feeder: Feeder, outages: bool = False) -> None:
        self.feeder = feeder
        buses = feeder.network.buses.loc[feeder.buses]
        names = [f"bus {bus}" for bus in buses.index]
        groups = [
            (names, buses.min_vm_pu),
            (names, buses.max_vm_pu),
            (feeder.end_names, feeder.end_max_percent),
        ]
        keep = self._list(feeder.network, [*groups, ([], [])], outages)
        voltage = feeder.bus_voltage
        at_meter = Probes(np.arange(feeder.slacks), np.zeros(feeder.slacks), np.zeros(feeder.slacks))
        parts = (voltage, voltage, feeder.end_loading, *[at_meter] * 4)
        self.probes = Probes(
            *(
                np.concatenate([getattr(probes, part) for probes in parts])
                for part in ("node", "alpha", "beta")
            )
        )[keep]
        self._rated = np.where(self.kind == Kind.LOADING, np.flatnonzero(keep) - 2 * len(voltage), -1)
        self.area = feeder.area[self.probes.node]
        # No setpoint changes a phasor that follows from a meter's voltage alone, or a voltage that is held.
        always_pv = feeder.pv_nodes[~feeder.pv_is_limited]
        rigid = (self.probes.node < feeder.slacks) | np.isin(self.probes.node, always_pv)
        rigid &= ~np.isin(self.probes.node, feeder.floating_sources)
        if feeder.network.references:
            own = without_setpoints(buses, feeder.node_of.isin(feeder.floating_sources))
            stated = np.concatenate([-own.min_vm_pu, own.max_vm_pu])
            self._stated_in_islands = stated[keep[: len(stated)]]
        self.controllable = self.on_meter | ~(rigid & (np.abs(self.probes.beta) < 1e-12))

    def probes_at(self, setting: Setting | None) -> Probes:
        """`probes` in the columns of this setting."""
        regulation = self.feeder.regulation
        return (
            regulation.with_loading(self.probes, self._rated, setting)
            if regulation and setting
            else self.probes
        )

    def _probes_of(self, flow: Flow, chosen: np.ndarray, columns: np.ndarray) -> Probes:
        """One for each pair of a limit and a column."""
        if not flow.setting:
            return self.probes[chosen]
        probes = self.probes_at(flow.setting)
        return Probes(probes.node[chosen], probes.alpha[chosen, columns], probes.beta[chosen, columns])

    def phasors(self, flow: Flow, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
        return self.probes_at(flow.setting)[chosen].read(flow.voltage, flow.current)

    def values_of_state(self, state: np.ndarray, setting: Setting | None) -> np.ndarray:
        """As `values`, from (|V|², |J|², P, Q) x node x step."""
        _, _, p, q = state[:, : self.feeder.slacks]
        return self._signed(self.probes_at(setting).sizes(state), p + 1j * q)

    def values_at(self, flow: Flow, chosen: np.ndarray, columns: np.ndarray) -> np.ndarray:
        probes = self._probes_of(flow, chosen, columns)
        voltage, current = flow.voltage[probes.node, columns], flow.current[probes.node, columns]
        power = (self.meter_part[chosen] * voltage * current.conj()).real
        size = np.abs(probes.alpha * voltage + probes.beta * current)
        return self.sign[chosen] * np.where(self.on_meter[chosen], power, size)

    def gradient(
        self, flow: Flow, chosen: np.ndarray, columns: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        size, signed = self.feeder.size, self.sign[chosen] * weights
        probes = self._probes_of(flow, chosen, columns)
        voltage, current = flow.voltage[probes.node, columns], flow.current[probes.node, columns]
        phasor = probes.alpha * voltage + probes.beta * current
        along = signed * phasor.conj() / np.maximum(np.abs(phasor), 1e-300)
        on_supply = self.on_meter[chosen] * signed * (self.meter_part[chosen] * voltage).conj()
        gradient = np.zeros((2 * size, flow.voltage.shape[1]), complex)
        np.add.at(gradient, (probes.node, columns), along * probes.alpha)
        np.add.at(gradient, (size + probes.node, columns), along * probes.beta + on_supply)
        return gradient

    def kva_per_unit(self, node_kva: np.ndarray) -> np.ndarray:
        feeder = self.feeder
        path = feeder.path_impedance[self.probes.node]
        area_kva = node_kva[self.area]
        by_voltage = np.minimum(feeder.base_kva / np.maximum(path, 1e-12), 100 * area_kva)
        by_current = np.minimum(feeder.base_kva / np.maximum(np.abs(self.probes.beta), 1e-12), area_kva)
        return np.select([self.on_meter, self.kind == Kind.LOADING], [1.0, by_current], by_voltage)

    def places(self) -> tuple[np.ndarray, np.ndarray, int]:
        feeder = self.feeder
        return (
            self.probes.node,
            np.array([feeder.from_node, np.arange(feeder.slacks, feeder.size)]),
            feeder.size,
        )
