"""Running a vetted OpenDSS script: in a child process under time and memory limits."""

import os
import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from socp_ems.errors import EmsError, InputError
from socp_ems.io.networks.opendss import limits, runner
from socp_ems.io.networks.opendss.language import require_engine
from socp_ems.io.networks.opendss.script import Script

_POLL_SECONDS = 0.02
_MAX_MESSAGE_CHARACTERS = 400
_ERRORS = "errors.txt"


def isolated(script: Script, function_file: Path, *arguments: Any) -> Any:
    """Run the script in a child process, and return what `describe(engine, *arguments)` of `function_file` gives."""
    require_engine()
    job = {
        "commands": [command.text for command in script.commands],
        "function_file": str(function_file.resolve()),
        "arguments": arguments,
        "import_path": [str(Path(entry).absolute()) for entry in sys.path],
        "seconds": limits.MAX_SECONDS,
        "memory_bytes": limits.MAX_MEMORY_BYTES,
    }
    with _data_folder(script) as folder:
        (folder / runner.JOB).write_bytes(pickle.dumps(job))
        (folder / runner.PROGRESS).write_bytes((-1).to_bytes(8, signed=True))
        kind, content = _run_child(folder)
        index = int.from_bytes((folder / runner.PROGRESS).read_bytes(), signed=True)
    where = script.commands[index].origin if index >= 0 else script.source
    match kind:
        case "value":
            return content
        case "command error":
            raise _rejected(script, *content)
        case "input error":
            raise InputError(content)
        case "engine error":
            raise _engine_error(where, content)
        case "out of memory":
            raise _out_of_memory(where)
        case "out of time":
            raise InputError(
                f"{where}: OpenDSS was stopped at the limit of {limits.MAX_SECONDS} s. Remove the solves and "
                "the parts of the circuit that the case does not need."
            )
        case "crash":
            raise InputError(
                f"{where}: OpenDSS crashed ({content}). Check that the script runs in OpenDSS itself, within "
                f"{limits.MAX_MEMORY_BYTES / 1e9:g} GB of memory."
            )
    raise EmsError(f"{where}: the circuit could not be taken from OpenDSS.\n{content}")


@contextmanager
def _data_folder(script: Script) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="socp-ems-", ignore_cleanup_errors=True) as name:
        folder = Path(name)
        for file_name, data in script.files.items():
            (folder / file_name).write_bytes(data)
        yield folder


def _run_child(folder: Path) -> tuple[str, Any]:
    # Not `multiprocessing`: the workers of a pool may not use it, and it would import the user's program.
    with (folder / _ERRORS).open("wb") as errors:
        child = subprocess.Popen(
            [sys.executable, "-P", runner.__file__],
            cwd=folder,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},  # each thread's buffer counts as memory
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=errors,
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
    try:
        overrun = _watch(child)
    finally:
        for process in _processes(child):
            with suppress(psutil.Error):
                process.kill()
        child.wait()
    if overrun:
        return overrun, None
    if child.returncode == 0 and (folder / runner.OUTCOME).exists():
        return pickle.loads((folder / runner.OUTCOME).read_bytes())
    last_words = (folder / _ERRORS).read_text(encoding="utf-8", errors="replace").strip().splitlines()[-1:]
    return "crash", ": ".join([f"exit status {child.returncode}", *last_words])


def _watch(child: subprocess.Popen[bytes]) -> str | None:
    """Wait until the child ends, or else name the limit that it has passed."""
    deadline = time.monotonic() + limits.MAX_SECONDS
    while child.poll() is None:
        if time.monotonic() > deadline:
            return "out of time"
        with suppress(psutil.Error):  # it has just ended
            if sum(process.memory_info().rss for process in _processes(child)) > limits.MAX_MEMORY_BYTES:
                return "out of memory"
        time.sleep(_POLL_SECONDS)
    return None


def _processes(child: subprocess.Popen[bytes]) -> list[psutil.Process]:
    if child.poll() is not None:
        return []
    try:
        process = psutil.Process(child.pid)
        # On Windows, the python.exe of a virtual environment only launches the real one.
        return [*process.children(), process] if sys.platform == "win32" else [process]
    except psutil.Error:
        return []


def _rejected(script: Script, index: int, message: str) -> InputError:
    for name, source in script.file_sources.items():
        message = message.replace(name, source)
    return _engine_error(script.commands[index].origin, message)


def _engine_error(where: str, message: str) -> InputError:
    if "out of memory" in message.lower():
        return _out_of_memory(where)
    message = " ".join(message.split())[:_MAX_MESSAGE_CHARACTERS].rstrip(".")
    return InputError(f"{where}: OpenDSS reports: {message}. Correct the script, so that it runs in OpenDSS.")


def _out_of_memory(where: str) -> InputError:
    return InputError(
        f"{where}: OpenDSS needs more than the limit of {limits.MAX_MEMORY_BYTES / 1e9:g} GB of memory. Keep "
        "only the part that the case needs."
    )
