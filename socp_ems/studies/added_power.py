"""A case over its period with further power at chosen connections: the AC flow and every limit, in many trials.

A *step* here is an interval at the finest resolution of the inputs. A *column* is one step with one choice of the added
powers. Those are complex, in kW and kvar, and positive where they feed the grid. They come on top of the operating
point, in which storage rests and everything else follows its rule. The net's regulators and inverter curves answer to
the added power. The setpoints of the devices do not.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from socp_ems.case.case import Case
from socp_ems.case.placing import bus_id
from socp_ems.devices.generation.solar import Solar
from socp_ems.errors import InputError, suggest
from socp_ems.network.matrices import incidence
from socp_ems.network.topology import nearest_sources
from socp_ems.powerflow.limits import NAMES, Bounds
from socp_ems.powerflow.solver import Flow
from socp_ems.simulation.run import run_span
from socp_ems.studies.added_power_audit import audit_columns
from socp_ems.studies.operating_point import Path, RegulatorPaths, idle_devices
from socp_ems.system.power_system import PowerSystem
from socp_ems.system.regulators import Rest

BATCH_ENTRIES = 40_000  # node x column: larger batches no longer fit the processor's cache
MIN_BATCH = 16
TOLERANCE_PU = 1e-8


class Connection(NamedTuple):
    """Where power is added. `phases` and `delta` are those of a device."""

    bus: int | str
    phases: str | None = None
    delta: bool | None = None


@dataclass(frozen=True)
class Columns:
    """Solved columns. The rows of `values`, `bounds` and `excess` are those of `AddedPower.limits`."""

    steps: np.ndarray
    kva: np.ndarray  # connection x column
    positions: np.ndarray  # regulator x column
    hunting: np.ndarray  # likewise: it finds no rest, or was held
    demand: np.ndarray
    flow: Flow
    values: np.ndarray  # signed, so that each limit reads value <= bound
    bounds: Bounds
    excess: np.ndarray  # in tolerances: 0 is at the bound, and above 1 is a violation


class AddedPower:
    """The operating point of a case, to which power can be added.

    Attributes:
        case: The case as it was given.
        system: Its network, with a terminal for each connection. A single-phase one makes it three-phase.
        connections: With the net's own ids of their buses.
        window, times, hours: The steps, their starts and their lengths.
        limits: The element, limit and sign of each row of an excess. The last row, "power_flow", is infinite in a
            column that has no solution. All other rows of that column are minus infinity.
        connected: Connection x step. Added power is off while an outage cuts off its meter.
        regulated: Whether any tap changer or bank moves by its own rule.
        path: What the regulators do in each step if nothing is added.
        broken: The limits of devices and customers' meters that are broken, and the load that they cut off, whatever
            is added: time, element, limit, value and bound.
        batch: How many columns to solve at once. More take more memory, and are no quicker.
    """

    def __init__(
        self,
        case: Case,
        connections: Iterable[Connection],
        label: str,
        edges: np.ndarray | None = None,
        columns: np.ndarray | None = None,
    ) -> None:
        """`label` names the study in errors. The steps lie between the ticks `edges`, by default over the case's
        `start` and `days`. `columns` (series x step) is a forecast to take in place of the true series.
        """
        self.case = case
        self.connections = [own._replace(bus=checked_bus(case, own.bus, label)) for own in connections]
        self.system = system = PowerSystem(with_connections(case, self.connections, label))
        self._names = system.case.device_names[len(case.devices) :]
        edges = case.signals.plant_edges(*run_span(case)) if edges is None else edges
        self.window = window = case.signals.window(edges, columns)
        self.times, self.hours = case.signals.timeline.times[edges[:-1]], window.clock.hours
        self.batch = max(BATCH_ENTRIES // system.feeder.width, MIN_BATCH)
        limits, injections = system.limits, system.injections
        self.limits = pd.DataFrame(
            {
                "element": [*limits.element, "network"],
                "limit": [*NAMES[limits.kind].tolist(), "power_flow"],
                "sign": [*limits.sign, 1.0],
            }
        )
        terminals = np.array([injections.terminal_of[name] for name in self._names], int)
        self._to_demand = incidence(terminals, len(system.feeder.terminals)) / -system.feeder.base_kva
        areas = [system.meters.area_of[name] for name in self._names]
        self.connected = ~(system.meters.cut_off(window) & case.islanded(window))[areas]

        self._idle, self._paths = idle_devices(case, window), RegulatorPaths(system.case)
        broken = pd.DataFrame(self._idle.broken, columns=["time", "element", "limit", "value", "bound"])
        self.broken = broken.assign(time=self.times[broken.time.to_numpy(int)])
        self._rows = [injections.control_of[control] for control in self._idle.controls]
        self._controls = np.reshape(list(self._idle.controls.values()), (-1, len(window)))
        self.regulated = bool(self._paths.automatic.any())
        steps, nothing = np.arange(len(window)), sparse.csc_matrix((len(terminals), len(window)))
        self.path = self.follow(steps, nothing, steps == 0, np.tile(self._paths.initial[:, None], len(steps)))

    def batches(self, count: int) -> Iterator[slice]:
        """Parts of so many columns, each of which `solve` can take."""
        return (slice(first, min(first + self.batch, count)) for first in range(0, count, self.batch))

    def solve(
        self,
        steps: np.ndarray,
        kva: Any = None,
        positions: np.ndarray | None = None,
        hold: bool = False,
        near: Flow | None = None,
    ) -> Columns:
        """One column for each of `steps`, which may repeat. Its memory grows with their number: see `batches`.

        Args:
            steps: Their numbers.
            kva: Connection x column, dense or sparse. Nothing is added if it is left out.
            positions: Regulator x column: where they start. By default, where `path` has them before the step.
            hold: The regulators stay at `positions`, or by default where `path` has them in the step.
            near: A flow with the same number of columns, to start from.
        """
        steps, path = np.asarray(steps, int), self.path.in_columns(steps)
        kva = self._dense(steps, kva)
        demand = self._demand(steps, kva)
        if hold or not self.regulated:
            rest = Rest(path.positions if positions is None else positions, path.hunting | hold)
        else:
            assert self.system.regulators
            starts = path[:3] if positions is None else (positions, *self._paths.reach(positions))
            rest = self.system.regulators.settle(demand, *starts)
        if regulation := self.system.feeder.regulation:
            demand[self.system.feeder.terminals.positions] = rest.positions - regulation.initial[:, None]
        start = (near.voltage, near.pv_q) if near and near.solved.all() else None
        flow = self.system.power_flow.solve(demand, start, TOLERANCE_PU)
        return Columns(steps, kva, rest.positions, rest.hunting, demand, flow, *self._judged(steps, flow))

    def _dense(self, steps: np.ndarray, kva: Any) -> np.ndarray:
        kva = 0j if kva is None else kva.toarray() if sparse.issparse(kva) else np.asarray(kva)
        return self.connected[:, steps] * (kva if self.case.network.reactive else np.real(kva)) + 0j

    def _demand(self, steps: np.ndarray, kva: np.ndarray) -> np.ndarray:
        distinct, place = np.unique(steps, return_inverse=True)
        own = self.system.injections.at(self.window.in_steps(distinct)).demand(self._controls_in(distinct))
        return np.take(own, place, axis=1) + self._to_demand @ kva

    def _controls_in(self, steps: np.ndarray) -> np.ndarray:
        controls = self.system.injections.idle(len(steps))
        controls[self._rows] = self._controls[:, steps]
        return controls

    def _judged(self, steps: np.ndarray, flow: Flow) -> tuple[np.ndarray, Bounds, np.ndarray]:
        distinct, place = np.unique(steps, return_inverse=True)
        own = self.system.bounds(self.window.in_steps(distinct))
        bounds = Bounds(
            *(
                np.take(np.vstack([part, np.full(len(distinct), last)]), place, axis=1)
                for part, last in ((own.bound, 0.0), (own.tolerance, 1.0))
            )
        )
        with np.errstate(all="ignore"):
            values = np.vstack([self.system.limits.values(flow), np.where(flow.solved, -np.inf, np.inf)])
        values[:-1, ~flow.solved] = -np.inf
        return values, bounds, bounds.excess(values)

    def follow(
        self, steps: np.ndarray, kva: Any, begins: np.ndarray, guess: np.ndarray | None = None
    ) -> Path:
        """The regulators' positions where each column follows the one before it in time, as in the plant.

        It takes any number of columns. A run of them starts where `begins` is true, from `guess`: the likely positions
        before each column, by default those of `path`. Pass the result's `positions` to `solve`, with `hold`.
        """
        kva = sparse.csc_matrix(kva)

        def settle(columns: np.ndarray, *starts: np.ndarray) -> Rest:
            assert self.system.regulators
            rests = []
            for part in self.batches(len(columns)):
                own = steps[columns[part]]
                demand = self._demand(own, self._dense(own, kva[:, columns[part]]))
                rests.append(self.system.regulators.settle(demand, *(start[:, part] for start in starts)))
            return Rest(*(np.hstack(parts) for parts in zip(*rests, strict=True)))

        guess = self.path.before[:, steps] if guess is None else guess
        return self._paths.follow(settle, guess, begins, self.window.clock.day[steps])

    def sensitivities(self, at: Columns, directions: np.ndarray) -> np.ndarray:
        """Limit x column x direction: how the excess changes when each direction is added, with the regulators held.

        `directions` is connection x direction, in kVA. These are secants, so give each about 1% of the power of
        interest. Where either flow has no solution, or a limit no bound, the change is zero.
        """
        count, width = len(at.steps), directions.shape[1]
        changes = np.zeros((len(self.limits), count * width))
        for part in self.batches(count * width):
            column, direction = np.divmod(np.arange(part.start, part.stop), width)
            kva, near = at.kva[:, column] + directions[:, direction], at.flow.in_columns(column)
            moved = self.solve(at.steps[column], kva, at.positions[:, column], True, near)
            with np.errstate(invalid="ignore"):
                changes[:, part] = np.nan_to_num(moved.excess - at.excess[:, column], posinf=0.0, neginf=0.0)
        return changes.reshape(-1, count, width)

    def worst(
        self, columns: Columns, rows: np.ndarray | None = None, chosen: np.ndarray | None = None
    ) -> pd.DataFrame:
        """The time, element, limit, value, bound and excess of each column's worst limit, or of that in `rows`.

        `chosen` has the numbers of the columns, if not all are wanted.
        """
        chosen = np.arange(len(columns.steps)) if chosen is None else chosen
        rows = columns.excess[:, chosen].argmax(axis=0) if rows is None else rows
        pairs, named = (rows, chosen), self.limits.iloc[rows].reset_index(drop=True)
        sign = named.pop("sign").where(named.limit != "power_flow")
        return named.assign(
            value=sign * columns.values[pairs],
            bound=sign * columns.bounds.bound[pairs] + 0.0,
            excess=columns.excess[pairs],
            time=self.times[columns.steps[chosen]],
        )[["time", "element", "limit", "value", "bound", "excess"]]

    def confirm(self, columns: Columns) -> pd.DataFrame:
        """Solve these columns again in pandapower or OpenDSS. It takes 10 ms or more for each.

        Returns:
            A row for each column. `confirmed` says that both flows agree, within `voltage_error_pu` and
            `loading_error_percent`, and that no `switch` in a loop is overloaded. Only the audit knows the current of
            such a switch: `switch_percent` is the highest. A column without a solution is not confirmed.
        """
        steps = columns.steps
        return audit_columns(
            self.system,
            {key: values[steps] for key, values in self._idle.readings.items()},
            self.window.columns[:, steps],
            self._controls_in(steps),
            dict(zip(self._names, columns.kva, strict=True)),
            columns,
        )


def with_connections(case: Case, connections: list[Connection], label: str) -> Case:
    """With an idle device at each, which gives it a terminal in our flow and an element in the audit's."""
    if not connections:
        return case
    try:
        idle = [
            Solar(name=f"{label} #{number}", available_kw=0.0, **connection._asdict())
            for number, connection in enumerate(connections)
        ]
        case = case.rebuilt(devices=[*case.inputs.devices, *idle])
    except InputError as error:
        name = rf"{re.escape(label)} #\d+"
        raise InputError(
            re.sub(rf"Solar '{name}'|{name}(, {name})*( and \d+ more)?", label, str(error))
        ) from None
    network, areas = case.network, nearest_sources(case.network)[0]
    for connection in connections:
        if holder := network.sources[areas[network.buses.node[connection.bus]]].former:
            raise InputError(
                f"{label}: bus {connection.bus} lies in the island of {holder}, where no grid takes up added "
                "power. Choose buses that a grid supplies, or add a device there and run the case."
            )
    return case


def checked_bus(case: Case, bus: Any, label: str) -> int | str:
    """The net's own id of a bus that has a supply."""
    network = case.network
    buses, by_name = network.buses.index, not network.has_balanced_model
    if isinstance(bus, bool) or not isinstance(bus, int | str | np.integer):
        raise InputError(f"{label}.buses: {bus!r} is no bus. Give its {'name' if by_name else 'index'}.")
    if (own := bus_id(bus if isinstance(bus, str) else int(bus), by_name)) not in buses:
        known = f"The net's {len(buses)} buses have indices from {buses.min()} to {buses.max()}."
        raise InputError(
            f"{label}.buses: bus {bus} does not exist. {suggest(own, buses) if by_name else known}"
        )
    if network.buses.node[own] < 0:
        raise InputError(f"{label}.buses: no external grid supplies bus {bus}. Connect it, or leave it out.")
    return own
