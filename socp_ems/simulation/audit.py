"""Holds the tables of a run against pandapower's power flow, and judges the switches that our flow cannot show."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from socp_ems.case.case import Case
from socp_ems.case.islands import island_table
from socp_ems.devices.base import Outcome
from socp_ems.devices.commands import FORMS_GRID
from socp_ems.devices.grid.positioned import moved_elements
from socp_ems.devices.view import Window
from socp_ems.powerflow.audit.islands import IslandSnapshots, holders_in
from socp_ems.powerflow.audit.snapshots import element_terms
from socp_ems.powerflow.limits import LOADING_TOLERANCE_POINTS, VOLTAGE_TOLERANCE_PU
from socp_ems.powerflow.solver import Flow
from socp_ems.results.tables import Tables, add_violations, load_shares, positioned_readings, readings_of

ALLOWED_ERRORS = np.array([VOLTAGE_TOLERANCE_PU, LOADING_TOLERANCE_POINTS]) / 2
NO_VALUES = (np.nan, np.nan, np.nan)


def positioned_table(case: Case) -> Tables:
    """The elements of the net that each tap changer and capacitor bank moves, if there are any."""
    table = moved_elements(case.positioned)
    if not case.network.has_balanced_model:
        table["controller"] = [case.controllers.get(device, "") for device in table.device]
    return {"positioned": table} if len(table) else {}


def agree(errors: Any) -> np.ndarray:
    """For errors of voltage and of loading, in the last axis. NaN stands for a row that is not audited."""
    return ~(np.asarray(errors) > ALLOWED_ERRORS).any(axis=-1)


def record_errors(tables: Tables, errors: np.ndarray, confirmed: np.ndarray, limit: str) -> None:
    tables["validation"][["audit_voltage_error_pu", "audit_loading_error_percent"]] = errors
    add_violations(
        tables, [(when, "network", limit, *NO_VALUES) for when in tables["p_kw"].index[~confirmed]]
    )


class Audit:
    def __init__(self, case: Case, fixed_tables: Tables) -> None:
        self._case, self._fixed = case, fixed_tables
        self._nets: dict[tuple[str, ...], IslandSnapshots] = {}  # by the units that form a grid

    def _snapshots(self, tables: Tables, row: int) -> IslandSnapshots:
        if (holders := holders_in(self._fixed, tables["readings"].iloc[row])) not in self._nets:
            self._nets[holders] = IslandSnapshots(self._case.net, self._fixed, holders, split_couplers=True)
        return self._nets[holders]

    def _positions(self, tables: Tables) -> pd.DataFrame:
        return positioned_readings(self._fixed, tables["readings"], "position")

    def check(self, tables: Tables, rows: np.ndarray, flow: Flow) -> None:
        """Solve these rows of `tables` again. A row on which the two flows differ is never called secure.

        Switches in a loop are judged in every row.
        """
        times = tables["p_kw"].index
        errors, shares = np.full((len(times), 2), np.nan), load_shares(tables["readings"])
        for snapshots in self._nets.values():
            snapshots.start_afresh()
        for row in rows:
            solved = self._solve(tables, shares, row)
            errors[row] = np.inf
            if solved is not None and self._snapshots(tables, row).holders_agree():
                ours = (tables["vm_pu"].iloc[row], tables["loading_percent"].iloc[row])
                errors[row] = [np.nan_to_num((a - b).abs().max()) for a, b in zip(ours, solved, strict=True)]
        record_errors(tables, errors, agree(errors), "pandapower_audit")
        self.judge_every_row(tables)

    def judge_every_row(self, tables: Tables) -> None:
        """Add the violations of switches in a loop. Equal rows are solved once."""
        if not self._case.network.audited_switches:
            return
        positions = self._positions(tables)
        inputs = (
            tables["series"],
            tables["p_kw"],
            tables["q_kvar"],
            load_shares(tables["readings"]),
            positions,
            readings_of(tables["readings"], FORMS_GRID),
        )
        values = np.hstack([table.to_numpy(float) for table in inputs] + [np.zeros((len(inputs[0]), 1))])
        _, distinct, position = np.unique(values, axis=0, return_index=True, return_inverse=True)
        self._judge_looped_couplers(tables, distinct[position.ravel()])

    def _judge_looped_couplers(self, tables: Tables, solved_as: np.ndarray) -> None:
        names = [f"switch {switch}" for switch in self._case.network.audited_switches]
        times, shares = tables["p_kw"].index, load_shares(tables["readings"])
        loading, found = np.full((len(times), len(names)), np.nan), []
        for row in np.unique(solved_as):
            if solved := self._solve(tables, shares, row):
                loading[solved_as == row] = solved[1][names].to_numpy()
            else:
                found += [
                    (when, "network", "pandapower_audit", *NO_VALUES) for when in times[solved_as == row]
                ]
        tables["loading_percent"][names] = loading
        for row, switch in zip(*np.nonzero(loading > 100 + LOADING_TOLERANCE_POINTS), strict=True):
            value = loading[row, switch]
            found.append((times[row], names[switch], "max_loading_percent", value, 100.0, value - 100))
        add_violations(tables, found)

    def _solve(self, tables: Tables, shares: pd.DataFrame, row: int) -> tuple[pd.Series, pd.Series] | None:
        series, p_kw, q_kvar, vm_pu = (
            tables[name].iloc[row] for name in ("series", "p_kw", "q_kvar", "vm_pu")
        )
        snapshots = self._snapshots(tables, row)
        if self._case.positioned:
            snapshots.move(self._positions(tables).iloc[row])
        snapshots.set(series, p_kw, q_kvar, shares.iloc[row], vm_pu)
        return snapshots.solve()


def step_violations(
    case: Case, now: Window, outcomes: Mapping[str, Outcome], time: pd.Timestamp
) -> pd.DataFrame:
    """What one step breaks beyond the limits of our flow: at switches in a loop."""
    violations = pd.DataFrame(columns=["time", "element", "limit", "value", "bound", "excess"])
    if not case.network.audited_switches:
        return violations
    times, buses = pd.DatetimeIndex([time]), {d.name: d.bus for d in case.devices if d.bus is not None}
    readings = {f"{name}.{key}": value for name, o in outcomes.items() for key, value in o.readings.items()}
    tables = {
        "series": pd.DataFrame(now.columns.T, times),
        "p_kw": pd.DataFrame({name: outcomes[name].p_kw for name in buses}, times),
        "q_kvar": pd.DataFrame({name: outcomes[name].q_kvar for name in buses}, times),
        "readings": pd.DataFrame(readings, times),
        "vm_pu": pd.DataFrame(np.nan, times, case.network.buses.index),
        "loading_percent": pd.DataFrame(index=times),
        "violations": violations,
    }
    rows = [(*case.origins.get(name, ("", -1)), bus) for name, bus in buses.items()]
    devices = pd.DataFrame(rows, list(buses), ["table", "element", "bus"])
    elements = element_terms(case.draws, case.signals.terms)
    fixed = {"elements": elements, "devices": devices} | positioned_table(case) | island_table(case.islands)
    Audit(case, fixed).judge_every_row(tables)
    return tables["violations"]
