"""Quick copies of a net, and of what was read from it. Of a net's 125 tables, most are empty."""

import copy
import hashlib
import pickle
from collections.abc import Callable
from functools import lru_cache, wraps
from typing import TypeVar

import pandapower as pp
import pandas as pd

Reading = TypeVar("Reading")
KEPT_READINGS = 8


def _is_empty_table(value: object) -> bool:
    return isinstance(value, pd.DataFrame) and not len(value.index)


def copy_net(net: pp.pandapowerNet) -> pp.pandapowerNet:
    """A deep copy. It shares only the templates of result tables, which pandapower never changes."""
    empty = {name: table for name, table in net.items() if _is_empty_table(table)}
    filled = copy.copy(net)
    filled.update(dict.fromkeys(empty))  # pandapower would copy some of them column by column
    own = copy.deepcopy(filled)
    own.update(
        {name: table if name.startswith("_empty_res_") else table.copy() for name, table in empty.items()}
    )
    return own


def _digest(net: pp.pandapowerNet) -> bytes | None:
    """Nets with the same digest hold the same. None if it holds something that cannot be compared so."""
    entries = {
        name: value.columns.tolist() if _is_empty_table(value) else value for name, value in net.items()
    }
    try:
        return hashlib.sha256(pickle.dumps(entries)).digest()
    except Exception:  # a user's own object may raise anything
        return None


def remembered(read: Callable[[pp.pandapowerNet], Reading]) -> Callable[[pp.pandapowerNet], Reading]:
    """Spares a case that varies only its devices, tariff or settings the reading of its net.

    Nets are told apart by their contents, so one that was changed in place is read again. Each caller gets a
    copy of its own. `read` must not change the net.
    """

    @lru_cache(KEPT_READINGS)
    def shelf(digest: bytes) -> list[Reading]:
        return []

    @wraps(read)
    def recall(net: pp.pandapowerNet) -> Reading:
        if (digest := _digest(net)) is None:
            return read(net)
        if not (kept := shelf(digest)):
            kept.append(read(net))
        return copy.deepcopy(kept[0])

    return recall
