from collections.abc import Iterator

import pandas as pd
import pytest
from threadpoolctl import threadpool_limits

from socp_ems.forecasting import builtin_profiles


@pytest.fixture(scope="session")
def hourly() -> pd.DataFrame:
    return builtin_profiles().resample("h").mean()


@pytest.fixture(scope="module", autouse=True)
def one_thread() -> Iterator[None]:
    with threadpool_limits(1):
        yield
