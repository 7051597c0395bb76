"""The figure and the page of a study of operating envelopes."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from socp_ems.report.inline_figure import inline_figure
from socp_ems.report.page import template
from socp_ems.report.plots import NotebookFigure
from socp_ems.report.style import BINDING

DIRECTIONS = {"export": (1.0, "#e08a00"), "import": (-1.0, "#1f6fb2")}
CONTRACT = ("a stated limit on power", "#9aa7b4")
UNSAFE = {"color": "firebrick", "alpha": 0.18, "linewidth": 0}
MAX_STEPS = 500  # in the page's table


def envelope_figure(
    summary: dict[str, Any], steps: pd.DataFrame, export_kw: pd.DataFrame, import_kw: pd.DataFrame
) -> Figure:
    figure = NotebookFigure((9.5, 5.2), layout="constrained")
    axes, strip = figure.subplots(2, sharex=True, height_ratios=(7, 1))
    edges = steps.index.append(steps.index[-1:] + pd.Timedelta(hours=steps.hours.iloc[-1]))
    for (name, (sign, colour)), table in zip(DIRECTIONS.items(), (export_kw, import_kw), strict=True):
        _direction(axes, edges, sign * table.where(np.isfinite(table)), name, colour)
    if not steps.safe.all():
        for number, (first, end) in enumerate(_runs(~steps.safe.to_numpy())):
            axes.axvspan(edges[first], edges[end], label=None if number else "not safe", **UNSAFE)
    axes.axhline(0, color="black", linewidth=0.6)
    axes.yaxis.set_major_formatter(lambda value, _: f"{abs(value):,.6g}")
    axes.set_ylabel(f"← import     {summary['power']} kW of a customer     export →")
    axes.grid(alpha=0.25)
    verdict = "safe" if summary["secure"] else f"not safe in {summary['unsafe_steps']} of {len(steps)} steps"
    axes.set_title(
        f"{summary['case']}: limits of {summary['customers']} customers, {verdict}", parse_math=False
    )
    handles = [*axes.get_legend_handles_labels()[0], *_binding(strip, edges, steps)]
    figure.legend(handles=handles, loc="outside lower center", ncols=4, fontsize=8, frameon=False)
    locator = dates.AutoDateLocator(tz=edges.tz, minticks=3, maxticks=12)
    strip.xaxis.set_major_locator(locator)
    strip.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=edges.tz))
    strip.set_xlim(edges[0], edges[-1])
    return figure


def _direction(axes: Axes, edges: pd.DatetimeIndex, kw: pd.DataFrame, name: str, colour: str) -> None:
    """Where the customers' limits differ, their mean and their range."""
    if kw.isna().all(axis=None):
        axes.plot([], [], color=colour, label=f"{name}: no limit")
        return
    low, mean, high = (
        np.append(own, own.iloc[-1]) for own in (kw.min(axis=1), kw.mean(axis=1), kw.max(axis=1))
    )
    differ = not np.allclose(low, high, equal_nan=True)
    axes.step(edges, mean, where="post", color=colour, label=f"{name} limit" + ", mean" * differ)
    low, label = (low, f"{name} limit, least to most") if differ else (0 * mean, None)
    axes.fill_between(edges, low, high, step="post", color=colour, alpha=0.18, linewidth=0, label=label)


def _binding(axes: Axes, edges: pd.DatetimeIndex, steps: pd.DataFrame) -> list[Patch]:
    """A row of colours for each direction. Returns their key."""
    shown, days = {}, dates.date2num(edges)
    for row, name in enumerate(reversed(DIRECTIONS)):
        for limit in (limits := steps[f"{name}_limit"]).unique():
            label, colour = BINDING.get(limit, CONTRACT)
            spans = [
                (days[first], days[end] - days[first]) for first, end in _runs((limits == limit).to_numpy())
            ]
            axes.broken_barh(spans, (row - 0.45, 0.9), color=colour, linewidth=0)
            shown[label] = Patch(color=colour, label=f"bound by {label}")
    axes.set_yticks([0, 1], list(reversed(DIRECTIONS)))
    axes.set_ylim(-0.5, 1.5)
    return list(shown.values())


def _runs(flags: np.ndarray) -> np.ndarray:
    """The first of each run of true flags, and the one after its last."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def in_kw(value: float | None) -> str:
    return "no limit" if value is None or np.isinf(value) else f"{value:,.2f}"


def in_words(element: str, limit: str) -> str:
    if limit in ("none", "power_flow"):
        return BINDING[limit][0]
    return f"{BINDING[limit][0] if limit in BINDING else limit} of {element}"


def envelope_page(
    summary: dict[str, Any], steps: pd.DataFrame, customers: pd.DataFrame, figure: Figure
) -> str:
    return template("envelopes.html").render(
        summary=summary,
        figure=inline_figure(figure),
        steps=list(steps[:MAX_STEPS].itertuples()),
        customers=list(customers.itertuples()),
        in_kw=in_kw,
        in_words=in_words,
    )
