"""Holds the flow of a network with phases against OpenDSS, or against `runpp_3ph`."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from socp_ems.io.networks.opendss.circuit import Circuit
from socp_ems.io.networks.opendss.steps import StepCommands
from socp_ems.network.phases.connections import NEUTRAL, PHASES
from socp_ems.powerflow.audit.opendss import Solved, solve_in_opendss
from socp_ems.powerflow.audit.snapshots import Snapshots
from socp_ems.powerflow.audit.three_phase import ThreePhaseAudit
from socp_ems.powerflow.limits import Kind
from socp_ems.powerflow.phases.flow import PhaseFlow
from socp_ems.powerflow.phases.limits import PhaseLimits
from socp_ems.powerflow.solver import Flow
from socp_ems.results.tables import Tables, load_shares, port_kva, positioned_readings
from socp_ems.simulation.audit import agree, record_errors
from socp_ems.system.power_system import PowerSystem

Errors = tuple[float, float]  # of the voltages and of the loadings
BATCH = 100  # rows for one child process, which has a time limit
NEARLY = 0.99  # tolerances: rounding must not tell two equal solutions apart
FAILED = (np.inf, np.inf)
SAME_SOLUTION_PU = 0.01  # a load whose power jumps with its voltage allows two solutions, as near as this


class PhaseAudit:
    def __init__(self, system: PowerSystem, fixed_tables: Tables) -> None:
        assert isinstance(system.limits, PhaseLimits)
        self._case, self._fixed, self._limits = system.case, fixed_tables, system.limits
        self._feeder = system.limits.feeder

    def check(self, tables: Tables, rows: np.ndarray, flow: Flow) -> None:
        """Solve these rows of `tables` again. A row on which the two flows differ is never called secure."""
        assert isinstance(flow, PhaseFlow)
        is_circuit = isinstance(self._case.net, Circuit)
        if is_circuit and any(
            "yes" in (r["reversible"], r["cogen"]) for r in self._case.net.controls("regcontrol")
        ):
            rows = np.flatnonzero(
                flow.solved
            )  # within their thresholds, only OpenDSS knows which way they face
        errors, confirmed = np.full((len(flow.solved), 2), np.nan), np.ones(len(flow.solved), bool)
        if len(rows):
            found = (self._by_opendss if is_circuit else self._by_pandapower)(tables, rows, flow)
            errors[rows], confirmed[rows] = zip(*found, strict=True)
        record_errors(tables, errors, confirmed, "opendss_audit" if is_circuit else "pandapower_audit")

    def _by_opendss(self, tables: Tables, rows: np.ndarray, flow: PhaseFlow) -> Iterator[tuple[Errors, bool]]:
        """OpenDSS's controllers must leave our positions as they are.

        Where they have moved, they also start from those before the step. Wherever they then end, no further limit may
        break.
        """
        readings, shares = tables["readings"], load_shares(tables["readings"])
        positions, moves, hunting = (
            positioned_readings(self._fixed, readings, k) for k in ("position", "moves", "hunting")
        )
        kva, commands = port_kva(self._fixed["ports"], tables), StepCommands(self._case.net, self._fixed)
        live = positions.columns.isin(commands.controlled)
        has_jumps = any(load["model"] in (4, 6) for load in self._case.net["load"])
        for batch in np.array_split(rows, -(-len(rows) // BATCH)):
            steps, paths = [], {}
            for row in batch.tolist():
                here, at_rest = positions.iloc[row], not hunting.iloc[row].any()
                paths[row] = at_rest and row > 0 and moves.iloc[row][live].any()
                starts = [here.where(~live, positions.iloc[row - 1])] * int(paths[row]) + [here]
                steps += [commands.positions(start, at_rest) for start in starts]
                powers = commands.loads(tables["series"].iloc[row], shares.iloc[row]) + commands.setpoints(
                    kva[row]
                )
                steps[-len(starts)][:0] = powers
            steps[0][:0] = commands.prepare()
            solutions = iter(solve_in_opendss(self._case.net, steps))
            for row, has_path in paths.items():
                holds = not has_path or self._is_no_worse(next(solutions), flow, row)
                errors = self._errors(solved := next(solutions), flow, row)
                is_twin = has_jumps and errors[0] < SAME_SOLUTION_PU and self._is_no_worse(solved, flow, row)
                yield errors, holds and (bool(agree(errors)) or is_twin)

    def _errors(self, solved: Solved | None, flow: PhaseFlow, row: int) -> Errors:
        if solved is None:
            return FAILED
        readings = self._feeder.readings
        ours = self._sizes(flow.state[: len(solved.voltage), row])
        loading = np.abs(flow.readings[readings.loading, row]) - solved.loading[readings.rated]
        return np.abs(ours - self._sizes(solved.voltage)).max(), np.abs(loading).max(initial=0.0)

    def _sizes(self, voltage: np.ndarray) -> np.ndarray:
        """Of the voltages that are limited."""
        return np.abs(self._feeder.readings.of_voltages(voltage)[self._feeder.readings.voltage])

    def _is_no_worse(self, solved: Solved | None, flow: PhaseFlow, row: int) -> bool:
        """Whether another solution breaks only limits that ours breaks too."""
        if solved is None:
            return False
        readings = self._feeder.readings
        read = readings.of_voltages(solved.voltage)
        read[readings.loading] = solved.loading[readings.rated]
        return not (self._broken(read) & ~self._broken(flow.readings[:, row], NEARLY)).any()

    def _broken(self, read: np.ndarray, tolerances: float = 1.0) -> np.ndarray:
        limits, unlimited = self._limits, np.full(1, np.inf)
        values = (limits.sign * np.abs(read[limits.reading]))[:, None]
        return (limits.bounds(unlimited, unlimited).excess(values)[:, 0] > tolerances) & (
            limits.kind <= Kind.UNBALANCE
        )

    @cached_property
    def _pandapower(self) -> tuple[Snapshots, ThreePhaseAudit]:
        net, fixed = self._case.net, self._fixed
        snapshots = Snapshots(net, fixed["elements"], fixed["devices"], ports=fixed["ports"], nominal=True)
        return snapshots, ThreePhaseAudit(net, self._case.network, fixed.get("positioned"))

    def _by_pandapower(
        self, tables: Tables, rows: np.ndarray, flow: PhaseFlow
    ) -> Iterator[tuple[Errors, bool]]:
        (snapshots, audit), feeder = self._pandapower, self._feeder
        nodes = np.array(
            [[feeder.phases.buses[bus].phases[phase] for phase in PHASES] for bus in feeder.buses]
        )
        positions, shares = (
            positioned_readings(self._fixed, tables["readings"], "position"),
            load_shares(tables["readings"]),
        )
        kva, ratings = port_kva(self._fixed["ports"], tables), feeder.readings.ratings
        on_phases = (ratings.conductor != NEUTRAL).to_numpy()
        known: dict[bytes, Errors] = {}
        for row in rows.tolist():
            if (key := flow.state[:, row].tobytes()) not in known:
                series, p_kw, q_kvar, vm_pu = (
                    tables[name].iloc[row] for name in ("series", "p_kw", "q_kvar", "vm_pu")
                )
                snapshots.set(series, p_kw, q_kvar, shares.iloc[row], vm_pu, kva[row])
                voltage = flow.state[nodes, row]
                held_mvar = dict(
                    zip(feeder.pv_buses, flow.pv_q[:, row] * feeder.base_kva / 1000, strict=True)
                )
                solved = audit.solve(
                    snapshots.net, positions.iloc[row], pd.DataFrame(voltage, feeder.buses), held_mvar
                )
                known[key] = FAILED
                if solved:
                    percent = pd.Series(np.abs(flow.readings[feeder.readings.loading, row]), ratings.element)
                    loading = (percent[on_phases].groupby(level=0).max() - solved[1]).abs().max()
                    known[key] = np.abs(np.abs(voltage).ravel() - solved[0]).max(), np.nan_to_num(loading)
            yield known[key], bool(agree(known[key]))
