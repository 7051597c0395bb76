"""A case over the period of a study, on its true series or on a forecast: the feeder in each step."""

from dataclasses import replace

import numpy as np
import pandas as pd

from socp_ems.case.case import Case
from socp_ems.case.envelopes import Envelopes
from socp_ems.case.uncertainty import Uncertainty
from socp_ems.control.forecast_provider import ForecastProvider
from socp_ems.control.margins import INTERVALS
from socp_ems.devices.commands import P_KW, Q_KVAR
from socp_ems.network.matrices import incidence
from socp_ems.network.model import Network
from socp_ems.optimization.robust.deviations import UncertainWindow
from socp_ems.powerflow.limits import Bounds
from socp_ems.studies.added_power import AddedPower, Connection
from socp_ems.studies.envelopes.bands import Bands
from socp_ems.studies.envelopes.customers import LABEL
from socp_ems.studies.envelopes.meter_room import MeterRoom
from socp_ems.studies.envelopes.step import Coordinates, State, Step
from socp_ems.studies.operating_point import idle_devices
from socp_ems.system.power_system import PowerSystem

Interval = tuple[np.ndarray, np.ndarray]


class Period:
    """The feeder in each step, with the customers' power at zero.

    Attributes:
        added: The case's operating point, with a connection for each customer.
        regulators: The names of the tap changers and banks that follow a rule.
        bands: Those, if they answer to the customers.
        meters: The room at customers' meters, if any has limits.
        replaced_kva: Customer x step: what each feeds in the case and not here, since its net power is free.
    """

    def __init__(
        self,
        case: Case,
        connections: list[Connection],
        options: Envelopes,
        edges: np.ndarray,
        columns: np.ndarray | None = None,
    ) -> None:
        """`columns` is a forecast, in place of the true series."""
        self.added = added = AddedPower(case, connections, LABEL, edges, columns)
        system, buses = added.system, [own.bus for own in connections]
        self._window = window = system.case.signals.window(edges, columns)  # with the connections' fields
        self._replaced = pd.Index(buses if options.power == "net" else [])
        if len(self._replaced):
            system = PowerSystem(system.case, _without_traces(system.case, self._replaced))
        self._system, self._customers = system, len(buses)
        self.replaced_kva = np.zeros((len(buses), len(window)), complex)
        if len(self._replaced) or system.accounts.has_limits:
            self._demand, members_kw = self._demand_by_members()
        else:
            parts = (added.solve(np.arange(len(window))[part]) for part in added.batches(len(window)))
            self._demand = np.hstack([part.demand for part in parts])
        if regulation := system.feeder.regulation:
            self._demand[system.feeder.terminals.positions] = (
                added.path.positions - regulation.initial[:, None]
            )
        self.meters = None
        if system.accounts.has_limits:
            self.meters = MeterRoom(system, window, buses, self._demand, members_kw)
        self.regulators = [own.name for own in case.positioned if own.by_rule and not own.moves_once]
        self.bands = Bands(system) if self.regulators and options.regulators == "act" else None
        names = system.case.device_names[len(case.devices) :]
        self._terminal = np.array([system.injections.terminal_of[name] for name in names], int)
        self._unit = np.full((len(buses), len(window)), -1 / system.feeder.base_kva, complex)

    def _demand_by_members(self) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
        """Without what net power replaces. Also the kW of each of the case's draws, and the controls."""
        system, window, buses = self._system, self.added.window, self._replaced
        case, injections = system.case, system.injections
        bus_of, controls = {device.name: device.bus for device in case.devices}, injections.idle(len(window))
        for (name, control), values in idle_devices(self.added.case, window).controls.items():
            if bus_of[name] not in buses:
                controls[injections.control_of[name, control]] = values
            elif part := {P_KW: 1, Q_KVAR: 1j}.get(control):
                self.replaced_kva[buses.get_loc(bus_of[name])] += part * values
        gone, drawn = case.draws.bus.isin(buses).to_numpy(), case.drawn_kva @ window.columns
        self.replaced_kva -= incidence(buses.get_indexer(case.draws.bus[gone]), self._customers) @ drawn[gone]
        at_terminals = incidence(injections.draw_terminal[gone], len(system.feeder.terminals))
        demand = injections.at(window).demand(controls) - at_terminals @ drawn[gone] / system.feeder.base_kva
        return demand, (drawn.real * ~gone[:, None], controls)

    def allow_for(self, uncertainty: Uncertainty, interval: Interval | None) -> None:
        """Each load and plant that may differ from its series becomes a coordinate of the box."""
        system, window = self._system, self._window
        uncertain = UncertainWindow(system, uncertainty, window, interval)
        errors = uncertain.electrical(system.injections.idle(len(window)), {}, False)
        kept = np.isin(errors.terminal, self._kept_terminals())
        terminal, (first, second) = errors.terminal[kept], errors.ends[:, kept]
        self._demand += incidence(terminal, len(self._demand)) @ (first + second) / 2
        self._terminal = np.append(self._terminal, terminal)
        self._unit = np.vstack([self._unit, (second - first) / 2])
        if self.meters:
            self.meters.allow_for(terminal, system.feeder.base_kva * errors.ends[:, kept].real)

    def _kept_terminals(self) -> list[int]:
        """Those of the loads, plants and devices that no net power replaces."""
        case, injections = self._system.case, self._system.injections
        devices = [
            own for own in case.electric_devices if own.bus is not None and own.bus not in self._replaced
        ]
        of_draws = injections.draw_terminal[~case.draws.bus.isin(self._replaced)]
        return [*of_draws, *(injections.terminal_of[device.name] for device in devices)]

    def room(self, number: int) -> np.ndarray:
        """(Export, import) x customer: the most that its meter leaves it. Nothing while it is cut off."""
        room = self.meters.caps(number) if self.meters else np.full((2, self._customers), np.inf)
        return np.where(self.added.connected[:, number], room, 0.0)

    def meter_breach(self, number: int, kw: np.ndarray) -> tuple[str, str, str] | None:
        return self.meters.breach(number, kw) if self.meters else None

    def step(self, number: int, to_tolerance: bool = False, acting: bool = True) -> Step:
        """Unless they are `acting`, the regulators stay where the case has them."""
        moves = self._unit[:, number] != 0
        coordinates = Coordinates(self._terminal[moves], self._unit[moves, number], self._customers)
        bands = self.bands if acting else None
        return Step(
            self._system, self._demand[:, number], self._bounds(number), coordinates, bands, to_tolerance
        )

    def positions(self, state: State) -> np.ndarray:
        """Of every tap changer and bank in the first column."""
        feeder = self._system.feeder
        moved = np.rint(state.demand[feeder.terminals.positions, 0].real).astype(int)
        return moved + feeder.regulation.initial if feeder.regulation else moved

    def fingerprint(self, number: int) -> bytes:
        """Steps that share it have the same envelopes."""
        parts = (
            self._demand[:, number],
            self._unit[:, number],
            self._bounds(number).bound,
            self.room(number),
        )
        return b"".join(part.tobytes() for part in parts)

    def _bounds(self, number: int) -> Bounds:
        bounds = self._system.bounds(self.added.window.in_steps(np.array([number])))
        return Bounds(bounds.bound[:, 0], bounds.tolerance[:, 0])


def _without_traces(case: Case, buses: pd.Index) -> Network:
    """Even at no power, an inverter follows its curve, and a load may move reactive power between its phases."""
    network = case.network
    gone = {device.name for device in case.devices if device.bus in buses}
    network = replace(network, curves={name: own for name, own in network.curves.items() if name not in gone})
    if not network.phases:
        return network
    connections = {
        key: replace(own, offsets=()) if own.bus in buses else own
        for key, own in network.phases.connections.items()
    }
    return replace(network, phases=replace(network.phases, connections=connections))


def stated_errors(case: Case, is_forecast: bool) -> Uncertainty | None:
    """The case's uncertainty set, or else the intervals of a forecast."""
    settings = case.settings
    if settings.uncertainty and settings.uncertainty.apply:
        return settings.uncertainty
    return INTERVALS if is_forecast and settings.margins else None


def forecast_of(case: Case, forecast: object, edges: np.ndarray) -> tuple[np.ndarray, Interval]:
    """Series x step, and its interval, from what was observed before the day on which each step lies."""
    signals, timeline = case.signals, case.signals.timeline
    provider, per_step = ForecastProvider(case, forecast, int(edges[0])), timeline.ticks_per_step
    parts, first = np.array([signals.mean(edges)] * 3), int(edges[0])
    while first < edges[-1]:
        end = min(int(timeline.next_day[first]), int(edges[-1]))
        whole = timeline.horizon(first, -(-end // per_step) - first // per_step)
        expected = provider.at(whole)
        assert expected.interval
        steps = np.flatnonzero((edges[:-1] >= first) & (edges[:-1] < end))
        within = np.searchsorted(whole, edges[steps], side="right") - 1
        for part, values in zip(parts, (expected.window.columns, *expected.interval), strict=True):
            part[np.ix_(signals.uncertain, steps)] = values[np.ix_(signals.uncertain, within)]
        provider.observe(first, signals.values[:, first:end])
        first = end
    return parts[0], (parts[1], parts[2])
