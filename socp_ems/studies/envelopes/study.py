"""`envelopes`: export and import limits for each customer and step, safe whatever the others do within theirs."""

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from socp_ems.case.case import Case
from socp_ems.case.envelopes import Envelopes
from socp_ems.control.forecast_provider import PERFECT, ForecastProvider
from socp_ems.errors import some
from socp_ems.simulation.run import run_span
from socp_ems.studies.envelopes.allocation import (
    BROKEN,
    DISAGREES,
    REST,
    TOO_WIDE,
    Allocation,
    allocate,
    audited,
)
from socp_ems.studies.envelopes.assumptions import assumptions, meaning
from socp_ems.studies.envelopes.customers import LABEL, caps_of, connections_of, phases_in_words
from socp_ems.studies.envelopes.equal_shares import UNLIMITED_KW
from socp_ems.studies.envelopes.period import Period, forecast_of, stated_errors
from socp_ems.studies.options import with_options

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DIRECTIONS = ("export", "import")
PROBLEMS = {
    BROKEN: "A limit is broken with the customers' power at zero",
    REST: "With the customers' power at zero, a stated error or a regulator within its band can break a limit",
    TOO_WIDE: "The limits from the forecast are too wide on the true series",
    DISAGREES: "The limits are not confirmed",
}


class EnvelopeStudy:
    """What `envelopes` found. A step is an interval at the finest resolution of the inputs.

    Attributes:
        export_kw, import_kw: Time x bus: the most that each customer may feed and take. Infinite where nothing binds.
        steps: By time: whether the limits are `safe` on the true series, the `cause` if not, their sums, and the
            element and the limit that bind each direction.
        customers: By bus: its phases, and its least, mean and highest limits.
        worst_kw: Time x bus: what each customer feeds at the worst point within the limits.
        summary: Counts, totals and the assumptions, as plain numbers, lists and text.
    """

    def __init__(self, case: Case, options: Envelopes, truth: Period, allocations: list[Allocation]) -> None:
        allocations, audits, error_pu = audited(truth, allocations)
        added, verdicts = truth.added, [own.verdict for own in allocations]
        times, hours = added.times, added.hours
        buses = pd.Index([connection.bus for connection in added.connections], name="bus")
        kw = _unlimited(np.array([own.kw for own in allocations]))
        self.export_kw, self.import_kw = (pd.DataFrame(kw[:, side], times, buses) for side in range(2))
        self.worst_kw = pd.DataFrame(_unlimited(np.array([own.worst_kw for own in verdicts])), times, buses)
        self.steps = pd.DataFrame({"hours": hours, "safe": [not own.problem for own in verdicts]}, times)
        self.customers = pd.DataFrame(
            {"phases": [phases_in_words(case, own) for own in added.connections]}, buses
        )
        for side, name in enumerate(DIRECTIONS):
            self.steps[f"{name}_kw"] = kw[:, side].sum(axis=1)
            self.steps[[f"{name}_element", f"{name}_limit"]] = [own.binding[side] for own in allocations]
            self.customers[f"min_{name}_kw"] = kw[:, side].min(axis=0)
            self.customers[f"mean_{name}_kw"] = hours @ kw[:, side] / hours.sum()
            self.customers[f"max_{name}_kw"] = kw[:, side].max(axis=0)
        self.steps["cause"] = [own.cause for own in verdicts]
        problems, forecast = np.array([own.problem for own in verdicts]), _forecast_name(options.forecast)
        self.summary: dict[str, Any] = {
            "case": case.name,
            "start": times[0].isoformat(),
            "steps": len(times),
            "customers": len(buses),
            "share": options.share,
            "power": options.power,
            "forecast": forecast or PERFECT,
            "secure": bool(self.steps.safe.all()),
            "unsafe_steps": int((~self.steps.safe).sum()),
            "too_wide_steps": int((~self.steps.safe & kw.any(axis=(1, 2))).sum()) if forecast else None,
            "causes": self._causes(problems),
            **{name: self._direction(name, kw[:, side]) for side, name in enumerate(DIRECTIONS)},
            "audited_steps": audits,
            "audit_voltage_error_pu": error_pu,
            "assumptions": assumptions(case, options, forecast, truth.regulators),
        }

    def _causes(self, problems: np.ndarray) -> list[str]:
        causes = []
        for problem, words in PROBLEMS.items():
            if len(own := self.steps.cause[problems == problem]):
                when = f"in {len(own)} of the steps, first at {own.index[0]:%Y-%m-%d %H:%M}"
                causes.append(f"{words}, {when}: {own.iloc[0]}.")
        return causes

    def _direction(self, name: str, kw: np.ndarray) -> dict[str, Any]:
        """None stands for no limit."""
        hours = self.steps.hours.to_numpy()
        figures = {
            "min_kw": kw.min(),
            "mean_kw": hours @ kw.mean(axis=1) / hours.sum(),
            "max_kw": kw.max(),
            "total_kwh": hours @ kw.sum(axis=1),
        }
        binding = self.steps.value_counts([f"{name}_element", f"{name}_limit"])
        return {key: float(value) if np.isfinite(value) else None for key, value in figures.items()} | {
            "binding": [
                {"element": element, "limit": limit, "steps": int(count)}
                for (element, limit), count in binding.items()
            ]
        }

    def plot(self) -> "Figure":
        """The limits over time, with the kind of limit that binds each step."""
        from socp_ems.report.envelopes import envelope_figure  # matplotlib is slow to import

        return envelope_figure(self.summary, self.steps, self.export_kw, self.import_kw)

    def report(self) -> str:
        """A web page that needs no network: the plot, what binds, and each customer's limits."""
        from socp_ems.report.envelopes import envelope_page

        return envelope_page(self.summary, self.steps, self.customers, self.plot())

    def __repr__(self) -> str:
        summary = self.summary
        spans = [
            f"{name} {table.min(axis=None):,.2f} to {table.max(axis=None):,.2f} kW"
            for name, table in zip(DIRECTIONS, (self.export_kw, self.import_kw), strict=True)
        ]
        verdict = "safe" if summary["secure"] else f"NOT SAFE in {summary['unsafe_steps']} of the steps"
        return (
            f"<Envelopes of '{summary['case']}': {summary['customers']} customers in {summary['steps']} steps, "
            f"{', '.join(spans)}, {verdict}>"
        )


def envelopes(
    case: Case,
    buses: Iterable[int | str] | None = None,
    *,
    share: str | None = None,
    power: str | None = None,
    max_export_kw: float | Mapping[Any, float] | None = None,
    max_import_kw: float | Mapping[Any, float] | None = None,
    forecast: Any = None,
    regulators: str | None = None,
    **settings: Any,
) -> EnvelopeStudy:
    """For each customer and step: export and import limits that are safe whatever the others do within theirs.

    By default, the limits are on power that a customer feeds or takes on top of all that the case has at its bus, at
    unity power factor, on the phases of its loads. Storage rests, and every other device follows its rule. Arguments
    that are left out come from the case file's `[envelopes]` table, if it has one.

    Args:
        case: Balanced or with phases. The study covers its `start` and `days`.
        buses: One customer at each. Those with loads if unset.
        share: "equal", the default, for the same limits for all. "total" for the greatest sum.
        power: "added", the default. With "net", the limits are on all the power at a customer's bus, which then
            replaces the case's loads, plants and devices there.
        max_export_kw, max_import_kw: Stated connection limits: one number for all, or a dict by bus.
        forecast: As for `simulate`, such as "krr". The limits then come from the past alone, hold throughout the
            forecast's intervals, and are judged on the true series. The default is "perfect".
        regulators: Tap changers and banks that follow a rule "act", the default, or are "held" where the case has them.
        **settings: Keys of a case file's `[run]` table, such as `start`, `days` or `margin_level`.

    Returns:
        The study. Its `export_kw` and `import_kw` are time x bus, and not negative. Where the feeder breaks a limit
        without the customers' power, both are zero, and `steps` says that the step is not safe and why.

    Raises:
        InputError: If a bus is unknown, repeated or without a supply.
    """
    keywords = {
        "buses": buses, "share": share, "power": power, "forecast": forecast, "regulators": regulators,
        "max_export_kw": max_export_kw, "max_import_kw": max_import_kw, **settings,
    }  # fmt: skip
    return study_envelopes(*with_options(case, LABEL, Envelopes, keywords))


def study_envelopes(
    case: Case, options: Envelopes, progress: Callable[[int], Callable[[], None]] = lambda count: lambda: None
) -> EnvelopeStudy:
    """`progress` takes the number of steps, and gives what to call after each."""
    connections, edges = connections_of(case, options), case.signals.plant_edges(*run_span(case))
    caps = caps_of(case, options, [connection.bus for connection in connections])
    basis = truth = Period(case, connections, options, edges)
    interval = None
    if _forecast_name(options.forecast):
        expected, interval = forecast_of(case, options.forecast, edges)
        basis = Period(case, connections, options, edges, expected)
    if errors := stated_errors(case, interval is not None):
        basis.allow_for(errors, interval)
    allocations = allocate(basis, truth, caps, options.share == "total", progress(len(edges) - 1))
    return EnvelopeStudy(case, options, truth, allocations)


def preview(case: Case) -> list[str]:
    """What `check` says of the case's [envelopes] table, without running the study."""
    case, options = with_options(case, LABEL, Envelopes, {})
    connections, (first, end) = connections_of(case, options), run_span(case)
    buses = [connection.bus for connection in connections]
    caps_of(case, options, buses)
    Period(case, connections, options, np.array([first, first + 1]))
    if forecast := _forecast_name(options.forecast):
        ForecastProvider(case, options.forecast, first)
    steps, basis = len(case.signals.plant_edges(first, end)) - 1, f"the forecast '{forecast}'"
    return [
        f"{len(buses)} customers, at bus {some(buses)}, in {steps:,} steps",
        f"{'equal shares' if options.share == 'equal' else 'the greatest total'}, from "
        + (basis if forecast else "the true series"),
        meaning(case, options),
    ]


def _forecast_name(forecast: Any) -> str | None:
    """None for the true series."""
    if isinstance(forecast, str):
        return None if forecast == PERFECT else forecast
    return type(forecast).__name__


def _unlimited(kw: np.ndarray) -> np.ndarray:
    return np.where(np.abs(kw) < UNLIMITED_KW / 2, kw + 0.0, np.copysign(np.inf, kw))
