"""Figures of voltages, loading, state of charge, power and the saving."""

import io
from collections.abc import Callable

import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from socp_ems.report.charts import GRID, MAX_LINES, POWER_COLOURS, POWERS, saving_so_far
from socp_ems.report.money import money
from socp_ems.report.phases import COLOURS, PAIRS, has_phases, phase_voltages, unbalance
from socp_ems.report.source import Reportable, bounds, extreme
from socp_ems.report.style import LIMIT, colour_lines, legend_beside

LEGEND_INCHES = 1.5
BAND = "#b9c3cd"  # all buses


class NotebookFigure(Figure):
    def _repr_png_(self) -> bytes:
        """Shows in a notebook without pyplot."""
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=100)
        return image.getvalue()


def overview(result: Reportable) -> Figure:
    summary = result.summary
    verdict = "secure" if summary["secure"] else f"{summary['violations']} violations"
    amounts = [
        f"{key} {money(summary[key], summary.get('currency'))}"
        for key in ("cost", "saving")
        if summary.get(key) is not None
    ]
    return side_by_side({f"{summary['case']}: {', '.join([verdict, *amounts])}": result}, width=8.5)


def side_by_side(results: dict[str, Reportable], width: float = 4.8) -> Figure:
    """One column for each result, on shared scales."""
    some = list(results.values())
    panels: list[Callable[[Axes, Reportable], None]] = [_power]
    if len(some) == 1 and saving_so_far(some[0]) is not None:
        panels.append(_saving)
    if any(len(result.soc.columns) for result in some):
        panels.insert(0, _state_of_charge)
    if any(len(result.positions.columns) for result in some):
        panels.insert(0, _positions)
    if len(some[0].tables["vm_pu"].columns) > 1:
        is_uneven = any(len(unbalance(result).columns) for result in some)
        panels[:0] = [_voltages, *[_unbalance] * is_uneven, _loading]
    figure = NotebookFigure(
        (width * len(results) + LEGEND_INCHES, 0.8 + 2.3 * len(panels)), layout="constrained"
    )
    grid = figure.subplots(len(panels), len(results), sharex=True, sharey="row", squeeze=False)
    for column, (title, result) in zip(grid.T, results.items(), strict=True):
        column[0].set_title(title, parse_math=False)
        for axes, panel in zip(column, panels, strict=True):
            panel(axes, result)
            axes.grid(alpha=0.25)
            axes.margins(x=0)
            axes.label_outer()
        zone = result.tables["steps"].index.tz
        locator = dates.AutoDateLocator(tz=zone, maxticks=int(1.6 * width) + 2, minticks=3)
        column[-1].xaxis.set_major_locator(locator)
        column[-1].xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=zone))
    colour_lines(grid, POWER_COLOURS)
    for row, panel in zip(grid, panels, strict=True):
        is_by_device = panel in (_state_of_charge, _positions)
        if not is_by_device or max(len(axes.lines) for axes in row) <= MAX_LINES:
            legend_beside(*row)
    return figure


def _ends(result: Reportable) -> pd.DatetimeIndex:
    steps = result.tables["steps"]
    return steps.index + pd.to_timedelta(steps.hours.to_numpy(), unit="h")


def _held(result: Reportable, values: pd.Series) -> tuple[pd.DatetimeIndex, list[float]]:
    """Points that hold each value to the end of its step."""
    return values.index.append(_ends(result)[-1:]), [*values, values.iloc[-1]]


def _step(axes: Axes, result: Reportable, values: pd.Series, label: str) -> None:
    axes.step(*_held(result, values), where="post", label=label)


def _voltages(axes: Axes, result: Reportable) -> None:
    (_phase_ranges if has_phases(result) else _bus_range)(axes, result)
    limits = result.tables["limits"]
    for name, pick in (("min_vm_pu", max), ("max_vm_pu", min)):
        if len(stated := limits.bound[limits.limit == name]):
            axes.axhline(pick(stated.mode()), **LIMIT)
    axes.set_ylabel("Voltage (pu)")


def _bus_range(axes: Axes, result: Reportable) -> None:
    vm, highest = (extreme(result.tables, name) for name in ("vm_min_pu", "vm_max_pu"))
    times, low = _held(result, vm.min(axis=1))
    axes.fill_between(
        times,
        low,
        _held(result, highest.max(axis=1))[1],
        step="post",
        color=BAND,
        alpha=0.5,
        label="all buses",
    )
    if vm.notna().any(axis=None):
        _step(axes, result, vm[lowest := vm.min().idxmin()], f"bus {lowest}")


def _phase_ranges(axes: Axes, result: Reportable) -> None:
    voltages = phase_voltages(result)
    for phase, (lowest, highest) in voltages.ranges().items():
        times, low = _held(result, lowest)
        axes.fill_between(
            times, low, _held(result, highest)[1], step="post", label=f"phase {phase}", linewidth=1.2,
            facecolor=to_rgba(COLOURS[phase], 0.1), edgecolor=COLOURS[phase], linestyle=":" if phase in PAIRS else "-",
        )  # fmt: skip


def _unbalance(axes: Axes, result: Reportable) -> None:
    uneven = unbalance(result)
    if uneven.notna().any(axis=None):
        times, highest = _held(result, uneven.max(axis=1))
        axes.fill_between(times, 0, highest, step="post", color=BAND, alpha=0.5, label="all buses")
        _step(axes, result, uneven[worst := uneven.max().idxmax()], f"bus {worst}")
        limits = bounds(result.tables, "max_unbalance_percent", [f"bus {bus}" for bus in uneven])
        for bound in pd.Series(limits).mode()[:1]:
            axes.axhline(bound, **LIMIT)
    axes.set_ylabel("Unbalance (%)")


def _loading(axes: Axes, result: Reportable) -> None:
    loading, limits = extreme(result.tables, "max_loading_percent"), result.tables["limits"]
    worst = loading.max().dropna().nlargest(3).index
    for branch in worst:
        _step(axes, result, loading[branch], branch)
    for bound in set(limits.bound[limits.element.isin(worst)]):
        axes.axhline(bound, **LIMIT)
    axes.set_ylabel("Worst loading (%)")


def _state_of_charge(axes: Axes, result: Reportable) -> None:
    for name, soc in result.soc.items():
        axes.plot(_ends(result), 100 * soc, label=name)
    axes.set(ylabel="State of charge (%)", ylim=(0, 100))


def _positions(axes: Axes, result: Reportable) -> None:
    for name, positions in result.positions.items():
        _step(axes, result, positions, str(name))
    axes.yaxis.set_major_locator(MaxNLocator(integer=True, nbins=6))
    axes.set_ylabel("Position")


def _power(axes: Axes, result: Reportable) -> None:
    steps = result.tables["steps"]
    for column, label in POWERS.items():
        _step(axes, result, steps[column], label)
    _step(axes, result, steps.import_kw - steps.export_kw, GRID)
    axes.set_ylabel("Power (kW)")


def _saving(axes: Axes, result: Reportable) -> None:
    saving, currency = saving_so_far(result), result.summary["currency"]
    assert saving is not None
    axes.plot(saving.index[:1].append(_ends(result)), [0.0, *saving], label="against the baseline")
    axes.set_ylabel("Saving so far" + f" ({currency})" * bool(currency), parse_math=False)
