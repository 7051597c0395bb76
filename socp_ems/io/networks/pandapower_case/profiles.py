"""Tables of element powers, time x element index, as SimBench gives them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from socp_ems.devices.parameters import Scaled, Signal, to_signal
from socp_ems.errors import InputError, some
from socp_ems.io.networks.contents import ElementKey
from socp_ems.io.networks.pandapower_case.own_profiles import profile_times
from socp_ems.io.networks.pandapower_net.elements import column, in_service
from socp_ems.io.networks.pandapower_net.injections import PROFILE_KEYS
from socp_ems.io.series.running_totals import RUNNING_TOTAL

Profiles = Mapping[tuple[str, str], pd.DataFrame | Mapping[int, Any]]


def element_signals(net: pp.pandapowerNet, profiles: Profiles) -> dict[ElementKey, Signal]:
    if not isinstance(profiles, Mapping):
        raise InputError('profiles must be a dict like {("load", "p_mw"): frame}.')
    signals: dict[ElementKey, Signal] = {}
    shapes: dict[str, _Shapes] = {}
    for key, given in profiles.items():
        if isinstance(given, pd.DataFrame) and not len(given.columns):
            continue
        if key not in PROFILE_KEYS:
            raise InputError(f"A profile of {key!r} cannot be used. The keys are {some(PROFILE_KEYS)}.")
        if not isinstance(given, pd.DataFrame | Mapping):
            raise InputError(f"The profile of {key!r} must be a DataFrame, time x element index.")
        (table, field), elements = key, pd.Index(list(given.keys()))
        if len(unknown := elements[~elements.isin(net[table].index) | elements.duplicated()]):
            raise InputError(
                f"The profile of {key!r} has columns {some(map(repr, unknown))} that are repeated or not in "
                f"net.{table}.index. Label each column with its element's index, as an integer."
            )
        if isinstance(given, pd.DataFrame):
            is_numbered = pd.api.types.is_integer_dtype(given.index) and len(given)
            times = profile_times(net, given.index) if is_numbered else None
            index = given.index if times is None else times
            for element in elements:
                series = pd.Series(given[element].to_numpy(), index)
                series.attrs = {
                    RUNNING_TOTAL: given.attrs.get(RUNNING_TOTAL),
                    "label": f"{table} {element}.{field}",
                }
                signals[table, element, field] = shapes.setdefault(table, _Shapes()).signal(series)
        else:
            signals |= {(table, element, field): to_signal(value) for element, value in given.items()}
    return signals


def profile_notes(net: pp.pandapowerNet, signals: dict[ElementKey, Signal]) -> list[str]:
    """The profiles that cannot act, and those that a SimBench net names but that were not given."""
    notes = []
    for name in dict.fromkeys(table for table, _ in PROFILE_KEYS):
        if not len(table := net[name]):
            continue
        given = table.index.isin([element for owner, element, _ in signals if owner == name])
        active, slack = in_service(table), column(table, "slack", 0.0) != 0
        named = table["profile"].notna() if "profile" in table else False
        for rows, text in (
            (given & ~active, "is out of service, so its profile is left out."),
            (given & active & slack, "is a slack and closes the balance, so its profile is left out."),
            (
                ~given & active & ~slack & named,
                "names a profile, but was given none. Leave `profiles` out to use those in net.profiles.",
            ),
        ):
            if rows.any():
                notes.append(f"{name} {some(table.index[rows])} {text}")
    return notes


class _Shapes:
    """Finds series that are multiples of each other. A thousand loads often follow a few dozen shapes."""

    def __init__(self) -> None:
        self._known: dict[tuple[int, str], list[pd.Series]] = {}
        self._probes: dict[int, np.ndarray] = {}

    def signal(self, series: pd.Series) -> Signal:
        values = series.to_numpy()
        if values.dtype.kind not in "fiu" or not len(values) or not np.isfinite(values).all():
            return Scaled(series)  # its fault is reported with those of other series
        if len(values) not in self._probes:
            self._probes[len(values)] = np.random.default_rng(0).random((2, len(values)))
        first, second = self._probes[len(values)] @ values
        candidates = self._known.setdefault((len(values), f"{first / second:.8e}" if second else ""), [])
        for known in candidates:
            shape = known.to_numpy()
            peak = np.argmax(np.abs(shape))
            scale = values[peak] / shape[peak] if shape[peak] else 1.0
            if np.abs(values - scale * shape).max() <= 1e-12 * abs(values[peak]) and known.index.equals(
                series.index
            ):
                return Scaled(known, float(scale))
        candidates.append(series)
        return Scaled(series)
