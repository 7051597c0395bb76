"""A circuit while a case file is applied to it. It answers the same questions as a `NetDraft`."""

from dataclasses import replace
from typing import Any

import pandas as pd

from socp_ems.io.networks.opendss.circuit import Circuit
from socp_ems.io.networks.opendss.loads import rows_of
from socp_ems.io.networks.opendss.shapes import shape_name

COUNTED = (
    "line",
    "transformer",
    "load",
    "pvsystem",
    "generator",
    "storage",
    "capacitor",
    "regcontrol",
    "capcontrol",
)


class CircuitDraft:
    has_tariff = False

    def __init__(self, circuit: Circuit) -> None:
        self.net = circuit

    @property
    def buses(self) -> pd.Index:
        return pd.Index(list(self.net.data["buses"]), object)

    @property
    def row_counts(self) -> dict[str, int]:
        return {"bus": len(self.buses)} | {kind: len(self.net[kind]) for kind in COUNTED if self.net[kind]}

    @property
    def notes(self) -> list[str]:
        return list(self.net.script.notes)

    @property
    def solar(self) -> pd.Index:
        return pd.RangeIndex(len(self.net["pvsystem"]))

    def rows(self, kind: str) -> pd.DataFrame:
        return rows_of(self.net, kind)

    def with_own_profile(self, kind: str) -> pd.Index:
        """Also those whose status is fixed or exempt, which follow no common shape."""
        rows = enumerate(self.net[kind])
        own = [n for n, record in rows if shape_name(record) or record.get("status") in ("fixed", "exempt")]
        return pd.Index(own, int)

    def choosing_reactive_power(self, kind: str) -> set[int]:
        return set()

    def set_limits(self, limits: dict[str, float]) -> None:
        self.net = replace(self.net, limits=self.net.limits | limits)

    def drop_scaling(self, kind: str, rows: list[int]) -> None:
        """A circuit's LoadMult is part of the nominal powers."""

    def drop_controllers(self) -> None:
        self.net = replace(self.net, controllers=False)

    def set_curves(self, origin: str, sgens: list[int], keys: dict[str, Any]) -> None:
        self.net = replace(self.net, curves=self.net.curves | {str(element): keys for element in sgens})
