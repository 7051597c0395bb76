"""Long tables, which list several meters or areas one under the other."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from socp_ems.errors import some
from socp_ems.io.input_files import MAX_CELLS, check_size
from socp_ems.io.series.columns import KEY_NAME, Columns, is_identifier, is_key
from socp_ems.io.series.dates import usual_step
from socp_ems.io.series.stamps import Stamps

# With this share of repeated stamps, a table lists several meters or areas, told apart by a few columns.
MANY_REPEATS = 0.25
MAX_KEYS = 3
_SOURCE_NAME = re.compile(r"(?i)entity|sensor|channel|device|serial|topic|inverter")


def spread_groups(stamps: Stamps, columns: Columns, notes: list[str]) -> tuple[Stamps, Columns]:
    """Give each meter or area its own columns, and each time one row."""
    cells = columns.cells
    instants = stamps.wall - (0 if stamps.offsets is None else stamps.offsets)
    keys = _keys(cells, instants) or _loggers(cells, instants)
    values = [name for name in columns.numeric() if name not in keys]
    values = [name for name in values if not is_identifier(cells[name])] or values
    if not keys:
        return stamps, _named_by_constants(columns, values)

    group_of, groups = pd.MultiIndex.from_frame(cells[keys]).factorize()
    # The doubled hour of autumn stays two rows.
    occurrence = pd.Series(instants).groupby([instants, group_of]).cumcount()
    row_of, _ = pd.MultiIndex.from_arrays([instants, occurrence]).factorize()
    check_size((row_of.max() + 1) * len(groups) * len(values), MAX_CELLS, "cells")
    # An area's name selects it as well as its number does.
    labels = cells[[name for name in cells.columns[:20] if name not in values]].groupby(group_of)
    synonyms = labels.first().loc[:, (labels.nunique() == 1).all()].to_numpy()
    spread, aliases = {}, {}
    for name in values:
        table = np.full((row_of.max() + 1, len(groups)), "", dtype=object)
        table[row_of, group_of] = cells[name].to_numpy()
        for at, group in enumerate(groups):
            label = " ".join([*group, name] if len(values) > 1 else group)
            spread[label] = table[:, at]
            aliases[label] = [name, *group, *synonyms[at], *(f"{key} {name}" for key in synonyms[at])]
    notes.append(f"The rows of each {' and '.join(map(repr, keys))} form their own columns: {some(spread)}.")
    first_rows = np.unique(row_of, return_index=True)[1]
    wide = pd.DataFrame(spread, index=cells.index[first_rows])
    return stamps.take(first_rows), replace(columns, cells=wide, aliases=aliases, keys=keys)


def _keys(cells: pd.DataFrame, instants: np.ndarray) -> list[str]:
    """The few columns that tell apart the rows of one time."""

    def repeats(keys: list[str]) -> np.ndarray:
        return pd.MultiIndex.from_arrays([instants, *(codes[key] for key in keys)]).duplicated()

    if pd.Index(instants).duplicated().mean() < MANY_REPEATS:
        return []
    codes = {name: pd.factorize(cells[name])[0] for name in cells if is_key(cells[name])}
    unused = [name for name in codes if 0 < codes[name].max() < len(cells) / 2]
    keys: list[str] = []
    repeated = repeats([])
    while unused and len(keys) < MAX_KEYS:
        best = min(unused, key=lambda name: repeats([*keys, name]).sum())
        left = repeats([*keys, best])
        if repeated.mean() < MANY_REPEATS:
            # A further key is worth it only where some group still consists of two.
            groups = [codes[key] for key in keys]
            if pd.Series(repeated & ~left).groupby(groups).mean().max() < MANY_REPEATS:
                break
        keys.append(best)
        unused.remove(best)
        repeated = left
    return sorted(keys, key=cells.columns.get_loc) if repeated.mean() < MANY_REPEATS else []


def _loggers(cells: pd.DataFrame, instants: np.ndarray) -> list[str]:
    """The column that tells apart sensors which log over the same period, each at its own times."""
    named = [name for name in cells if KEY_NAME.search(name) or _SOURCE_NAME.search(name)]
    for name in (name for name in named if not cells[name].iloc[0].isdecimal() or _is_blocks(cells[name])):
        if not (is_key(cells[name]) and 1 < cells[name].nunique() <= len(cells) / 2):
            continue
        spans = pd.Series(instants).groupby(cells[name].to_numpy()).agg(np.ptp)
        is_one_series = (np.diff(instants) == usual_step(instants)).mean() > 0.9 and not _is_blocks(
            cells[name]
        )
        if spans.sum() > 1.2 * np.ptp(instants) and not is_one_series:
            return [name]
    return []


def _is_blocks(cells: pd.Series) -> bool:
    """Whether the rows of each value stand together."""
    return bool((np.diff(pd.factorize(cells)[0]) >= 0).all())


def _named_by_constants(columns: Columns, values: list[str]) -> Columns:
    """A long table may list one meter or area only, whose name still selects its values."""
    cells = columns.cells
    labels = [cells[name] for name in cells.columns[:20] if name not in values]
    constants = [label.iloc[0] for label in labels if label.nunique() == 1]
    aliases = {name: [*columns.aliases.get(name, ()), *constants] for name in values}
    return replace(columns, aliases=columns.aliases | aliases)
