"""What plots and pages need of a result."""

from typing import Any, Protocol

import pandas as pd


class Reportable(Protocol):
    @property
    def summary(self) -> dict[str, Any]: ...
    @property
    def tables(self) -> dict[str, pd.DataFrame]: ...
    @property
    def net(self) -> Any: ...
    @property
    def soc(self) -> pd.DataFrame: ...
