"""`contingencies`: what the loss of each element would leave without supply, in each step."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from socp_ems.case.assumptions import notes_of
from socp_ems.case.case import Case
from socp_ems.case.security import Contingencies, to_outage
from socp_ems.devices.base import ROUNDING_KW
from socp_ems.devices.view import Window
from socp_ems.errors import InputError, some
from socp_ems.io.local_time import local_time
from socp_ems.network.switching import Configuration, Key, label
from socp_ems.optimization.switching.exchanges import strain
from socp_ems.optimization.switching.restoration import Restoration, Restorer
from socp_ems.powerflow.limits import VOLTAGE_TOLERANCE_PU
from socp_ems.results.result import Result
from socp_ems.simulation.operation import case_of, idle_operation, operation_of
from socp_ems.simulation.plan import horizon_of
from socp_ems.studies.options import with_options
from socp_ems.studies.restored_net import restored_net
from socp_ems.studies.switch_map import buses_at, drawing_of, picture_of
from socp_ems.system.operation import Operation
from socp_ems.system.switched import SwitchedSystem

if TYPE_CHECKING:
    from pandapower import pandapowerNet

CHUNK = 100_000  # node x step entries that are searched at once
ID = ["table", "element"]
POWERS = ("cut_off", "unserved", "tripped", "device_help")


@dataclass(frozen=True)
class _Event:
    """One outage in one step."""

    isolated: Configuration
    restored: Configuration
    kva: np.ndarray | None  # None if every item that has a supply goes on as planned


class ContingencyStudy:
    """What `contingencies` found. Each outage in each step is an event of its own, which lasts that step.

    Attributes:
        table: One row for each outage, by table and element, with the most unserved energy first.
        steps: One row for each outage and step, with its powers and its switching.
        summary: Counts, the worst outages and the assumptions, as plain numbers, lists and text.
    """

    def __init__(
        self,
        system: SwitchedSystem,
        window: Window,
        operation: Operation,
        outages: list[Key],
        notes: list[str],
        on_outage: Callable[[], None],
    ) -> None:
        self._system, self._window, self._operation = system, window, operation
        timeline = system.case.signals.timeline
        self._times = times = timeline.times[timeline.edges_of(window.clock)[:-1]]
        self._events: dict[Key, list[_Event]] = {outage: [] for outage in outages}
        columns: dict[Key, list[dict[str, Any]]] = {outage: [] for outage in outages}
        stride = max(CHUNK // system.network.size, 24)
        parts = [operation[first : first + stride] for first in range(0, len(operation), stride)]
        restorers = [Restorer(system, part) for part in parts]
        for outage in outages:
            for part, restorer in zip(parts, restorers, strict=True):
                columns[outage].append(self._record(outage, part, restorer.restore(outage)))
            on_outage()
        rows = [part for outage in outages for part in columns[outage]]
        keys = pd.MultiIndex.from_tuples(outages, names=ID).repeat(len(times))
        index = pd.MultiIndex.from_arrays(
            [*map(keys.get_level_values, ID), times[np.tile(np.arange(len(times)), len(outages))]]
        )
        self.steps = pd.DataFrame(
            {name: np.concatenate([row[name] for row in rows]) for name in rows[0]}, index
        )
        self.table = _ranked(self.steps, operation.hours)
        self.summary = _summary(system, self.table, times, operation.hours, notes)

    def _record(self, outage: Key, before: Operation, found: Restoration) -> dict[str, Any]:
        """Keeps its events, and returns its columns of `steps`."""
        system, count = self._system, len(before)
        cut_off, kept = np.zeros((2, *before.kva.shape), bool)
        texts, operations = np.empty((3, count), object), np.zeros(count, int)
        pairs = list(zip(found.isolated, found.restored, strict=True))
        for isolated, restored in dict.fromkeys(pairs):
            own, normal = np.array([pair == (isolated, restored) for pair in pairs]), system.gear.normal
            cut_off[:, own] = system.cut_off(isolated)[system.node, None]
            kept[:, own] = system.connected(system.flow(restored))[:, None]
            changes = (
                isolated.open - normal.open,
                isolated.open - restored.open,
                restored.open - isolated.open,
            )
            texts[:, own], operations[own] = (
                np.array([[", ".join(map(label, sorted(keys)))] for keys in changes]),
                sum(map(len, changes[1:])),
            )
        as_planned = (found.kva == before.kva * kept).all(axis=0)
        self._events[outage] += [
            _Event(*pair, None if same else kva.copy())
            for pair, same, kva in zip(pairs, as_planned, found.kva.T, strict=True)
        ]
        load_kw, more_kw = system.load_kw(before.kva), (before.kva * kept - found.kva).real
        is_backup = np.isin(np.arange(len(kept)), [system.item_of[device.name] for device in system.backups])
        powers = (
            (load_kw * cut_off).sum(axis=0),
            (load_kw - system.load_kw(found.kva)).sum(axis=0),
            np.maximum(-more_kw[~is_backup], 0.0).sum(axis=0),
            more_kw[is_backup].sum(axis=0),
        )
        return {
            **{
                f"{name}_kw": np.where(np.abs(kw) > ROUNDING_KW, kw, 0.0)
                for name, kw in zip(POWERS, powers, strict=True)
            },
            "within_limits": found.within_limits,
            "operations": operations,
            **dict(zip(("isolate", "close", "open"), texts, strict=True)),
        }

    def _event(self, outage: Any, time: Any) -> tuple[_Event, int, np.ndarray]:
        """With its step, and what each item draws."""
        try:
            key = to_outage(outage)
        except ValueError as error:
            raise InputError(f"outage: {error}.") from None
        if key not in self._events:
            raise InputError(
                f"{label(key)} is no outage of this study. It has {some(map(label, self._events))}."
            )
        times = self._times
        if (time := local_time(time, times.tz, "time")) not in times:
            raise InputError(f"No step starts at {time}. The steps run from {times[0]} to {times[-1]}.")
        event = self._events[key][step := times.get_loc(time)]
        planned = self._operation.kva[:, step] * self._system.connected(self._system.flow(event.restored))
        return event, step, planned if event.kva is None else event.kva

    def to_pandapower(self, outage: Any, time: Any) -> "pandapowerNet":
        """The net after an outage and its restoration, to check it with `runpp` or to study it further.

        Args:
            outage: Such as ("line", 5).
            time: The start of a step, as a time stamp or text. Without a zone, it is on the case's clock.

        Returns:
            A copy of the net with that step's loads and setpoints, the element out of service, and the switches
            set. Load that is shed has a lower `scaling`. A unit that forms an island is a slack `gen`.
        """
        event, step, kva = self._event(outage, time)
        planned = self._operation.kva[:, step]
        return restored_net(self._system, self._window.step(step), event.restored, planned, kva)

    def report(self) -> str:
        """A web page that needs no network: the ranked outages, each with its worst step on the map."""
        from socp_ems.report.switching_page import contingency_page  # plotly is slow to import

        pictures = [self._picture(outage) for outage in self.table.index]
        return contingency_page(self.summary, self.table, *drawing_of(self._system), pictures)

    def _picture(self, outage: Key) -> dict[str, list]:
        system = self._system
        event, step, kva = self._event(outage, self.table.worst_at[outage])
        shed_kw = system.load_kw(self._operation.kva[:, [step]]) - system.load_kw(kva[:, None])
        shed = shed_kw[:, 0] > ROUNDING_KW
        supplied = system.flow(event.restored).supplied
        return picture_of(system, event.restored) | {
            "restored": buses_at(system, system.cut_off(event.isolated) & supplied),
            "shed": buses_at(system, np.isin(np.arange(len(supplied)), system.node[shed]) & supplied),
        }

    def __repr__(self) -> str:
        summary = self.summary
        return (
            f"<Contingencies of '{summary['case']}': {summary['outages']} outages in {summary['steps']} steps, "
            f"{summary['outages_with_unserved_load']} leave load unserved>"
        )


def contingencies(
    case: Case,
    plan: Result | None = None,
    outages: Iterable[Any] | None = None,
    switchable: str | None = None,
    *,
    min_vm_pu: float | None = None,
    max_vm_pu: float | None = None,
    max_loading_percent: float | None = None,
    **settings: Any,
) -> ContingencyStudy:
    """For each outage and step: what is cut off, what switching and the devices restore, and what stays unserved.

    Arguments that are left out come from the case file's `[contingencies]` table, if it has one.

    Args:
        case: Its net must come from pandapower or MATPOWER.
        plan: A result of `optimize` or `simulate` for this case. Without it, the steps are those of one horizon,
            in which storage rests and everything else follows its rule.
        outages: Such as [("line", 5), ("trafo", 0), ("ext_grid", 0)]. Every branch and source if unset.
        switchable: "switches", the default, for those of the net. With "lines", every line has one, and those out
            of service are open ties.
        min_vm_pu, max_vm_pu, max_loading_percent: Emergency limits, which replace the net's after an outage.
        **settings: Keys of a case file's `[run]` table, such as `start`.

    Returns:
        The study. Its `table` ranks the outages by unserved energy in kWh.

    Raises:
        InputError: If an element is unknown, or the net has no switches.
    """
    keywords: dict[str, Any] = {
        "min_vm_pu": min_vm_pu,
        "max_vm_pu": max_vm_pu,
        "max_loading_percent": max_loading_percent,
    }
    keywords |= {"outages": outages, "switchable": switchable, **settings}
    return study_outages(*with_options(case, "contingencies", Contingencies, keywords), plan)


def study_outages(
    case: Case,
    options: Contingencies,
    plan: Result | None,
    progress: Callable[[int], Callable[[], None]] = lambda count: lambda: None,
) -> ContingencyStudy:
    """`progress` takes the number of outages, and gives what to call after each."""
    if plan is None:
        first, *_, end = horizon_of(case)
        edges = case.signals.plant_edges(first, end)
    else:
        case, edges = case_of(case, plan)
    system = SwitchedSystem(case, options.switchable, "contingencies", options.emergency_limits)
    outages, window = system.outages(options.outages), case.signals.window(edges)
    if plan is None:
        operation = idle_operation(system, window)
        notes = ["Before an outage, storage rests and everything else follows its rule."] * bool(case.devices)
    else:
        operation, notes = operation_of(system, window, plan.fine or plan.tables, case.initial_states()), []
    notes += _check_normal_states(system, operation, plan)
    return ContingencyStudy(system, window, operation, outages, notes, progress(len(outages)))


def _check_normal_states(system: SwitchedSystem, operation: Operation, plan: Result | None) -> list[str]:
    """Returns a note if limits are broken without any outage."""
    broken, nodes = 0, system.gear.network.buses.node[system.case.network.supplied_buses]
    for normal, own in system.normal_states(operation).items():
        flow = system.flow(normal)
        state = flow.solve(system.demand(operation.kva[:, own]))
        if not state.solved.all():
            raise InputError(
                "contingencies: the study's power flow has no solution even without an outage. Lower the load. "
                "Transmission grids, whose generators hold up wide angles, are beyond it."
            )
        if plan is not None and not system.case.network.phases:
            theirs = (plan.fine or plan.tables)["vm_pu"][nodes.index].to_numpy()[own].T
            if (np.abs(np.abs(state.voltage[nodes]) - theirs) > VOLTAGE_TOLERANCE_PU).any():
                raise InputError(
                    "The plan has other voltages than the case gives. Pass the case that it came from."
                )
        broken += int(np.count_nonzero(strain(flow, state, operation.contract[:, own])))
    note = f"In {broken} of the steps a limit is broken without any outage. Each restoration mends that too."
    return [note] * bool(broken)


def _ranked(steps: pd.DataFrame, hours: np.ndarray) -> pd.DataFrame:
    def by_outage(column: str) -> np.ndarray:
        return steps[column].to_numpy().reshape(-1, len(hours))

    index = steps.index[:: len(hours)].droplevel("time")
    table = pd.DataFrame({f"{name}_kwh": by_outage(f"{name}_kw") @ hours for name in POWERS}, index)
    table = table[["unserved_kwh", *table.columns.drop("unserved_kwh")]]
    order = ("cut_off_kw", "operations", "unserved_kw")
    worst = np.lexsort([*map(by_outage, order), ~by_outage("within_limits")])[:, -1]
    rows = steps.iloc[worst + len(hours) * np.arange(len(table))]
    table["within_limits"] = by_outage("within_limits").all(axis=1)
    table["worst_at"] = rows.index.get_level_values("time")
    for column in ("unserved_kw", "operations", "isolate", "close", "open"):
        table[column] = rows[column].to_numpy()
    keys = ["unserved_kwh", "within_limits", "cut_off_kwh"]
    return table.sort_values(keys, ascending=[False, True, False], kind="stable")


def _summary(
    system: SwitchedSystem, table: pd.DataFrame, times: pd.Index, hours: np.ndarray, notes: list[str]
) -> dict[str, Any]:
    case = system.case
    if case.dark_loads:
        notes = [*notes, f"{some(case.dark_loads)} has no supply to begin with, and is not counted."]
    minutes = " to ".join(dict.fromkeys(f"{60 * own:.4g}" for own in (hours.min(), hours.max())))
    unserved, broken = table.unserved_kwh > 0, ~table.within_limits
    return {
        "case": case.name,
        "start": times[0].isoformat(),
        "steps": len(times),
        "switchable": system.switchable,
        "outages": len(table),
        "secure": not (unserved.any() or broken.any()),
        "outages_with_unserved_load": int(unserved.sum()),
        "outages_beyond_limits": int(broken.sum()),
        "assumptions": [
            f"Each outage lasts one step of {minutes} minutes, and starts from the charge that the stores then have.",
            *system.assumptions(),
            *notes,
            *notes_of(case),
        ],
    }
