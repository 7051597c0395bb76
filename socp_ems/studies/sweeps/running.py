"""Runs the scenarios that are not yet stored, and stores each as it finishes."""

import json
from collections.abc import Callable, Generator, Mapping
from contextlib import closing, suppress
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from socp_ems.errors import InputError
from socp_ems.io.cases.document import Document, read_document
from socp_ems.io.storage.atomic import make_folder, write_text
from socp_ems.io.storage.upgrades import upgraded_summary
from socp_ems.studies.sweeps.grid import Grid, combinations
from socp_ems.studies.sweeps.result import SweepResult
from socp_ems.studies.sweeps.scenario import Outcome, Scenario, make_scenarios

if TYPE_CHECKING:
    from socp_ems.case.case import Case

FORMAT = 1
STORE = "scenarios"


def sweep(
    case: "str | PathLike[str] | Case",
    grid: Grid,
    policy: str = "mpc",
    network: str | None = None,
    forecast: Any = "krr",
    start: Any = None,
    days: float | None = None,
    *,
    changes: Mapping[str, Any] | None = None,
    out: str | PathLike[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], Callable[[], None]] = lambda total, done: lambda: None,
) -> SweepResult:
    """Simulate each combination of the values in `grid`, whose keys are those of a case file, dotted.

    Args:
        case: A built-in case by name, the path of a case file, or a `Case`.
        grid: The values to try for each key, such as {"devices.b9.power_kw": [100, 200]}.
        policy, network, forecast, start, days: As for `simulate`, unless the grid varies them.
        changes: Dotted keys that are set in every scenario.
        out: A folder for the table. A scenario that has finished there is never run again.
        workers: How many local processes to use. One for each core if unset; with 1, this process itself.
        scheduler: The address of a Dask scheduler, to use in place of local processes.
        progress: Is told how many scenarios there are and how many are done. Returns what to call after each.

    Returns:
        A result whose `table` has a row for each scenario: its settings and the figures of its summary.
        A scenario that fails has an `error` there, and does not stop the others.
    """
    if workers is not None and (scheduler is not None or not isinstance(workers, int) or workers < 1):
        raise InputError("workers must be 1 or more, and is for local cores: leave it out with a scheduler.")
    options = {"policy": policy, "network": network, "forecast": forecast, "start": start, "days": days}
    common = {**(changes or {}), **{key: value for key, value in options.items() if value is not None}}
    points = combinations(grid)
    # What is varied is set last, so that it wins over a pattern or a table that is set for all.
    settings = [{key: value for key, value in common.items() if key not in point} | point for point in points]
    scenarios = list(make_scenarios(_source(case), settings))
    store = None if out is None else Path(out) / STORE
    outcomes = {} if store is None else _stored(scenarios, store)
    reused = sum(scenario.digest in outcomes for scenario in scenarios)
    if pending := list({s.digest: s for s in scenarios if s.digest not in outcomes}.values()):
        advance = progress(len(outcomes) + len(pending), len(outcomes))
        try:
            with closing(_run(pending, workers, scheduler)) as finished:
                for scenario, outcome in finished:
                    outcomes[scenario.digest] = outcome
                    if store is not None and not outcome.error:
                        record = {"format": FORMAT, "summary": outcome.summary}
                        write_text(store / f"{scenario.digest}.json", json.dumps(record))
                    advance()
        except BaseException as error:
            if store is not None and outcomes:
                error.add_note(f"Finished scenarios are kept in {out}. Repeat the command to go on.")
            raise
    result = SweepResult(points, [outcomes[scenario.digest] for scenario in scenarios], reused)
    if out is not None:
        result.save(out)
    return result


def _source(case: "str | PathLike[str] | Case") -> "Document | Case":
    if not isinstance(case, str | PathLike):
        from socp_ems.case.case import Case

        if isinstance(case, Case):
            return case
    return read_document(case)


def _stored(scenarios: list[Scenario], store: Path) -> dict[str, Outcome]:
    make_folder(store)
    outcomes = {}
    for scenario in scenarios:
        with suppress(OSError, ValueError, KeyError, TypeError):  # not there, or damaged: it is run again
            record = json.loads((store / f"{scenario.digest}.json").read_bytes())
            if record["format"] == FORMAT and "cost" in record["summary"]:
                outcomes[scenario.digest] = Outcome(upgraded_summary(record["summary"]))
    return outcomes


def _run(
    scenarios: list[Scenario], workers: int | None, scheduler: str | None
) -> Generator[tuple[Scenario, Outcome], None, None]:
    if scheduler is not None:
        from socp_ems.studies.sweeps.cluster import run_on_cluster

        return run_on_cluster(scenarios, scheduler)
    from socp_ems.studies.sweeps.local import run_locally

    return run_locally(scenarios, workers)
