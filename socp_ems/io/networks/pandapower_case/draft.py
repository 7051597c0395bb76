"""A net while a case file is applied to it: the questions that this asks, and the changes that it makes."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import pandapower as pp
import pandas as pd

from socp_ems.errors import InputError
from socp_ems.io.networks import read_network
from socp_ems.io.networks.pandapower_case.costs import net_tariff
from socp_ems.io.networks.pandapower_case.devices import rows_choosing_reactive_power
from socp_ems.io.networks.pandapower_case.own_profiles import rows_with_own_profile
from socp_ems.io.networks.pandapower_net.controllers import LOCAL_CONTROL, add_local_control
from socp_ems.io.networks.pandapower_net.elements import PER_PHASE
from socp_ems.io.networks.pandapower_net.injections import nominal_power, solar_sgens
from socp_ems.io.networks.pandapower_net.ratings import RATED
from socp_ems.io.networks.pandapower_net.switches import set_switches
from socp_ems.network.switching import Configuration, Key


@dataclass(frozen=True)
class NetDraft:
    """It may not make a valid `Network` yet. A `kind` is "load" or "sgen", or their asymmetric twin."""

    net: pp.pandapowerNet

    @classmethod
    def from_file(cls, path: Path) -> Self:
        return cls(read_network(path))

    @classmethod
    def one_bus(cls) -> Self:
        """A site without a network: one bus with the meter."""
        net = pp.create_empty_network(add_stdtypes=False)
        pp.create_ext_grid(net, pp.create_bus(net, 0.4))
        return cls(net)

    @property
    def buses(self) -> pd.Index:
        return self.net.bus.index

    @property
    def row_counts(self) -> dict[str, int]:
        """Of its main tables, by the names that the file uses."""
        names = ("bus", "line", "trafo", "ext_grid", "load", "sgen", "storage")
        return {
            name: len(self.net[name]) for name in (*names, *PER_PHASE) if name in names or len(self.net[name])
        }

    @property
    def notes(self) -> list[str]:
        """What was left out or assumed in reading its file."""
        return self.net.get("reader_notes", [])

    @property
    def has_tariff(self) -> bool:
        return net_tariff(self.net) is not None

    @property
    def solar(self) -> pd.Index:
        """The sgens that are called PV."""
        return solar_sgens(self.net)

    def rows(self, kind: str) -> pd.DataFrame:
        """By index: name, type, bus, in_service, and the nominal p_mw and q_mvar."""
        table = self.net[kind]
        if kind in PER_PHASE:
            p_mw, q_mvar = nominal_power(kind, table)
            table = table.assign(p_mw=p_mw, q_mvar=q_mvar)
        return table.reindex(columns=["name", "type", "bus", "in_service", "p_mw", "q_mvar"])

    def with_own_profile(self, kind: str) -> pd.Index:
        return pd.Index([], int) if kind in PER_PHASE else rows_with_own_profile(self.net, kind).index

    def choosing_reactive_power(self, kind: str) -> set[int]:
        """The rows whose Q is set by plans, unless a profile sets it."""
        return set() if kind in PER_PHASE else rows_choosing_reactive_power(self.net, kind)

    def set_limits(self, limits: dict[str, float]) -> None:
        """Replace min_vm_pu, max_vm_pu, max_loading_percent or max_unbalance_percent everywhere."""
        for field, value in limits.items():
            for name in RATED if field == "max_loading_percent" else ("bus",):
                self.net[name][field] = value

    def set_switches(self, opened: Sequence[Key], closed: Sequence[Key]) -> None:
        for key, (table, index) in (*(("open", own) for own in opened), *(("close", own) for own in closed)):
            if table not in ("switch", "line") or index not in self.net[table].index:
                raise InputError(
                    f"network.{key}: {table} {index} is no switch or line of the net. Correct it."
                )
            if key == "open" and (table, index) in closed:
                raise InputError(f"network.open: {table} {index} is under close too. Keep one.")
        set_switches(self.net, Configuration(frozenset(closed)), Configuration(frozenset(opened)))

    def add_row(self, kind: str, bus: int, name: str) -> int:
        """The index of a new row without power."""
        return (pp.create_load if kind == "load" else pp.create_sgen)(self.net, bus, 0.0, name=name)

    def drop_scaling(self, kind: str, rows: list[int]) -> None:
        self.net[kind].loc[rows, "scaling"] = 1.0

    def drop_grids(self) -> None:
        self.net.ext_grid["in_service"] = False
        self.net.gen.loc[self.net.gen.slack.astype(bool), "in_service"] = False

    def drop_controllers(self) -> None:
        self.net.pop(LOCAL_CONTROL, None)

    def set_curves(self, origin: str, sgens: list[int], keys: dict[str, Any]) -> None:
        """`keys` are those of `Curves`."""
        add_local_control(self.net, origin, [("sgen", element, keys) for element in sgens])
