"""Checkpoints of a run. Each holds the days since the one before, so they do not grow with the run."""

import copy
import json
import shutil
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import pandas as pd

from socp_ems.case.case import Case
from socp_ems.errors import EmsError, InputError
from socp_ems.io.storage import checkpoints_format_1
from socp_ems.io.storage.archive import read_archive, write_archive
from socp_ems.io.storage.atomic import remove_drafts, write_text
from socp_ems.io.storage.identity import case_identity, lacks_only_controllers
from socp_ems.io.storage.results import ARCHIVE, load_result
from socp_ems.results.result import Result
from socp_ems.results.tables import Tables
from socp_ems.simulation.run import Run

FORMAT = 2
RECORD = "run.json"
FOLDER = "checkpoints"
WORK_PER_WRITE = 10  # quick days share a checkpoint, so that writing takes a tenth of the time at most


class Checkpoints:
    """Guards a run and the writing of its results, and is cleared once both have ended well.

    Without a folder, nothing is stored.
    """

    def __init__(self, run: Run, out: Path | None, resume: bool = False) -> None:
        self._run, self._out, self._resume = run, out, resume
        self._identity = {**run.facts, **case_identity(run.case)} if out else {}
        self._saved_days, self._saved_tick, self._next_write = 0, run.start, 0.0
        # A run's own state changes within a day, so that of the last midnight is kept here.
        self._unsaved: tuple[dict[str, Any], list[Tables]] | None = None
        self._stored: Result | None = None

    def __enter__(self) -> Self:
        if self._out is None:
            return self
        folder = self._out / FOLDER
        if self._resume and (record := _read_record(self._out / RECORD)):
            self._require_same(record["identity"], record["format"])
            if record["finished"] and (self._out / ARCHIVE).exists():
                self._stored = load_result(self._out)
                return self
        elif not self._resume and any(folder.glob("[0-9]*.zip")):
            raise InputError(
                f"{self._out} holds an unfinished run. Add --resume to go on with it, "
                f"or delete {folder} to start again."
            )
        remove_drafts(self._out)
        self._restore(folder)
        self._write_record(finished=False)
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if self._out is None:
            return
        if error is None:
            self._write_record(finished=True)
            shutil.rmtree(self._out / FOLDER, ignore_errors=True)
            return
        with suppress(EmsError):
            self._save()
        reached = self._run.case.signals.timeline.times[self._saved_tick]
        if self._saved_days:
            error.add_note(
                f"The run is saved up to {reached:%Y-%m-%d %H:%M}. Repeat the command with --resume to go on."
            )
        elif self._stored is None:
            error.add_note("No day was saved yet. Repeat the command, with or without --resume.")

    def finish_run(self, on_row: Callable[[], None] = lambda: None) -> Result:
        run = self._run
        if self._stored is not None:
            return self._stored
        while not run.finished:
            run.run_day(on_row)
            if self._out is not None:
                self._unsaved = (copy.deepcopy(run.state()), run.days[self._saved_days :])
                if run.finished or time.monotonic() >= self._next_write:
                    self._save()
        return run.result()

    def _save(self) -> None:
        if self._unsaved is None or self._out is None:
            return
        began, (state, days) = time.monotonic(), self._unsaved
        header = {"identity": self._identity, "state": state}
        write_archive(self._path(self._out / FOLDER), "checkpoint", FORMAT, header, _joined(days))
        self._unsaved, self._saved_tick = None, state["tick"]
        self._saved_days += len(days)
        self._next_write = time.monotonic() + WORK_PER_WRITE * (time.monotonic() - began)

    def _path(self, folder: Path) -> Path:
        """Each is named by its first step, which is where the one before it ends."""
        return folder / f"{self._run.rows_until(self._saved_tick):07d}.zip"

    def _restore(self, folder: Path) -> None:
        days, state = [], None
        while self._path(folder).exists():
            try:
                header, tables = read_archive(self._path(folder), "checkpoint", FORMAT)
            except InputError:
                break  # the days from a damaged checkpoint on are run again
            self._require_same(header["identity"], header["format"])
            state = header["state"]
            if header["format"] == 1:
                ticks_per_row = self._run.case.signals.timeline.ticks_per_row
                state, tables = checkpoints_format_1.upgraded(state, tables, ticks_per_row)
            days.append(tables)
            self._saved_tick = state["tick"]
        if state is not None:
            self._run.restore(state, days)
            self._saved_days = len(days)

    @cached_property
    def _identity_of_format_1(self) -> dict[str, Any]:
        return {**self._run.facts, **checkpoints_format_1.identity_of(self._run.case)}

    def _require_same(self, stored: dict[str, Any], version: int) -> None:
        identity = self._identity_of_format_1 if version == 1 else self._identity
        # An identity leaves step_means out unless it is set. Format 1 lacks it, and may go on either way.
        identity = {"run.step_means": False, **identity}
        stored = {"run.step_means": identity["run.step_means"] and version == 1, **stored}
        changes = [
            f"other {name}" if str(now).startswith("sha256:") else f"{name} = {stored.get(name)}, not {now}"
            for name, now in identity.items()
            if stored.get(name) != now
        ]
        if changes:
            raise InputError(
                f"Cannot resume: the run in {self._out} had {'; '.join(changes)}. "
                "Repeat its command with the same files, or choose another --out."
            )

    def _write_record(self, finished: bool) -> None:
        if self._out is not None:
            record = {"format": FORMAT, "finished": finished, "identity": self._identity}
            write_text(self._out / RECORD, json.dumps(record, indent=2))


def began_without_controllers(out: Path, case: Case) -> bool:
    """Whether the run in this folder left out the controllers of the case's net, as the first release did."""
    record = _read_record(out / RECORD)
    return record is not None and lacks_only_controllers(record["identity"], case)


def _read_record(path: Path) -> dict[str, Any] | None:
    """None if it is missing or damaged: each checkpoint also says which run it belongs to."""
    try:
        record = json.loads(path.read_bytes())
        newer = record["format"] > FORMAT
        record = {
            "format": record["format"],
            "identity": dict(record["identity"]),
            "finished": record["finished"],
        }
    except (OSError, ValueError, KeyError, TypeError):
        return None
    if newer:
        raise InputError(f"{path}: has a format newer than {FORMAT}. Upgrade socp-ems.")
    return record


def _joined(days: list[Tables]) -> Tables:
    return {
        name: pd.concat([day[name] for day in days if len(day[name])] or [first])
        for name, first in days[0].items()
    }
