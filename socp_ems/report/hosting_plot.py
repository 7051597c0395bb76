"""The figure of a hosting study."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from socp_ems.network.single_line import SingleLine
from socp_ems.report.feeder_map import FeederMap, feeder_map
from socp_ems.report.hosting_colours import colours_of, kw_in_words
from socp_ems.report.plots import NotebookFigure
from socp_ems.report.style import BINDING

GREY = "#9aa7b4"
MAX_LABELS = 45
LOG_RATIO = 20  # of the largest capacity to the smallest
BESIDE: dict[str, Any] = {
    "loc": "upper left",
    "bbox_to_anchor": (1.01, 1),
    "fontsize": 8,
    "title_fontsize": 8,
}


def hosting_figure(summary: dict[str, Any], table: pd.DataFrame, network: SingleLine) -> Figure:
    drawn = feeder_map(network)
    height = float(np.clip(7 * drawn.size[1] / max(drawn.size[0], 1.0), 2, 5))
    figure = NotebookFigure((9.5, height + 3.6), layout="constrained")
    above, below = figure.subplots(2, height_ratios=[height, 2.6])
    lines = [f"{summary['case']}: hosting capacity", f"{summary['addition']}.", *summary["violations"][:1]]
    figure.suptitle("\n".join(textwrap.fill(line, 110) for line in lines), fontsize=10, parse_math=False)
    _map(above, drawn, table.kw)
    _bars(below, table.sort_values("kw", kind="stable"))
    return figure


def _map(axes: Axes, drawn: FeederMap, kw: pd.Series) -> None:
    colours = colours_of(kw)
    shades = [colours.of_bus.get(line.far_bus, GREY) for line in drawn.lines]
    axes.add_collection(LineCollection([line.points for line in drawn.lines], colors=shades, zorder=1))
    area = float(np.clip(3000 / len(kw), 6, 60))
    x, y = np.transpose([drawn.buses[bus] for bus in kw.index])
    axes.scatter(x, y, area, list(colours.of_bus.values()), zorder=3)
    x, y = np.reshape([drawn.buses[bus] for bus in drawn.network.sources.values()], (-1, 2)).T
    axes.scatter(x, y, 70, "black", marker="s", zorder=2)
    for bus in kw.index if len(kw) <= MAX_LABELS else kw.nsmallest(1).index:
        place: dict[str, Any] = {"xytext": (4, 5), "textcoords": "offset points"}
        axes.annotate(str(bus), drawn.buses[bus], fontsize=7, parse_math=False, **place)
    axes.margins(0.04, 0.08)
    axes.invert_yaxis()
    axes.set_axis_off()
    if not drawn.is_diagram:
        axes.set_aspect("equal", "datalim")
    handles = [Line2D([], [], color=shade, marker="o", label=label) for label, shade in colours.key.items()]
    handles.append(Line2D([], [], color="black", marker="s", linestyle="", label="source"))
    axes.legend(handles=handles, title="Capacity", **BESIDE)


def _bars(axes: Axes, table: pd.DataFrame) -> None:
    table, is_few = table.assign(place=np.arange(len(table))), len(table) <= MAX_LABELS
    limited = table[np.isfinite(table.kw)]
    for limit, rows in limited.groupby("limit"):
        label, colour = BINDING.get(limit, (limit, GREY))
        axes.bar(rows.place, rows.kw, 0.8 if is_few else 1.0, color=colour, label=label)
    if "firm_kw" in table:
        axes.hlines(limited.firm_kw, limited.place - 0.4, limited.place + 0.4, "black", label="firm capacity")
    for place in table.place.drop(limited.index)[:MAX_LABELS]:
        axes.text(
            place,
            0.04,
            "no limit",
            rotation=90,
            ha="center",
            fontsize=7,
            transform=axes.get_xaxis_transform(),
        )
    if limited.kw.max() > LOG_RATIO * limited.kw.min() > 0:
        axes.set_yscale("log")
        axes.yaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
    else:
        axes.set_ylim(0, 1.05 * limited.kw.max() if limited.kw.any() else 1)
    axes.yaxis.set_major_formatter(FuncFormatter(lambda kw, _: kw_in_words(kw)))
    if is_few:
        names = [str(bus) for bus in table.index]
        axes.set_xticks(
            table.place, names, rotation=90 * (len("".join(names)) > 70), fontsize=8, parse_math=False
        )
    axes.set(xlabel="Bus" if is_few else "Buses, counted from the weakest", ylabel="Capacity (kW)")
    axes.set_xlim(-0.7, len(table) - 0.3)
    axes.grid(axis="y", alpha=0.25)
    if len(limited):
        axes.legend(title="Limit that binds", **BESIDE)
