"""Turns what happened in a stretch of steps into tables, judged by the AC flow."""

import time
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress, pairwise

import numpy as np
import pandas as pd

from socp_ems.case.case import TARIFF
from socp_ems.case.islands import island_table
from socp_ems.case.phases import port_table
from socp_ems.case.unserved import UNSERVED
from socp_ems.devices.view import View, Window
from socp_ems.powerflow.audit.snapshots import element_terms
from socp_ems.powerflow.feeder import Feeder
from socp_ems.powerflow.phases.feeder import PhaseFeeder
from socp_ems.powerflow.solver import Flow
from socp_ems.results.tables import Tables, add_violations
from socp_ems.simulation.audit import Audit, positioned_table
from socp_ems.simulation.network_tables import OF_MEANS, network_tables
from socp_ems.simulation.phase_audit import PhaseAudit
from socp_ems.simulation.plant import Interval
from socp_ems.simulation.rows import Rows
from socp_ems.simulation.validator import Intent, Validator
from socp_ems.system.power_system import PowerSystem

AUDITED_STEPS = 48  # the audit checks the first steps of a run,
AUDIT_EVERY = 97  # then a sample that drifts through the hours of the day,
NEAR_TOLERANCES = 2.0  # and every step this near a limit or beyond it, each in its worst interval


@dataclass(frozen=True)
class Entry:
    interval: Interval
    intent: Intent | None
    facts: dict[str, float | str]  # further columns of the table of steps


class Recorder:
    def __init__(self, system: PowerSystem, modelled: PowerSystem, start: int, thinned: bool = False) -> None:
        """If it is `thinned`, the audit takes only each day's worst of the steps that are near a limit."""
        self.system, self._case, self._start, self._thinned = system, system.case, start, thinned
        self._validator = Validator(system, modelled)
        self._devices = [device for device in self._case.devices if device.bus is not None]

    @cached_property
    def fixed_tables(self) -> Tables:
        """The tables that do not depend on time."""
        case = self._case
        rows = [(*case.origins.get(d.name, ("", -1)), d.bus, d.kind, d.category) for d in self._devices]
        devices = pd.DataFrame(
            rows, pd.Index([d.name for d in self._devices], object, name="device"),
            ["table", "element", "bus", "type", "category"],
        )  # fmt: skip
        ports = {"ports": port_table(self._devices, case.network.phases)} if case.network.phases else {}
        return (
            positioned_table(case)
            | island_table(case.islands)
            | ports
            | {
                "devices": devices.astype(
                    {"element": int, "bus": int if case.network.has_balanced_model else object}
                ),
                "elements": element_terms(case.draws, case.signals.terms),
                "limits": self.system.limits.stated(),
            }
        )

    @cached_property
    def _audit(self) -> Audit | PhaseAudit:
        if self._case.network.phases:
            return PhaseAudit(self.system, self.fixed_tables)
        return Audit(self._case, self.fixed_tables)

    def close(self, edges: np.ndarray, entries: list[Entry]) -> Tables:
        """The tables of whole rows, from the entries of the intervals between the ticks `edges`."""
        began, signals, timeline = time.perf_counter(), self._case.signals, self._case.signals.timeline
        row_edges = edges[edges % timeline.ticks_per_row == 0]
        starts, window = timeline.times[row_edges[:-1]], signals.window(edges)
        rows = Rows(timeline.times[edges[:-1]], window.clock.hours, starts)
        fine, flow, nearness = self._play_back(window, timeline.times[edges[:-1]], entries)

        worst, since_start = rows.worst(np.nan_to_num(nearness, nan=-np.inf)), row_edges[:-1] - self._start
        since_start //= timeline.ticks_per_row
        sampled = (since_start < AUDITED_STEPS) | (since_start % AUDIT_EVERY == 0)
        has_flow = ~np.isnan(nearness[worst]) & bool(len(self._case.network.branches))  # not without branches
        near = nearness[worst] > -NEAR_TOLERANCES
        if self._thinned:
            by_day = pd.Series(nearness[worst]).groupby(window.clock.day[worst])
            near &= by_day.rank(method="first", ascending=False).eq(1).to_numpy()
        fine["validation"] = pd.DataFrame(index=fine["steps"].index)
        self._audit.check(fine, worst[(sampled | near) & has_flow], flow)

        tables = rows.of_plant(fine) | self._intents(edges, row_edges, entries)
        tables["validation"] = tables["validation"].join(rows.gather(fine["validation"], "max"))
        if len(row_edges) == len(edges):
            tables |= {name: fine[name] for name in (*OF_MEANS, "vm_min_pu", "vm_max_pu") if name in fine}
        else:  # the flow of the net that `Result.to_pandapower` gives
            of_means = network_tables(*self._flow_of_means(row_edges, rows, entries, tables), starts)
            tables |= {name: table for name, table in of_means.items() if name in OF_MEANS}
            # Only the audit knows the current of a switch in a loop.
            looped = [f"switch {switch}" for switch in self._case.network.audited_switches]
            tables["loading_percent"][looped] = rows.gather(fine["loading_percent"][looped], "mean")
        if timeline.ticks_per_row > 1:
            tables |= rows.details(fine)
        tables["steps"]["plant_seconds"] += (time.perf_counter() - began) / len(starts)
        return tables

    @cached_property
    def _without_curves(self) -> PowerSystem:
        network = self._case.network
        return PowerSystem(self._case, replace(network, curves={})) if network.curves else self.system

    def _flow_of_means(
        self, row_edges: np.ndarray, rows: Rows, entries: list[Entry], tables: Tables
    ) -> tuple[Feeder | PhaseFeeder, Flow]:
        """At the mean powers of each row, and at the positions with which it ends."""
        system, injections = self._without_curves, self._without_curves.injections
        by_interval = pd.DataFrame([entry.interval.controls for entry in entries])
        controls = rows.gather(
            by_interval, "mean", dict.fromkeys(injections.position_controls.tolist(), "last")
        )
        controls, curved = controls.to_numpy(float, copy=True).T, list(self._case.network.curves)
        controls[[injections.control_of[name, "p_kw"] for name in curved]] = tables["p_kw"][curved].T
        injection = injections.at(window := self._case.signals.window(row_edges))
        demand = injection.demand(controls)
        for name in curved:
            demand[injections.terminal_of[name]] -= (
                1j * tables["q_kvar"][name].to_numpy() / system.feeder.base_kva
            )
        if self._case.islands:  # the mean powers have other losses, which the slack of that net takes up
            injection = replace(injection, fixed=injection.fixed + demand - injection.demand(controls))
            demand = injection.demand(system.islands.held(window, injection, controls))
        return system.feeder, system.power_flow.solve(demand)

    def _intents(self, edges: np.ndarray, row_edges: np.ndarray, entries: list[Entry]) -> Tables:
        """What the plans meant. Intervals that share a row and a step of a plan are looked at as one."""
        timeline, intents = self._case.signals.timeline, [entry.intent for entry in entries]
        begins = np.isin(edges, row_edges) | [True, *(a is not b for a, b in pairwise(intents)), True]
        edges, intents = edges[begins], list(compress(intents, begins))
        times = timeline.times[edges[:-1]]
        rows = Rows(times, np.diff(edges), timeline.times[row_edges[:-1]])
        return rows.of_plans(self._validator.tables(edges, times, intents))

    def _play_back(
        self, window: Window, times: pd.Index, entries: list[Entry]
    ) -> tuple[Tables, Flow, np.ndarray]:
        """Tables by interval, their flow, and how near each comes to a limit of the network: NaN without a flow."""
        system, case = self.system, self._case
        demand = system.injections.at(window).demand(
            np.array([entry.interval.controls for entry in entries]).T
        )
        flow, bounds = system.power_flow.solve(demand), system.bounds(window)
        outcomes = [entry.interval.outcomes for entry in entries]

        def by_owner(names: list[str], field: str) -> pd.DataFrame:
            return pd.DataFrame(
                [[getattr(o[name], field) for name in names] for o in outcomes], times, names, float
            )

        placed, meters = [d.name for d in self._devices], [meter.name for meter in case.network.sources]
        readings = [
            {f"{name}.{k}": v for name, o in step.items() for k, v in o.readings.items()} for step in outcomes
        ]
        tables = {
            "p_kw": by_owner(placed, "p_kw"),
            "q_kvar": by_owner(placed, "q_kvar"),
            "grid_kw": by_owner(meters, "p_kw"),
            "costs": by_owner([*meters, *case.device_names], "cost"),
            "readings": pd.DataFrame(readings, times, dtype=float),
            "series": pd.DataFrame(window.columns.T, times, case.signals.labels),
            "violations": violations_of(system, window, times, flow, [entry.interval for entry in entries]),
            **network_tables(system.feeder, flow, times),
        }
        if any(entry.interval.unserved_kw for entry in entries):
            tables["costs"][UNSERVED] = [entry.interval.unserved_cost for entry in entries]
        steps = self._steps(window, flow, tables, by_owner(case.device_names, "p_kw"))
        steps["unserved_kw"] = [float(sum(entry.interval.unserved_kw.values())) for entry in entries]
        tables["steps"] = steps.join(pd.DataFrame([entry.facts for entry in entries], times))
        tables["unmet"] = _unmet(times, outcomes)
        excess = bounds.excess(system.limits.values(flow))
        near = excess[system.limits.controllable & ~system.limits.on_meter]
        # An island without a balance is a violation already, and has no state that an audit could confirm.
        exists = flow.solved & ~((excess > 1) & system.islands.balances(window)).any(axis=0)
        return tables, flow, np.where(exists, near.max(axis=0, initial=-1e9), np.nan)

    def _steps(self, window: Window, flow: Flow, tables: Tables, p_kw: pd.DataFrame) -> pd.DataFrame:
        case, feeder = self._case, self.system.feeder
        buy, sell = case.tariff.prices(View(window, TARIFF, {}))
        consumes = case.draws.consumes.to_numpy()
        generates = case.draws.to_kw.to_numpy() < 0
        load, generation = (mask @ case.drawn_kva.real @ window.columns for mask in (consumes, generates))
        responds = p_kw.drop(columns=tables["p_kw"].columns).sum(axis=1)
        shedding = [
            d.name for d in case.devices if d.scaled_loads is not None and d.is_essential
        ]  # no response
        category = self.fixed_tables["devices"].category
        stored = tables["p_kw"].loc[:, category == "storage"].sum(axis=1)
        others = tables["p_kw"].loc[:, category != "storage"]
        fed = others.loc[:, category[others.columns] == "generation"].clip(lower=0).sum(axis=1)
        used = flow.drawn.real.sum(axis=0) + feeder.shunt_power(flow)
        losses = feeder.base_kva * (flow.supplied(feeder.slacks).real.sum(axis=0) - used)
        return pd.DataFrame(
            {
                "hours": window.clock.hours,
                "cost": tables["costs"].sum(axis=1),
                "buy_price": buy,
                "sell_price": sell,
                "import_kw": tables["grid_kw"].clip(lower=0).sum(axis=1),
                "export_kw": (-tables["grid_kw"]).clip(lower=0).sum(axis=1),
                "base_load_kw": load,
                "load_change_kw": p_kw[shedding].sum(axis=1) - responds,
                "load_kw": load - responds + fed - others.sum(axis=1),
                "generation_kw": fed - generation,
                "storage_kw": stored,
                "losses_kw": np.where(flow.solved, losses, np.nan),
            }
        )


def violations_of(
    system: PowerSystem, window: Window, times: pd.Index, flow: Flow, intervals: list[Interval]
) -> pd.DataFrame:
    """By interval: the limits of the network, those of devices and customers, and the load that is cut off."""
    tables = {"violations": system.limits.violations(flow, system.bounds(window), times)}
    broken = [
        (when, name, limit, value, bound, abs(value - bound))
        for when, interval in zip(times, intervals, strict=True)
        for name, outcome in interval.outcomes.items()
        for limit, (value, bound) in outcome.broken.items()
    ]
    cut_off = [
        (when, name, "unserved_kw", kw, 0.0, kw)
        for when, interval in zip(times, intervals, strict=True)
        for name, kw in interval.unserved_kw.items()
    ]
    add_violations(tables, broken + cut_off)
    return tables["violations"]


def violations_by_row(system: PowerSystem, edges: np.ndarray, intervals: list[Interval]) -> pd.DataFrame:
    """Like a result's, for the intervals between the ticks `edges`, but without its tables and its audit."""
    signals = system.case.signals
    window, times = signals.window(edges), signals.timeline.times[edges[:-1]]
    demand = system.injections.at(window).demand(np.array([own.controls for own in intervals]).T)
    found = violations_of(system, window, times, system.power_flow.solve(demand), intervals)
    return Rows.between(signals.timeline, edges).worst_violations(found)


def _unmet(times: pd.Index, outcomes: list[dict]) -> pd.DataFrame:
    found = [
        (when, name, need, amount)
        for when, step in zip(times, outcomes, strict=True)
        for name, outcome in step.items()
        for need, amount in outcome.unmet.items()
    ]
    return pd.DataFrame(found, columns=["time", "device", "need", "amount"]).astype(
        {"time": times.dtype, "amount": float}
    )
