"""Tables as CSV, safe to open in a spreadsheet."""

from pathlib import Path

import pandas as pd

from socp_ems.io.storage.atomic import replacing


def write_csv(table: pd.DataFrame, path: Path) -> None:
    table = table.rename(
        columns=_as_text, index=None if isinstance(table.index, pd.DatetimeIndex) else _as_text
    )
    for column in table.select_dtypes(object):
        table[column] = table[column].map(_as_text)
    with replacing(path) as draft:
        table.to_csv(draft, index=any(table.index.names), float_format="%.10g")


def _as_text(value: object) -> object:
    """A spreadsheet would run a name that starts like a formula."""
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(tuple("=+-@")) else value
