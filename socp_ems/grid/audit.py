"""The user's net with one step's setpoints, and pandapower's own power flow as the independent judge."""

import copy
import warnings

import numpy as np
import pandapower as pp
import pandas as pd

from socp_ems.grid.circuit import RATED

RECYCLE = {"bus_pq": True, "trafo": False, "gen": True}


class Snapshots:
    """A copy of a net in which each device has a row.

    `elements` holds, for each varying value of the net, its table, element and field, and its value as
    scale x series[column] + offset, times the share of its load_class. `devices` holds each device's bus,
    and its table and element if it came from the net; other devices become `sgen` rows.
    """

    def __init__(self, net: pp.pandapowerNet, elements: pd.DataFrame, devices: pd.DataFrame) -> None:
        self.net = net = copy.deepcopy(net)
        devices = devices.copy()
        if (new := devices.table == "").any():
            rows = pp.create_sgens(net, devices.bus[new].to_numpy(), 0.0, name=list(devices.index[new]))
            devices.loc[new, "element"], devices.loc[new, "table"] = rows, "sgen"
        self._elements, self._devices = (
            list(elements.groupby(["table", "field"])),
            list(devices.groupby("table")),
        )
        for table, rows in self._devices:
            net[table].loc[rows.element, "scaling"] = 1.0
        self._solved = False

    def set(
        self, series: pd.Series, p_kw: pd.Series, q_kvar: pd.Series, load_shares: pd.Series
    ) -> pp.pandapowerNet:
        net, values = self.net, series.to_numpy()
        for (table, field), rows in self._elements:
            share = load_shares.reindex(rows.load_class).fillna(1.0).to_numpy(float)
            power = rows.scale.to_numpy() * values[rows["column"]] + rows.offset.to_numpy()
            net[table].loc[rows.element, field] = power * share
        for table, rows in self._devices:
            to_mw = 1e-3 if table == "sgen" else -1e-3
            net[table].loc[rows.element, "p_mw"] = to_mw * p_kw[rows.index].to_numpy()
            net[table].loc[rows.element, "q_mvar"] = to_mw * q_kvar[rows.index].to_numpy()
        return net

    def start_afresh(self) -> None:
        """Forget the last solution, whose rounding the next one would inherit."""
        self._solved = False

    def solve(self) -> tuple[pd.Series, pd.Series] | None:
        """Voltages by bus and loadings by branch name, or None if pandapower finds no solution."""
        net = self.net
        # pandapower takes its tolerance per unit. Tiny impedances keep it from reaching a tight one.
        tight = {"tolerance_mva": 1e-7 / max(net.sn_mva, 1.0)}
        loose = {"tolerance_mva": 1e-6}
        attempts = [tight, loose, {**loose, "init": "flat", "calculate_voltage_angles": False}]
        for options in [{**tight, "recycle": RECYCLE}] * (self._solved and len(net.bus) > 1) + attempts:
            try:
                with warnings.catch_warnings(), np.errstate(all="ignore"):
                    warnings.simplefilter("ignore")
                    pp.runpp(net, numba=False, max_iteration=30, **options)
            except (
                pp.LoadflowNotConverged,
                KeyError,
            ):  # KeyError: a net without branches has nothing to recycle
                continue
            self._solved = True
            loading = [net[f"res_{table}"].loading_percent.rename(f"{table} {{}}".format) for table in RATED]
            return net.res_bus.vm_pu, pd.concat([part for part in loading if len(part)] or loading[:1])
        self._solved = False
        return None
