"""Violation rate against the price of robustness, over a range of budgets."""

import pandas as pd
from matplotlib.figure import Figure

from socp_ems.report.style import colours_for, legend_beside

NAMES = {"guaranteed": "budget set (quantities)", "published": "as published (steps)"}


def robustness_figure(curves: pd.DataFrame) -> Figure:
    figure = Figure((12, 4.2), layout="constrained")
    panels = {
        "violation_rate": "Draws with a violation (%)",
        "step_violation_rate": "Steps with a violation (%)",
    }
    colours = colours_for([NAMES])
    for axes, (rate, label) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        for (method, rows), shift in zip(curves.groupby("method"), (-11, 5), strict=False):
            price, percent = rows.price_of_robustness_percent, 100 * rows[rate]
            axes.plot(price, percent, marker="o", color=colours[str(method)], label=NAMES[str(method)])
            moved = ~((price.diff().abs() < 0.02 * price.max()) & (percent.diff().abs() < 1))
            for budget, *point in zip(rows.budget[moved], price[moved], percent[moved], strict=True):
                axes.annotate(
                    f"{budget:g}",
                    (point[0], point[1]),
                    xytext=(4, shift),
                    textcoords="offset points",
                    color=colours[str(method)],
                    size=8,
                )
        axes.set(xlabel="Price of robustness (%)", ylabel=label)
        axes.grid(alpha=0.25)
    legend_beside(*figure.axes, title="Budget, beside each point")
    return figure
