"""The picture of a backtest: error by lead time, and a week of forecasts beside what happened."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from socp_ems.forecasting import Backtest
from socp_ems.report.style import INK, colours_for, legend_beside

_SHOWN = pd.Timedelta(days=7)


def backtest_figure(result: Backtest, title: str) -> Figure:
    figure = Figure(figsize=(13, 4.2), layout="constrained")
    errors, week = figure.subplots(1, 2, width_ratios=[2, 3])
    figure.suptitle(title, parse_math=False)
    colours = colours_for([result.rmse_by_lead])
    _draw_errors(errors, result, colours)
    _draw_week(week, result, colours)
    for axes in (errors, week):
        axes.grid(alpha=0.3)
    legend_beside(errors, week)
    return figure


def _draw_errors(axes: Axes, result: Backtest, colours: dict[str, str]) -> None:
    for name, rmse in result.rmse_by_lead.items():
        # For loads the paper's two methods coincide; dashes let both show.
        style = "--" if name == "krr-dictionary" else "-"
        marker = "." if len(rmse) <= 24 else None
        axes.plot(rmse.index, rmse, linestyle=style, color=colours[name], label=name, marker=marker)
    axes.set(title="Error by lead time", xlabel="Lead time, hours", ylabel="RMSE", ylim=(0, None))


def _draw_week(axes: Axes, result: Backtest, colours: dict[str, str]) -> None:
    """The first method's forecasts in the middle of the backtest, each shown until the next is issued."""
    name, bands = next(iter(result.forecasts.items()))
    start = result.issued[0] + max((result.issued[-1] - result.issued[0] - _SHOWN) / 2, pd.Timedelta(0))
    rows = np.asarray((result.issued - result.issued[0]) // result.step)
    first = int(np.searchsorted(rows, (start - result.issued[0]) // result.step))
    horizon, length = result.truth.shape[1], _SHOWN // result.step
    shown = np.full((4, length + horizon), np.nan)
    for number in range(first, np.searchsorted(rows, rows[first] + length)):
        offset = rows[number] - rows[first]
        shown[:, offset : offset + horizon] = [result.truth[number], *bands[:, number]]
    truth, mean, low, high = shown[:, :length]
    times = result.issued[first] + result.step * pd.RangeIndex(length)
    axes.plot(times, truth, color=INK, linewidth=1, label="outcome")
    axes.plot(times, mean, color=colours[name], label=name)
    axes.fill_between(
        times, low, high, color=colours[name], alpha=0.2, linewidth=0, label=f"{result.level:.0%} interval"
    )
    locator = AutoDateLocator(tz=times.tz)
    axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator, tz=times.tz))
    hours = np.median(np.diff(rows)) * result.step / pd.Timedelta(hours=1) if len(rows) > 1 else None
    axes.set_title(f"Forecasts renewed every {hours:.3g} hours" if hours else "The forecast")
