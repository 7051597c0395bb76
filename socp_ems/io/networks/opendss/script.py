"""An OpenDSS script and all its files, read into commands that are safe to run.

A .dss file is a program: it can write files, load libraries and start other programs. So the engine never
opens a user's file. It gets the commands that `commands.py` lets through, and copies of the data files.
"""

import hashlib
import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from socp_ems.errors import EmsError, InputError, some
from socp_ems.io.input_files import check_size, naming
from socp_ems.io.networks.opendss import limits
from socp_ems.io.networks.opendss.commands import Vetter
from socp_ems.io.networks.opendss.data_files import DataFiles
from socp_ems.io.networks.opendss.files import Files
from socp_ems.io.networks.opendss.language import language
from socp_ems.io.networks.opendss.variables import Variables

_MISSING_COORDINATES = "A file of bus coordinates is missing or unreadable, and was left out"
_DAMAGED_COORDINATES = "Rows of bus coordinates that are not a name and two numbers were left out"


class Command(NamedTuple):
    """A vetted command, and where the user wrote it."""

    text: str
    file: str
    line: int

    @property
    def origin(self) -> str:
        return f"{self.file}, line {self.line}"


@dataclass(frozen=True)
class Script:
    """All that an engine needs to build the circuit, without the user's files."""

    commands: tuple[Command, ...] = field(repr=False)
    files: dict[str, bytes] = field(repr=False)  # data files, under the names that the commands use
    notes: tuple[str, ...]
    source: str  # the path of the master file, for messages
    file_sources: dict[str, str] = field(repr=False)  # the paths behind `files`, for messages

    def digest(self) -> str:
        """A hash of the commands and the data. Paths and comments do not change it."""
        # The commands name each data file by the hash of its content.
        return hashlib.sha256("\n".join(command.text for command in self.commands).encode()).hexdigest()


def read_script(path: Path) -> Script:
    """Read a script and the files that it names. Nothing is run.

    Raises:
        InputError: If it is unsafe, incomplete or over a limit. The message starts with the file and line.
    """
    if threading.current_thread() is threading.main_thread():
        return _Reader(path).read()
    # OpenDSS's parser can crash in any other thread, as it does once scikit-learn has been loaded after it.
    code = f"import {__name__} as script; script._answer()"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    child = subprocess.run(
        [sys.executable, "-c", code, path], capture_output=True, env=environment, check=False
    )
    if child.returncode:
        raise EmsError(f"{path}: could not be read: {child.stderr.decode(errors='replace').strip()[-200:]}")
    if isinstance(answer := pickle.loads(child.stdout), InputError):
        raise answer
    return answer


def _answer() -> None:
    try:
        answer: Script | InputError = read_script(Path(sys.argv[1]))
    except InputError as error:
        answer = error
    sys.stdout.buffer.write(pickle.dumps(answer))


class _Reader:
    def __init__(self, master: Path) -> None:
        with naming(master):
            self._language = language()
        self._master = Path(os.path.normpath(master.absolute()))
        self._files = Files(self._master)
        self._data = DataFiles(self._files)
        self._variables = Variables()
        self._vetter = Vetter(self._files, self._data, self._variables)
        self._commands: list[Command] = []
        self._notes: dict[str, list[str]] = {}  # the places that each sentence is about
        self._open_files: list[Path] = []
        self._line_count = 0
        self._redirect_count = 0
        self._start = time.monotonic()

    def read(self) -> Script:
        self._follow(self._master, self._files.text_of(self._master))
        if not self._vetter.has_circuit:
            raise InputError(
                f"{self._master}: defines no circuit. Open the feeder's master file, which has 'New Circuit'."
            )
        notes = (f"{note} ({some(dict.fromkeys(places), most=3)})." for note, places in self._notes.items())
        return Script(
            tuple(self._commands), self._data.contents, tuple(notes), str(self._master), self._data.sources
        )

    def _follow(self, path: Path, text: str) -> None:
        self._open_files.append(path.resolve())
        self._files.folder = path.parent
        with naming(path):
            lines = self._lines(text)
        for number, line in _outside_block_comments(lines):
            with _at(path, number):
                redirect = self._read_line(line, path, number)
            if redirect:
                verb, target, target_text = redirect
                before = self._files.folder
                self._follow(target, target_text)
                self._files.folder = target.parent if verb == "compile" else before
        self._open_files.pop()

    def _lines(self, text: str) -> Iterator[str]:
        self._line_count += text.count("\n") + 1
        check_size(self._line_count, limits.MAX_LINES, "lines in a script and its files")
        return iter(text.split("\n"))

    def _read_line(self, line: str, path: Path, number: int) -> tuple[str, Path, str] | None:
        """Keep the line's commands. For Redirect and Compile, return the verb, the file and its text."""
        check_size(time.monotonic() - self._start, limits.MAX_SECONDS, "s of reading")
        written = self._language.split(line)
        if not written:
            return None
        name, value = written[0]
        verb = "" if name else self._language.commands.full(self._variables.expand(value))
        if verb:
            written = written[1:]
        if verb == "var":
            self._variables.define(written)
            return None
        parameters = [(name, self._variables.expand(value)) for name, value in written]
        argument = parameters[0][1] if parameters else ""
        if verb in ("redirect", "compile"):
            return (verb, *self._open_script(argument)) if argument else None
        if verb == "cd":
            self._files.change_folder(argument)
            return None
        if verb in ("buscoords", "latlongcoords"):
            texts, notes = self._coordinates(verb, argument)
        else:
            texts = self._vetter.vet(verb, parameters)
            notes = self._vetter.notes
        self._commands.extend(Command(text, str(path), number) for text in texts)
        for note in notes:
            self._notes.setdefault(note, []).append(f"{path.name} line {number}")
        return None

    def _open_script(self, written: str) -> tuple[Path, str]:
        path = self._files.find_file(written) or self._files.find_file(written + ".dss")
        if path is None:
            raise self._files.missing(written)
        if path.resolve() in self._open_files:
            circle = [*self._open_files[self._open_files.index(path.resolve()) :], path]
            names = " -> ".join(file.name for file in circle)
            raise InputError(f"the redirects run in a circle: {names}. Remove one of them.")
        self._redirect_count += 1
        check_size(self._redirect_count, limits.MAX_REDIRECTS, "redirects")
        check_size(len(self._open_files), limits.MAX_REDIRECT_DEPTH, "redirects within each other")
        return path, self._files.text_of(path)

    def _coordinates(self, verb: str, written: str) -> tuple[list[str], list[str]]:
        """The commands and the notes. A feeder can be scheduled without its map, so nothing is an error."""
        try:
            path = self._files.find_file(written)
            if path is None:
                return [], [_MISSING_COORDINATES]
            name, is_sound = self._data.coordinates(path, self._lines(self._files.text_of(path)))
        except InputError:
            return [], [_MISSING_COORDINATES]
        return [f"{verb} {name}"], [] if is_sound else [_DAMAGED_COORDINATES]


@contextmanager
def _at(path: Path, number: int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}, line {number}: {error}") from None


def _outside_block_comments(lines: Iterator[str]) -> Iterator[tuple[int, str]]:
    """The numbered lines. As in OpenDSS, a block comment starts a line, and takes all of its last line."""
    in_comment = False
    for number, line in enumerate(lines, start=1):
        in_comment = in_comment or line.lstrip().startswith("/*")
        if in_comment:
            in_comment = "*/" not in line
        elif line:
            yield number, line
