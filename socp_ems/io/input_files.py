"""Opening a user's file within limits: bytes, text in any common encoding, and workbook cells."""

import codecs
import gzip
import io
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

from socp_ems.errors import InputError

MAX_FILE_BYTES = 100_000_000
MAX_UNPACKED_BYTES = 200_000_000
MAX_CELLS = 20_000_000
MAX_ROWS = 2_000_000
# Only for a file whose own lengths or checksums show the damage. A new copy of a sound file would not help.
DAMAGED = "is cut short or damaged. Save or download it again."

# UTF-32 comes first because its mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Start the message of any InputError with the file's path."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


@contextmanager
def failing_with(message: str) -> Iterator[None]:
    """Report a library's failure in our words: on odd files, libraries raise almost anything."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about cell styles and the libraries' own deprecations
            yield
    except InputError:
        raise
    except (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError) as error:
        raise InputError(DAMAGED) from error
    except Exception as error:
        raise InputError(message) from error


def parsing(kind: str) -> AbstractContextManager[None]:
    """The last resort around a parser, for failures that no check has named."""
    return failing_with(
        f"cannot be read as {kind}. Check that it opens in the program that wrote it, and export it from there "
        "with that program's default settings or in another format."
    )


def check_size(count: float, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(f"is over the limit of {limit:,} {what}. Keep only the part that the case needs.")


def read_bytes(path: Path) -> bytes:
    try:
        # A pipe or a device would never end.
        if not path.is_file():
            problem = "is not a regular file" if path.exists() else "does not exist"
            raise InputError(f"{problem}. Check the path.")
        check_size(path.stat().st_size, MAX_FILE_BYTES, "bytes")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(
            f"cannot be opened ({error.strerror}). Check the path and its permissions."
        ) from None
    if not data:
        raise InputError("is empty. Save or download it again.")
    return data


def decode(data: bytes, encoding: str | None = None) -> tuple[str, str]:
    """The text with plain line ends, and the name of its encoding."""
    encoding = encoding or _detect_encoding(data)
    try:
        text = data.decode(encoding)
    except LookupError:
        raise InputError(f"`encoding` '{encoding}' is unknown. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(f"line {line} is not {encoding} text. Set `encoding`, or save as UTF-8.") from None
    text = text.replace("\ufeff", "").rstrip("\x00\x1a")
    if "\x00" in text:
        raise InputError("is not a text file: it holds zero bytes. Check its format, and export it as text.")
    return text.replace("\r\n", "\n").replace("\r", "\n"), encoding.removesuffix("-sig")


def _detect_encoding(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return _guess_code_page(data)
    return "utf-8"


def _guess_code_page(data: bytes) -> str:
    # A table has too few words for statistics to tell Latin code pages apart; other scripts come in runs.
    words = b"\n".join(line for line in data[:65536].splitlines() if not line.isascii())
    other_script = any(min(words[i : i + 4]) > 127 for i in range(len(words) - 3))
    if other_script or any(byte in data for byte in b"\x81\x8d\x8f\x90\x9d"):
        from charset_normalizer import from_bytes

        common = ["cp1251", "cp1250", "cp1253", "cp932", "gb18030", "cp949", "cp850", "mac_roman"]
        best = from_bytes(words, cp_isolation=common).best()
        return best.encoding if best else "latin-1"
    return "cp1252"


def float_or_nan(cell: Any) -> float:
    """Used in place of `pandas.to_numeric`, which crashes the interpreter on a very long exponent."""
    try:
        return float(cell)
    except (TypeError, ValueError, OverflowError):
        return float("nan")


def open_archive(data: bytes) -> zipfile.ZipFile:
    """A zip archive of bounded size. `zipfile` never unpacks more than a member declares."""
    archive = zipfile.ZipFile(io.BytesIO(data))
    check_size(sum(member.file_size for member in archive.infolist()), MAX_UNPACKED_BYTES, "unpacked bytes")
    return archive


def read_sheets(data: bytes) -> dict[str, list[tuple[Any, ...]]]:
    """The rows of each sheet of an .xlsx workbook. A formula gives the value saved with it."""
    import openpyxl

    sheets: dict[str, list[tuple[Any, ...]]] = {}
    cells = 0
    with parsing("an Excel workbook"):
        open_archive(data)
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # exporters often declare them wrongly
            rows = sheets[sheet.title] = []
            width = 0
            for row in sheet.iter_rows(values_only=True):
                rows.append(tuple(row))
                width = max(width, len(row))
                check_size(len(rows), MAX_ROWS, "rows")
                check_size(cells + len(rows) * width, MAX_CELLS, "cells")
            cells += len(rows) * width
    return sheets
