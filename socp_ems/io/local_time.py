"""Dates and times as users give them."""

import datetime as dt

import numpy as np
import pandas as pd

from socp_ems.errors import InputError


def local_time(value: object, tz: dt.tzinfo | str, field: str) -> pd.Timestamp:
    """A date or time given by the user; one without a zone is on the local clock."""
    try:
        time = pd.Timestamp(value) if isinstance(value, str | dt.date | np.datetime64) else pd.NaT
    except ValueError:
        time = pd.NaT
    if time is pd.NaT:
        raise InputError(f"{field}: '{value}' is not a date. Write it like 2016-06-14.")
    if time.tzinfo is None:
        return time.tz_localize(tz, ambiguous=True, nonexistent="shift_forward")
    return time.tz_convert(tz)
