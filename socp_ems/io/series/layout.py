"""Finding the table in a file: titles, column names, rows of data and footers."""

import re
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import pandas as pd

from socp_ems.errors import InputError, some
from socp_ems.io.input_files import float_or_nan
from socp_ems.io.series.cells import Grid, Rows, cell_at, width_of
from socp_ems.io.series.dates import HOUR, is_date, is_time
from socp_ems.io.series.header import find_header, named_by, unique_names
from socp_ems.io.series.numbers import is_number, is_text

MAX_TITLE_ROWS = 200
_SUMMARY = re.compile(r"(?i)#|(sub|grand )?total|sum|gesamt|min|max|mean|average|avg|mittel")
_OFFSET_NAME = re.compile(r"(?i)(time.?zone|utc.?offset.?(seconds)?):?")


@dataclass(frozen=True)
class Layout:
    """Text cells by line number and column name, and what the rest of the file says about them."""

    cells: pd.DataFrame
    aliases: dict[str, list[str]] = field(default_factory=dict)  # other names of each column
    remarks: list[list[str]] = field(default_factory=list)  # the rows above and below the table
    site_offset: int | None = None  # the seconds by which the site's standard time is ahead of UTC
    is_typical_year: bool = False
    hint: str = ""  # a sentence on the file's other tables


def find_table(grid: Grid, header_line: int | None, notes: list[str]) -> Layout:
    header_line = grid.header_line if header_line is None else header_line
    if header_line and header_line not in grid.rows:
        raise InputError(f"`header_line` is {header_line}, but that line is empty. Count the lines from 1.")
    own, other_tables = _one_table(grid.rows, header_line)
    data = _data_rows({line: row for line, row in own.items() if line > (header_line or 0)})
    first, last = min(data), max(data)
    width = 0
    for row in data.values():
        width = width_of(row) if any(row[width:]) else width
    if header_line is None:
        above = {line: row for line, row in grid.rows.items() if line < first}
        header = find_header(above, _usual_width(list(data.values())[:200]))
    else:
        header = named_by({header_line: grid.rows[header_line]} if header_line else {})

    names, aliases = list(header.names), list(header.aliases)
    times = [at for at, cell in enumerate(data[first]) if is_time(cell)]
    if grid.split_on_spaces and len(names) == width - 1 and times:  # one name for date and time
        names.insert(times[0], "")
        aliases.insert(times[0], [])
    if header.lines:
        _check_widths(data, len(names), max(len(grid.rows[line]) for line in header.lines), grid)
    names = unique_names(names + [""] * (width - len(names)))

    skipped = [line for line in own if line not in data and line not in header.lines]
    if header.lines:
        notes.append(f"Column names are on line{'s' * (len(header.lines) > 1)} {some(header.lines)}.")
    else:
        notes.append("Columns have no names: they count from 1.")
    if skipped:
        notes.append(f"Lines without data were skipped: {some(skipped)}.")
    hint = f"Another table starts on line {some(other_tables)}: `header_line` chooses it." * bool(
        other_tables
    )
    notes += [hint] * bool(hint)
    padded = [(row + [""] * (len(names) - len(row)))[: len(names)] for row in data.values()]
    remarks = [grid.rows[line] for line in skipped if not first < line < last][:MAX_TITLE_ROWS]
    return Layout(
        pd.DataFrame(padded, index=list(data), columns=names, dtype=object),
        dict(zip(names, aliases, strict=False)),
        remarks,
        _site_offset(remarks),
        hint=hint,
    )


def _one_table(rows: Rows, header_line: int | None) -> tuple[Rows, list[int]]:
    """Without the other tables of a file that has several for the same times, and the lines of their names."""
    lines = list(rows)
    named = [at for at, line in enumerate(lines[:-1]) if _is_names(rows[line])]
    starts = [at for at in named if any(map(is_date, rows[lines[at + 1]][:20]))]
    tables: dict[tuple[str, ...], list[int]] = {}
    for at, end in zip(starts, [*starts[1:], len(lines)], strict=False):
        tables.setdefault(tuple(rows[lines[at]]), []).extend(lines[at:end])
    tables = {
        names: own for names, own in tables.items() if len(own) > 3 and any(map(is_number, rows[own[1]]))
    }
    first_dates = [next(filter(is_date, rows[own[1]])) for own in tables.values()]
    if len(set(first_dates)) == len(first_dates):  # a header may also change from one year to the next
        return rows, []
    longest = max(map(len, tables.values()))
    default = next(own for own in tables.values() if 2 * len(own) > longest)
    chosen = next((own for own in tables.values() if header_line in own), default)
    others = [own for own in tables.values() if own is not chosen]
    dropped = {line for own in others for line in own}
    return {line: row for line, row in rows.items() if line not in dropped}, [own[0] for own in others]


def _is_names(row: list[str]) -> bool:
    if row[0][:1].isdigit():  # most rows of data, which this keeps quick
        return False
    words = sum(cell[:1].isalpha() for cell in row[:20])
    return words > 1 and 2 * words > len(row[:20]) and not any(map(is_date, row[:20]))


def _site_offset(remarks: list[list[str]]) -> int | None:
    """The number beside or under a cell such as "Time Zone"."""
    for row, below in zip(remarks, [*remarks[1:], []], strict=False):
        for column, cell in enumerate(row):
            if name := _OFFSET_NAME.fullmatch(cell):
                for value in (cell_at(row, column + 1), cell_at(below, column)):
                    if abs(seconds := float_or_nan(value) * (1 if name[2] else HOUR)) <= 14 * HOUR:
                        return round(seconds)
    return None


def _usual_width(rows: list[list[str]]) -> int:
    return Counter(map(width_of, rows)).most_common(1)[0][0]


def _count_by_column(rows: Iterable[list[str]], test: Callable[[str], bool]) -> Counter[int]:
    return Counter(column for row in rows for column, cell in enumerate(row[:200]) if test(cell))


def _data_rows(rows: Rows) -> Rows:
    sample = [row for row in list(rows.values())[:: len(rows) // 200 + 1] if any(map(is_number, row))]
    sample = sample or [row for row in rows.values() if any(map(is_number, row))][:200]
    if not sample:
        raise InputError("holds no column of numbers. Check the file, or set `separator` or `sheet`.")
    dates, times = _count_by_column(sample, is_date), _count_by_column(sample, is_time)
    date_column, dated = dates.most_common(1)[0] if dates else (0, 0)
    time_column, timed = times.most_common(1)[0] if times else (0, 0)
    if dated and 2 * timed > len(sample):
        _repeat_dates(rows, date_column, time_column)
    elif 3 * dated < len(sample):
        return _undated_rows(rows, sample)
    return _dated_rows(rows, date_column, sample)


def _repeat_dates(rows: Rows, date_column: int, time_column: int) -> None:
    """Fill in a date that is written only on the first row of its day."""
    date = ""
    for row in rows.values():
        if cell_at(row, date_column):
            date = row[date_column]
        elif date_column < len(row) and is_time(cell_at(row, time_column)) and is_date(date):
            row[date_column] = date


def _dated_rows(rows: Rows, column: int, sample: list[list[str]]) -> Rows:
    # A damaged date counts as data, so that it is refused and not taken for a title or a footer.
    def is_data(row: list[str]) -> bool:
        cell = cell_at(row, column)
        return not row[0].startswith("#") and (bool(re.match(r"\d.{6,}\d", cell[:40])) or is_date(cell))

    end_of_titles = _end_of_titles(rows, column, _usual_width(sample))
    data = {line: row for line, row in rows.items() if line > end_of_titles and is_data(row)}
    first, last = (
        next((line for line in lines if any(map(is_number, data[line]))), 0)
        for lines in (data, reversed(data))
    )
    if not first:
        raise InputError("has no line with both a date and a number. Check the file, or set `separator`.")
    for line, row in rows.items():
        within = first < line < last and line not in data
        if within and any(map(is_number, row)) and not any(_SUMMARY.match(cell) for cell in row):
            data[line] = row
    start = max((line for line in rows if line < first and line not in data), default=0)
    return {
        line: row
        for line, row in sorted(data.items())
        if line > start and row != rows.get(start) and (line <= last or is_date(cell_at(row, column)))
        if line >= first or len(row) > 1
    }


def _end_of_titles(rows: Rows, column: int, width: int) -> int:
    """The last line of column names that has no row like the data above it, or 0.

    Titles may hold dates and numbers too: an account, the period of the export, or a table of totals.
    """
    end = 0
    for line, row in list(rows.items())[:MAX_TITLE_ROWS]:
        if is_date(cell_at(row, column)) and any(map(is_number, row)) and width_of(row) == width:
            return end
        is_names = width_of(row) >= width and not any(is_date(cell) or is_number(cell) for cell in row)
        # A header that is repeated on each page has data above it.
        if is_names and row != rows.get(end):
            end = line
    return 0


def _undated_rows(rows: Rows, sample: list[list[str]]) -> Rows:
    numeric = [
        column for column, count in _count_by_column(sample, is_number).items() if 2 * count > len(sample)
    ]

    def is_data(row: list[str]) -> bool:
        cells = [cell_at(row, column) for column in numeric]
        # A first row with missing values still takes up its step.
        is_full_width = len(row) >= len(sample[len(sample) // 2]) and any(cell.strip("-") for cell in cells)
        return (is_full_width or 2 * sum(map(is_number, cells)) > len(cells)) and not any(map(is_text, cells))

    lines = [line for line, row in rows.items() if is_data(row) and not _SUMMARY.match(row[0])]
    if len(lines) > 1 and _counts_up(rows[lines[0]]) and not _counts_up(rows[lines[1]]):
        del lines[0]
    if not lines:
        raise InputError("holds no table of numbers. Check the file, or set `separator` or `header_line`.")
    return {
        line: row
        for line, row in rows.items()
        if lines[0] <= line <= lines[-1] and not row[0].startswith("#")
    }


def _counts_up(row: list[str]) -> bool:
    """Whether a row is 0, 1, 2, ... or 1, 2, 3, ...: the names of a wide table."""
    cells = [cell for cell in row if cell]
    return len(cells) > 2 and any(cells == [str(first + at) for at in range(len(cells))] for first in (0, 1))


def _check_widths(data: Rows, names: int, header_cells: int, grid: Grid) -> None:
    """Values shift with a surplus cell (an unquoted decimal comma), or a lacking one between spaces."""
    for line, row in data.items():
        if any(row[max(names, header_cells) :]) or (grid.split_on_spaces and len(row) < names):
            raise InputError(
                f"line {line} has {width_of(row)} cells, but {names} columns have names. "
                "Correct the line, or set `separator` or `header_line`."
            )
