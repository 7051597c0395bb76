"""Every limit of a feeder as one list of the form  value <= bound."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
import pandas as pd

from socp_ems.powerflow.feeder import Feeder
from socp_ems.powerflow.probes import Probes
from socp_ems.powerflow.regulation import Setting
from socp_ems.powerflow.solver import Flow


class Kind(IntEnum):
    MIN_VM = 0
    MAX_VM = 1
    LOADING = 2
    MIN_P = 3
    MAX_P = 4
    MIN_Q = 5
    MAX_Q = 6


NAMES = np.array(
    ["min_vm_pu", "max_vm_pu", "max_loading_percent", "min_p_kw", "max_p_kw", "min_q_kvar", "max_q_kvar"]
)
SIGNS = np.array([-1.0, 1.0, 1.0, -1.0, 1.0, -1.0, 1.0])
VOLTAGE_TOLERANCE_PU = 1e-4
LOADING_TOLERANCE_POINTS = 0.1
METER_TOLERANCE_SHARE = 1e-3
METER_TOLERANCE_KW = 0.01


@dataclass(frozen=True)
class Bounds:
    """Limit x step."""

    bound: np.ndarray
    tolerance: np.ndarray

    def excess(self, values: np.ndarray) -> np.ndarray:
        """How far each limit is broken, in tolerances. Above 1 is a violation."""
        return (values - self.bound) / self.tolerance


class Limits:
    """Limits on the size of a phasor come first, then those on a meter's power. Lower limits are negated."""

    def __init__(self, feeder: Feeder, outages: bool = False) -> None:
        """With `outages`, each meter has limits on reactive power, whether or not the net states any."""
        self.feeder = feeder
        buses = feeder.network.buses.loc[feeder.buses]
        bus_names = [f"bus {bus}" for bus in buses.index]
        meters = feeder.network.sources
        ranges = np.array([[*meter.p_range_kw, *meter.q_range_kvar] for meter in meters]).T
        voltage, loading = feeder.bus_voltage, feeder.end_loading
        at_meter = Probes(np.arange(feeder.slacks), np.zeros(feeder.slacks), np.zeros(feeder.slacks))
        groups = [
            (voltage, bus_names, buses.min_vm_pu),
            (voltage, bus_names, buses.max_vm_pu),
            (loading, feeder.end_names, feeder.end_max_percent),
            *((at_meter, [meter.name for meter in meters], limit) for limit in ranges),
        ]
        stated = np.concatenate([np.asarray(limit, float) for _, _, limit in groups])
        kinds = np.repeat(list(Kind), [len(probes) for probes, _, _ in groups])
        keep = np.isfinite(stated) | np.isin(kinds, (Kind.MIN_P, Kind.MAX_P))  # a contract may set these
        keep |= outages & (kinds >= Kind.MIN_Q)
        self.kind = kinds[keep]
        self.element = np.array([name for _, names, _ in groups for name in names], object)[keep]
        self.probes = Probes(
            *(np.concatenate([getattr(g[0], part) for g in groups]) for part in ("node", "alpha", "beta"))
        )[keep]
        self._rated = np.where(kinds == Kind.LOADING, np.arange(len(kinds)) - 2 * len(voltage), -1)[keep]
        self.sign, self.area = SIGNS[self.kind], feeder.area[self.probes.node]
        self._stated = self.sign * stated[keep]
        self._contracted = [np.flatnonzero(self.kind == kind) for kind in (Kind.MAX_P, Kind.MIN_P)]
        self._tolerance = np.where(self.kind == Kind.LOADING, LOADING_TOLERANCE_POINTS, VOLTAGE_TOLERANCE_PU)
        self.on_meter = self.kind > Kind.LOADING
        self.meter_part = np.where(self.kind >= Kind.MIN_Q, -1j, 1.0) * feeder.base_kva
        # No setpoint changes a phasor that follows from a meter's voltage alone, or a voltage that is held.
        always_pv = feeder.pv_nodes[~feeder.pv_is_limited]
        rigid = (self.probes.node < feeder.slacks) | np.isin(self.probes.node, always_pv)
        self.controllable = self.on_meter | ~(rigid & (np.abs(self.probes.beta) < 1e-12))

    def __len__(self) -> int:
        return len(self.kind)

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

    def values(self, flow: Flow) -> np.ndarray:
        """Limit x column, signed like `bound`."""
        sizes = np.abs(self.probes_at(flow.setting).read(flow.voltage, flow.current))
        return self._signed(sizes, flow.supplied(self.feeder.slacks))

    def values_of_state(self, state: np.ndarray, setting: Setting | None) -> np.ndarray:
        """As `values`, from (|V|², |J|², P, Q) x node x step."""
        _, _, p, q = state[:, : self.feeder.slacks]
        return self._signed(self.probes_at(setting).sizes(state), p + 1j * q)

    def _signed(self, sizes: np.ndarray, supplied: np.ndarray) -> np.ndarray:
        meters = self.on_meter
        sizes[meters] = (self.meter_part[meters, None] * supplied[self.probes.node[meters]]).real
        return self.sign[:, None] * sizes

    def values_at(self, flow: Flow, chosen: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """`values` for pairs of a limit and a column."""
        probes = self._probes_of(flow, chosen, columns)
        voltage, current = flow.voltage[probes.node, columns], flow.current[probes.node, columns]
        power = (self.meter_part[chosen] * voltage * current.conj()).real
        size = np.abs(probes.alpha * voltage + probes.beta * current)
        return self.sign[chosen] * np.where(self.on_meter[chosen], power, size)

    def gradient(
        self, flow: Flow, chosen: np.ndarray, columns: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """Of the weighted sum of `values_at` in each column, for `PowerFlow.adjoint`."""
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

    def bounds(
        self, import_kw: np.ndarray, export_kw: np.ndarray, outage: np.ndarray | None = None
    ) -> Bounds:
        """The net's limits at each step, with a contract's limits on each meter. In an `outage` all those are zero."""
        bound = np.repeat(self._stated[:, None], len(import_kw), axis=1)
        for chosen, contract in zip(self._contracted, (import_kw, export_kw), strict=True):
            bound[chosen] = np.minimum(bound[chosen], contract)
        if outage is not None:
            bound[np.ix_(self.on_meter, outage)] = 0.0
        tolerance = np.repeat(self._tolerance[:, None], len(import_kw), axis=1)
        size = np.abs(bound[self.on_meter])
        tolerance[self.on_meter] = np.maximum(
            METER_TOLERANCE_SHARE * np.where(size < np.inf, size, 0.0), METER_TOLERANCE_KW
        )
        return Bounds(bound, tolerance)

    def kva_per_unit(self, node_kva: np.ndarray) -> np.ndarray:
        """Roughly the power that moves each value by one of its units, to weigh limits against each other."""
        feeder = self.feeder
        path = feeder.path_impedance[self.probes.node]
        area_kva = node_kva[self.area]
        by_voltage = np.minimum(feeder.base_kva / np.maximum(path, 1e-12), 100 * area_kva)
        by_current = np.minimum(feeder.base_kva / np.maximum(np.abs(self.probes.beta), 1e-12), area_kva)
        return np.select([self.on_meter, self.kind == Kind.LOADING], [1.0, by_current], by_voltage)

    def stated(self) -> pd.DataFrame:
        """The net's own limits: element, limit and bound."""
        limits = pd.DataFrame(
            {
                "element": self.element,
                "limit": NAMES[self.kind].astype(object),
                "bound": self.sign * self._stated,
            }
        )
        return limits[np.isfinite(limits.bound)].drop_duplicates().reset_index(drop=True)

    def table(self, where: np.ndarray, values: np.ndarray, bounds: Bounds, times: pd.Index) -> pd.DataFrame:
        """One row for each true entry of `where` (limit x step), in the order of `numpy.nonzero`."""
        chosen, steps = np.nonzero(where)
        return pd.DataFrame(
            {
                "time": times[steps],
                "element": self.element[chosen],
                "limit": NAMES[self.kind[chosen]].astype(object),
                "value": self.sign[chosen] * values[where],
                "bound": self.sign[chosen] * bounds.bound[where] + 0.0,
            }
        )

    def violations(self, flow: Flow, bounds: Bounds, times: pd.Index) -> pd.DataFrame:
        """One row for each element, limit and step that is broken by more than the tolerance."""
        values = self.values(flow)
        found = self.table((bounds.excess(values) > 1) & flow.solved, values, bounds, times)
        found["excess"] = (found.value - found.bound).abs()
        # A branch has a limit at each end: keep the worse.
        found = found.sort_values("excess", ascending=False).drop_duplicates(["time", "element", "limit"])
        if not flow.solved.all():
            collapsed = pd.DataFrame(
                {"time": times[~flow.solved], "element": "network", "limit": "power_flow"}
            )
            found = pd.concat([found, collapsed]) if len(found) else collapsed.reindex(columns=found.columns)
        return found.sort_values("time", kind="stable").reset_index(drop=True)
