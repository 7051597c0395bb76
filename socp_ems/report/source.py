"""What plots and pages need of a result."""

from typing import Any, Protocol

import numpy as np
import pandas as pd

from socp_ems.network.single_line import SingleLine

EXTREMES = {"vm_min_pu": "vm_pu", "vm_max_pu": "vm_pu", "max_loading_percent": "loading_percent"}


def extreme(tables: dict[str, pd.DataFrame], name: str) -> pd.DataFrame:
    """One of `EXTREMES`. Where no input is finer than the steps, their own values are the extremes."""
    return tables[name if name in tables else EXTREMES[name]]


def has_intervals(tables: dict[str, pd.DataFrame]) -> bool:
    """Whether inputs are finer than the steps. `vm_min_pu` does not tell: it also spans the phases."""
    return "max_loading_percent" in tables


def bounds(tables: dict[str, pd.DataFrame], limit: str, elements: list[str]) -> np.ndarray:
    """NaN for an element without that limit."""
    rows = tables["limits"][tables["limits"].limit == limit]
    return rows.groupby("element").bound.min().reindex(elements).to_numpy(float)


class Reportable(Protocol):
    @property
    def summary(self) -> dict[str, Any]: ...
    @property
    def tables(self) -> dict[str, pd.DataFrame]: ...
    @property
    def fine(self) -> dict[str, pd.DataFrame]: ...
    @property
    def net(self) -> object: ...
    @property
    def single_line(self) -> SingleLine: ...
    @property
    def soc(self) -> pd.DataFrame: ...
    @property
    def positions(self) -> pd.DataFrame: ...
