"""How a case's series and its devices' setpoints become power at the nodes of a feeder."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from socp_ems.case.case import TARIFF, Case
from socp_ems.devices import DemandResponse
from socp_ems.devices.view import View, Window
from socp_ems.network.model import Network
from socp_ems.powerflow.feeder import Feeder
from socp_ems.powerflow.limits import Bounds, Kind, Limits
from socp_ems.powerflow.solver import Flow, PowerFlow


def incidence(rows: np.ndarray, count: int) -> sparse.csr_matrix:
    """The matrix that adds entry k of a vector to row `rows[k]`."""
    return sparse.csr_matrix((np.ones(len(rows)), (rows, np.arange(len(rows)))), (count, len(rows)))


@dataclass(frozen=True)
class Injection:
    """Per-unit demand at each terminal and step, as an affine function of the controls."""

    system: PowerSystem
    fixed: np.ndarray  # terminal x step
    weights: np.ndarray  # link x step: what one kW or kvar of a link's control adds at its terminal

    @property
    def fixed_at_nodes(self) -> np.ndarray:
        """Node x step: the demand at 1 pu with all controls at zero."""
        return self.system.feeder.terminals.at_nodes(self.fixed)

    def demand(self, controls: np.ndarray) -> np.ndarray:
        system = self.system
        return self.fixed + system.link_terminals @ (self.weights * controls[system.link_control])


class PowerSystem:
    """A control is the P or the Q that a device feeds. A link ties a control to one terminal."""

    def __init__(self, case: Case, network: Network | None = None, every_bus: bool = False) -> None:
        """`network` is what a simpler model believes the network to be."""
        network = network or case.network
        self.case = case
        buses = [*case.draws.bus, *(device.bus for device in case.devices if device.bus is not None)]
        self.feeder = feeder = Feeder(
            network, network.buses.index[network.buses.node >= 0] if every_bus else buses
        )
        self.power_flow, self.limits = PowerFlow(feeder), Limits(feeder, bool(case.tariff.outages))
        self.controls = [
            (device.name, power)
            for device in case.electric_devices
            for power in (("p_kw", "q_kvar") if device.gives_reactive_power else ("p_kw",))
        ]
        self.control_of = {control: number for number, control in enumerate(self.controls)}

        drawn = (
            case.drawn_kva if network.reactive else case.drawn_kva.real.astype(complex)
        ) / feeder.base_kva
        self.draw_terminal = feeder.terminals.of(case.draws)
        at_terminals = incidence(self.draw_terminal, len(feeder.terminals))
        self._fixed = at_terminals @ drawn
        links: list[tuple[int, int, complex]] = []
        self._classes = []
        for device in case.electric_devices:
            control = self.control_of[device.name, "p_kw"]
            if isinstance(device, DemandResponse):
                members = np.flatnonzero(case.draws.load_class == device.name)
                terminals = np.unique(self.draw_terminal[members])
                spread = (at_terminals[:, members] @ drawn[members])[terminals]
                self._classes.append((slice(len(links), len(links) + len(terminals)), spread))
                links += [(terminal, control, 1 + 1j) for terminal in terminals]
                continue
            links.append((feeder.node_of[device.bus], control, 1))
            if device.gives_reactive_power and network.reactive:
                links.append((feeder.node_of[device.bus], control + 1, 1j))
        self.link_terminal, self.link_control = (
            np.array([link[part] for link in links], int) for part in (0, 1)
        )
        self.link_parts = np.array([link[2] for link in links], complex)  # which of P and Q it moves
        self.link_node = feeder.terminals.node[self.link_terminal]
        self.link_terminals = incidence(self.link_terminal, len(feeder.terminals))
        self.link_nodes = incidence(self.link_node, feeder.size)

    def injection(self, window: Window) -> Injection:
        weights = np.repeat(-self.link_parts[:, None] / self.feeder.base_kva, len(window), axis=1)
        for links, spread in self._classes:
            # A class's change is shared among its loads in proportion to their size, at their power factor.
            shares = spread @ window.columns
            total = shares.real.sum(axis=0) * self.feeder.base_kva
            weights[links] = -shares / np.where(total == 0, np.inf, total)
        return Injection(self, self._fixed @ window.columns, weights)

    def bounds(self, window: Window) -> Bounds:
        tariff, view = self.case.tariff, View(window, TARIFF, {})
        return self.limits.bounds(
            *tariff.limits_kw(view), tariff.outage_share(view) > 0 if tariff.outages else None
        )

    def metered_kw(self, demand: np.ndarray, flow: Flow) -> np.ndarray:
        """Meter x step. Where the flow has no solution, the demand without losses stands in."""
        supplied = flow.supplied(self.feeder.slacks).real
        if not flow.solved.all():
            supplied = np.where(
                flow.solved, supplied, self.areas @ self.feeder.terminals.at_nodes(demand.real)
            )
        return supplied * self.feeder.base_kva

    def prices(
        self, demand: np.ndarray, flow: Flow, meter_price: np.ndarray, limit_price: np.ndarray
    ) -> np.ndarray:
        """Node x step: one more per-unit power S drawn there costs Re(price S)."""
        weights = limit_price.copy()
        weights[self.limits.kind == Kind.MAX_P] += meter_price  # that limit's value is the meter's power
        chosen, steps = np.nonzero(weights)
        with np.errstate(all="ignore"):
            gradient = self.limits.gradient(flow, chosen, steps, weights[chosen, steps])
            return self.power_flow.adjoint(demand, flow, gradient)

    def reach_kw(self, window: Window) -> np.ndarray:
        """Control x (least, most), from parameters alone. Reactive power is taken to match active power."""
        reach = {d.name: d.reach_kw(View(window, d.name, {})) for d in self.case.electric_devices}
        return np.array([reach[name] for name, _ in self.controls]).reshape(-1, 2)

    def fixed_kw(self, window: Window) -> np.ndarray:
        """Meter x step: what the net's own loads draw, less what its generators feed."""
        return self.feeder.base_kva * (
            self.areas @ self.feeder.terminals.at_nodes(self._fixed @ window.columns).real
        )

    def storage_range_kw(self, window: Window, meter: int) -> tuple[np.ndarray, np.ndarray]:
        """See `Tariff.storage_range_kw`."""
        case = self.case
        rows_kw = self._rows_at_meters[meter] @ window.columns
        sun_kw = sum(
            d.sun_kw(View(window, d.name, {})) for d in case.devices if self.area_of[d.name] == meter
        )
        return case.tariff.storage_range_kw(
            np.maximum(rows_kw, 0).sum(0), np.maximum(-rows_kw, 0).sum(0), sun_kw
        )

    @cached_property
    def _rows_at_meters(self) -> list[sparse.csr_matrix]:
        area = self.feeder.area[self.feeder.node_of[self.case.draws.bus].to_numpy(int)]
        return [self.case.drawn_kva.real[area == meter] for meter in range(self.feeder.slacks)]

    @cached_property
    def area_of(self) -> dict[str, int]:
        """The number of each device's meter; 0 for one without a bus."""
        feeder = self.feeder
        return {
            d.name: 0 if d.bus is None else int(feeder.area[feeder.node_of[d.bus]]) for d in self.case.devices
        }

    @cached_property
    def areas(self) -> sparse.csr_matrix:
        """Sums node values for each meter."""
        return incidence(self.feeder.area, self.feeder.slacks)

    @cached_property
    def link_areas(self) -> np.ndarray:
        """Sums link values for each meter."""
        return (self.areas @ self.link_nodes).toarray()

    def meter_shares(self, window: Window) -> dict[str, np.ndarray]:
        """Meter x step for each device: the share of its active power that is behind each meter.

        A class of responsive loads has no bus, and may lie behind several.
        """
        at_meter = np.repeat(np.eye(self.feeder.slacks)[:, :, None], len(window), axis=2)
        shares = {name: at_meter[area] for name, area in self.area_of.items()}
        if self._classes and self.feeder.slacks > 1:
            fed = -self.feeder.base_kva * self.injection(window).weights.real
            for device in self.case.electric_devices:
                if device.bus is None:
                    links = self.link_control == self.control_of[device.name, "p_kw"]
                    shares[device.name] = self.link_areas[:, links] @ fed[links]
        return shares
