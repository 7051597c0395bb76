"""`size`: choose sizes on representative days, and then run them over all the data."""

import logging
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from socp_ems.case.case import Case
from socp_ems.case.sizing import Investment, Sizing
from socp_ems.devices.sizable import CAPACITY, POWER
from socp_ems.errors import InputError, SolverError
from socp_ems.report.money import money
from socp_ems.studies.options import with_options
from socp_ems.studies.sizing.candidates import Design, built, candidates_of, for_study
from socp_ems.studies.sizing.days import BREAKS, DayChooser
from socp_ems.studies.sizing.design import Designer
from socp_ems.studies.sizing.full_run import FullRun, run_period
from socp_ems.studies.sizing.period import Period
from socp_ems.studies.sizing.result import SizingStudy

logger = logging.getLogger(__name__)

Progress = Callable[[str, int], AbstractContextManager[Callable[[], None]]]  # given a label and a count

TRIED_DAYS = 6  # of each kind of extreme, on which a design is tried before the long run
ADDED_DAYS = 2  # for each kind of limit that the long run breaks
MAX_DESIGNS, MAX_RUNS = 5, 3
ENLARGEMENTS = (1.25, 2.0)


def size(
    case: Case,
    candidates: Mapping[str, Investment] | None = None,
    *,
    representative_days: int | None = None,
    start: Any = None,
    days: float | None = None,
    **settings: Any,
) -> SizingStudy:
    """The sizes of batteries and solar plants that cost least in a year, within the limits of the network.

    Args:
        case: It holds a `Battery` or a `Solar` at each place to consider, with the largest sizes allowed.
        candidates: Their prices, by name or by a pattern such as "b*". Those of the case's `[size]` table if
            left out. All other devices stay as they are.
        representative_days: How many typical days stand for the data, 12 by default. The extremes come on top.
        start: Where the data to use starts, in local time. By default with the data, or with `days` at the
            case's own start.
        days: How many days of data to use. All, if left out. They stand for a year of 365 days.
        **settings: They replace those of the case, such as `step_minutes=60`.

    Returns:
        The sizes and the sized case, with its cost, saving, payback and violations over all the data.

    Raises:
        InputError: If a candidate is unknown or cannot be sized, or a setting cannot go with sizing.
    """
    if not isinstance(candidates, Mapping | None):
        raise InputError(
            f"candidates is a {type(candidates).__name__}. Give each name its price, as in "
            '{"b17": ems.Investment(per_kw_year=30, per_kwh_year=25)}.'
        )
    options = {
        "candidates": candidates,
        "representative_days": representative_days,
        "start": start,
        "days": days,
    }
    return study_sizes(*with_options(case, "size", Sizing, options | settings))


def study_sizes(
    case: Case, options: Sizing, progress: Progress = lambda label, count: nullcontext(lambda: None)
) -> SizingStudy:
    """Where a design breaks a limit on a day that it was not chosen for, that day joins, and it is chosen again."""
    candidates, period = candidates_of(case, options.candidates), Period.of(case, options)

    def run(design: Design, recorded: bool = True) -> FullRun:
        with progress("With the design" if recorded else "Without the candidates", len(period)) as on_day:
            return run_period(for_study(case, candidates, design), period, recorded, on_day)

    before = run({}, recorded=False)
    chooser, designer = DayChooser(case, candidates, period, before), Designer(case, candidates, period)
    added: dict[int, str] = {}
    runs = 0
    for attempt in range(1, MAX_DESIGNS + 1):
        days = chooser.choose(options.representative_days, added)
        with progress(f"Sizing on {len(days.numbers)} days", 1):
            estimate = designer.best(days)
            may_improve = attempt < MAX_DESIGNS and not estimate.breaks_limits
            known = set(days.numbers[days.at_limits].tolist())
            doubtful = chooser.extreme_days(TRIED_DAYS).keys() - known if may_improve else set()
            failing = designer.failing(estimate.design, sorted(doubtful))
        if failing:
            logger.info("The design breaks a limit on %d further days. They join the others.", len(failing))
            added |= dict.fromkeys(failing, f"{BREAKS} a limit")
            continue
        after, runs = run(estimate.design), runs + 1
        missed = chooser.worst_days(after.violations, ADDED_DAYS)
        if not (may_improve and runs < MAX_RUNS and missed.keys() - known):
            break
        logger.info("The run over all the data breaks a limit. Its worst days join the others.")
        added |= missed

    assumptions = designer.assumptions(days)
    if not estimate.breaks_limits:
        factor, after = _enlarged(designer, estimate.design, before, after, run)
        if factor > 1:
            estimate = designer.estimate(designer.with_larger_stores(estimate.design, factor), days)
            assumptions.append(
                f"The batteries are up to {factor:g} times the size that was chosen, which fell short in the run."
            )
    try:
        estimated_before = designer.estimate({}, days).operation_per_year
    except SolverError:  # without the candidates, the network may have no power flow
        estimated_before = before.cost_per_year
    sized = built(case, candidates, estimate.design)
    return SizingStudy(
        sized, candidates, period, days, estimate, estimated_before, before, after, assumptions
    )


def _enlarged(
    designer: Designer, design: Design, before: FullRun, after: FullRun, run: Callable[[Design], FullRun]
) -> tuple[float, FullRun]:
    """The factor on the batteries that leaves the fewest violations and unmet needs, and its run.

    A design that just keeps the limits may break them in the run, where on/off choices are whole and islands keep
    reserves.
    """
    # Needs that are missed even where no limit is in the way are not the design's fault.
    best, last, tolerated = 1.0, design, before.unmet * before.violations.empty
    for factor in ENLARGEMENTS:
        larger = designer.with_larger_stores(design, factor)
        if larger == last or after.faults <= (0, tolerated):
            break
        logger.info(
            "The run breaks a limit or misses a need. Batteries of %g times the size are tried.", factor
        )
        tried, last = run(larger), larger
        if tried.faults < after.faults:
            best, after = factor, tried
    return best, after


def preview(case: Case) -> list[str]:
    """What `check` says of the case's [size] table, without running the study."""
    case, options = with_options(case, "size", Sizing, {})
    candidates, period = candidates_of(case, options.candidates), Period.of(case, options)
    lines = []
    for name, candidate in candidates.items():
        parts = [
            f"{most:,g} {unit} at {money(candidate.investment.yearly(size), case.currency)} a {unit} and year"
            for size, unit in ((POWER, "kW"), (CAPACITY, "kWh"))
            if (most := candidate.device.sizes.get(size))
        ]
        lines.append(f"{name}: up to {', and '.join(parts)}.")
    count = options.representative_days
    chosen = f"{count} typical days and the extreme ones" if len(period) > count else "all of it"
    return [*lines, f"{period.describe()} Sizes are chosen on {chosen}."]
