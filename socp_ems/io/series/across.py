"""Tables whose times run across the page."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from socp_ems.errors import InputError, some
from socp_ems.io.input_files import MAX_CELLS, check_size
from socp_ems.io.series.columns import is_key
from socp_ems.io.series.dates import is_date, is_time, mostly
from socp_ems.io.series.layout import Layout
from socp_ems.io.series.numbers import holds_numbers
from socp_ems.io.series.settings import ReadSettings

TITLE_DAY, TIME_OF_DAY = "day in the title", "time of day"  # the columns that a table gains
_SLOT = re.compile(r"(?i)(?:h|he|hr|hour|hora|p|period|stunde)?[ _]?(\d{1,3})[ab]?(?:q([1-4]))?")


def dated_layout(layout: Layout, settings: ReadSettings, notes: list[str]) -> Layout:
    """Give a table its column of dates, where they stand in its header or its title."""
    cells = layout.cells
    if settings.time_column is not None or any(mostly(cells[name], is_date) for name in cells.columns[:50]):
        return layout
    stamps = [name for name in cells if is_date(_without_position(name))]
    if len(stamps) > 1 and 2 * len(stamps) >= cells.shape[1]:
        notes.append(f"Times run across the page, from '{stamps[0]}' to '{stamps[-1]}'.")
        stacked = _stack(cells, stamps, [_without_position(name) for name in stamps], "date")
        return replace(layout, cells=stacked, aliases={"value": _labels(cells, stamps)})
    slots = time_slots(list(cells), one_day=True)
    labels = [name for name in cells if name not in slots and not holds_numbers(cells[name])]
    is_by_series = bool(slots and labels) and not cells[labels].duplicated().any()
    has_clock = any(mostly(cells[name], is_time) for name in cells.columns[:3])
    if not (is_by_series or has_clock) or (settings.start and settings.step_minutes):
        return layout
    if (day := f"{settings.start:%Y-%m-%d}" if settings.start else _day_in_titles(layout.remarks)) is None:
        if is_by_series:
            raise InputError("has times across the page, but no one date above them. Set `start` to its day.")
        return layout
    notes.append(f"The table is for the day {day}.")
    cells = cells.assign(**{TITLE_DAY: day})
    if is_by_series:
        aliases = {"value": _labels(cells, slots)}
        return replace(layout, cells=stack_slots(cells, slots, notes), aliases=aliases)
    return replace(layout, cells=cells)


def time_slots(names: list[str], one_day: bool = False) -> list[str]:
    """The columns of a table that has one for each time of the day."""
    slots = [name for name in names if is_time(_without_position(name))]
    if len(slots) >= 23:
        return slots
    slots = [name for name in names if _SLOT.fullmatch(name)]
    if len(prefixed := [name for name in slots if not name.isdecimal()]) > 2:
        slots = prefixed  # a column without a name is called by its position
    # Bare numbers may as well be the names of loads, so only a usual day's count of them is taken for times.
    spare = (-4, -2, -1, 0, 1, 2, 4) if one_day or not all(map(str.isdecimal, slots)) else (0, 1)
    return slots if any(len(slots) - count in spare for count in (24, 48, 96)) and len(slots) > 22 else []


def stack_slots(cells: pd.DataFrame, slots: list[str], notes: list[str]) -> pd.DataFrame:
    """A row for each time, with its clock time or its number in the column `TIME_OF_DAY`."""
    notes.append(f"Times run across the page, in {len(slots)} columns from '{slots[0]}' to '{slots[-1]}'.")
    times = []
    for slot in slots:
        if number := _SLOT.fullmatch(slot):
            times.append(str(4 * int(number[1]) - 4 + int(number[2])) if number[2] else number[1])
        else:
            times.append(_without_position(slot))
    return _stack(cells, slots, times, TIME_OF_DAY)


def _stack(cells: pd.DataFrame, slots: list[str], times: list[str], name: str) -> pd.DataFrame:
    kept = [other for other in cells.columns.difference(slots, sort=False) if is_key(cells[other])]
    kept = [other for other in kept if cells[other].nunique() > 1 or not holds_numbers(cells[other])]
    check_size(len(cells) * len(slots) * (len(kept) + 2), MAX_CELLS, "cells")
    stacked = cells[kept].iloc[np.repeat(np.arange(len(cells)), len(slots))]
    return stacked.assign(**{name: times * len(cells), "value": cells[slots].to_numpy().ravel()})


def _labels(cells: pd.DataFrame, slots: list[str]) -> list[str]:
    """What a table of one row calls it."""
    return cells.iloc[0].drop(slots).tolist() if len(cells) == 1 else []


def _without_position(name: str) -> str:
    """The doubled hour of autumn repeats a name, which has then gained its position."""
    return re.sub(r" \(\d+\)$", "", name)


def _day_in_titles(remarks: list[list[str]]) -> str | None:
    """A date that has a cell to itself. One with a time is that of the export."""
    days = {cell for row in remarks for cell in row if is_date(cell) and ":" not in cell}
    if len(days) > 1:
        raise InputError(f"has several dates above its table: {some(sorted(days))}. Set `start` to its day.")
    return days.pop() if days else None
