"""Copies of the data files that a script reads: curves, arrays and bus coordinates."""

import hashlib
import math
from collections.abc import Iterable
from pathlib import Path

from socp_ems.errors import InputError
from socp_ems.io.input_files import float_or_nan
from socp_ems.io.networks.opendss.files import Files
from socp_ems.io.networks.opendss.language import joined, language, quoted, shown


class DataFiles:
    """Each copy is named after its content, so a script's commands do not depend on its paths."""

    def __init__(self, files: Files) -> None:
        self._files = files
        self._names: dict[tuple[Path, bool], str] = {}
        self.contents: dict[str, bytes] = {}
        self.sources: dict[str, str] = {}

    def copy(self, written: str, *, binary: bool) -> str:
        """The name of the copy of a file."""
        path = self._files.find_file(written)
        if path is None:
            raise self._files.missing(written)
        if (path, binary) not in self._names:
            data = self._files.read_bytes(path) if binary else self._plain_text(path)
            if data in (b"", b"\n"):
                raise InputError(f"{path} is empty. Save or download it again.")
            self._names[path, binary] = self._keep(path, data)
        return self._names[path, binary]

    def array(self, value: str) -> str:
        """The value. If it is an array such as `(file=load.csv col=2)`, it then names the copy."""
        parameters = language().split(value) if "=" in value else []
        if not parameters or not parameters[0][0]:
            return value
        (word, written), *rest = parameters
        kind = next((kind for kind in ("dblfile", "sngfile") if _abbreviates(word, kind)), word.lower())
        if kind not in ("file", "dblfile", "sngfile"):
            raise InputError(f"'{shown(word)}=' cannot start an array. Use file=, sngfile= or dblfile=.")
        name = self.copy(written, binary=kind != "file")
        options = [(key, option) for key, option in rest if key.isalpha() or not key]
        return joined([(kind, name), *options])

    def coordinates(self, path: Path, lines: Iterable[str]) -> tuple[str, bool]:
        """The name of a copy with the usable rows of bus, x and y, and whether none is damaged."""
        rows = [[value for _, value in language().split(line)] for line in lines]
        rows = [row for row in rows if row]
        if rows and not any(map(_is_number, rows[0][1:])):  # a heading
            rows = rows[1:]
        usable = [row for row in rows if len(row) >= 3 and _is_number(row[1]) and _is_number(row[2])]
        if not usable:
            raise InputError(f"{path} has no row of a bus and two numbers.")
        text = "".join(f"{quoted(bus)},{float(x)},{float(y)}\n" for bus, x, y, *_ in usable)
        return self._keep(path, text.encode()), len(usable) == len(rows)

    def _plain_text(self, path: Path) -> bytes:
        # The engine misses a last row of one digit, unless a line end follows it.
        return (self._files.text_of(path).rstrip() + "\n").encode()

    def _keep(self, path: Path, data: bytes) -> str:
        name = hashlib.sha256(data).hexdigest()[:32] + ".dat"
        self.contents[name] = data
        self.sources[name] = str(path)
        return name


def _abbreviates(word: str, name: str) -> bool:
    # The engine compares only as many letters as the shorter one has.
    return name.startswith(word.lower()[: len(name)])


def _is_number(text: str) -> bool:
    return math.isfinite(float_or_nan(text))
