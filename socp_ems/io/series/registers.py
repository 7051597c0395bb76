"""A meter's tariff registers, such as day and night, of which one counts at a time."""

import re

import numpy as np
import pandas as pd

from socp_ems.errors import some
from socp_ems.io.series.columns import Columns
from socp_ems.io.series.notes import Notes
from socp_ems.io.series.numbers import holds_numbers, is_blank

# In wider tables, only names tell which columns belong together.
MAX_UNNAMED_REGISTERS = 24
_TARIFF_WORD = re.compile(
    r"(?i)(?<![a-z\d])(day|night|dag|nacht|natt?|tag|jour|nuit|d[ií]a|noche|(o(ff|n)|mid)?.?peak|shoulder|piek|dal"
    r"|normaal|punta|llano|valle|[hn]t|h[pc]|[tf][1-4]|(tarif+|rate) ?[1-4]|(?<=[12]\.8\.)[1-4])(?![a-z\d])"
)
_STATUS_NAME = re.compile(r"(?i)stat|valid|qualit|remark|note|comment")
_NOTHING_USED = re.compile(r"(?i)(no|geen|kein|pas de|aucune|sin|sem|nessun) (cons[ou]m\w+|usage|verbr\w+)")


def find_sum(wanted: str | int, columns: Columns, cumulative: bool) -> tuple[str, list[str]]:
    """The name of what is asked for, and the columns that add up to it.

    That is one column, several joined by " + ", or the registers whose names start with `wanted`.
    """
    found = columns.matches(wanted)
    if len(found) > 1 and len({_stem(name) for name in found}) == 1:
        counting = np.array([~is_blank(columns.cells[name], or_zero=True) for name in found])
        # Within a step in which the tariff changes, both registers count.
        if cumulative or (counting.sum(axis=0) > 1).mean() < 0.1:
            tariffs = [" ".join(word[0] for word in _TARIFF_WORD.finditer(name)) for name in found]
            return f"{_stem(found[0])} ({' + '.join(sorted(tariffs))})", found
    if not found and " + " in str(wanted):
        # "Offtake (Day + Night)" stands for "Offtake Day + Offtake Night".
        short = re.fullmatch(r"([^()]*) \((.* \+ .*)\)", str(wanted))
        parts = (
            [f"{short[1]} {part}" for part in short[2].split(" + ")] if short else str(wanted).split(" + ")
        )
        return str(wanted), [columns.find(part) for part in parts]
    return (name := columns.find(wanted)), [name]


def zero_where_stated(cells: pd.DataFrame, notes: Notes) -> pd.DataFrame:
    """Some meters leave the value empty, and write "No consumption" beside it."""
    nothing = np.zeros(len(cells), bool)
    for name in filter(_STATUS_NAME.search, cells):
        nothing |= cells[name].isin(list(filter(_NOTHING_USED.fullmatch, pd.unique(cells[name])))).to_numpy()
    if not nothing.any():
        return cells
    notes.append(f"{nothing.sum():,} lines without a value state that nothing was used, and are zero.")
    numeric = [name for name in cells if holds_numbers(cells[name])]
    return cells.assign(**{name: cells[name].mask(nothing & is_blank(cells[name]), "0") for name in numeric})


def zero_while_idle(
    values: pd.DataFrame, columns: Columns, sums: dict[str, list[str]], notes: Notes
) -> pd.DataFrame:
    """A register that has no value while another one counts has counted nothing."""
    sparse = values.columns[values.isna().any()]
    numeric = columns.numeric() if len(sparse) else []
    stems = pd.Series([_stem(name) for name in numeric], numeric, dtype=object)
    counting: dict[str, np.ndarray] = {}
    for name in sparse.intersection(numeric):
        siblings = stems.index[stems == stems[name]].drop(name) if stems[name] != name else stems.index[:0]
        others = siblings if len(siblings) or len(numeric) > MAX_UNNAMED_REGISTERS else stems.index.drop(name)
        for other in others.difference(counting):
            counting[other] = ~is_blank(columns.cells[other])
        own = values[name].notna().to_numpy()
        partners = [other for other in others if _take_turns(own, counting[other], len(siblings) > 0)]
        if partners:
            values.loc[np.any([counting[other] for other in partners], axis=0) & ~own, name] = 0.0
            if name in sums:
                notes.assume(f"Column '{name}' is zero while {some(map(repr, partners), 3)} counts instead.")
    return values


def _stem(name: str) -> str:
    return " ".join(_TARIFF_WORD.sub("", name).split())


def _take_turns(one: np.ndarray, other: np.ndarray, named_alike: bool) -> bool:
    if (one & other).mean() > 0.1 * named_alike or not other.any():
        return False
    # Sensors that are polled in turn change with each row, and a replaced meter only once.
    whose = one[one | other]
    changes = np.flatnonzero(np.diff(whose)) + 1
    turns = np.diff(np.r_[0, changes, len(whose)])
    return named_alike or (len(changes) > 1 and min(np.median(turns[::2]), np.median(turns[1::2])) > 3)
