"""Time series from CSV, Excel and Parquet files, as they are really saved."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import time, timezone, tzinfo
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pydantic import ValidationError

from socp_ems.errors import InputError, some, suggest
from socp_ems.io.input_files import naming, read_bytes
from socp_ems.io.series.cells import read_grid
from socp_ems.io.series.clock import Placed, Rows, parse_zone, place_rows
from socp_ems.io.series.dates import FIRST_YEAR, LAST_YEAR
from socp_ems.io.series.layout import find_column, find_table
from socp_ems.io.series.numbers import NO_VALUE, holds_numbers, parse_numbers
from socp_ems.io.series.settings import ReadSettings
from socp_ems.io.series.stamps import find_stamps
from socp_ems.io.series.steps import align_to_clock, make_regular


@dataclass(frozen=True)
class Table:
    """A file's numbers at one even step, and sentences on how they were read."""

    frame: pd.DataFrame
    notes: list[str]


def read_series(
    path: str | PathLike[str],
    column: str | int | None = None,
    tz: str | tzinfo | None = None,
    **settings: Any,
) -> pd.Series:
    """One column in the file's own unit, at one even step, with tz-aware stamps that start their intervals.

    `column` is a name, the start of one, or a position from 1; a file with one column of numbers needs none.
    `tz` is the zone of the result, and of the file unless that states or proves its own.
    `settings` are the fields of `ReadSettings`. `attrs["notes"]` tells how the file was read.
    """
    table = _read(Path(path), tz, None if column is None else [column], settings, only_one=True)
    series = table.frame.iloc[:, 0]
    series.attrs["notes"] = table.notes
    return series


def read_table(
    path: str | PathLike[str],
    tz: str | tzinfo | None = None,
    *,
    columns: Sequence[str | int] | None = None,
    **settings: Any,
) -> Table:
    """As `read_series`, for the chosen columns in their order, or for all that hold numbers.

    The frame's columns have the names that the file gives them.
    """
    return _read(Path(path), tz, [columns] if isinstance(columns, str) else columns, settings, only_one=False)


def _read(
    path: Path,
    tz: str | tzinfo | None,
    columns: Sequence[str | int] | None,
    given: dict[str, Any],
    only_one: bool,
) -> Table:
    notes: list[str] = []
    with naming(path):
        settings = _validate(given)
        zone = None if tz is None else parse_zone(tz)
        grid = read_grid(read_bytes(path), settings, notes)
        layout = find_table(grid, settings.header_line, notes)
        stamps, cells = find_stamps(layout.cells, settings, notes)

        numeric = [name for name in cells if holds_numbers(cells[name])]
        if columns is None:
            names = _all_columns(cells, numeric, only_one, notes)
        else:
            names = [find_column(column, list(cells), list(layout.cells)) for column in columns]
        if not names:
            raise InputError("`columns` is empty. Name a column, or leave it out to read all.")
        values = parse_numbers(cells, names, settings.decimal or grid.decimal, notes)
        if settings.missing is not None:
            values = values.mask(values == settings.missing)
        elif (lowest := values.min().min()) in (-999, -9999):
            notes.append(f"If {lowest:g} stands for no value, set `missing` to it.")

        if stamps is None:
            placed = _place_undated(len(values), zone, settings)
            if layout.cells.shape[1] == 1:
                _check_no_empty_line(cells.index.to_numpy())
        else:
            rows = _describe_rows(cells[numeric[:20]], values)
            placed = place_rows(stamps, rows, layout.remarks, zone, settings.daylight_saving)
            if stamps.are_ends:
                notes.append("Stamps end their intervals, and were moved to the starts.")
            if settings.start is not None:
                notes.append("`start` was not used, because the file has dates.")
        notes += placed.notes
        values = values.iloc[placed.rows].mul(placed.shares, axis=0)
        frame = make_regular(values, placed.instants, placed.zone, settings, notes)
        if stamps is not None and settings.stamps is None:
            frame = align_to_clock(frame, [placed.zone, zone or placed.zone], notes)
            if frame.index[-1].time() == time(0) != frame.index[0].time():
                notes.append(
                    "The last stamp is at midnight. If stamps end their intervals, set `stamps` to 'end'."
                )

    frame = frame.tz_convert(zone or placed.zone)
    notes.append(f"{len(frame):,} steps start from {frame.index[0]} to {frame.index[-1]}.")
    return Table(frame[names], notes)


def _validate(settings: dict[str, Any]) -> ReadSettings:
    for name in sorted(settings.keys() - ReadSettings.model_fields.keys()):
        raise InputError(f"`{name}` is not a setting. {suggest(name, ReadSettings.model_fields)}")
    try:
        return ReadSettings(**settings)
    except ValidationError as error:
        problems = (f"`{problem['loc'][0]}`: {problem['msg']}." for problem in error.errors())
        raise InputError(" ".join(problems)) from None


def _all_columns(cells: pd.DataFrame, numeric: list[str], only_one: bool, notes: list[str]) -> list[str]:
    if not numeric:
        raise InputError("has no column of numbers beside its times. Check the file, or set `separator`.")
    if only_one and len(numeric) > 1:
        raise InputError(
            f"has several columns of numbers. Set `column` to one of: {some(map(repr, numeric), 20)}."
        )
    if others := [repr(name) for name in cells.columns.difference(numeric, sort=False) if cells[name].any()]:
        notes.append(f"Columns without numbers were left out: {some(others)}.")
    return numeric


def _describe_rows(numeric_cells: pd.DataFrame, values: pd.DataFrame) -> Rows:
    """Zeros are judged across the file's columns: a single one, such as solar power, is zero every night."""
    is_zero = np.ones(len(values), dtype=bool)
    for name in numeric_cells:
        text = numeric_cells[name].astype("string[pyarrow]")
        is_zero &= (text.str.fullmatch("0[.,]?0*") | text.str.lower().isin(NO_VALUE)).to_numpy(dtype=bool)
    return Rows(values.index.to_numpy(), values.isna().all(axis=1).to_numpy(), is_zero)


def _check_no_empty_line(lines: np.ndarray) -> None:
    """In a lone column without dates, an empty line can be a missing value, which moves all later rows."""
    spacing = np.diff(lines)
    if len(spacing) and np.ptp(spacing):
        raise InputError(
            f"line {lines[spacing.argmax()] + 1} has no value. Delete it, or write n/a for a gap."
        )


def _place_undated(count: int, zone: tzinfo | None, settings: ReadSettings) -> Placed:
    if settings.start is None or settings.step_minutes is None:
        raise InputError(
            "has no column of dates. Set `start` to when its first row starts and `step_minutes` to the "
            "length of a row, or set `time_column`."
        )
    step = round(60 * settings.step_minutes)
    if not FIRST_YEAR <= settings.start.year <= LAST_YEAR - count * settings.step_minutes / 525_600:
        raise InputError(f"from `start`, the rows leave the years {FIRST_YEAR} to {LAST_YEAR}. Correct it.")
    start = pd.Timestamp(settings.start)
    if start.tz is None:
        if zone is None:
            raise InputError("`start` has no time zone. Set `tz`, for example to 'Europe/Berlin' or 'UTC'.")
        start = start.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
    note = f"The file has no dates: its rows follow `start` every {settings.step_minutes:g} minutes."
    rows = np.arange(count)
    own_zone = zone or timezone(start.utcoffset())
    return Placed(rows, round(start.timestamp()) + step * rows, np.ones(count), own_zone, [note])
