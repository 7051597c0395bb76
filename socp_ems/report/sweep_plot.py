"""The figure of a sweep."""

import pandas as pd
from matplotlib.figure import Figure

from socp_ems.errors import InputError, suggest
from socp_ems.report.plots import NotebookFigure
from socp_ems.report.style import PALETTE, RED, legend_beside

MAX_LABELS = len(PALETTE)


def sweep_figure(table: pd.DataFrame, keys: list[str], column: str) -> Figure:
    """`column` against the first key, with a line for each setting of the keys that are independent of it."""
    if column not in table:
        raise InputError(f"The table has no column '{column}'. {suggest(column, table)}")
    labels = table[keys].astype(str)
    varied = [key for key in keys if labels[key].nunique() > 1] or keys
    first = varied[0]
    others = [key for key in varied[1:] if labels[key].groupby(labels[first]).nunique().max() > 1]
    is_number = table[first].dtype.kind in "iuf"
    positions, names = pd.factorize(labels[first])
    x = table[first] if is_number else pd.Series(positions, table.index)
    y = table[column].astype(float)

    figure = NotebookFigure((8.5, 4.8), layout="constrained")
    axes = figure.subplots()
    axes.set_prop_cycle(color=PALETTE)
    lines = pd.Series([", ".join(row) for row in labels[others].to_numpy()], table.index)
    for label, rows in x.groupby(lines, sort=False):
        rows = rows.sort_values()
        axes.plot(rows, y[rows.index], marker="o", label=label if lines.nunique() <= MAX_LABELS else None)
    if (broken := ~table.secure.fillna(True)).any():
        axes.plot(x[broken], y[broken], "x", color=RED, markersize=13, label="with violations")
    if not is_number:
        shown = slice(None, None, -(-len(names) // MAX_LABELS))
        ticks = [name[:30] for name in names[shown]]
        axes.set_xticks(range(len(names))[shown], ticks, rotation=30, ha="right", parse_math=False)
    legend_beside(axes, title="\n".join(others))
    if failed := (table.error != "").sum():
        axes.set_title(f"{failed} of {len(table)} scenarios failed")
    axes.set_xlabel(first, parse_math=False)
    axes.set_ylabel(column)
    axes.grid(alpha=0.25)
    return figure
