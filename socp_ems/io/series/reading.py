"""The way of a file through the reader's stages."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import tzinfo
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pydantic import ValidationError

from socp_ems.errors import InputError, some, suggest
from socp_ems.io.input_files import naming, read_bytes
from socp_ems.io.series.across import TITLE_DAY, dated_layout
from socp_ems.io.series.cells import read_grid
from socp_ems.io.series.clock import Placed, RowFacts, place_from, place_rows
from socp_ems.io.series.columns import Columns, is_identifier
from socp_ems.io.series.dates import usual_step
from socp_ems.io.series.ends import find_ends
from socp_ems.io.series.gaps import fill_gaps
from socp_ems.io.series.groups import spread_groups
from socp_ems.io.series.layout import Layout, find_table
from socp_ems.io.series.notes import Notes
from socp_ems.io.series.numbers import is_blank, parse_numbers
from socp_ems.io.series.registers import find_sum, zero_where_stated, zero_while_idle
from socp_ems.io.series.running_totals import RUNNING_TOTAL, TotalKind, total_kind
from socp_ems.io.series.settings import ReadSettings
from socp_ems.io.series.stamps import Stamps, find_stamps
from socp_ems.io.series.standards import read_standard
from socp_ems.io.series.steps import Readings, align_to_clock, make_regular
from socp_ems.io.series.totals import differences
from socp_ems.io.series.typical import join_months
from socp_ems.io.series.years import KEPT, first_year, move_columns, what_to_keep
from socp_ems.io.series.zones import is_utc, parse_zone, stated_zones
from socp_ems.io.units import UNEVEN_ROWS


@dataclass(frozen=True)
class Table:
    """A file's numbers at one even step, and sentences on how they were read."""

    frame: pd.DataFrame
    notes: list[str]
    assumptions: list[str] = field(default_factory=list)  # the notes on values or times that were inferred
    warnings: list[str] = field(default_factory=list)  # the notes on what may have been read wrongly
    totals: dict[str, TotalKind] = field(default_factory=dict)  # the columns that look like running totals


class _Text(NamedTuple):
    """A table whose times are known, and whose values are still text."""

    layout: Layout
    stamps: Stamps | None
    columns: Columns
    decimal: str | None


def read_series(
    path: str | PathLike[str],
    column: str | int | None = None,
    tz: str | tzinfo | None = None,
    **settings: Any,
) -> pd.Series:
    """One column in the file's own unit, at one even step, with tz-aware stamps that start their intervals.

    `column` is a name, the start of one, a position from 1, or names joined by " + " for their sum. A file
    with one column of numbers needs none.
    `tz` is the zone of the result, and of the file unless that states or proves its own.
    `settings` are the fields of `ReadSettings`. `attrs["notes"]` tells how the file was read.
    """
    table = read_file(Path(path), tz, None if column is None else [column], settings, only_one=True)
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
    return read_file(Path(path), tz, [columns] if isinstance(columns, str) else columns, settings)


def read_file(
    path: Path,
    tz: str | tzinfo | None,
    wanted: Sequence[str | int] | None,
    given: dict[str, Any],
    only_one: bool = False,
) -> Table:
    """The `wanted` columns, or all that hold numbers. With `only_one`, there must not be several of those."""
    notes = Notes()
    with naming(path):
        settings = _validate(given)
        zone = None if tz is None else parse_zone(tz)
        text = _find_text(read_bytes(path), settings, notes)
        sums = _choose_columns(text.columns, wanted, only_one, settings, notes)
        values = _numbers(text, sums, settings, notes)
        readings = _in_true_time(text, values, zone, settings, notes)

        totals = {} if settings.cumulative else _running_totals(readings)
        stepped = (differences if settings.cumulative else make_regular)(readings, settings, notes)
        frame = fill_gaps(stepped, readings.site_zone, totals, settings, notes)
        if text.stamps is not None and settings.stamps is None:
            frame = align_to_clock(frame, [readings.zone, zone or readings.zone], notes)
        if any(parts != [name] for name, parts in sums.items()):
            frame = pd.DataFrame({name: frame[parts].sum(axis=1) for name, parts in sums.items()})
        if settings.year is not None:
            frame = _in_year(frame, settings.year, settings, text.layout, notes)

    frame = frame[list(sums)].tz_convert(zone or readings.zone)
    totals = {name: totals[parts[0]] for name, parts in sums.items() if parts[0] in totals}
    totals = totals if settings.cumulative is None else {}
    if totals:
        notes.append(
            f"{some(map(repr, totals))} only rises but for resets, like a running total. "
            "`cumulative` = true takes the differences."
        )
    frame.attrs = {RUNNING_TOTAL: bool(totals), **({UNEVEN_ROWS: True} if stepped.is_uneven else {})}
    notes.append(f"{len(frame):,} steps start from {frame.index[0]} to {frame.index[-1]}.")
    return Table(frame, list(notes), notes.assumptions, notes.warnings, totals)


def _validate(settings: dict[str, Any]) -> ReadSettings:
    for name in sorted(settings.keys() - ReadSettings.model_fields.keys()):
        raise InputError(f"`{name}` is not a setting. {suggest(name, ReadSettings.model_fields)}")
    try:
        return ReadSettings(**settings)
    except ValidationError as error:
        problems = (f"`{problem['loc'][0]}`: {problem['msg']}." for problem in error.errors())
        raise InputError(" ".join(problems)) from None


def _find_text(data: bytes, settings: ReadSettings, notes: Notes) -> _Text:
    grid = read_grid(data, settings, notes)
    layout = read_standard(grid, notes) or find_table(grid, settings.header_line, notes)
    layout = dated_layout(layout, settings, notes)
    stamps, cells = find_stamps(layout.cells, settings, notes)
    columns = Columns(zero_where_stated(cells, notes), list(layout.cells), layout.aliases, hint=layout.hint)
    if stamps is not None:
        stamps, columns = spread_groups(stamps, columns, notes)
        steps = np.diff(stamps.wall)
        if (steps < 0).sum() > (steps > 0).sum():
            notes.append("The rows run from newest to oldest.")
            stamps = stamps.take(np.arange(len(stamps.wall))[::-1])
            columns = replace(columns, cells=columns.cells.iloc[::-1])
        if joined := join_months(stamps):
            stamps, layout = joined, replace(layout, is_typical_year=True)
    return _Text(layout, stamps, columns, settings.decimal or grid.decimal)


def _choose_columns(
    columns: Columns, wanted: Sequence[str | int] | None, only_one: bool, settings: ReadSettings, notes: Notes
) -> dict[str, list[str]]:
    """Each column of the result, and those of the file that add up to it."""
    if wanted is not None:
        if not len(wanted):
            raise InputError("`columns` is empty. Name a column, or leave it out to read all.")
        return dict(find_sum(name, columns, bool(settings.cumulative)) for name in wanted)
    cells, names = columns.cells, columns.numeric()
    if not names:
        raise InputError("has no column of numbers beside its times. Check the file, or set `separator`.")
    if others := [repr(name) for name in cells.columns.difference(names, sort=False) if cells[name].any()]:
        notes.append(f"Columns without numbers were left out: {some(others)}.")
    if only_one:
        names = [name for name in names if not is_identifier(cells[name])] or names
        if len(names) > 1:
            raise InputError(f"has several columns of numbers. {columns.choice(names)}")
    return {name: [name] for name in names}


def _numbers(text: _Text, sums: dict[str, list[str]], settings: ReadSettings, notes: Notes) -> pd.DataFrame:
    names = list(dict.fromkeys(name for parts in sums.values() for name in parts))
    values = parse_numbers(text.columns.cells, names, text.decimal, notes)
    if settings.missing is not None:
        values = values.mask(values == settings.missing)
    elif (lowest := values.min().min()) in (-999, -9999):
        notes.warn(f"If {lowest:g} stands for no value, set `missing` to it.")
    notes.extend(f"'{name}' is the sum of {some(map(repr, own))}." for name, own in sums.items() if own[1:])
    return values if settings.cumulative else zero_while_idle(values, text.columns, sums, notes)


def _in_true_time(
    text: _Text, values: pd.DataFrame, tz: tzinfo | None, settings: ReadSettings, notes: Notes
) -> Readings:
    stamps, step = text.stamps, 0
    # Whoever says how the clock changes means the clock of `tz`, wherever the site is.
    layout = (
        text.layout if settings.daylight_saving is None or not tz else replace(text.layout, site_offset=None)
    )
    stated = stated_zones(stamps.label, layout, tz, notes) if stamps else []
    if stamps is None:
        placed = _place_undated(text, tz, settings, notes)
    elif text.layout.is_typical_year and settings.start is not None:
        notes.append("The file is a typical year: its rows follow `start`.")
        placed = place_from(settings.start, stamps.wall - stamps.wall[0], stated[0] if stated else tz)
    else:
        if not settings.cumulative:
            stamps = find_ends(stamps, stated[0] if stated else None, tz, notes)
        daylight_saving = settings.daylight_saving
        if text.layout.is_typical_year:
            notes.append("The file is a typical year, in standard time. `year` sets which it stands for.")
            daylight_saving = daylight_saving or False
        elif settings.start is not None and TITLE_DAY not in text.layout.cells:
            notes.warn("`start` was not used, because the file has dates. `year` moves it to another year.")
        placed = place_rows(stamps, _describe_rows(text.columns, values), stated, tz, daylight_saving)
        if text.stamps and text.stamps.are_ends and not settings.cumulative:
            notes.append("Stamps end their intervals, and were moved to the starts.")
        step = usual_step(stamps.wall - (0 if stamps.offsets is None else stamps.offsets))
    notes += placed.notes
    order = np.argsort(placed.instants, kind="stable")
    values, instants = (
        values.iloc[placed.rows[order]].mul(placed.shares[order], axis=0),
        placed.instants[order],
    )
    if settings.cumulative and stamps and stamps.mark:
        instants = instants + step  # a row that stands for an interval has the total at its end
    # Nights and weekdays are those of the site, which UTC does not tell.
    zone = tz if tz and (is_utc(placed.zone) or not is_utc(tz)) else placed.zone
    return Readings(values, instants, placed.zone, zone, step if stamps and stamps.are_ends else 0)


def _describe_rows(columns: Columns, values: pd.DataFrame) -> RowFacts:
    """Zeros are judged across the file's columns: a single one, such as solar power, is zero every night."""
    is_zero = np.ones(len(values), dtype=bool)
    for name in columns.numeric()[:20]:
        is_zero &= is_blank(columns.cells[name], or_zero=True)
    return RowFacts(values.index.to_numpy(), values.isna().all(axis=1).to_numpy(), is_zero)


def _place_undated(text: _Text, zone: tzinfo | None, settings: ReadSettings, notes: Notes) -> Placed:
    if settings.start is None or settings.step_minutes is None:
        raise InputError(
            "has no column of dates. Set `start` to when its first row starts and `step_minutes` to the "
            "length of a row, or set `time_column`."
        )
    lines = text.columns.cells.index.to_numpy()
    # In a lone column, an empty line can be a missing value, which moves all later rows.
    if text.layout.cells.shape[1] == 1 and len(spacing := np.diff(lines)) and np.ptp(spacing):
        raise InputError(
            f"line {lines[spacing.argmax()] + 1} has no value. Delete it, or write n/a for a gap."
        )
    notes.append(f"The rows follow `start` every {settings.step_minutes:g} minutes.")
    return place_from(settings.start, round(60 * settings.step_minutes) * np.arange(len(lines)), zone)


def _running_totals(readings: Readings) -> dict[str, TotalKind]:
    kinds = {
        name: total_kind(column.to_numpy(), readings.instants) for name, column in readings.values.items()
    }
    return {name: kind for name, kind in kinds.items() if kind}


def _in_year(
    frame: pd.DataFrame, year: int, settings: ReadSettings, layout: Layout, notes: Notes
) -> pd.DataFrame:
    if len(frame) < 2 or year == (own := first_year(frame.index)):
        return frame
    usual = settings.keep or ("date" if layout.is_typical_year else None)
    keeps = {name: usual or what_to_keep(frame[name]) for name in frame}
    for keep, kept in KEPT.items():
        if names := [repr(name) for name in keeps if keeps[name] == keep]:
            notes.assume(f"{some(names)} moved from {own} to {year}, keeping {kept}.")
    return move_columns(frame, year, keeps)
