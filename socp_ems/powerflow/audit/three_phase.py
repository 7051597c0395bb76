"""`pandapower.runpp_3ph` as the independent judge of a net with phases.

It is given per-phase loads alone, since it leaves out storage, motors and loads of an unknown `type`, and knows no
voltage dependence. Such loads get their power at our voltages, which its own must then confirm.
"""

import warnings

import numpy as np
import pandapower as pp
import pandas as pd

from socp_ems.io.networks.pandapower_net.injections import injections_of, phase_powers
from socp_ems.io.networks.pandapower_net.position_tables import separate_characteristics, set_positions
from socp_ems.io.networks.pandapower_net.sequences import live_network, unloaded
from socp_ems.network.model import Network
from socp_ems.network.voltage_dependence import scale_parts, voltage_factor

MAX_ITERATIONS = 100


class ThreePhaseAudit:
    def __init__(self, net: pp.pandapowerNet, network: Network, positioned: pd.DataFrame | None) -> None:
        self._network, self._net = network, unloaded(live_network(net, network))
        # These two would bring back the balanced flow's treatment of loads and gens.
        for option in ("voltage_depend_loads", "enforce_q_lims"):
            self._net.user_pf_options.pop(option, None)
        self._positioned = positioned
        if positioned is not None:  # a bank at the grid's own bus is not in this net
            kept = [row.element in self._net[row.table].index for row in positioned.itertuples()]
            self._positioned = positioned[kept]
            separate_characteristics(self._net, self._positioned)

    def solve(
        self, step: pp.pandapowerNet, positions: pd.Series, voltage: pd.DataFrame, held_mvar: dict[int, float]
    ) -> tuple[np.ndarray, pd.Series] | None:
        """The voltage of each supplied bus and phase, and the loading of each branch. None without a solution.

        `step` is the net with the step's powers, `voltage` (bus x phase) holds our phasors, and `held_mvar` the
        reactive power of the gens that hold a voltage, by bus.
        """
        net, buses = self._net, self._network.supplied_buses
        if self._positioned is not None:
            set_positions(net, self._positioned, positions)
        net.asymmetric_load = self._loads(step, voltage, held_mvar)
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                pp.runpp_3ph(net, numba=False, max_iteration=MAX_ITERATIONS)
        except pp.LoadflowNotConverged:
            return None
        vm_pu = net.res_bus_3ph.loc[buses, ["vm_a_pu", "vm_b_pu", "vm_c_pu"]].to_numpy(float).ravel()
        parts = [
            net[f"res_{name}_3ph"].loading_percent.rename(f"{name} {{}}".format) for name in ("line", "trafo")
        ]
        loading = pd.concat([part for part in parts if len(part)] or parts[:1])
        return (vm_pu, loading) if np.isfinite(vm_pu).all() else None

    def _loads(
        self, step: pp.pandapowerNet, voltage: pd.DataFrame, held_mvar: dict[int, float]
    ) -> pd.DataFrame:
        rows, by_phase = injections_of(step), phase_powers(step)
        rows = rows[rows.in_service & rows.bus.isin(voltage.index)]
        even = np.repeat((rows.p_mw + 1j * rows.q_mvar).to_numpy()[:, None] / 3, 3, axis=1)
        mva = np.array([by_phase.get(key, own) for key, own in zip(rows.index, even, strict=True)]).reshape(
            -1, 3
        )
        mva *= rows.to_kw.to_numpy()[:, None] / 1000
        loads = [element if table == "load" else -1 for table, element in rows.index]
        shares = (
            self._network.voltage_shares[["current", "impedance"]]
            .reindex(loads, fill_value=0)
            .to_numpy(complex)
        )
        phasors, delta = voltage.loc[rows.bus].to_numpy(), rows.delta.to_numpy(bool)[:, None]
        vm = np.abs(np.where(delta, (phasors - np.roll(phasors, -1, axis=1)) / np.sqrt(3), phasors))
        mva = scale_parts(mva, voltage_factor(shares[:, :1], shares[:, 1:], vm))
        mva = np.vstack([mva, np.outer(list(held_mvar.values()), [-1j / 3] * 3)])
        powers = {f"p_{phase}_mw": power.real for phase, power in zip("abc", mva.T, strict=True)}
        powers |= {f"q_{phase}_mvar": power.imag for phase, power in zip("abc", mva.T, strict=True)}
        kinds = np.where(np.pad(delta[:, 0], (0, len(held_mvar))), "delta", "wye").astype(object)
        buses = np.array([*rows.bus, *held_mvar], int)
        return pd.DataFrame({"bus": buses, **powers, "type": kinds, "scaling": 1.0, "in_service": True})
