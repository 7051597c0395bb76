"""How a case's series and its devices' setpoints become power at the nodes of a feeder."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from socp_ems.case.case import Case
from socp_ems.devices.base import Outcome
from socp_ems.devices.commands import P_KW, POSITION, Q_KVAR
from socp_ems.devices.view import View, Window
from socp_ems.network.matrices import incidence
from socp_ems.powerflow.feeder import Feeder
from socp_ems.powerflow.phases.feeder import PhaseFeeder


@dataclass(frozen=True)
class Injection:
    """Per-unit demand at each terminal and step, as an affine function of the controls."""

    injections: InjectionMap
    fixed: np.ndarray  # terminal x step
    weights: np.ndarray  # link x step: what one kW or kvar of a link's control adds at its terminal
    pinned: np.ndarray | None = None  # device x step: positions that hold in place of those in the controls

    @property
    def fixed_at_nodes(self) -> np.ndarray:
        """Node x step: the demand at 1 pu with all controls at zero."""
        return self.injections.feeder.terminals.at_nodes(self.fixed)

    def demand(self, controls: np.ndarray) -> np.ndarray:
        injections = self.injections
        demand = self.fixed + injections.link_terminals @ (self.weights * controls[injections.link_control])
        if regulation := injections.feeder.regulation:
            positions = controls[injections.position_controls] if self.pinned is None else self.pinned
            demand[injections.feeder.terminals.positions] = positions - regulation.initial[:, None]
        return demand

    def in_steps(self, steps: np.ndarray) -> Injection:
        pinned = None if self.pinned is None else self.pinned[:, steps]
        return replace(self, fixed=self.fixed[:, steps], weights=self.weights[:, steps], pinned=pinned)

    def weights_at(self, demand: np.ndarray, vm: np.ndarray) -> np.ndarray:
        """`weights` for small moves, at these voltages."""
        terminals = self.injections.feeder.terminals
        if not terminals.voltage_dependent:
            return self.weights
        return terminals.moved(demand, vm, self.weights, self.injections.link_terminal)

    def per_control(self, demand: np.ndarray, voltage: np.ndarray, at_nodes: np.ndarray) -> np.ndarray:
        """Control x step: the slope of a function that changes by Re(at_nodes S) with the power S drawn at a node."""
        injections = self.injections
        at_links = (at_nodes[injections.link_node] * self.weights_at(demand, np.abs(voltage))).real
        return incidence(injections.link_control, len(injections.controls)) @ at_links


class InjectionMap:
    """A control is the P or the Q that a device feeds, or a position. A link ties a P or a Q to one terminal."""

    def __init__(self, case: Case, feeder: Feeder | PhaseFeeder) -> None:
        self.feeder, self._devices, reactive = feeder, case.electric_devices, feeder.network.reactive
        self._case = case
        self.controls = [(device.name, control) for device in self._devices for control in device.controls]
        self.position_controls = len(self.controls) + np.arange(len(case.positioned))
        self.controls += [(device.name, POSITION) for device in case.positioned]
        self._initial = [device.initial_state()[POSITION] for device in case.positioned]
        self.control_of = {control: number for number, control in enumerate(self.controls)}

        drawn = (case.drawn_kva if reactive else case.drawn_kva.real.astype(complex)) / feeder.base_kva
        self.draw_terminal = feeder.terminals.of(case.draws)
        at_terminals = incidence(self.draw_terminal, len(feeder.terminals))
        self._fixed = at_terminals @ drawn
        links: list[tuple[int, int, complex]] = []
        self._classes = []
        inverters = feeder.terminals.inverters
        inverters = inverters | {
            h.solar.name: inverters[h.battery.name] for h in case.hybrids if h.battery.name in inverters
        }
        self.terminal_of = {
            d.name: inverters.get(d.name, feeder.terminals.of_device(d.name, d.bus))
            for d in self._devices
            if d.bus is not None
        }
        for device in self._devices:
            control = self.control_of[device.name, "p_kw"]
            if device.scaled_loads is not None:
                members = np.flatnonzero(case.draws.load_class == device.name)
                terminals = np.unique(self.draw_terminal[members])
                spread = (at_terminals[:, members] @ drawn[members])[terminals]
                self._classes.append((slice(len(links), len(links) + len(terminals)), spread))
                links += [(terminal, control, 1 + 1j) for terminal in terminals]
                continue
            links.append((self.terminal_of[device.name], control, 1))
            if device.gives_reactive_power and reactive:
                links.append((self.terminal_of[device.name], control + 1, 1j))
            # The power of one phase moves there from all, so the sum stays that of the device's own setpoint.
            for key, (port, part) in device.phase_controls.items():
                if (own := feeder.terminals.of_port(device.name, port)) is not None:
                    number = self.control_of[device.name, key]
                    links += [(own, number, part), (self.terminal_of[device.name], number, -part)]
        self.link_terminal, self.link_control = (
            np.array([link[part] for link in links], int) for part in (0, 1)
        )
        self.link_parts = np.array([link[2] for link in links], complex)
        # Which of P and Q it moves. On a curve, Q may follow P.
        self.link_moves = np.where(
            np.isin(self.link_terminal, [*inverters.values()]), 1 + 1j, self.link_parts
        )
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
        demand = self._fixed @ window.columns
        if isinstance(self.feeder, Feeder) and self.feeder.network.references:
            demand[self.feeder.terminals.islanded] = self._case.islanded(window)
        return demand

    def reach_kw(self, window: Window) -> np.ndarray:
        """Control x (least, most), from parameters alone. Reactive power is taken to match active power."""
        reach = {device.name: device.reach_kw(View(window, device.name, {})) for device in self._devices}
        return np.array([reach.get(name, (0.0, 0.0)) for name, _ in self.controls]).reshape(-1, 2)

    def controls_of(self, outcomes: dict[str, Outcome]) -> np.ndarray:
        return np.array(
            [_control_of(outcomes[name], control) for name, control in self.controls],
            float,
        )

    def idle(self, steps: int) -> np.ndarray:
        """Controls without any power, and with each position where the case starts."""
        controls = np.zeros((len(self.controls), steps))
        controls[self.position_controls] = np.reshape(self._initial, (-1, 1))
        return controls


def _control_of(outcome: Outcome, control: str) -> float:
    if control in (P_KW, Q_KVAR):
        return getattr(outcome, control)
    return outcome.state[POSITION] if control == POSITION else outcome.readings[control]
