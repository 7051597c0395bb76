"""The tables of a result, and ways to read and extend them."""

import pandas as pd

Tables = dict[str, pd.DataFrame]


def load_shares(readings: pd.DataFrame) -> pd.DataFrame:
    """Time x load class: the load served, as a share of the load without demand response."""
    return readings_of(readings, "load_share")


def readings_of(readings: pd.DataFrame, name: str) -> pd.DataFrame:
    """Time x device, for the devices that report `name`."""
    chosen = [column for column in readings if column.endswith(f".{name}")]
    return readings[chosen].rename(columns=lambda column: column.removesuffix(f".{name}"))


def add_violations(tables: Tables, rows: list[tuple]) -> None:
    """Each row holds the time, element, limit, value, bound and excess."""
    if rows:
        found = pd.DataFrame(rows, columns=["time", "element", "limit", "value", "bound", "excess"])
        parts = [part for part in (tables["violations"], found) if len(part)]
        tables["violations"] = pd.concat(parts, ignore_index=True).reindex(
            columns=tables["violations"].columns
        )
