"""Time series from CSV, Excel and Parquet files, as they are really saved.

`reading.py` takes a file through these stages. Each tells what it found in `notes.py`'s sentences.

    cells       bytes to rows of text
    layout      the table among titles and footers; its names come from `header`, or all from `standards`
    across      times that run across the page become rows
    stamps      which columns tell the time, with `periods` for numbered hours and `dates` for spellings
    groups      meters or areas listed one under the other become columns
    typical     the months of a typical year are joined
    ends        whether stamps start or end their intervals
    columns     the columns that were asked for, with `registers` for those that take turns
    numbers     text to floats
    clock       the file's own clock to true time
    steps       one even step; `totals` does this for a meter's running total
    gaps        empty steps are zero, filled or refused
"""

from socp_ems.io.series.reading import Table, read_series, read_table
from socp_ems.io.series.settings import ReadSettings
from socp_ems.io.series.years import move_to_year

__all__ = ["ReadSettings", "Table", "move_to_year", "read_series", "read_table"]
