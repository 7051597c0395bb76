"""The profiles that a SimBench net carries in `net.profiles`: shapes that multiply each row's power."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import pandapower as pp
import pandas as pd

from socp_ems.devices.parameters import Scaled
from socp_ems.errors import InputError
from socp_ems.io.local_time import local_time
from socp_ems.io.networks.pandapower_net.elements import column, in_service
from socp_ems.io.series.years import first_year, move_to_year

ZONE = "Europe/Berlin"
# For each value of the net: the tables of `net.profiles` that hold its shapes, and how their names end.
SHAPES = {
    ("load", "p_mw"): (("load",), "_pload"),
    ("load", "q_mvar"): (("load",), "_qload"),
    ("sgen", "p_mw"): (("renewables", "powerplants"), ""),
    ("gen", "p_mw"): (("renewables", "powerplants"), ""),
    ("storage", "p_mw"): (("storage",), ""),
}


def profile_times(net: pp.pandapowerNet, rows: pd.Index) -> pd.DatetimeIndex | None:
    """SimBench numbers its rows, and keeps their stamps in German time. None if the net has no such stamps."""
    stamps = next((table["time"] for table in _tables(net).values() if "time" in table), None)
    if stamps is None:
        return None
    try:
        first, second = pd.to_datetime(stamps.iloc[:2], dayfirst=True).dt.tz_localize(ZONE)
    except (TypeError, ValueError):
        raise InputError(
            "The column `time` of net.profiles does not start with two local times. Write 01.01.2016 00:00, say."
        ) from None
    return pd.DatetimeIndex(first + (second - first) * rows.to_series()).rename(None)


def rows_with_own_profile(net: pp.pandapowerNet, table: str, field: str = "p_mw") -> pd.Series:
    """The name of the shape of each row that the net has one for."""
    sources, ending = SHAPES[table, field]
    known = [
        name
        for source, shapes in _tables(net).items()
        if source in sources and "time" in shapes
        for name in shapes
    ]
    names = net[table].reindex(columns=["profile"]).profile.astype(str) + ending
    return names[names.isin(known) & in_service(net[table]) & (column(net[table], "slack", 0.0) == 0)]


def with_own_profiles(
    net: pp.pandapowerNet, profiles: dict[Any, Any], start: object, others: Iterable[pd.Series | pd.DataFrame]
) -> tuple[dict[Any, Any], list[str]]:
    """`profiles`, with the net's own for each row that has none there, and a note.

    They move to the year of `start`, or else of the case's `others` series, if that lies outside them.
    """
    wanted = {
        (table, field): rows_with_own_profile(net, table, field).drop(
            list(profiles.get((table, "p_mw"), ())), errors="ignore"
        )
        for table, field in SHAPES
    }
    if not any(map(len, wanted.values())):
        return profiles, []
    tables = _tables(net)
    times = profile_times(net, pd.RangeIndex(max(map(len, tables.values()))))
    assert times is not None  # only tables with times have shapes
    year = _other_year(times, start, others)
    series: dict[tuple[str, str], pd.Series] = {}
    own = {}
    for (table, field), names in wanted.items():
        for name in names.unique():
            source = next(source for source in SHAPES[table, field][0] if name in tables.get(source, ()))
            shape = pd.Series(tables[source][name].to_numpy(), times[: len(tables[source])])
            if year is not None:
                shape = move_to_year(shape, year, "weekday" if table == "load" else "date")
            shape.attrs["label"] = name
            series[table, name] = shape
        signals = {
            row: Scaled(series[table, name], float(net[table].at[row, field])) for row, name in names.items()
        }
        own[table, field] = signals | profiles.get((table, field), {})
    counts = ", ".join(
        f"{len(names)} {table}" for (table, field), names in wanted.items() if len(names) and field == "p_mw"
    )
    moved = f", moved from {first_year(times)} to {year} (loads keep their weekdays)" if year else ""
    return profiles | own, [f"The net's own profiles drive {counts}{moved}."]


def _tables(net: pp.pandapowerNet) -> dict[str, pd.DataFrame]:
    tables = net.get("profiles")
    items = tables.items() if isinstance(tables, dict) else ()
    return {name: table for name, table in items if isinstance(table, pd.DataFrame) and len(table) > 1}


def _other_year(
    times: pd.DatetimeIndex, start: object, others: Iterable[pd.Series | pd.DataFrame]
) -> int | None:
    spans = [values.index for values in others if isinstance(values.index, pd.DatetimeIndex) and len(values)]
    if start is not None:
        with suppress(InputError):  # reported with the other settings
            spans = [pd.DatetimeIndex([local_time(start, ZONE, "start")])]
    own = first_year(times)
    return next((first_year(span) for span in spans if not first_year(span) <= own <= span[-1].year), None)
