"""What a hosting study asks of a case: its period, its shape and its buses, all checked."""

import copy
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from socp_ems.case.case import KNOWN, Case
from socp_ems.case.hosting import Hosting
from socp_ems.devices.parameters import Scaled, Signal
from socp_ems.errors import InputError, some
from socp_ems.network.topology import nearest_sources
from socp_ems.simulation.run import run_span
from socp_ems.studies.added_power import Connection, checked_bus

LABEL = "hosting"
SHAPE = "hosting.shape"
NIGHT_SHARE = 0.02  # of its peak: meters record this much negative power at night, which is read as none
STAMP = "%Y-%m-%d %H:%M"


@dataclass(frozen=True)
class Question:
    """A *candidate* is what gets one capacity: a bus alone, or all buses together."""

    case: Case  # its settings state the period
    options: Hosting
    edges: np.ndarray  # the ticks between the steps
    shape: np.ndarray  # by step
    connections: list[Connection]

    @property
    def weights(self) -> sparse.csc_matrix:
        """Connection x candidate: its share of the capacity."""
        if not self.options.together:
            return sparse.identity(len(self.connections), format="csc")
        shares = np.array(self.options.shares or np.ones(len(self.connections)))
        return sparse.csc_matrix(shares[:, None] / shares.sum())

    @property
    def kva_per_kw(self) -> complex:
        """What each kW of the addition feeds."""
        options = self.options
        kvar = math.tan(math.acos(options.power_factor))
        return complex(1 if options.kind == "pv" else -1, kvar if options.capacitive else -kvar)

    @property
    def period(self) -> tuple[pd.Timestamp, pd.Timestamp]:
        return tuple(self.case.signals.timeline.times[self.edges[[0, -1]]])


def can_plan(case: Case) -> bool:
    return not all(device.by_rule for device in (*case.electric_devices, *case.positioned))


def question_of(case: Case, options: Hosting) -> Question:
    if not len(case.network.branches):
        raise InputError(
            f"{LABEL}: the case has no network, only a single bus. Give it a net with lines or transformers, "
            "as `file` under [network]."
        )
    if options.devices_help and not can_plan(case):
        raise InputError(
            f"{LABEL}.devices_help: the case has no device that a plan can move. Add one, or remove the key."
        )
    connections = _connections(case, options)
    if any(case.signals.dated) or not isinstance(options.shape, Scaled):
        case = _with_period(case)  # otherwise the shape is the only series, and its dates give the period
    if options.shape is not None:
        case = _with_period(_stating(case, {SHAPE: _labelled(options.shape)}))
    edges = case.signals.plant_edges(*run_span(case))
    return Question(case, options, edges, _shape(case, options, edges), connections)


def _with_period(case: Case) -> Case:
    """With settings that state its period and its step, so that no further series can move them."""
    signals, settings, timeline = case.signals, case.settings, case.signals.timeline
    longest = max(end - first for first, end in signals.spans) / timeline.ticks_per_day
    # Data that is all shorter than a day is a short case, as for `optimize`.
    if settings.days == 1 and longest < 1:
        first = signals.covered[0] if settings.start is None else timeline.tick_of(settings.start)
        case = _stating(case, days=max(longest - first / timeline.ticks_per_day, 1e-6))
    start = timeline.times[run_span(case)[0]].to_pydatetime()
    return _stating(case, start=start, step_minutes=timeline.step_seconds // 60)


def _stating(case: Case, known_ahead: dict[str, Signal] | None = None, **settings: Any) -> Case:
    """A copy with further series or settings of time. It shares the network, which `rebuilt` would set up again."""
    case, inputs = copy.copy(case), case.inputs
    case.settings = case.settings.model_copy(update=settings)
    case.inputs = replace(
        inputs, settings=case.settings, known_ahead=inputs.known_ahead | (known_ahead or {})
    )
    return case.reaching(0) if known_ahead else case


def _labelled(shape: Signal) -> Signal:
    if not isinstance(shape, Scaled):
        return shape
    series = shape.series.copy(deep=False)
    name = series.attrs.get("label")
    series.attrs = series.attrs | {"label": f"{SHAPE} '{name}'" if name else SHAPE}
    return replace(shape, series=series)


def _shape(case: Case, options: Hosting, edges: np.ndarray) -> np.ndarray:
    window, times = case.signals.window(edges), case.signals.timeline.times[edges]
    if options.shape is not None:
        shape = window.fields[window.row_of[KNOWN, SHAPE]]
    elif options.kind == "pv":
        shape = np.maximum(np.sin(np.pi * (window.clock.hour_of_day - 6) / 12), 0.0)
    else:
        shape = np.ones(len(window))
    if shape.min() < -NIGHT_SHARE * max(shape.max(), 0.0):
        raise InputError(
            f"{SHAPE} is {shape.min():g} at {times[shape.argmin()]:{STAMP}}, and must not be negative. "
            'Give the size of the power, and for a load set kind = "load".'
        )
    if not (shape := np.maximum(shape.round(12), 0.0)).any():
        raise InputError(
            f"{SHAPE}{', by default a clear day,' * (options.shape is None)} is zero from {times[0]:{STAMP}} to "
            f"{times[-1]:{STAMP}}, so any size would fit. Give another shape, or change start or days."
        )
    return shape


def _connections(case: Case, options: Hosting) -> list[Connection]:
    buses = [checked_bus(case, bus, LABEL) for bus in options.buses or ()] or _all_buses(case, options)
    if twice := pd.Index(buses)[pd.Index(buses).duplicated()].unique().tolist():
        raise InputError(f"{LABEL}.buses: bus {some(twice)} is listed twice. Name each once.")
    return [Connection(bus, options.phases, options.delta) for bus in buses]


def _all_buses(case: Case, options: Hosting) -> list[int | str]:
    network = case.network
    nodes = network.buses.node[network.supplied_buses]
    on_grid = np.array([not source.former for source in network.sources])[nearest_sources(network)[0][nodes]]
    own = nodes.isin(nodes[[source.bus for source in network.sources]])

    def has_phases(bus: int | str) -> bool:
        try:
            return not network.phases or bool(
                network.phases.buses[bus].checked_ports(LABEL, bus, options.phases, options.delta)
            )
        except InputError:
            return False

    if not (buses := [bus for bus in nodes.index[on_grid & ~own].tolist() if has_phases(bus)]):
        raise InputError(
            f"{LABEL}: no bus has both a grid's supply and the phases that were asked for. "
            "In an island, add a device and run the case."
        )
    return buses
