"""Time series from CSV, Excel and Parquet files, as they are really saved."""

from socp_ems.io.series.reading import Table, read_series, read_table
from socp_ems.io.series.settings import ReadSettings

__all__ = ["ReadSettings", "Table", "read_series", "read_table"]
