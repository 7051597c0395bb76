"""The two published formats that are no plain table: NEM12 meter data and EPW weather."""

import re

import pandas as pd

from socp_ems.errors import InputError, some
from socp_ems.io.input_files import MAX_CELLS, check_size, float_or_nan
from socp_ems.io.series.cells import Grid, Rows, cell_at
from socp_ems.io.series.dates import HOUR
from socp_ems.io.series.layout import Layout
from socp_ems.io.series.notes import Notes

NEM_OFFSET = 10 * HOUR  # the market keeps Australian Eastern Standard Time all year

# By position: the name, the value from which on it means "missing", and the usual short name.
EPW_FIELDS: dict[int, tuple[str, float, str]] = {
    6: ("Dry Bulb Temperature [°C]", 99.9, "temp_air"),
    7: ("Dew Point Temperature [°C]", 99.9, "temp_dew"),
    8: ("Relative Humidity [%]", 999, "relative_humidity"),
    9: ("Atmospheric Station Pressure [Pa]", 999_999, "pressure"),
    10: ("Extraterrestrial Horizontal Radiation [W/m2]", 9999, "ETR"),
    11: ("Extraterrestrial Direct Normal Radiation [W/m2]", 9999, "ETRN"),
    12: ("Horizontal Infrared Radiation Intensity [W/m2]", 9999, "infrared"),
    13: ("Global Horizontal Radiation [W/m2]", 9999, "GHI"),
    14: ("Direct Normal Radiation [W/m2]", 9999, "DNI"),
    15: ("Diffuse Horizontal Radiation [W/m2]", 9999, "DHI"),
    20: ("Wind Direction [°]", 999, "wind_direction"),
    21: ("Wind Speed [m/s]", 999, "wind_speed"),
    22: ("Total Sky Cover [tenths]", 99, "total_sky_cover"),
    23: ("Opaque Sky Cover [tenths]", 99, "opaque_sky_cover"),
}
_EPW_WIDTH = 35


def read_standard(grid: Grid, notes: Notes) -> Layout | None:
    """None for a file of neither format."""
    first_rows = [row for row, _ in zip(grid.rows.values(), range(12), strict=False)]
    kinds = [row[0].upper() for row in first_rows]
    if kinds[:1] == ["LOCATION"] and "DATA PERIODS" in kinds:
        return _read_epw(grid.rows, notes)
    if kinds[:1] == ["100"] and cell_at(first_rows[0], 1).upper() == "NEM13":
        raise InputError("is a NEM13 file, which has no intervals. Ask for interval data in NEM12.")
    days = [row for row in first_rows if row[0] == "300" and re.fullmatch(r"\d{8}", cell_at(row, 1))]
    if days and "200" in kinds:
        return _read_nem12(grid.rows, notes)
    return None


def _read_nem12(rows: Rows, notes: Notes) -> Layout:
    """AEMO's Meter Data File Format: record 200 opens a channel, 300 is a day, 400 qualifies part of one."""
    days: dict[tuple[str, str, str], dict[str, tuple[int, list[str]]]] = {}  # by NMI, suffix, unit; by date
    channel, count, values, estimated = None, 0, [], set()
    for line, row in rows.items():
        if row[0] == "200":
            minutes = cell_at(row, 8)
            if minutes not in ("1", "5", "10", "15", "30", "60"):
                raise InputError(
                    f"line {line}: the interval length is {minutes!r}, not 5, 15 or 30. Correct it."
                )
            unit = re.sub("^KWH$", "kWh", row[7], flags=re.IGNORECASE)
            channel, count = days.setdefault((row[1], row[4], unit), {}), 1440 // int(minutes)
        elif row[0] == "300":
            quality = cell_at(row, 2 + count)
            if channel is None or not quality[:1].isalpha():
                raise InputError(
                    f"line {line} does not hold the {count} values and the quality flag that a 200 record "
                    "before it announces. Correct the line, or the interval length."
                )
            values = [""] * count if quality[0] == "N" else row[2 : 2 + count]
            channel[row[1]] = line, values  # a day that is sent again replaces the earlier one
            estimated |= {line} if quality[0] in "ESF" else set()
        elif row[0] == "400":
            if cell_at(row, 3)[:1] == "N" and row[1].isdecimal() and row[2].isdecimal():
                part = slice(int(row[1][:9]) - 1, int(row[2][:9]))
                values[part] = [""] * len(values[part])
            estimated |= {line} if cell_at(row, 3)[:1] in ("E", "S", "F") else set()

    days = {key: channel for key, channel in days.items() if channel}
    notes.append(f"Read as NEM12, with the channels {some(sorted({suffix for _, suffix, _ in days}))}.")
    if estimated:
        notes.assume(f"The file marks values as estimated or substituted on lines {some(sorted(estimated))}.")
    return _nem12_table(days)


def _nem12_table(days: dict[tuple[str, str, str], dict[str, tuple[int, list[str]]]]) -> Layout:
    several_sites = len({nmi for nmi, _, _ in days}) > 1
    columns, aliases, lines = {}, {}, dict[str, int]()
    for (nmi, suffix, unit), channel in days.items():
        name = f"{nmi} {suffix} [{unit}]" if several_sites else f"{suffix} [{unit}]"
        aliases[name] = [nmi, suffix, f"{nmi} {suffix}"]
        lines |= {date: line for date, (line, _) in channel.items() if date not in lines}
        columns[name] = {
            (date, 1440 * at // len(values)): value
            for date, (_, values) in channel.items()
            for at, value in enumerate(values)
        }
    times = sorted({time for column in columns.values() for time in column})
    check_size(len(times) * len(columns), MAX_CELLS, "cells")
    cells = {
        "date": [re.sub(r"^(\d{4})(\d\d)", r"\1-\2-", date) for date, _ in times],
        "start": [f"{minute // 60:02}:{minute % 60:02}" for _, minute in times],
        **{name: [column.get(time, "") for time in times] for name, column in columns.items()},
    }
    table = pd.DataFrame(cells, [lines[date] for date, _ in times], dtype=object)
    return Layout(table, aliases, site_offset=NEM_OFFSET)


def _read_epw(rows: Rows, notes: Notes) -> Layout:
    """EnergyPlus weather: eight lines of header, then hours 1 to 24 of the site's standard time."""
    location = next(iter(rows.values()))
    start = next(line for line, row in rows.items() if row[0].upper() == "DATA PERIODS")
    hours, per_hour = float_or_nan(cell_at(location, 8)), float_or_nan(cell_at(rows[start], 2))
    if not abs(hours) <= 14:
        raise InputError(
            "has no time zone in the ninth cell of its LOCATION line. Give it in hours, such as 1.0."
        )
    data = {line: (row + [""] * _EPW_WIDTH)[:_EPW_WIDTH] for line, row in rows.items() if line > start}
    if not data:
        raise InputError("has no lines after DATA PERIODS. Check that the file is whole.")
    fields = pd.DataFrame(data.values(), list(data), dtype=object)
    cells = {"date": fields[0] + "-" + fields[1] + "-" + fields[2], "hour": fields[3]}
    if per_hour > 1:
        cells["interval"] = (fields.groupby([1, 2, 3]).cumcount() + 1).astype(str)
    aliases = {name: [short] for name, _, short in EPW_FIELDS.values()}
    for position, (name, missing, _) in EPW_FIELDS.items():
        cells[name] = fields[position].mask(fields[position].map(float_or_nan) >= missing, "")
    notes.append(f"Read as EPW weather of {cell_at(location, 1)}.")
    return Layout(pd.DataFrame(cells), aliases, site_offset=round(hours * HOUR), is_typical_year=True)
