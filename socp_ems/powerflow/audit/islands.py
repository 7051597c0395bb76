"""A step of a result as a true island: without its grid, and with the unit that forms it as the slack."""

from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from socp_ems.devices.commands import FORMS_GRID
from socp_ems.io.networks.pandapower_net.islands import Slack, with_slacks
from socp_ems.powerflow.audit.snapshots import Snapshots

ALLOWED_KVA, ALLOWED_SHARE = 0.05, 1e-5  # how far pandapower's slack may lie from the holder's P and Q


def holders_in(tables: dict[str, pd.DataFrame], readings: pd.Series) -> tuple[str, ...]:
    """The units that form a grid in the step of these readings."""
    names = tables["islands"].index if "islands" in tables else ()
    return tuple(name for name in names if readings[f"{name}.{FORMS_GRID}"] == 1)


class IslandSnapshots(Snapshots):
    """Each of the `holders` is a slack `gen` of its own name. Without any, these are plain `Snapshots`."""

    def __init__(
        self, net: pp.pandapowerNet, tables: dict[str, pd.DataFrame], holders: tuple[str, ...], **options: Any
    ) -> None:
        """`tables` are those of a result that do not depend on time."""
        devices, self._slacks = tables["devices"], dict[str, int]()
        if holders:
            slacks = (Slack(name, int(devices.bus[name]), tables["islands"].vm_pu[name]) for name in holders)
            net, self._slacks = with_slacks(net, slacks)
        super().__init__(
            net,
            tables["elements"],
            devices.drop(list(holders)),
            positioned=tables.get("positioned"),
            **options,
        )

    def set(self, series: pd.Series, p_kw: pd.Series, q_kvar: pd.Series, *args: Any, **keywords: Any) -> None:
        self._expected_kva = np.array([complex(p_kw[name], q_kvar[name]) for name in self._slacks])
        if self._slacks:
            self.net.gen.loc[list(self._slacks.values()), "p_mw"] = self._expected_kva.real / 1000
        super().set(series, p_kw, q_kvar, *args, **keywords)

    def holders_agree(self) -> bool:
        """Whether, in the last solution, each slack feeds what its holder was said to."""
        if not self._slacks:
            return True
        found = self.net.res_gen.loc[list(self._slacks.values())]
        error = np.abs(1000 * (found.p_mw + 1j * found.q_mvar).to_numpy() - self._expected_kva)
        return bool((error <= ALLOWED_KVA + ALLOWED_SHARE * np.abs(self._expected_kva)).all())
