"""The names of a table's columns, from one or several rows above its data."""

import re
from collections import Counter
from typing import NamedTuple

from socp_ems.errors import InputError
from socp_ems.io.series.cells import Rows, cell_at, width_of
from socp_ems.io.series.dates import is_date
from socp_ems.io.series.numbers import is_text

MAX_HEADER_ROWS = 10
_UNIT = re.compile(r"(?i)[(\[].*[)\]]|[kmg]?(wh?|varh?|va)|[va%-]|°[cf]|.{1,8}/\w{1,3}[2²]?|utc|ces?t")


class Header(NamedTuple):
    lines: list[int]
    names: list[str]
    aliases: list[list[str]]  # for each column, what else the header calls it


def find_header(above: Rows, width: int) -> Header:
    """`above` holds the rows before the data, whose rows have `width` cells."""
    lines = _nearest_rows(above, width)
    header = named_by({line: above[line] for line in lines})
    if not lines:
        return header
    names, aliases = (
        header.names,
        [[*own, name] for own, name in zip(header.aliases, header.names, strict=True)],
    )
    longer, used = names, lines
    for line in _upper_rows(above, lines[0], len(names)):
        # A merged cell stands in the first of its columns.
        upper = [cell_at(above[line], column) for column in range(len(names))]
        for column in range(2, len(upper)):
            upper[column] = upper[column] or upper[column - 1]
        for own, cell in zip(aliases, upper, strict=True):
            own.append(cell)
        longer, used = (
            [f"{cell} {name}".strip() for cell, name in zip(upper, longer, strict=True)],
            [line, *used],
        )
        if _distinct(longer[1:]) > _distinct(names[1:]):
            names, lines = [longer[0] if _UNIT.fullmatch(names[0][:40]) else names[0], *longer[1:]], used
    return Header(lines, names, aliases)


def named_by(rows: Rows) -> Header:
    """The names in a row, with the units from the row under it if there is one."""
    names, aliases = [], []
    for column in range(max(map(width_of, rows.values()), default=0)):
        name, *units = (" ".join(cell_at(row, column).lstrip("#").split()) for row in rows.values())
        unit = re.sub(r"^[(\[](.*)[)\]]$", r"\1", "".join(units))
        names.append(f"{name} [{unit}]" if name and unit else name or unit)
        parts = re.split(" [-–|] |: ", name)[1:]
        aliases.append([*parts, unit] if name and not _UNIT.fullmatch(unit[:40]) else parts)
    return Header(list(rows), names, aliases)


def unique_names(names: list[str]) -> list[str]:
    """A repeated name gains its position, and an empty one becomes it."""
    counts = Counter(names)
    unique = [f"{name} ({at})" if name and counts[name] > 1 else name for at, name in enumerate(names, 1)]
    taken = set(unique)
    unique = [name or (f"column {at}" if str(at) in taken else str(at)) for at, name in enumerate(unique, 1)]
    if len(set(unique)) < len(unique):
        raise InputError("has columns of the same name. Give each its own.")
    return unique


def _nearest_rows(above: Rows, width: int) -> list[int]:
    """The row of names, with the row of units under it if there is one."""
    nearest = list(above)[::-1][:5]
    lines = [line for line in nearest if width_of(above[line]) >= width]
    lines = lines or [line for line in nearest if width_of(above[line]) > 1]
    lines = [line for line in lines if not all(re.fullmatch("[-=:+]*", cell) for cell in above[line])]
    return lines[1::-1] if len(lines) > 1 and _adds_to(above[lines[0]], above[lines[1]]) else lines[:1]


def _adds_to(row: list[str], row_above: list[str]) -> bool:
    """Whether a row holds units or the like, and the row above it the names."""
    filled = [cell for cell in row if cell]
    units = sum(_UNIT.fullmatch(cell[:40]) is not None for cell in filled)
    if units == len(filled) or (units > 1 and units == len(filled) - 1):
        return True
    is_incomplete = "" in row[:2] or len(set(filled)) < len(filled)
    width = width_of(row)
    return is_incomplete and width_of(row_above) == width and all(map(is_text, row_above[:width]))


def _upper_rows(above: Rows, top: int, width: int) -> list[int]:
    """The lines above `top` that also speak of single columns, from the bottom up."""
    lines = []
    for line in [line for line in reversed(above) if line < top][:MAX_HEADER_ROWS]:
        row = above[line]
        filled = [cell for cell in row[1:] if cell]
        spans = width_of(row) <= width and (len(filled) > 1 or width_of(row) >= width - 1)
        if not (filled and spans) or any(map(is_date, filled)):
            break
        lines.append(line)
    return lines


def _distinct(names: list[str]) -> int:
    """How many of the names differ in more than their units."""
    bare = {re.sub(r" ?\[[^]]*]$", "", name) for name in names}
    return sum(bool(name) and not _UNIT.fullmatch(name[:40]) for name in bare)
