"""Everything that can be said about a case without running it."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from socp_ems.authoring.case_warnings import case_warnings
from socp_ems.authoring.series_warnings import series_warnings
from socp_ems.case.assumptions import assumptions_of
from socp_ems.case.case import Case
from socp_ems.case.islands import describe
from socp_ems.case.placing import bus_id
from socp_ems.case.security import Contingencies, Security
from socp_ems.control.horizon import horizon_notes
from socp_ems.errors import InputError, some, suggest
from socp_ems.io.cases.builder import CaseBuilder
from socp_ems.io.cases.document import Document
from socp_ems.io.cases.series import target_unit
from socp_ems.io.cases.series_uses import series_uses
from socp_ems.io.local_time import local_time
from socp_ems.io.networks.opendss.draft import CircuitDraft
from socp_ems.io.series.years import first_year
from socp_ems.network.switching import label
from socp_ems.network.topology import count_loops, graph_of
from socp_ems.optimization.network_models import choose_model
from socp_ems.simulation.run import run_span
from socp_ems.studies.envelopes import study as envelopes
from socp_ems.studies.hosting import study as hosting
from socp_ems.studies.sizing import study as sizing
from socp_ems.system.switched import SwitchedSystem

MIN_HISTORY_DAYS = 3
MAX_LISTED = 8
MODELS = {"socp": "the SOCP", "reduced": "the linearised AC model"}
PREVIEWS = {"size": sizing.preview, "hosting": hosting.preview, "envelopes": envelopes.preview}
STAMP = "%Y-%m-%d %H:%M"


@dataclass
class Findings:
    """Problems stop a run. Warnings do not."""

    read: dict[str, list[str]] = field(default_factory=dict)  # how each part was understood
    warnings: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)

    @contextmanager
    def collecting(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.problems.append(str(error))


def check_case(document: Document) -> Findings:
    builder, case = CaseBuilder(document), None
    with suppress(InputError):  # the builder keeps its problems
        case = builder.case()
    findings = Findings(problems=list(builder.problems))
    _check_network(builder, case, findings)
    _check_series(builder, findings)
    short = list(_coverage_problems(builder))
    findings.problems += short
    if case is not None and not short:
        with findings.collecting():
            _check_run(case, findings)
        _check_switching(case, findings)
        for name, preview in PREVIEWS.items():
            if name in case.inputs.studies:
                with findings.collecting():
                    findings.read[name] = preview(case)
    findings.problems = list(dict.fromkeys(findings.problems))
    return findings


def warnings_of(builder: CaseBuilder, case: Case) -> list[str]:
    """What `check_case` would warn of, for a case that this builder has made and that is about to run."""
    findings = Findings()
    _check_series(builder, findings)
    with findings.collecting():
        _check_run(case, findings)
    return findings.warnings


def _check_network(builder: CaseBuilder, case: Case | None, findings: Findings) -> None:
    draft, keys = builder.draft, builder.document.keys
    if case is not None and case.islands:
        findings.read["islands"] = [f"{describe(island)}." for island in case.islands]
    if draft is None or "file" not in keys.get("network", ()):
        return
    rows = ", ".join(f"{count:,} {table}" for table, count in draft.row_counts.items() if count)
    topology = [] if case is None else [_topology(case)]
    findings.read[f"network ({keys['network']['file']})"] = [f"Rows: {rows}.", *topology, *draft.notes]
    # Building a case stops at the first device that has no place.
    devices = keys.get("devices")
    for name, device in devices.items() if isinstance(devices, dict) else ():
        bus = device.get("bus") if isinstance(device, dict) else None
        known = any(f"{name}.bus" in problem for problem in findings.problems)
        by_name = isinstance(draft, CircuitDraft)
        if isinstance(bus, int | str) and bus_id(bus, by_name) not in draft.buses and not known:
            remedy = suggest(bus, draft.buses) if by_name else "Give an index of net.bus."
            findings.problems.append(f"devices.{name}.bus: bus {bus} does not exist. {remedy}")


def _topology(case: Case) -> str:
    shape, model = "radial", choose_model(case, None)
    if case.network.loop:
        loops = count_loops(graph_of(case.network))
        between = ", counting paths between sources" * (len(case.network.sources) > 1)
        shape = f"meshed, with {loops} loop{'s' * (loops != 1)}{between}"
    if phases := case.network.phases:
        shape += f", and is solved phase by phase, on {phases.node_count:,} nodes"
    return f"The net is {shape}. By default, plans use {MODELS[model]} (--network {model})."


def _check_series(builder: CaseBuilder, findings: Findings) -> None:
    keys, files = builder.document.keys, builder.files
    all_uses, tables = list(series_uses(keys)), keys.get("series")
    for name, table in tables.items() if isinstance(tables, dict) else ():
        uses = [use for use in all_uses if use.series == name]
        if name not in files.read:
            if any(f"series.{name}{mark}" in problem for problem in findings.problems for mark in ".:"):
                continue
            # Another problem kept it from being read, or nothing uses it.
            wide = any(use.key.endswith("table") for use in uses) or not (uses or "column" in table)
            wide = wide and "file" in table
            with findings.collecting():
                files(name, wide)
        if name in files.readings:
            values, unit, reading = files.read[name], table["unit"], files.readings[name]
            frame = pd.DataFrame(values)
            what = f"{frame.shape[1]} columns" if frame.shape[1] > 1 else f"Column '{frame.columns[0]}'"
            findings.read[f"series.{name} ({table['file']})"] = [
                *reading.notes,
                f"{what}, taken as {unit}.",
                f"Values run from {frame.min().min():,.5g} to {frame.max().max():,.5g} "
                f"{target_unit(unit) or unit}, with a mean of {frame.mean().mean():,.5g}.",
            ]
            findings.warnings += [f"series.{name}: {warning}" for warning in reading.warnings]
            findings.warnings += series_warnings(name, unit, values, uses)


def _coverage_problems(builder: CaseBuilder) -> Iterator[str]:
    """One for each series that misses the run, also where other problems keep the case from being built."""
    settings, used = builder.settings, {use.series for use in series_uses(builder.document.keys)}
    spans = {
        name: (values.index[0], values.index[-1] + (values.index[-1] - values.index[-2]))
        for name, values in builder.files.read.items()
        if len(values) > 1 and name in used
    }
    if not spans:
        return

    def covers(name: str) -> str:
        label = f"series.{name}" if name in builder.files.readings else f"The built-in series '{name}'"
        return f"{label} covers {spans[name][0]:{STAMP}} to {spans[name][1]:{STAMP}}"

    def move(name: str, time: pd.Timestamp) -> str:
        year = (time + pd.Timedelta(days=1)).year
        is_there = year == first_year(builder.files.read[name].index)
        return "" if is_there else f"To move it, set year = {year} under [series.{name}]."

    if settings.start is None:
        latest, earliest = max(spans, key=lambda n: spans[n][0]), min(spans, key=lambda n: spans[n][1])
        if spans[latest][0] >= spans[earliest][1]:
            remedy = move(earliest, spans[latest][0]) or "Give series of one period."
            yield f"{covers(earliest)}. {covers(latest)}. They share no time. {remedy}"
        return
    zone = settings.tz or next(iter(spans.values()))[0].tz
    try:
        start = local_time(settings.start, zone, "run.start")
        end = local_time(start.tz_localize(None) + pd.Timedelta(days=settings.days), zone, "run.days")
    except (ValueError, OverflowError) as error:
        yield (
            str(error)
            if isinstance(error, InputError)
            else "run.start or run.days is out of range. Correct it."
        )
        return
    for name, (first, last) in spans.items():
        if start < first or last < end:
            yield (
                f"{covers(name)}, but the run is from {start:{STAMP}} to {end:{STAMP}}. "
                f"Change run.start or run.days, or give another series. {move(name, start)}".strip()
            )


def _check_switching(case: Case, findings: Findings) -> None:
    tables: dict[str, Any] = {"security": case.settings.security, **case.inputs.studies}
    for name, table in tables.items():
        if table is None or name in PREVIEWS:
            continue
        with findings.collecting():
            system = SwitchedSystem(case, table.switchable, name)
            gear, what = system.gear, "lines and switches" if system.switchable == "lines" else "switches"
            lines = findings.read[name] = [
                f"{len(gear.switches)} {what} can move, of which {len(gear.normal.open)} are open."
            ]
            if isinstance(table, Contingencies):
                outages = system.outages(table.outages)
                lasting = f", each for {table.hours:g} h" if isinstance(table, Security) else ""
                lines += [f"Outages: {some(map(label, outages))}{lasting}.", *system.assumptions()]


def _positions(case: Case) -> Iterator[str]:
    for device in case.positioned[:MAX_LISTED]:
        (table, elements), (low, high) = device.elements, device.position_range
        who = "its own rule" if device.by_rule else "plans"
        span = f"between {low} and {high}, from {device.position}"
        yield f"{device.name} moves {table} {some(elements)} {span}, by {who}."


def _customers(case: Case) -> Iterator[str]:
    labels = np.array([f"{table} {element}" for table, element in case.draws.index], object)
    for own in case.customers[:MAX_LISTED]:
        yield f"{own.name} bills {some([*labels[own.rows], *own.devices]) or 'nothing'}."
    if len(case.customers) > MAX_LISTED:
        yield f"There are {len(case.customers) - MAX_LISTED} more meters."
    metered = {name for own in case.customers for name in own.devices}
    others = [device.name for device in case.devices if device.bus is not None and device.name not in metered]
    rows = np.delete(labels, np.concatenate([own.rows for own in case.customers]))
    yield f"Behind no meter: {some([*rows, *others]) or 'only the losses'}."


def _check_run(case: Case, findings: Findings) -> None:
    signals, timeline = case.signals, case.signals.timeline
    first, end = run_span(case)
    kinds = pd.Series([device.kind for device in case.devices], dtype=object).value_counts()
    findings.read["run"] = [
        f"{(end - first) // timeline.ticks_per_row:,} steps of {timeline.row_seconds / 60:g} minutes "
        f"from {timeline.times[first]:{STAMP}} to {timeline.times[end]:{STAMP}} ({timeline.tz}).",
        f"Devices: {', '.join(f'{count} {kind}' for kind, count in kinds.items()) or 'none'}.",
        *_positions(case),
        *horizon_notes(case),
    ]
    if case.customers:
        findings.read["meters"] = list(_customers(case))
    findings.read["assumptions"] = assumptions_of(case)
    history_days = (first - signals.history_start) / timeline.ticks_per_day
    if len(signals.uncertain) and history_days < MIN_HISTORY_DAYS:
        effect = "Forecasts will be poor" if history_days > 0 else "Nothing can be forecast"
        findings.warnings.append(
            f"The series hold {max(history_days, 0):.3g} days before the start. {effect}: "
            "start later, or run with --forecast perfect."
        )
    if dark := case.dark_loads:
        findings.warnings.append(
            f"No external grid supplies {some(dark)}, so no run is secure. Connect them, or take them out of service."
        )
    if not case.devices:
        findings.warnings.append("There is nothing to schedule. Add a device, such as a battery.")
    findings.warnings += case_warnings(case, first, end)
