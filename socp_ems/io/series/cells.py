"""A CSV, Excel or Parquet file, packed or not, as rows of text cells."""

import csv
import gzip
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from datetime import datetime, time, timedelta
from typing import Any, NamedTuple

from socp_ems.errors import InputError, some, suggest
from socp_ems.io.input_files import (
    MAX_CELLS,
    MAX_FILE_BYTES,
    MAX_ROWS,
    MAX_UNPACKED_BYTES,
    check_size,
    decode,
    open_archive,
    parsing,
    read_sheets,
)
from socp_ems.io.series.dates import is_date, is_time
from socp_ems.io.series.numbers import is_number, spell_exactly
from socp_ems.io.series.settings import ReadSettings

MAX_COLUMNS = 20_000

_SEPARATORS = {";": "semicolons", "\t": "tabs", "|": "bars", ",": "commas", " ": "spaces"}
_LOOKALIKES = str.maketrans(
    "\xa0\u2007\u2009\u202f０１２３４５６７８９．－", "    0123456789.-", "\u200b\u200e\u200f"
)


Rows = dict[int, list[str]]


class Grid(NamedTuple):
    """The rows that hold anything, by line number, and what the format itself says about them."""

    rows: Rows
    decimal: str | None = None
    header_line: int | None = None
    split_on_spaces: bool = False


def read_grid(data: bytes, settings: ReadSettings, notes: list[str]) -> Grid:
    """The format is told from the content: downloads often carry the wrong suffix."""
    data = _unpack(data, settings.sheet)
    if data.startswith(b"PK\x03\x04"):
        return _excel_grid(data, settings.sheet, notes)
    if data.startswith(b"PAR1"):
        notes.append("Read as Parquet.")
        return _parquet_grid(data)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("is an old (.xls) or encrypted workbook. Save it as .xlsx or CSV.")
    return _text_grid(data, settings, notes)


def width_of(row: list[str]) -> int:
    """Without the empty cells at its end."""
    return next((at for at in range(len(row), 0, -1) if row[at - 1]), 0)


def cell_at(row: list[str], column: int) -> str:
    return row[column] if column < len(row) else ""


def _unpack(data: bytes, member: str | None) -> bytes:
    with parsing("an archive"):
        if data.startswith(b"\x1f\x8b"):
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_FILE_BYTES + 1)
        elif data.startswith(b"PK\x03\x04"):
            archive = open_archive(data)
            names = [name for name in archive.namelist() if not re.search("/$|^__MACOSX", name)]
            if "content.xml" in names:
                raise InputError("is an OpenDocument file. Save it as .xlsx or CSV.")
            if "[Content_Types].xml" not in names:
                with archive.open(_choose(names, names, member)) as packed:
                    data = packed.read(MAX_FILE_BYTES + 1)
    check_size(len(data), MAX_FILE_BYTES, "unpacked bytes")
    return data


def _choose(names: list[str], likely: list[str], wanted: str | None) -> str:
    if wanted is None:
        if len(likely) != 1:
            raise InputError(f"holds several tables ({some(likely or names)}). Set `sheet` to one of them.")
        return likely[0]
    for name in sorted(names, key=lambda name: name != wanted):
        if name.strip().casefold() == wanted.strip().casefold():
            return name
    raise InputError(f"`sheet` '{wanted}' is not in the file. {suggest(wanted, names)}")


def _numbered_rows(rows: Iterable[tuple[int, Iterable[str]]]) -> Rows:
    kept, width = {}, 0
    for line, row in rows:
        cells = [cell.strip() for cell in row]
        if any(cells):
            kept[line] = cells
            width = max(width, len(cells))
            check_size(width, MAX_COLUMNS, "columns")
            check_size(len(kept) * width, MAX_CELLS, "cells")
    return kept


def _text_grid(data: bytes, settings: ReadSettings, notes: list[str]) -> Grid:
    text, encoding = decode(data, settings.encoding)
    if text.lstrip().startswith(("<!", "<?", "<h", "<H", "<t", "{", "[{", "[\n")):
        raise InputError(
            "is a web page, XML or JSON, not a table. Download or save the data as CSV or .xlsx."
        )
    check_size(text.count("\n"), MAX_ROWS, "rows")
    lines = (text if text.isascii() else text.translate(_LOOKALIKES)).split("\n")
    separator = settings.separator
    if declared := re.fullmatch(r'(?i)"?sep=([^"])"?[,;]*', lines[0]):
        separator, lines[0] = separator or declared[1], ""
    separator = separator or _find_separator(lines)
    if separator != " ":
        check_size(text.count(separator), MAX_CELLS, "cells")
    rows = _numbered_rows(_split(lines, separator))
    between = _SEPARATORS.get(separator, repr(separator)) if separator in text else "nothing"
    notes.append(f"Read as {encoding} text with {between} between the columns.")
    # Where commas part the columns, a comma in a number would need quotes.
    point = separator == "," and not re.search(r'"[^",\n]{0,20}\d,\d[^"\n]{0,20}"', text)
    return Grid(rows, decimal="." if point else None, split_on_spaces=separator == " ")


def _split(lines: list[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    if separator == " ":
        for number, line in enumerate(lines, 1):
            yield number, [word.strip('"') for word in re.findall(r'"[^"]*"|\S+', line.lstrip("#"))]
        return
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    start = 1
    try:
        for row in reader:
            # A name may wrap onto a second line, but a stray quote would swallow rows of data.
            swallowed = lines[start : reader.line_num]
            if any(is_date(line.split(separator)[0].strip('" ')) or is_number(line) for line in swallowed):
                raise csv.Error
            yield start, row
            start = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"line {start}: a quote is not closed, or a cell is far too long. Correct it."
        ) from None


def _find_separator(lines: list[str]) -> str:
    filled = [line for line in lines if line.strip()]
    sample = [line[:2000] for line in filled[:: len(filled) // 60 + 1] if re.search(r"\d", line[:2000])]
    if 2 * sum(is_number(line) and not re.search("[, ]", line) for line in sample) > len(sample):
        return ";"  # one column
    # One column with decimal commas looks like two columns, but for its name.
    if filled and "," not in filled[0] and all(re.fullmatch(r"-?\d+(,\d+)?", line) for line in filled[1:]):
        return ";"

    def readable_share(separator: str) -> float:
        rows = [
            re.split(" +" if separator == " " else re.escape(separator), line.strip(" ")) for line in sample
        ]
        if separator != " ":
            rows = [next(csv.reader([line], delimiter=separator, skipinitialspace=True)) for line in sample]
        widths = Counter(len(row) for row in rows if len(row) > 1)
        width = widths.most_common(1)[0][0] if widths else 0
        cells = [cell.strip() for row in rows if len(row) == width for cell in row]
        readable = [cell for cell in cells if is_number(cell) or is_date(cell) or is_time(cell)]
        return sum(len(cell) + 1 for cell in readable) / (sum(map(len, sample)) + 1)

    shares = {separator: readable_share(separator) for separator in _SEPARATORS}
    # Commas and spaces also stand inside cells, so they come last.
    return next(separator for separator, share in shares.items() if share >= 0.7 * max(shares.values()))


def _spell(value: Any) -> str:
    if isinstance(value, str):
        return value.translate(_LOOKALIKES)
    if value is None or value != value:
        return ""
    if isinstance(value, float):
        return spell_exactly(value)
    if isinstance(value, timedelta):  # how a workbook stores 24:00
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, datetime) and value.year < 1901:
        return _spell(value - datetime(1899, 12, 31))
    return value.isoformat() if isinstance(value, datetime | time) else str(value)


def _excel_grid(data: bytes, wanted: str | None, notes: list[str]) -> Grid:
    sheets = {
        name: _numbered_rows((line, map(_spell, row)) for line, row in enumerate(rows, 1))
        for name, rows in read_sheets(data).items()
    }
    tables = [
        name for name, rows in sheets.items() if sum(any(map(is_number, row)) for row in rows.values()) > 2
    ]
    name = _choose(list(sheets), tables or list(sheets), wanted)
    notes.append(f"Read sheet '{name}' of the workbook.")
    return Grid(sheets[name])


def _parquet_grid(data: bytes) -> Grid:
    import pyarrow as pa
    import pyarrow.parquet as pq

    with parsing("Parquet"):
        file = pq.ParquetFile(pa.BufferReader(data))
        size = file.metadata
        check_size(size.num_rows, MAX_ROWS, "rows")
        check_size(size.num_columns, MAX_COLUMNS, "columns")
        check_size(size.num_rows * size.num_columns, MAX_CELLS, "cells")
        unpacked = sum(size.row_group(group).total_byte_size for group in range(size.num_row_groups))
        check_size(unpacked, MAX_UNPACKED_BYTES, "unpacked bytes")
        # pandas saves row numbers under a name of this kind.
        names = [
            field.name
            for field in file.schema_arrow
            if not pa.types.is_nested(field.type)
            and not (field.name.startswith("__index_level_") and pa.types.is_integer(field.type))
        ]
        # Read as a dictionary, one long text repeated in every row is held once.
        table = pq.ParquetFile(pa.BufferReader(data), read_dictionary=names).read(names, use_threads=False)
        header, columns = [], []
        for name, column in zip(table.column_names, table.columns, strict=True):
            zone = getattr(column.type, "tz", None)
            header.append(f"{name} ({zone})" if zone else name)
            if pa.types.is_dictionary(column.type):
                columns.append(column.to_pandas().astype(object).map(_spell).tolist())
            else:
                columns.append(column.cast(pa.string()).fill_null("").to_pylist())
        rows = _numbered_rows(enumerate([header, *zip(*columns, strict=True)], 1))
    has_text = any(pa.types.is_dictionary(column.type) for column in table.columns)
    has_floats = any(pa.types.is_floating(column.type) for column in table.columns)
    return Grid(rows, decimal=None if has_text and not has_floats else ".", header_line=1)
