"""Scenarios on the cores of this machine."""

import os
import threading
import time
from collections import deque
from collections.abc import Generator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import suppress
from typing import Any

import psutil
from joblib import cpu_count
from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor

from socp_ems.studies.sweeps.scenario import Outcome, Scenario, run_scenario

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
DIED = "Its worker process died twice. If memory ran out, use fewer workers."
NOT_SENT = "A worker cannot import a class of this case. Put its module on the path, or use workers=1."


def run_locally(
    scenarios: list[Scenario], workers: int | None
) -> Generator[tuple[Scenario, Outcome], None, None]:
    """In the order in which they finish. One worker is this process itself."""
    workers = workers or cpu_count()
    if workers == 1:
        yield from ((scenario, run_scenario(scenario)) for scenario in scenarios)
        return
    # A pool for each worker: a process that dies breaks its pool, and all the work that is in it.
    idle = [_pool() for _ in range(min(workers, len(scenarios)))]
    busy: dict[Future, tuple[Scenario, Any]] = {}
    waiting, tried = deque(scenarios), set[str]()
    try:
        while waiting or busy:
            while waiting and idle:
                scenario, pool = waiting.popleft(), idle.pop()
                busy[pool.submit(run_scenario, scenario)] = (scenario, pool)
            for future in wait(busy, return_when=FIRST_COMPLETED).done:
                scenario, pool = busy.pop(future)
                died = isinstance(error := future.exception(), BrokenProcessPool)
                idle.append(_pool() if died else pool)
                if died and scenario.digest not in tried:
                    tried.add(scenario.digest)
                    waiting.append(scenario)
                else:
                    yield scenario, Outcome(error=_explain(error)) if error else future.result()
    finally:
        for pool in (*idle, *(pool for _, pool in busy.values())):
            pool.shutdown(kill_workers=True)


def _explain(error: BaseException) -> str:
    if not isinstance(error, BrokenProcessPool):
        return repr(error)
    return NOT_SENT if "un-serialize" in str(error) else DIED


def _pool() -> Any:
    """Unlike the standard library's, it starts without importing the user's script again."""
    return ProcessPoolExecutor(1, initializer=_end_with_parent, initargs=(os.getpid(),), env=ONE_THREAD)


def _end_with_parent(parent_id: int) -> None:
    """A parent that is killed cannot stop its workers.

    `os.getppid` cannot tell them: on Windows it never changes, and may be that of a launcher.
    """

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            parent = psutil.Process(parent_id)  # it also notices when the id has gone to another process
            while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
                time.sleep(1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
