"""Loads or generators that the user picks by index, name or type."""

import fnmatch

import pandas as pd

from socp_ems.errors import InputError, some


def select_rows(table: pd.DataFrame, selector: str | list[int], field: str) -> pd.Index:
    """The rows with these indices, or whose name or type matches a pattern such as 'Load R*'."""
    if not isinstance(selector, str):
        if unknown := set(selector) - set(table.index):
            raise InputError(
                f"{field}: the net has no row {some(sorted(unknown))}. It has {some(table.index)}."
            )
        return pd.Index(selector)
    labels = table.reindex(columns=["name", "type"]).astype(str)
    rows = table.index[labels.map(lambda label: fnmatch.fnmatchcase(label, selector)).any(axis=1)]
    if not len(rows) and selector != selector.lower():  # OpenDSS gives its names in lower case
        rows = table.index[
            labels.name.map(lambda name: fnmatch.fnmatchcase(name, selector.lower())).astype(bool)
        ]
    if not len(rows):
        known = sorted(set(labels.to_numpy().ravel()) - {"None", "nan"})
        raise InputError(
            f"{field}: no name or type matches '{selector}'. The net has: {some(known) or 'none'}."
        )
    return rows
