"""Scenarios on a Dask cluster."""

import logging
import time
import warnings
from collections import deque
from collections.abc import Generator, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from queue import Empty, SimpleQueue
from typing import Any

from socp_ems.errors import EmsError, InputError
from socp_ems.studies.sweeps.scenario import Outcome, Scenario, run_scenario

CONNECT_SECONDS = 10
PATIENCE_SECONDS = 120  # without any worker
POLL_SECONDS = 1


def run_on_cluster(
    scenarios: list[Scenario], address: str
) -> Generator[tuple[Scenario, Outcome], None, None]:
    """In the order in which they finish. Dask gives the scenario of a lost worker to another one."""
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask. Install socp-ems with its extra `cluster`.") from None
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"--scheduler {address}: no Dask scheduler answers there ({error}). Check the address."
        ) from None
    with _without_log("distributed.client"), client:
        try:
            yield from _feed(client, scenarios)
        except (OSError, CancelledError, distributed.client.ClosedClientError) as error:
            raise EmsError(f"The connection to {address} was lost ({type(error).__name__}).") from None


@contextmanager
def _without_log(name: str) -> Iterator[None]:
    """Dask logs a lost connection with pages of tracebacks, and we report it ourselves."""
    logger = logging.getLogger(name)
    was_disabled, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = was_disabled


def _feed(client: Any, scenarios: list[Scenario]) -> Iterator[tuple[Scenario, Outcome]]:
    """One scenario at a time for each worker process: its threads could not run two at once."""
    waiting, busy, done = deque(scenarios), dict[str, Scenario](), SimpleQueue[Any]()
    staffed = time.monotonic()
    while waiting or busy:
        if client.status != "running":
            raise ConnectionError
        if workers := len(client.nthreads()):
            staffed = time.monotonic()
        elif time.monotonic() - staffed > PATIENCE_SECONDS:
            raise EmsError(f"The cluster has had no worker for {PATIENCE_SECONDS} s. Start one.")
        while waiting and len(busy) < max(workers, 1):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                future = client.submit(run_scenario, waiting[0], pure=False)
            busy[future.key] = waiting.popleft()
            future.add_done_callback(done.put)
        try:
            future = done.get(timeout=POLL_SECONDS)
        except Empty:
            continue
        error = future.exception()
        yield busy.pop(future.key), Outcome(error=repr(error)) if error else future.result()
