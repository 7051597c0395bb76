"""How a case's series and its devices' setpoints become power at the nodes of a feeder."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from socp_ems.case.case import Case
from socp_ems.devices.base import Outcome
from socp_ems.devices.view import View, Window
from socp_ems.network.matrices import incidence
from socp_ems.powerflow.feeder import Feeder


@dataclass(frozen=True)
class Injection:
    """Per-unit demand at each terminal and step, as an affine function of the controls."""

    injections: InjectionMap
    fixed: np.ndarray  # terminal x step
    weights: np.ndarray  # link x step: what one kW or kvar of a link's control adds at its terminal

    @property
    def fixed_at_nodes(self) -> np.ndarray:
        """Node x step: the demand at 1 pu with all controls at zero."""
        return self.injections.feeder.terminals.at_nodes(self.fixed)

    def demand(self, controls: np.ndarray) -> np.ndarray:
        injections = self.injections
        return self.fixed + injections.link_terminals @ (self.weights * controls[injections.link_control])


class InjectionMap:
    """A control is the P or the Q that a device feeds. A link ties a control to one terminal."""

    def __init__(self, case: Case, feeder: Feeder) -> None:
        self.feeder, self._devices, reactive = feeder, case.electric_devices, feeder.network.reactive
        self.controls = [(device.name, control) for device in self._devices for control in device.controls]
        self.control_of = {control: number for number, control in enumerate(self.controls)}

        drawn = (case.drawn_kva if reactive else case.drawn_kva.real.astype(complex)) / feeder.base_kva
        self.draw_terminal = feeder.terminals.of(case.draws)
        at_terminals = incidence(self.draw_terminal, len(feeder.terminals))
        self._fixed = at_terminals @ drawn
        links: list[tuple[int, int, complex]] = []
        self._classes = []
        for device in self._devices:
            control = self.control_of[device.name, "p_kw"]
            if device.scaled_loads is not None:
                members = np.flatnonzero(case.draws.load_class == device.name)
                terminals = np.unique(self.draw_terminal[members])
                spread = (at_terminals[:, members] @ drawn[members])[terminals]
                self._classes.append((slice(len(links), len(links) + len(terminals)), spread))
                links += [(terminal, control, 1 + 1j) for terminal in terminals]
                continue
            links.append((feeder.node_of[device.bus], control, 1))
            if device.gives_reactive_power and reactive:
                links.append((feeder.node_of[device.bus], control + 1, 1j))
        self.link_terminal, self.link_control = (
            np.array([link[part] for link in links], int) for part in (0, 1)
        )
        self.link_parts = np.array([link[2] for link in links], complex)  # which of P and Q it moves
        self.link_node = feeder.terminals.node[self.link_terminal]
        self.link_terminals = incidence(self.link_terminal, len(feeder.terminals))
        self.link_nodes = incidence(self.link_node, feeder.size)

    def at(self, window: Window) -> Injection:
        weights = np.repeat(-self.link_parts[:, None] / self.feeder.base_kva, len(window), axis=1)
        for links, spread in self._classes:
            # A class's change is shared among its loads in proportion to their size, at their power factor.
            shares = spread @ window.columns
            total = shares.real.sum(axis=0) * self.feeder.base_kva
            weights[links] = -shares / np.where(total == 0, np.inf, total)
        return Injection(self, self.fixed(window), weights)

    def fixed(self, window: Window) -> np.ndarray:
        """Terminal x step: the per-unit demand of the network's own loads and generators."""
        return self._fixed @ window.columns

    def reach_kw(self, window: Window) -> np.ndarray:
        """Control x (least, most), from parameters alone. Reactive power is taken to match active power."""
        reach = {device.name: device.reach_kw(View(window, device.name, {})) for device in self._devices}
        return np.array([reach[name] for name, _ in self.controls]).reshape(-1, 2)

    def controls_of(self, outcomes: dict[str, Outcome]) -> np.ndarray:
        return np.array([getattr(outcomes[name], power) for name, power in self.controls], float)
