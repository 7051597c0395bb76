"""Running vetted commands in an OpenDSS engine.

This file is also the program of the child process. It imports nothing of socp-ems, so that it starts fast.
"""

import faulthandler
import mmap
import pickle
import runpy
import sys
import threading
import traceback
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

# The files through which the two processes talk.
JOB, PROGRESS, OUTCOME = "job.pickle", "progress", "outcome.pickle"

_CONTROL_ITERATIONS_EXCEEDED = 485
_NEW_ENGINE_LOCK = threading.Lock()


class CommandError(Exception):
    """The engine rejected a command. The arguments are its index and the engine's message."""


def new_engine() -> Any:
    """An empty engine that opens no window, starts no program and leaves the working directory alone."""
    from dss import DSS

    with _NEW_ENGINE_LOCK:
        # All engines of a process share these switches.
        DSS.AllowChangeDir = False
        DSS.AllowDOScmd = False
        DSS.AllowEditor = False
        DSS.AllowForms = False
        return DSS.NewContext()


def run(commands: Sequence[str], folder: Path, starting: Callable[[int], None] | None = None) -> Any:
    """A new engine that has run the commands, with their data files in `folder`."""
    from dss import DSSException

    engine = new_engine()
    engine.DataPath = str(folder)
    for index, command in enumerate(commands):
        if starting:
            starting(index)
        try:
            engine.Text.Command = command
        except DSSException as error:
            number, message = error.args
            if number != _CONTROL_ITERATIONS_EXCEEDED:
                engine.ClearAll()  # dss-python never frees an engine
                raise CommandError(index, message) from None
    # Hunting controls abort every later solve, until the next command.
    engine.Text.Command = "//"
    return engine


def _limit_this_process(seconds: float, memory_bytes: int) -> None:
    # The parent watches both limits. These hold between its looks, and if it dies.
    faulthandler.dump_traceback_later(seconds + 5, exit=True)
    if sys.platform != "win32":
        import resource

        for kind, limit in ((resource.RLIMIT_CORE, 0), (resource.RLIMIT_DATA, memory_bytes)):
            with suppress(ValueError, OSError):  # a lower limit is in force, or the system has none
                resource.setrlimit(kind, (limit, limit))


def _outcome(job: dict[str, Any], folder: Path, progress: mmap.mmap) -> tuple[str, Any]:
    from dss import DSSException

    def starting(index: int) -> None:
        progress[:] = index.to_bytes(len(progress), signed=True)

    try:
        engine = run(job["commands"], folder, starting)
        starting(-1)
        return "value", runpy.run_path(job["function_file"])["describe"](engine, *job["arguments"])
    except CommandError as error:
        return "command error", error.args
    except DSSException as error:
        return "engine error", error.args[1]
    except ValueError as error:
        return "input error", str(error)
    except MemoryError:
        return "out of memory", None
    except Exception:
        return "bug", traceback.format_exc()


def _main() -> None:
    folder = Path.cwd()
    job = pickle.loads((folder / JOB).read_bytes())
    sys.path[:] = job["import_path"]
    _limit_this_process(job["seconds"], job["memory_bytes"])
    with (folder / PROGRESS).open("r+b") as file, mmap.mmap(file.fileno(), 0) as progress:
        outcome = _outcome(job, folder, progress)
    (folder / OUTCOME).write_bytes(pickle.dumps(outcome, pickle.HIGHEST_PROTOCOL))


if __name__ == "__main__":
    _main()
