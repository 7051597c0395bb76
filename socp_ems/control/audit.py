"""Holds the tables of a run against pandapower's power flow."""

from functools import cached_property

import numpy as np

from socp_ems.case.case import Case
from socp_ems.control.tables import Tables, add_violations, load_shares
from socp_ems.grid.audit import Snapshots

AUDIT_TOLERANCE = 0.5  # of the tolerance of a limit


class Audit:
    def __init__(self, case: Case, fixed_tables: Tables) -> None:
        self._case, self._fixed = case, fixed_tables

    @cached_property
    def _snapshots(self) -> Snapshots:
        return Snapshots(self._case.net, self._fixed["elements"], self._fixed["devices"], split_couplers=True)

    def check(self, tables: Tables, rows: np.ndarray) -> None:
        """Solve these rows of `tables` again. A row on which the two flows differ is never called secure."""
        times = tables["p_kw"].index
        errors, shares = np.full((len(times), 2), np.nan), load_shares(tables["readings"])
        self._snapshots.start_afresh()
        for row in rows:
            series, p_kw, q_kvar = (tables[name].iloc[row] for name in ("series", "p_kw", "q_kvar"))
            self._snapshots.set(series, p_kw, q_kvar, shares.iloc[row], tables["vm_pu"].iloc[row])
            solved = self._snapshots.solve()
            errors[row] = np.inf
            if solved is not None:
                ours = (tables["vm_pu"].iloc[row], tables["loading_percent"].iloc[row])
                errors[row] = [np.nan_to_num((a - b).abs().max()) for a, b in zip(ours, solved, strict=True)]
        tables["validation"][["audit_voltage_error_pu", "audit_loading_error_percent"]] = errors
        differs = times[(errors > AUDIT_TOLERANCE * np.array([1e-4, 0.1])).any(axis=1)]
        add_violations(tables, [(when, "network", "pandapower_audit", *[np.nan] * 3) for when in differs])
