"""`hosting_capacity`: the most PV or load that each bus can take, and the limit that stops it."""

import logging
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from socp_ems.case.case import Case
from socp_ems.case.hosting import Hosting
from socp_ems.io.networks.opendss.circuit import Circuit
from socp_ems.io.networks.pandapower_net.single_line import single_line_of
from socp_ems.network.single_line import SingleLine
from socp_ems.studies.added_power import with_connections
from socp_ems.studies.hosting import wording
from socp_ems.studies.hosting.capacities import capacities
from socp_ems.studies.hosting.question import LABEL, STAMP, Question, question_of
from socp_ems.studies.hosting.trials import Trials
from socp_ems.studies.options import with_options

if TYPE_CHECKING:
    from matplotlib.figure import Figure

logger = logging.getLogger(__name__)


class HostingStudy:
    """What `hosting_capacity` found.

    Attributes:
        kw: The capacity by bus: the rating that multiplies the shape. It is infinite where no limit binds.
        table: By bus: `kw`, and the `limit`, `element`, `bound` and `time` that a larger size would break.
        violations: The limits that are broken before anything is added, each at its worst.
        summary: The verdict, the range of the capacities and the assumptions, as plain numbers, lists and text.
    """

    def __init__(self, question: Question, on_candidate: Callable[[], None] = lambda: None) -> None:
        trials, options = Trials(question), question.options
        found, self._net = capacities(trials, on_candidate), question.case.net
        buses = pd.Index([connection.bus for connection in question.connections], name="bus")
        weights = trials.weights.tocsr()  # each bus has one entry: its share of its candidate
        table = found.table.iloc[weights.indices].set_axis(buses)
        amounts = [name for name in table if name.endswith(("kw", "kwh"))]
        table[amounts] = table[amounts].mul(weights.data, axis=0)
        table["audited"] = table.pop("audited")
        unused = ["firm_kw"] * (not (options.curtailment or options.devices_help))
        self.table = table.drop(columns=unused + ["curtailed_kwh"] * (not options.curtailment))
        self.kw, self.violations = self.table.kw, found.violations

        differing = buses[np.isin(weights.indices, found.unconfirmed)].tolist()
        self.summary: dict[str, Any] = {
            "case": question.case.name,
            "start": question.period[0].isoformat(),
            "end": question.period[1].isoformat(),
            "steps": len(question.shape),
            "addition": wording.addition_in_words(question),
            "kind": options.kind,
            "together": options.together,
            "buses": len(buses),
            "secure": not (len(found.violations) or differing),
            "usable": found.usable,
            **_range(self.kw, options.together),
            "binding": {limit: int(count) for limit, count in table.limit.value_counts().items()},
            "violations": wording.violations_in_words(found.violations),
            "warnings": wording.warnings(question, found.usable, differing),
            "assumptions": wording.assumptions(trials),
        }

    @property
    def _reasons(self) -> pd.Series:
        """By bus: its limit in words."""
        limits = self.table[["limit", "element", "bound"]].itertuples(index=False)
        return pd.Series([wording.limit_in_words(*limit) for limit in limits], self.table.index)

    @property
    def _drawing(self) -> SingleLine:
        return self._net.single_line if isinstance(self._net, Circuit) else single_line_of(self._net)

    def plot(self) -> "Figure":
        """The feeder coloured by capacity, above the capacities in order, coloured by the limit that binds."""
        from socp_ems.report.hosting_plot import hosting_figure  # matplotlib is slow to import

        return hosting_figure(self.summary, self.table, self._drawing)

    def report(self) -> str:
        """A web page that needs no network: the feeder coloured by capacity, and the table."""
        from socp_ems.report.hosting_page import hosting_page

        return hosting_page(self.summary, self.table.assign(reason=self._reasons), self._drawing)

    def __repr__(self) -> str:
        summary = self.summary
        answer = (
            wording.answer_in_words(summary) if summary["usable"] else f"none. {summary['violations'][0]}"
        )
        return f"<Hosting capacity of '{summary['case']}'. {summary['addition']}: {answer}>"


def _range(kw: pd.Series, together: bool) -> dict[str, Any]:
    """None stands for no limit. The capacities of buses alone have no total."""
    figures = {"min_kw": kw.min(), "median_kw": kw.median(), "max_kw": kw.max()}
    figures |= {"total_kw": kw.sum()} if together else {}
    weakest = kw.index.tolist()[int(kw.to_numpy().argmin())]
    finite = {key: float(own) if np.isfinite(own) else None for key, own in figures.items()}
    return finite | {"weakest_bus": weakest}


def hosting_capacity(
    case: Case,
    buses: Iterable[int | str] | int | str | None = None,
    shape: Any = None,
    *,
    kind: str | None = None,
    phases: str | None = None,
    delta: bool | None = None,
    power_factor: float | None = None,
    capacitive: bool | None = None,
    together: bool | None = None,
    shares: Iterable[float] | None = None,
    curtailment: float | None = None,
    devices_help: bool | None = None,
    tolerate_existing: bool | None = None,
    **settings: Any,
) -> HostingStudy:
    """The most PV or load that can be added and keep every limit over the case's period, as every smaller size does.

    Arguments that are left out come from the case file's `[hosting]` table, if it has one.

    Args:
        case: Its `start` and `days` are the period. Storage rests, and everything else follows its rule.
        buses: Where to add it. By default, each bus that a grid supplies, but for the grid's own.
        shape: The power of each kW of capacity: a series, a number, or values by time of day. By default, a clear day
            from 6:00 to 18:00 for PV, and 1 for load.
        kind: "pv", the default, or "load".
        phases, delta: How it is connected, as for a device. By default, on all phases of its bus.
        power_factor: Below 1, it absorbs reactive power. With `capacitive`, it feeds that instead.
        together: All buses get their power at once. By default, each is studied alone.
        shares: With `together`, a weight for each bus, in whose proportion they share the total. Equal by default.
        curtailment: The share of the added energy that may be curtailed, such as 0.03.
        devices_help: The case's devices follow a plan that makes room. It takes about ten plans for each bus.
        tolerate_existing: A limit that is broken before anything is added may stay broken, if it gets no worse.
        **settings: Keys of a case file's `[run]` table, such as `start` and `days`.

    Returns:
        The study. Its `kw` is the capacity by bus, and its `table` names the limit that binds, where and when. If the
        feeder breaks a limit before anything is added, each capacity is zero, and a warning is logged.

    Raises:
        InputError: If a bus is unknown or has no supply, the shape is zero, negative or too short, or the case has no
            network.
    """
    keywords = {
        "buses": buses, "shape": shape, "kind": kind, "phases": phases, "delta": delta, "power_factor": power_factor,
        "capacitive": capacitive, "together": together, "shares": shares, "curtailment": curtailment,
        "devices_help": devices_help, "tolerate_existing": tolerate_existing,
    }  # fmt: skip
    study = HostingStudy(asked(case, keywords | settings))
    if study.summary["warnings"]:
        logger.warning(" ".join([*study.summary["warnings"], *study.summary["violations"][:1]]))
    return study


def asked(case: Case, keywords: dict[str, Any]) -> Question:
    """From these arguments, and behind them the case's table."""
    return question_of(*with_options(case, LABEL, Hosting, keywords))


def preview(case: Case) -> list[str]:
    """What `check` says of the case's [hosting] table, without running the study."""
    question = asked(case, {})
    with_connections(question.case, question.connections, LABEL)
    start, end = question.period
    return [
        f"{wording.addition_in_words(question)}.",
        f"{len(question.shape):,} steps from {start:{STAMP}} to {end:{STAMP}}. "
        f"The shape peaks at {question.shape.max():.3g}.",
    ]
