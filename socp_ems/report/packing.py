"""Numbers and times in the form that the page's scripts read."""

import base64

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike


def pack(values: ArrayLike) -> dict[str, str]:
    """Row after row in single precision, which is under half the size of JSON and keeps NaN."""
    return {"float32": base64.b64encode(np.asarray(values, "<f4").tobytes()).decode()}


def wall_clock_ms(times: pd.DatetimeIndex) -> np.ndarray:
    """Local times as if they were UTC, so that the reader's own zone plays no part. They never run back."""
    return np.maximum.accumulate(times.tz_localize(None).as_unit("ms").asi8)


def group_starts(count: int, most: int) -> np.ndarray:
    """The first row of each of at most `most` groups of equal size."""
    return np.arange(0, count, -(-count // max(most, 1)))
