"""pandapower's JSON and Excel files, read as data."""
