"""Puts columns with added power into the tables of a run, so that the audit of a run can judge them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from socp_ems.devices.commands import P_KW, Q_KVAR
from socp_ems.results.tables import Tables
from socp_ems.simulation.audit import Audit
from socp_ems.simulation.network_tables import network_tables
from socp_ems.simulation.phase_audit import PhaseAudit
from socp_ems.simulation.recorder import Recorder
from socp_ems.system.power_system import PowerSystem

if TYPE_CHECKING:
    from socp_ems.studies.added_power import Columns


def audit_columns(
    system: PowerSystem,
    readings: dict[str, np.ndarray],
    series: np.ndarray,
    controls: np.ndarray,
    added_kva: dict[str, np.ndarray],
    columns: Columns,
) -> pd.DataFrame:
    """See `AddedPower.confirm`. Each argument has a value for each column."""
    network, solved = system.case.network, columns.flow.solved
    fixed, index = dict(Recorder(system, system, 0).fixed_tables), pd.RangeIndex(len(solved))
    unused = [name for name, kva in added_kva.items() if not kva.any()]  # they would only slow the audit down
    fixed["devices"] = fixed["devices"].drop(unused)
    if "ports" in fixed:
        fixed["ports"] = fixed["ports"][~fixed["ports"].device.isin(unused)].reset_index(drop=True)
    kva = pd.DataFrame(_fed_kva(system, controls, columns) | added_kva, index)[fixed["devices"].index]
    tables: Tables = {
        "series": pd.DataFrame(series.T, index),
        "p_kw": pd.DataFrame(np.real(kva.to_numpy(complex)), index, kva.columns),
        "q_kvar": pd.DataFrame(np.imag(kva.to_numpy(complex)), index, kva.columns),
        "readings": pd.DataFrame(readings | _readings(system, controls, columns), index, dtype=float),
        "validation": pd.DataFrame(index=index),
        "violations": pd.DataFrame(columns=["time", "element", "limit", "value", "bound", "excess"]),
        **network_tables(system.feeder, columns.flow, index),
    }
    if tables["readings"].columns.empty:
        tables["readings"].columns = pd.Index([], object)
    audit = PhaseAudit(system, fixed) if network.phases else Audit(system.case, fixed)
    audit.check(tables, np.flatnonzero(solved & bool(len(network.branches))), columns.flow)
    looped = tables["loading_percent"][[f"switch {switch}" for switch in network.audited_switches]]
    looped = looped.fillna(0.0).assign(**{"": 0.0})
    return pd.DataFrame(
        {
            "confirmed": solved & ~index.isin(tables["violations"].time),
            "voltage_error_pu": tables["validation"].audit_voltage_error_pu,
            "loading_error_percent": tables["validation"].audit_loading_error_percent,
            "switch": looped.idxmax(axis=1),
            "switch_percent": looped.max(axis=1),
        }
    )


def _fed_kva(system: PowerSystem, controls: np.ndarray, columns: Columns) -> dict[str, np.ndarray]:
    """By device, once the inverters' curves have acted."""
    feeder, control_of = system.feeder, system.injections.control_of
    kva = {}
    for name in system.injections.terminal_of:
        kva[name] = controls[control_of[name, P_KW]] + 0j
        if (name, Q_KVAR) in control_of:
            kva[name] += 1j * controls[control_of[name, Q_KVAR]]
    if inverters := feeder.terminals.inverters:
        with np.errstate(all="ignore"):
            taken = np.nan_to_num(feeder.terminals.taken(columns.demand, np.abs(columns.flow.voltage)))
        for name, terminal in inverters.items():
            withheld = (taken[terminal] - columns.demand[terminal]).real
            kva[name] = kva[name].real - feeder.base_kva * (withheld + 1j * taken[terminal].imag)
    return kva


def _readings(system: PowerSystem, controls: np.ndarray, columns: Columns) -> dict[str, np.ndarray]:
    """The powers of single phases, and the positions. No column follows another, so none has moves."""
    case, control_of = system.case, system.injections.control_of
    readings = {
        f"{device.name}.{key}": controls[control_of[device.name, key]]
        for device in case.electric_devices
        for key in device.phase_controls
    }
    for device, positions, hunting in zip(case.positioned, columns.positions, columns.hunting, strict=True):
        own = {"position": positions, "moves": 0 * positions, "hunting": hunting}
        readings |= {f"{device.name}.{key}": values for key, values in own.items()}
    return readings
