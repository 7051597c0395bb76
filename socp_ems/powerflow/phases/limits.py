"""The limits of a network with phases: on each service voltage, each rated conductor, and each bus's unbalance."""

from typing import cast

import numpy as np
import pandas as pd
from scipy import sparse

from socp_ems.network.phases.connections import NEUTRAL
from socp_ems.powerflow.limits import Kind, Limits
from socp_ems.powerflow.phases.feeder import PhaseFeeder
from socp_ems.powerflow.phases.flow import PhaseFlow
from socp_ems.powerflow.solver import Flow

MIN_DROP_PU = 0.01


class PhaseLimits(Limits):
    def __init__(self, feeder: PhaseFeeder, outages: bool = False) -> None:
        self.feeder, readings, network = feeder, feeder.readings, feeder.network
        services, ratings, uneven = readings.services, readings.ratings, readings.unbalanced_buses
        buses = network.buses.loc[services.get_level_values("bus")]
        names = [f"bus {bus} phase {phase}" for bus, phase in services]
        conductors = [
            f"{element} {'neutral' if conductor == NEUTRAL else f'phase {conductor}'}"
            for element, conductor in zip(ratings.element, ratings.conductor, strict=True)
        ]
        most_unbalance = [feeder.phases.max_unbalance_percent[bus] for bus in uneven]
        groups = [
            (names, buses.min_vm_pu),
            (names, buses.max_vm_pu),
            (conductors, ratings.max_loading_percent),
            ([f"bus {bus}" for bus in uneven], most_unbalance),
        ]
        parts = (
            readings.voltage,
            readings.voltage,
            readings.loading,
            readings.unbalance,
            *[readings.meters] * 4,
        )
        keep = self._list(feeder.network, groups, outages)
        self.reading = np.concatenate([np.arange(readings.count)[part] for part in parts])[keep]
        bus_of = [*(source.bus for source in network.sources), *buses.index, *ratings.bus, *uneven]
        self.area = feeder.area_of(bus_of)[self.reading]
        self.area[self.on_meter] = self.reading[self.on_meter]
        self._node = network.buses.node[bus_of].to_numpy()[self.reading]
        phases = [
            *[""] * feeder.slacks,
            *services.get_level_values("phase"),
            *ratings.conductor,
            *[""] * len(uneven),
        ]
        self._phase = pd.factorize(np.array(phases, object))[0][self.reading]
        self.controllable = np.ones(len(self), bool)

    def phasors(self, flow: Flow, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
        return cast(PhaseFlow, flow).readings[self.reading[chosen]]

    def values_at(self, flow: Flow, chosen: np.ndarray, columns: np.ndarray) -> np.ndarray:
        read = cast(PhaseFlow, flow).readings[self.reading[chosen], columns]
        power = (self.meter_part[chosen] * read.conj()).real
        return self.sign[chosen] * np.where(self.on_meter[chosen], power, np.abs(read))

    def gradient(
        self, flow: Flow, chosen: np.ndarray, columns: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        assert isinstance(flow, PhaseFlow)
        read = flow.readings[self.reading[chosen], columns]
        along = np.where(
            self.on_meter[chosen], self.meter_part[chosen], read / np.maximum(np.abs(read), 1e-300)
        )
        signed = self.sign[chosen] * weights * along.conj()
        return self.feeder.readings.gradient(flow.state, self.reading[chosen], columns, signed)

    def kva_per_unit(self, node_kva: np.ndarray) -> np.ndarray:
        """From how far each reading moves when all terminals draw alike."""
        feeder, area_kva = self.feeder, node_kva[self.area]
        rest = feeder.response.gain(np.zeros((len(feeder.phases.adjustables), 1)))
        ports = feeder.response.ports @ feeder.response.no_load
        share = node_kva[feeder.area] / np.bincount(feeder.area)[feeder.area] / feeder.base_kva
        current = (feeder.terminals.nominal(share[:, None] + 0j)[:, 0] / ports).conj()
        states = feeder.state(np.stack([0 * current, current], axis=1)[:, None], rest)[:, 0]
        with np.errstate(all="ignore"):
            moved = np.abs(np.diff(feeder.readings.of(states)))[self.reading, 0]
        by_voltage = area_kva / np.fmax(moved, MIN_DROP_PU)
        by_current = np.minimum(feeder.base_kva / np.maximum(self._percent_per_pu, 1e-12), area_kva)
        by_unbalance = area_kva / (
            100 * np.fmax(moved[self.kind <= Kind.MAX_VM].max(initial=0.0), MIN_DROP_PU)
        )
        kinds = [self.on_meter, self.kind == Kind.LOADING, self.kind == Kind.UNBALANCE]
        return np.select(kinds, [1.0, by_current, by_unbalance], by_voltage)

    @property
    def _percent_per_pu(self) -> np.ndarray:
        readings = self.feeder.readings
        percent = np.zeros(readings.count)
        percent[readings.loading] = readings.ratings.percent_per_pu
        return percent[self.reading]

    def places(self) -> tuple[np.ndarray, np.ndarray, int]:
        network, phases = self.feeder.network, int(self._phase.max()) + 1
        ends = sparse.coo_matrix((np.ones(len(network.ends)), network.ends.T), (len(network.shunt),) * 2)
        pairs = sparse.kron(ends, sparse.identity(phases), "coo")
        return (
            self._node * phases + self._phase,
            np.array([pairs.row, pairs.col]),
            len(network.shunt) * phases,
        )

    def stated(self) -> pd.DataFrame:
        """By bus and branch, since their phases share their limits."""
        limits = super().stated()
        limits["element"] = limits.element.str.replace(r" (phase \w+|neutral)$", "", regex=True).astype(
            object
        )
        return limits.drop_duplicates().reset_index(drop=True)
