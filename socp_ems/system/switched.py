"""A case on a network whose switches can move: what is connected where, and what it does in each step."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from socp_ems.case.case import TARIFF, Case
from socp_ems.case.unserved import labels_of
from socp_ems.devices.backup import backups_of, formers_of
from socp_ems.devices.base import clip
from socp_ems.devices.capability import kvar_range
from socp_ems.devices.commands import P_KW, Q_KVAR
from socp_ems.devices.commitment import stoppable_of
from socp_ems.devices.grid.positioned import moved_elements
from socp_ems.devices.view import View, Window
from socp_ems.errors import InputError, some, suggest
from socp_ems.io.networks.pandapower_net.position_tables import separate_characteristics, set_positions
from socp_ems.io.networks.pandapower_net.switches import (
    closed_copy,
    has_switches,
    outage_tables,
    set_emergency_limits,
    switched_copy,
    switchgear_of,
)
from socp_ems.network.matrices import incidence
from socp_ems.network.switching import DEVICE, Configuration, Key
from socp_ems.powerflow.switched import SwitchedFlow, SwitchedNetwork
from socp_ems.system.after_outage import AfterOutage, Balanced, ByPhase
from socp_ems.system.injections import InjectionMap
from socp_ems.system.operation import ROOM, Operation

if TYPE_CHECKING:
    from pandapower import pandapowerNet

CACHED_STATES = 64
FIRM = 11  # the priority of a load that has none: it is shed last


class SwitchedSystem:
    """Its items are the net's own loads and generators, then the devices that have a bus."""

    def __init__(
        self,
        case: Case,
        switchable: str | None,
        purpose: str,
        emergency: Mapping[str, float] | None = None,
        keep_dark: bool = True,
    ) -> None:
        """`purpose` names the caller in messages. With `emergency`, the limits are those after an outage.

        With `keep_dark`, no switch can supply a load that has no supply in the case.
        """
        lines = _switches_lines(case, switchable, purpose)
        dark = case.network.buses.index.difference(case.network.supplied_buses)
        net = closed_copy(case.net, lines, dark if keep_dark else ())
        if emergency is not None:
            set_emergency_limits(net, emergency)
        self.case, self.closed_case, self.switchable = (
            case,
            case.rebuilt(net=net),
            "lines" if lines else "switches",
        )
        network, formers = self.closed_case.network.balanced(), formers_of(case.devices)
        holders = {source.former for source in case.network.sources}
        formers.sort(key=lambda device: device.name not in holders)
        self.gear = switchgear_of(
            case.net, network, lines, {d.name: d.bus for d in formers if d.bus is not None}
        )
        self.network = SwitchedNetwork(self.gear, {device.name: device.vm_pu for device in formers})
        self.base_kva, self.purpose, self._emergency = network.base_kva, purpose, emergency
        self.after_outage = lru_cache(CACHED_STATES)(self._after_outage)

        self.devices = [device for device in case.electric_devices if device.bus is not None]
        self.item_of = {device.name: len(case.draws) + number for number, device in enumerate(self.devices)}
        self.backups = backups_of(self.devices)
        self.stores = [device for device in self.backups if device.reservoir]
        terminals = self.network.terminals
        self.inverter_of = {h.solar.name: h.battery.name for h in case.hybrids if h.battery.follows_curves}
        of_devices = [
            terminals.inverters.get(self.inverter_of.get(d.name, d.name), network.buses.node[d.bus])
            for d in self.devices
        ]
        self.terminal = np.append(terminals.of(case.draws), of_devices).astype(int)
        self.node, self._gather = terminals.node[self.terminal], incidence(self.terminal, len(terminals))
        self.is_load = np.append(case.draws.consumes, [d.category == "load" for d in self.devices]).astype(
            bool
        )
        stated = {d.name: d.priority_level for d in case.devices if d.is_essential}
        self.can_wait = np.append(
            np.zeros(len(case.draws), bool),
            [d.category == "load" and not (d.is_essential or d.by_rule) for d in self.devices],
        ).astype(bool)
        self.priority = np.append(
            case.draws.load_class.map(stated).fillna(FIRM),
            # A load that can wait gives way before any other.
            [stated.get(d.name, 0 if d.category == "load" else FIRM) for d in self.devices],
        ).astype(int)

    @cached_property
    def names(self) -> list[str]:
        return [*labels_of(self.case.draws), *self.item_of]

    def flow(self, state: Configuration) -> SwitchedFlow:
        return self.network.flow(state)

    def _after_outage(self, state: Configuration) -> AfterOutage:
        flow = self.flow(state)
        has_branches = (flow.closed & flow.supplied[self.gear.network.ends[:, 0]]).any()
        return (ByPhase if self.case.network.phases and has_branches else Balanced)(self, state)

    def net_in(self, state: Configuration) -> "pandapowerNet":
        """A copy of the net with these switches, outages and positions, and with the limits that then hold."""
        net = switched_copy(self.case.net, self.gear.normal, state)
        if self._emergency is not None:
            set_emergency_limits(net, self._emergency)
        if len(moved := moved_elements(self.closed_case.positioned)):
            separate_characteristics(net, moved)
            set_positions(
                net, moved, pd.Series(state.positions, [device.name for device in self.case.positioned])
            )
        return net

    def demand(self, kva: np.ndarray) -> np.ndarray:
        """Terminal x step, in per unit."""
        return self._gather @ kva / self.base_kva

    def connected(self, flow: SwitchedFlow) -> np.ndarray:
        """By item: whether it is in service and has a supply."""
        connected = flow.supplied[self.node]
        connected[[self.item_of[str(name)] for table, name in flow.configuration.lost if table == DEVICE]] = (
            False
        )
        return connected

    def load_kw(self, kva: np.ndarray) -> np.ndarray:
        """Item x step: what counts as unserved once it is cut off."""
        return self.is_load[:, None] * np.maximum(kva.real, 0.0)

    def operation(
        self,
        window: Window,
        fed_kva: np.ndarray,
        load_shares: Mapping[str, np.ndarray],
        soc: np.ndarray,
        positions: np.ndarray,
    ) -> Operation:
        """`fed_kva` is by device with a bus, and `load_shares` by class of loads."""
        case, view = self.case, View(window, TARIFF, {})
        drawn = case.drawn_kva @ window.columns
        for name, share in load_shares.items():
            drawn[(case.draws.load_class == name).to_numpy()] *= share
        out = case.tariff.outage_share(view)
        import_kw, export_kw = case.tariff.limits_kw(view)
        contract = np.array([export_kw, import_kw, *[np.where(out > 0, 0.0, np.inf)] * 2])
        kva = np.vstack([drawn, -fed_kva])
        room = self._room(window, kva)
        return Operation(
            window.clock.hours, kva, soc, positions.astype(int), contract, case.islanded(window), room
        )

    def of_controls(
        self, injections: InjectionMap, window: Window, controls: np.ndarray, soc: np.ndarray
    ) -> Operation:
        """`operation` for the controls of a plan."""

        def control(name: str, key: str) -> np.ndarray:
            number = injections.control_of.get((name, key))
            return np.zeros(len(window)) if number is None else controls[number]

        fed_kva = [control(d.name, P_KW) + 1j * control(d.name, Q_KVAR) for d in self.devices]
        shares = {}
        for device in self.case.devices:
            if device.scaled_loads is not None:
                base_kw = View(window, device.name, {})["base_kw"]
                shares[device.name] = 1 - control(device.name, P_KW) / np.where(base_kw == 0, np.inf, base_kw)
        fed = np.reshape(fed_kva, (-1, len(window)))
        return self.operation(window, fed, shares, soc, controls[injections.position_controls].round())

    def within_rooms(self, steps: Operation) -> Operation:
        """With no backup feeding more than it can."""
        kva, items = steps.kva.copy(), [self.item_of[device.name] for device in self.backups]
        kva.real[items] = -np.clip(-kva.real[items], steps.room[0], steps.room[1])
        return replace(steps, kva=kva)

    def _room(self, window: Window, kva: np.ndarray) -> np.ndarray:
        room = np.zeros((len(ROOM), len(self.backups), len(window)))
        for step in range(len(window) if self.backups else 0):
            now = window.step(step)
            for number, device in enumerate(self.backups):
                view = View(now, device.name, device.initial_state())
                own = device.emergency_room(view)
                room[:5, number, step] = *own.p_kw, *own.q_kvar, device.least_running_kw(view)
                room[5:, number, step] = own.kvar_per_kw, own.kva or np.inf
                if own.curve:  # it need not be convex, so P stays
                    p_kw = clip(-kva[self.item_of[device.name], step].real, *own.p_kw)
                    kvar = np.clip(kvar_range(own.curve, p_kw), *own.q_kvar)
                    room[:5, number, step] = p_kw, p_kw, *kvar, 0.0
        return room

    def normal_states(self, operation: Operation) -> dict[Configuration, np.ndarray]:
        """Each configuration in which the steps run without an outage, and its steps."""
        keys = np.vstack([operation.islanded, operation.positions]).T
        distinct, place = np.unique(keys, axis=0, return_inverse=True)
        states = {}
        for number, (islanded, *positions) in enumerate(distinct.tolist()):
            state = replace(self.gear.normal, positions=tuple(positions))
            if islanded:
                part = self.flow(state).forest.part
                formed = {part[node] for node in self.gear.formers.values()}
                lost = (key for key, grid in self.gear.grids.items() if part[grid.node] in formed)
                state = replace(state, lost=frozenset(lost))
            states[state] = np.flatnonzero(place.ravel() == number)
        return states

    def outages(self, wanted: tuple[Key, ...] | None) -> list[Key]:
        """Those that are `wanted`, checked. Without any, each branch that has a voltage, and each source."""
        gear, network = self.gear, self.case.network
        for device in self.devices if network.phases else ():
            if key := "balanced" * bool(device.phase_controls) or "grid_forming" * (
                device.name in gear.formers
            ):
                raise InputError(
                    f"{self.purpose}: outages cannot be judged with {device.name}.{key} on a net whose phases differ. "
                    "Remove that key."
                )
        live = pd.MultiIndex.from_frame(network.branches[network.branches.table.isin(outage_tables())])
        holders = [(DEVICE, source.former) for source in network.sources if source.former]
        known: list[Key] = [*(key for key in live.unique() if key in gear.branches_of), *gear.grids, *holders]
        for table, index in wanted or ():
            name = f"{self.purpose}: {table} {index}"
            if table == DEVICE:
                if index not in self.item_of:
                    raise InputError(f"{name} does not exist, or has no bus. {suggest(index, self.item_of)}")
            elif table not in outage_tables():
                raise InputError(
                    f"{name} is no branch or source. {suggest(table, [*outage_tables(), DEVICE])}"
                )
            elif index not in (rows := self.case.net[table].index):
                has = f"{table} {some(rows)}" if len(rows) else "none"
                raise InputError(f"{name} does not exist. Name another: the net has {has}.")
            elif (table, index) not in known:
                reason = "is no slack in service" if table == "gen" else "is out of service or without supply"
                raise InputError(f"{name} {reason}, so it cannot fail. Remove it from the outages.")
        return list(dict.fromkeys(wanted or known))

    def cut_off(self, state: Configuration) -> np.ndarray:
        """By node: whether it has lost the supply that it normally has."""
        forest, usual = self.flow(state).forest, self.flow(self.gear.normal).forest
        return ~forest.supplied | (usual.on_grid & ~forest.on_grid)

    def assumptions(self) -> list[str]:
        """Of all that is said about an outage."""
        lines = [
            "After an outage, switches and devices act at once. Protection and frequency dynamics are not modelled."
        ]
        if self.switchable == "lines":
            lines.append("Every line and transformer is taken to have switches of its own.")
        if self.case.network.phases:
            lines.append(
                "Switches are chosen as if the phases were balanced. Limits are then kept on each phase."
            )
        if self.case.positioned:
            lines.append(
                "After an outage, taps and banks stay where they were, also those with a controller."
            )
        if any(own.tariff.has_limits for own in self.case.customers):
            lines.append("After an outage, devices may help beyond the limits of their customers' meters.")
        if units := [device.name for device in stoppable_of(self.devices)]:
            lines.append(
                f"After an outage, {some(units)} may start or stop at once, whatever its minimum times."
            )
        if others := [d.name for d in self.devices if d.category == "storage" and d not in self.backups]:
            lines.append(f"{some(others)} keeps its schedule in an outage: only built-in batteries stand in.")
        return lines


def _switches_lines(case: Case, switchable: str | None, purpose: str) -> bool:
    if not case.network.has_balanced_model:
        raise InputError(
            f"{purpose}: the switches of an OpenDSS circuit cannot be moved. Use a pandapower net."
        )
    if switchable == "switches" and not has_switches(case.net):
        raise InputError(
            f"{purpose}: the net has no switches. Add them, or set switchable to 'lines' (--switchable lines) to "
            "give every line one. A line that is out of service then is an open tie."
        )
    return switchable == "lines" or not has_switches(case.net)
