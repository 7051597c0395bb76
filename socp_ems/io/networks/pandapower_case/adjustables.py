"""Fits tap changers and capacitor banks to the transformers and shunts of a net."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, cast

import networkx as nx
import numpy as np
import pandapower as pp

from socp_ems.devices import Capacitor, TapChanger
from socp_ems.devices.grid.positioned import BAND_STEPS, CAPACITOR_BAND_PU, Positioned
from socp_ems.errors import InputError, some
from socp_ems.io.networks.pandapower_net.elements import BRANCH_BUSES, in_service
from socp_ems.io.networks.pandapower_net.position_tables import (
    Transformer,
    characteristic_of,
    shunt_admittances,
    tap_admittances,
)
from socp_ems.io.networks.pandapower_net.taps import SIDES, filled_cells, why_no_effect
from socp_ems.network.adjustable import Adjustable, Band
from socp_ems.network.model import Network
from socp_ems.network.topology import UPSTREAM, graph_of


@dataclass(frozen=True)
class Fitter:
    net: pp.pandapowerNet
    network: Network
    controllers: Collection[
        str
    ]  # the devices that stand for the net's own controllers. Each moves one element

    def __call__(self, devices: list[Positioned]) -> list[tuple[Positioned, Adjustable]]:
        owners: dict[Transformer, Positioned] = {}
        devices = [_by_index(device) for device in devices]
        for device in devices:
            self._claim(device, owners)
        devices = [self._with_range(self._with_parallels(device, owners)) for device in devices]
        wanted = {
            (table, element): _positions(device)
            for device in devices
            for table, elements in [device.elements]
            for element in elements
            if table != "shunt"
        }
        tables = tap_admittances(self.net, wanted)
        return [
            (device, self._bank(cast(Capacitor, device)))
            if device.elements[0] == "shunt"
            else (device, self._taps(cast(TapChanger, device), tables))
            for device in devices
        ]

    def why_unfit(self, table: str, element: int) -> str | None:
        """Why no device could move it. It follows the element's name, and ends with a remedy."""
        rows = self.net[table]
        if element not in rows.index:
            return f"does not exist. The net has {f'{table} {some(rows.index)}' if len(rows) else 'none'}"
        if table == "shunt":
            is_live = in_service(rows)[element] and rows.bus[element] in self.network.supplied_buses
        else:
            ends = self.network.ends[self._branches(table, element)]
            is_live = len(ends) == (3 if table == "trafo3w" else 1) and (ends[:, 0] != ends[:, 1]).all()
        if not is_live:
            return "is out of service, bypassed or without supply. Connect it"
        if table != "shunt" and (reason := why_no_effect(table, "tap", filled_cells(rows, element), rows)):
            return f"has no tap changer that acts: {reason}. Fill in its tap data"
        if None in self._range_in_net(table, element):
            return f"has no range of positions. Give it {'max_step' if table == 'shunt' else 'tap_min and tap_max'}"
        return None

    def _claim(self, device: Positioned, owners: dict[Transformer, Positioned]) -> None:
        table, elements = device.elements
        for element in elements:
            if reason := self.why_unfit(table, element):
                raise InputError(f"{device.name}.{table}: {table} {element} {reason}, or remove the device.")
            if (other := owners.setdefault((table, element), device)) is not device:
                raise InputError(f"{device.name}.{table}: {table} {element} is {self._also_moved(other)}")

    def _also_moved(self, other: Positioned) -> str:
        if other.name not in self.controllers:
            return f"also moved by '{other.name}'. Keep one device."
        return (
            "also moved by a controller of the net. Take that out of service, or set controllers = false under "
            "[network]."
        )

    def _with_parallels(self, device: Positioned, owners: dict[Transformer, Positioned]) -> Positioned:
        table, elements = device.elements
        if table == "shunt" or device.name in self.controllers:
            return device
        nodes = self.net[table][list(BRANCH_BUSES[table])].apply(
            lambda buses: buses.map(self.network.buses.node)
        )
        places = {frozenset(nodes.loc[element]) for element in elements}
        together = list(elements)
        for element, own in zip(nodes.index.tolist(), nodes.to_numpy().tolist(), strict=True):
            if element in elements or frozenset(own) not in places or self.why_unfit(table, element):
                continue
            if (other := owners.setdefault((table, element), device)) is device:
                together.append(element)
            elif not (device.by_rule and other.by_rule):
                raise InputError(
                    f"{device.name}.{table}: {table} {element} is in parallel, so it moves with it, but it is "
                    + self._also_moved(other)
                )
        if len({self._raises(table, element, "lv") for element in together}) > 1:
            raise InputError(
                f"{device.name}.{table}: {table} {some(together)} move together, but count their taps in opposite "
                "directions. Give them the same tap_side and the same sign of tap_step_percent."
            )
        return device.model_copy(update={table: tuple(together)}) if len(together) > 1 else device

    def _range_in_net(self, table: str, element: int) -> tuple[Any, Any]:
        cells = filled_cells(self.net[table], element)
        if table != "shunt":
            return cells.get("tap_min"), cells.get("tap_max")
        tabular = cells.get("step_dependency_table")
        return characteristic_of(self.net, table, element).index.min() if tabular else 0, cells.get(
            "max_step"
        )

    def _with_range(self, device: Positioned) -> Positioned:
        table, elements = device.elements
        lows, highs = zip(*(self._range_in_net(table, element) for element in elements), strict=True)
        low, high = math.ceil(max(max(lows), -1e9)), math.floor(min(min(highs), 1e9))
        cells = filled_cells(self.net[table], elements[0])
        in_net = cells["step"] if table == "shunt" else cells.get("tap_pos", cells.get("tap_neutral", 0))
        return device.within(low, high, round(in_net), f"{table} {some(elements)}", f"{table} {elements[0]}")

    def _branches(self, table: str, element: int | str) -> np.ndarray:
        branches = self.network.branches
        return np.flatnonzero((branches.table == table) & (branches.element == element))

    def _raises(self, table: str, element: int, side: str) -> int:
        """The move that raises the voltage on this side."""
        cells = filled_cells(self.net[table], element)
        step = cells.get("tap_step_percent", 1.0) * np.cos(np.deg2rad(cells.get("tap_step_degree", 0.0)))
        if cells.get("tap_dependency_table"):
            step = np.diff(characteristic_of(self.net, table, element).sort_index().voltage_ratio).sum()
        more_turns = -1 if step < 0 else 1
        return more_turns * (1 if (cells["tap_side"] == "hv") == (side == "hv") else -1)

    def _voltage_band(self, device: Positioned, own_bus: int, width_pu: float, raises: int) -> Band:
        bus = own_bus if device.measured_bus is None else device.measured_bus
        if bus not in self.network.supplied_buses:
            raise InputError(
                f"{device.name}: it measures at bus {bus}, which is missing or has no supply. Correct that."
            )
        node, half = int(self.network.buses.node[bus]), (device.band_pu or width_pu or math.inf) / 2
        if any(
            source.node == node for source in self.network.sources
        ):  # as in pandapower, it then never moves
            half = math.inf
        return Band(device.vm_set_pu - half, device.vm_set_pu + half, raises, node, level=device.level)

    def _taps(self, device: TapChanger, tables: dict[Transformer, np.ndarray]) -> Adjustable:
        table, elements = device.elements
        branches = np.concatenate([self._branches(table, element) for element in elements])
        admittance = np.concatenate([tables[table, element] for element in elements], axis=1)
        ratio = np.abs(admittance[:, :, 1, 0] / admittance[:, :, 1, 1])
        step_pu = np.abs(np.diff(np.log(ratio), axis=0)).mean(axis=0).max() if len(ratio) > 1 else 0.0

        bus = self.net[table][f"{device.side}_bus"][elements[0]]
        band = self._voltage_band(
            device, bus, BAND_STEPS * step_pu, self._raises(table, elements[0], device.side)
        )
        band = replace(band, step=step_pu)
        if ohms := complex(device.ldc_r_ohm, device.ldc_x_ohm):
            winding = SIDES[table].index(device.side) if table == "trafo3w" else 0
            ends = tuple(
                (int(self._branches(table, own)[winding]), int(device.side != "hv")) for own in elements
            )
            band = replace(
                band, ends=ends, compensation=ohms * self.net.sn_mva / self.net.bus.vn_kv[bus] ** 2
            )
        node = int(self.network.ends[branches[0], 0])
        first, shunt = device.position_range[0], np.zeros(len(admittance), complex)
        return Adjustable(first, device.position or 0, branches, admittance, node, shunt, band)

    def _bank(self, device: Capacitor) -> Adjustable:
        shunts, positions, (element,) = self.net.shunt, _positions(device), device.elements[1]
        shunt = shunt_admittances(self.net, element, positions)
        shunt -= shunt_admittances(self.net, element, [shunts.step[element]])
        step_pu = device.steps_at_once * (shunt[-1] - shunt[0]).imag / max(len(shunt) - 1, 1)
        feeds_more, bus = int(math.copysign(device.steps_at_once, step_pu)), shunts.bus[device.shunt]
        node = int(self.network.buses.node[bus])
        if device.q_set_kvar is None:
            band = self._voltage_band(device, bus, CAPACITOR_BAND_PU, feeds_more)
        else:
            base_kva, ends = self.network.base_kva, self._upstream_end(device)
            middle = device.q_set_kvar / base_kva
            half = (device.band_kvar / base_kva if device.band_kvar else BAND_STEPS * abs(step_pu)) / 2
            at = int(self.network.ends[ends[0]]) if ends else node
            band = Band(
                middle - half,
                middle + half,
                -feeds_more,
                at,
                ends,
                reactive=True,
                step=abs(step_pu),
                level=device.level,
            )
        no_branch = np.zeros(0, int), np.zeros((len(shunt), 0, 2, 2), complex)
        return Adjustable(positions[0], device.position or 0, *no_branch, node, shunt, band)

    def _upstream_end(self, device: Capacitor) -> tuple[tuple[int, int], ...]:
        for table, element in (("line", device.measured_line), ("trafo", device.measured_trafo)):
            if element is None:
                continue
            if not len(branches := self._branches(table, element)):
                raise InputError(
                    f"{device.name}.measured_{table}: {table} {element} is missing or carries nothing. Correct it."
                )
            distance = nx.single_source_dijkstra_path_length(graph_of(self.network), UPSTREAM)
            start, end = (distance[node] for node in self.network.ends[branches[0]].tolist())
            return ((int(branches[0]), int(end < start)),)
        return ()


def _by_index(device: Positioned) -> Positioned:
    """Text is a name in an OpenDSS circuit, but "0" is an index in a net."""
    table, elements = device.elements
    rows = tuple(int(row) if str(row).strip().isdecimal() else row for row in elements)
    return device if rows == elements else device.model_copy(update={table: rows if rows[1:] else rows[0]})


def _positions(device: Positioned) -> range:
    low, high = device.position_range
    return range(low, high + 1)
