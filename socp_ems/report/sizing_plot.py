"""The figure and the page of a sizing study."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from socp_ems.report import sizing_text
from socp_ems.report.inline_figure import inline_figure
from socp_ems.report.page import template
from socp_ems.report.plots import NotebookFigure
from socp_ems.report.style import INK, PALETTE, RED

CHOSEN, ESTIMATE, SAVING = PALETTE[:3]
ALLOWED, INVESTMENT = "#dde3e9", "#7c8896"
MAX_BARS = 30
LEGEND: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "frameon": False, "fontsize": 8}


def sizing_figure(summary: dict[str, Any], table: pd.DataFrame, days: pd.DataFrame) -> Figure:
    if len(table) > MAX_BARS:
        table = table.nlargest(MAX_BARS, "power_kw")
    top = ["power_kw", *(["capacity_kwh"] if table.max_capacity_kwh.any() else []), "money"]
    heights = [max(2.2, 0.9 + 0.24 * len(table)), *([2.6] if len(days) > 1 else [])]
    figure = NotebookFigure((10, sum(heights) + 0.5), layout="constrained")
    mosaic: Any = [top, ["days"] * len(top)][: len(heights)]
    panels = figure.subplot_mosaic(mosaic, height_ratios=heights)
    figure.suptitle(f"{summary['case']}: {sizing_text.headline(summary)}", parse_math=False)
    labels = [name if pd.isna(bus) else f"{name}, bus {bus}" for name, bus in table.bus.items()]
    for size, title in (("power_kw", "Power (kW)"), ("capacity_kwh", "Capacity (kWh)")):
        if size in panels:
            _sizes(panels[size], table[size], table[f"max_{size}"], title)
            panels[size].set_yticks(range(len(table)), labels if size == "power_kw" else [], parse_math=False)
    panels["power_kw"].legend(ncols=2, **LEGEND)
    _money(panels["money"], summary)
    if "days" in panels:
        _days(panels["days"], days, summary["currency"])
    for axes in panels.values():
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def _sizes(axes: Axes, chosen: pd.Series, most: pd.Series, title: str) -> None:
    places = np.arange(len(chosen))
    axes.barh(places, most, 0.7, color=ALLOWED, label="allowed")
    bars = axes.barh(places, chosen, 0.7, color=CHOSEN, label="chosen")
    texts = [sizing_text.amount(value) if bound else "" for value, bound in zip(chosen, most, strict=True)]
    axes.bar_label(bars, texts, padding=3, fontsize=8)
    # Bounds that are far above the sizes would leave nothing to see.
    reach = min(most.max(), 2 * chosen.max() or np.inf)
    axes.set(xlabel=title, xlim=(0, 1.25 * reach), ylim=(len(chosen) - 0.5, -0.5))
    axes.locator_params(axis="x", nbins=4)


def _money(axes: Axes, summary: dict[str, Any]) -> None:
    values = [summary[f"{key}_per_year"] for key in ("saving", "estimated_saving", "investment")]
    bars = axes.bar(
        ["Saving", "Estimated\nsaving", "Investment"], values, color=[SAVING, ESTIMATE, INVESTMENT]
    )
    axes.bar_label(bars, [f"{value:z,.0f}" for value in values], padding=2, fontsize=8)
    axes.set_ylabel(f"{summary['currency'] or 'Money'} a year", parse_math=False)
    axes.set_ylim(1.15 * min(*values, 0.0), 1.15 * max(*values, 1.0))
    axes.tick_params(axis="x", labelsize=8)
    axes.yaxis.set_major_formatter("{x:,.10g}")


def _days(axes: Axes, days: pd.DataFrame, currency: str) -> None:
    days = days.set_axis(pd.DatetimeIndex(days.index).tz_localize(None).normalize())
    axes.bar(
        days.index, days.saving, 1.0 if len(days) > 60 else 0.8, color=SAVING, label="saving in operation"
    )
    marks: tuple[tuple[pd.Series, str, dict[str, Any]], ...] = (
        (days.weight > 0, "representative day", {"marker": "o", "color": ESTIMATE}),
        (
            days.baseline_violations > 0,
            "breaks a limit without the candidates",
            {"marker": "+", "color": INK},
        ),
        (days.violations > 0, "breaks a limit with the design", {"marker": "x", "color": RED}),
    )
    for chosen, label, style in marks:
        if chosen.any():
            axes.plot(
                days.index[chosen], days.saving[chosen], linestyle="", markersize=5, label=label, **style
            )
    axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=2))
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    axes.set_ylabel(f"{currency or 'Money'} a day", parse_math=False)
    axes.margins(x=0.01)
    axes.legend(ncols=4, **LEGEND)


def sizing_page(summary: dict[str, Any], table: pd.DataFrame, days: pd.DataFrame) -> str:
    return template("sizing.html").render(
        summary=summary,
        figure=inline_figure(sizing_figure(summary, table, days)),
        sizes=sizing_text.size_rows(summary),
        yearly=sizing_text.yearly_rows(summary),
        payback=sizing_text.payback_text(summary),
        totals=[sizing_text.amount(table[size].sum()) for size in ("power_kw", "capacity_kwh")],
        days=days[days.weight > 0].reset_index().to_dict("records"),
    )
