"""Reactive limits of gens in pandapower's power flow.

`enforce_q_lims` first solves without limits, which may have no solution, and never takes a gen off a limit that
only a neighbour pushed it to. So here an sgen stands in for each gen at a limit, and the states are checked after.
"""

import numpy as np
import pandapower as pp
import pandas as pd

from socp_ems.io.networks.pandapower_net.couplers import busbar_of
from socp_ems.network.gens import Gen

Q_LIMITS = ["min_q_mvar", "max_q_mvar"]
WRONG_SIDE_PU = 1e-7
BEYOND_MVAR = 1e-6


class GenStates:
    """A state is 1 at the most reactive power, -1 at the least, and else 0. The gens of a busbar share theirs."""

    def __init__(self, net: pp.pandapowerNet, gens: list[Gen]) -> None:
        """Adds the stand-ins to `net`, and changes it from then on."""
        self._net, self._gens, self._index = net, gens, [gen.index for gen in gens]
        self._buses = [gen.bus for gen in gens]
        busbar = busbar_of(net)[self._buses].to_numpy()
        self._together = busbar[:, None] == busbar
        names = [f"gen {index} at its reactive limit" for index in self._index]
        self._stand_ins = pp.create_sgens(net, self._buses, 0.0, name=names, in_service=False)

    def guess(self, vm_pu: pd.Series) -> None:
        """Take the gens' present `p_mw`, and the states that these voltages suggest."""
        net = self._net
        output_mw = [gen.scaling * net.gen.p_mw[gen.index] for gen in self._gens]
        self._ranges = np.array([gen.range_mvar(mw) for gen, mw in zip(self._gens, output_mw, strict=True)]).T
        self._least, self._most = (self._busbar_sum(side) for side in self._ranges)
        net.sgen.loc[self._stand_ins, "p_mw"] = output_mw
        error = self._error(vm_pu)
        at_most, at_least = (
            (error < -WRONG_SIDE_PU) & (self._most < np.inf),
            (error > WRONG_SIDE_PU) & (self._least > -np.inf),
        )
        self._apply(np.select([at_most, at_least], [1, -1], 0))

    def corrected(self) -> bool:
        """Change the first state that the last solution contradicts, if there is one."""
        fed = self._busbar_sum(self._net.res_gen.q_mvar[self._index].to_numpy())
        holds, wrong_side = (
            self._state == 0,
            self._state * self._error(self._net.res_bus.vm_pu) > WRONG_SIDE_PU,
        )
        wanted = np.select(
            [holds & (fed > self._most + BEYOND_MVAR), holds & (fed < self._least - BEYOND_MVAR), wrong_side],
            [1, -1, 0],
            self._state,
        )
        if len(wrong := np.flatnonzero(wanted != self._state)):
            self._apply(np.where(self._together[wrong[0]], wanted, self._state))
        return bool(len(wrong))

    def leave_to_pandapower(self, net: pp.pandapowerNet) -> None:
        """In a copy of the net: put the gens back, with this step's limits, and have `runpp` enforce them."""
        net.sgen = net.sgen.drop(self._stand_ins)
        net.gen.loc[self._index, "in_service"] = True
        for name, side in zip(Q_LIMITS, self._ranges, strict=True):
            net.gen.loc[self._index, name] = np.where(np.isfinite(side), side, np.nan)
        # The option would read the curves in place of these limits, and would also clip the sgens.
        net.user_pf_options["enforce_q_lims"] = True
        net.pop("q_capability_characteristic", None)
        net.sgen[net.sgen.columns.intersection(Q_LIMITS)] = np.nan

    def _apply(self, state: np.ndarray) -> None:
        net, self._state = self._net, state
        net.gen.loc[self._index, "in_service"] = state == 0
        net.sgen.loc[self._stand_ins, "in_service"] = state != 0
        net.sgen.loc[self._stand_ins, "q_mvar"] = np.select([state < 0, state > 0], list(self._ranges), 0.0)

    def _error(self, vm_pu: pd.Series) -> np.ndarray:
        return vm_pu[self._buses].to_numpy(float) - self._net.gen.vm_pu[self._index].to_numpy(float)

    def _busbar_sum(self, values: np.ndarray) -> np.ndarray:
        return np.where(self._together, values, 0.0).sum(axis=1)
