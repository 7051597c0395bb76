"""Finding the table in a file: titles, column names, rows of data and footers."""

import re
from collections import Counter
from collections.abc import Callable, Iterable
from typing import NamedTuple

import pandas as pd

from socp_ems.errors import InputError, some, suggest
from socp_ems.io.series.cells import Grid
from socp_ems.io.series.dates import is_date, is_time
from socp_ems.io.series.numbers import is_number, is_text

_UNIT = re.compile(r"(?i)[(\[].*[)\]]|[kmg]?(wh?|varh?|va)|[va%-]|°[cf]|.{1,8}/\w{1,3}[2²]?|utc|ces?t")
_SUMMARY = re.compile(r"(?i)#|(sub|grand )?total|sum|gesamt|min|max|mean|average|avg|mittel")

Rows = dict[int, list[str]]


class Layout(NamedTuple):
    """Text cells by line number and column name, and the text above and below them."""

    cells: pd.DataFrame
    remarks: str


def find_table(grid: Grid, header_line: int | None, notes: list[str]) -> Layout:
    header_line = grid.header_line if header_line is None else header_line
    if header_line and header_line not in grid.rows:
        raise InputError(f"`header_line` is {header_line}, but that line is empty. Count the lines from 1.")
    data = _data_rows({line: row for line, row in grid.rows.items() if line > (header_line or 0)})
    first, last = min(data), max(data)
    above = {line: row for line, row in grid.rows.items() if line < first}
    width = max(_width(row) for row in data.values())
    if header_line is None:
        header = _header_rows(above, data)
    else:
        header = {header_line: grid.rows[header_line]} if header_line else {}

    names = _joined_names(list(header.values()))
    first_row = data[first]
    if grid.split_on_spaces and len(names) == width - 1 and any(map(is_time, first_row)):
        names.insert([is_time(cell) for cell in first_row].index(True), "")  # one name for date and time
    if header:
        _check_widths(data, len(names), grid)
    names = _unique_names(names + [""] * (width - len(names)))

    skipped = [line for line in grid.rows if line not in data and line not in header]
    notes.append(
        f"Column names are on line {min(header)}." if header else "Columns have no names: they count from 1."
    )
    if skipped:
        notes.append(f"Lines without data were skipped: {some(skipped)}.")
    padded = [(row + [""] * (len(names) - len(row)))[: len(names)] for row in data.values()]
    remarks = [" ".join(grid.rows[line])[:500] for line in skipped if not first < line < last]
    return Layout(
        pd.DataFrame(padded, index=list(data), columns=names, dtype=object), "\n".join(remarks[:200])
    )


def find_column(wanted: str | int, names: list[str], in_file: list[str]) -> str:
    """The column with this name, this start of a name, or this position in the file."""
    if str(wanted) in names:
        return str(wanted)
    key = " ".join(str(wanted).casefold().split())
    if key.isdecimal() and not any(
        name.isdecimal() and name != str(at) for at, name in enumerate(in_file, 1)
    ):
        by_position = dict(enumerate(in_file, 1)).get(int(key[:9]))
        if by_position in names:
            return str(by_position)
    for ending in ("$", r" ?[(\[]", " "):
        found = [name for name in names if re.match(re.escape(key) + ending, name.casefold())]
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(f"column '{wanted}' can mean {some(map(repr, found))}. Give the whole name.")
    raise InputError(f"has no column '{wanted}'. {suggest(wanted, names)}")


def _width(row: list[str]) -> int:
    return next((at for at in range(len(row), 0, -1) if row[at - 1]), 0)


def _cell(row: list[str], column: int) -> str:
    return row[column] if column < len(row) else ""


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
    return _dated_rows(rows, date_column)


def _repeat_dates(rows: Rows, date_column: int, time_column: int) -> None:
    """Fill in a date that is written only on the first row of its day."""
    date = ""
    for row in rows.values():
        if _cell(row, date_column):
            date = row[date_column]
        elif date_column < len(row) and is_time(_cell(row, time_column)) and is_date(date):
            row[date_column] = date


def _dated_rows(rows: Rows, column: int) -> Rows:
    # A damaged date counts as data, so that it is refused and not taken for a title or a footer.
    def is_data(row: list[str]) -> bool:
        cell = _cell(row, column)
        return not row[0].startswith("#") and (bool(re.match(r"\d.{6,}\d", cell[:40])) or is_date(cell))

    data = {line: row for line, row in rows.items() if is_data(row)}
    valued = [line for line, row in data.items() if any(map(is_number, row))]
    if not valued:
        raise InputError("has no line with both a date and a number. Check the file, or set `separator`.")
    for line, row in rows.items():
        within = valued[0] < line < valued[-1] and line not in data
        if within and any(map(is_number, row)) and not any(_SUMMARY.match(cell) for cell in row):
            data[line] = row
    header = next(
        (row for line, row in reversed(rows.items()) if line < valued[0] and line not in data), None
    )
    start = max((line for line in rows if line < valued[0] and line not in data), default=0)
    return {
        line: row
        for line, row in sorted(data.items())
        if line > start and row != header and (line <= valued[-1] or is_date(_cell(row, column)))
        if line >= valued[0] or len(row) > 1
    }


def _undated_rows(rows: Rows, sample: list[list[str]]) -> Rows:
    numeric = [
        column for column, count in _count_by_column(sample, is_number).items() if 2 * count > len(sample)
    ]

    def is_data(row: list[str]) -> bool:
        cells = [_cell(row, column) for column in numeric]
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


def _header_rows(above: Rows, data: Rows) -> Rows:
    """The row of names, with the row of units under it if there is one."""
    width = Counter(map(_width, list(data.values())[:200])).most_common(1)[0][0]
    nearest = list(above)[::-1][:5]
    lines = [line for line in nearest if _width(above[line]) >= width]
    lines = lines or [line for line in nearest if _width(above[line]) > 1]
    lines = [line for line in lines if not all(re.fullmatch("[-=:+]*", cell) for cell in above[line])]
    if not lines:
        return {}
    chosen = lines[1::-1] if len(lines) > 1 and _adds_to(above[lines[0]], above[lines[1]]) else lines[:1]
    return {line: above[line] for line in chosen}


def _adds_to(row: list[str], row_above: list[str]) -> bool:
    """Whether a row holds units or the like, and the row above it the names."""
    filled = [cell for cell in row if cell]
    units = sum(_UNIT.fullmatch(cell[:40]) is not None for cell in filled)
    if units == len(filled) or (units > 1 and units == len(filled) - 1):
        return True
    is_incomplete = "" in row[:2] or len(set(filled)) < len(filled)
    return is_incomplete and _width(row_above) == _width(row) and all(map(is_text, row_above[: _width(row)]))


def _joined_names(header: list[list[str]]) -> list[str]:
    names = []
    for column in range(max(map(len, header), default=0)):
        name, *units = (" ".join(_cell(row, column).lstrip("#").split()) for row in header)
        unit = re.sub(r"^[(\[](.*)[)\]]$", r"\1", "".join(units))
        names.append(f"{name} [{unit}]" if name and unit else name or unit)
    return names


def _unique_names(names: list[str]) -> list[str]:
    counts = Counter(names)
    unique = [f"{name} ({at})" if name and counts[name] > 1 else name for at, name in enumerate(names, 1)]
    taken = set(unique)
    unique = [name or (f"column {at}" if str(at) in taken else str(at)) for at, name in enumerate(unique, 1)]
    if len(set(unique)) < len(unique):
        raise InputError("has columns of the same name. Give each its own.")
    return unique


def _check_widths(data: Rows, names: int, grid: Grid) -> None:
    """Values shift with a surplus cell (an unquoted decimal comma), or a lacking one between spaces."""
    for line, row in data.items():
        if _width(row) > names or (grid.split_on_spaces and len(row) < names):
            raise InputError(
                f"line {line} has {_width(row)} cells, but {names} columns have names. "
                "Correct the line, or set `separator` or `header_line`."
            )
