"""Finding and reading the files that a script names. Most scripts were written on Windows."""

import codecs
import os
from collections.abc import Callable, Iterator
from pathlib import Path, PureWindowsPath

from socp_ems.errors import InputError
from socp_ems.io.input_files import check_size, decode, naming, read_bytes
from socp_ems.io.networks.opendss import limits

_MAX_PATH_CHARACTERS = 1024


class Files:
    """The files of one script, within the limit on their total size."""

    def __init__(self, master: Path) -> None:
        self._home = master.parent
        self.folder = master.parent  # where relative paths start
        self._listings: dict[Path, dict[str, list[str]]] = {}
        self._total_bytes = 0

    def find_file(self, written: str) -> Path | None:
        return self._find(written, lambda path: not path.is_dir())

    def change_folder(self, written: str) -> None:
        # One that is not found was for output, or is the script's own folder on its author's machine.
        self.folder = self._find(written, Path.is_dir) or self.folder

    def missing(self, written: str) -> InputError:
        return InputError(
            f"'{written[:_MAX_PATH_CHARACTERS]}' is not found from {self.folder}. Copy it there or correct the "
            "path. A path with spaces needs quotes."
        )

    def read_bytes(self, path: Path) -> bytes:
        with naming(path):
            # Published feeders redirect to empty files.
            data = b"" if _is_empty(path) else read_bytes(path)
        self._total_bytes += len(data)
        check_size(self._total_bytes, limits.MAX_TOTAL_BYTES, "bytes in a script and its files")
        return data

    def text_of(self, path: Path) -> str:
        data = self.read_bytes(path)
        if data.count(0) < len(data) / 100:
            data = data.replace(b"\0", b" ")  # published feeders have stray zero bytes
        with naming(path):
            try:
                return decode(data)[0]
            except InputError:
                # A byte of another encoding, as in a pasted comment, does not trouble OpenDSS.
                return decode(data.removeprefix(codecs.BOM_UTF8), "latin-1")[0]

    def _find(self, written: str, fits: Callable[[Path], bool]) -> Path | None:
        if len(written) > _MAX_PATH_CHARACTERS:
            return None
        for start, parts in self._candidates(PureWindowsPath(written.strip())):
            try:
                path = self._walk(start, parts)
                if path and fits(path):
                    return path
            except OSError:  # a name that this system does not allow, or a folder closed to us
                continue
        return None

    def _candidates(self, written: PureWindowsPath) -> Iterator[tuple[Path, tuple[str, ...]]]:
        if not written.anchor:
            yield self.folder, written.parts
            return
        parts = written.parts[1:]
        # Merely looking at another machine's share would send it the user's login.
        is_share = written.drive.startswith("\\\\")
        is_local = not is_share if os.name == "nt" else not written.drive
        if is_local or written.drive.lower() == self._home.drive.lower():
            yield Path(written.anchor.replace("\\", "/")), parts
        # The path of its author's machine: try ever shorter tails of it beside the script.
        for first in range(len(parts)):
            yield self.folder, parts[first:]
            yield self._home, parts[first:]

    def _walk(self, path: Path, parts: tuple[str, ...]) -> Path | None:
        for part in parts:
            if part == "..":
                path = path.parent
            elif (path / part).exists():
                path = path / part
            elif name := self._in_other_case(path, part):
                path = path / name
            else:
                return None
        return path

    def _in_other_case(self, folder: Path, name: str) -> str | None:
        if folder not in self._listings:
            listing = self._listings[folder] = {}
            for entry in sorted(folder.iterdir()):
                listing.setdefault(entry.name.casefold(), []).append(entry.name)
        matches = self._listings[folder].get(name.casefold(), [])
        if len(matches) > 1:
            raise InputError(
                f"'{name}' could be {' or '.join(matches)} in {folder}. Spell it as one of them."
            )
        return matches[0] if matches else None


def _is_empty(path: Path) -> bool:
    try:
        return path.is_file() and path.stat().st_size == 0
    except OSError:
        return False  # reading it gives the message
