"""Legends cover no data, and a name has one colour, which no other in its panel has."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex

from socp_ems.forecasting import backtest
from socp_ems.report.charts import chart_sections, pack_charts
from socp_ems.report.forecast_plot import backtest_figure
from socp_ems.report.phases import COLOURS
from socp_ems.report.plots import side_by_side
from socp_ems.report.robustness_plot import robustness_figure
from socp_ems.report.style import PALETTE, colours_for
from socp_ems.report.sweep_plot import sweep_figure
from tests.building import noisy_days


def check_colours(panels):
    """Each panel holds pairs of a name and its colour."""
    by_name = defaultdict(set)
    for panel in panels:
        assert len({colour for _, colour in panel}) == len(dict(panel)) > 0
        for name, colour in panel:
            by_name[name].add(colour)
    assert [name for name, colours in by_name.items() if len(colours) > 1] == []


def with_stores(result, names, worst_line):
    """The batteries' powers and charges rank in opposite orders, and so would take other colours by position."""
    tables, sizes = dict(result.tables), dict(zip(names, np.linspace(0.1, 1, len(names)), strict=True))
    tables["devices"] = tables["devices"].loc[["battery"] * len(names)].set_axis(names)
    for table in ("p_kw", "q_kvar"):
        tables[table] = pd.DataFrame({name: size * result.p_kw.battery for name, size in sizes.items()})
    tables["readings"] = pd.DataFrame(
        {f"{name}.soc": (1.1 - size) * result.soc.battery for name, size in sizes.items()}
    )
    tables["loading_percent"] = result.loading_percent.assign(**{worst_line: 99.0})
    return replace(result, tables=tables)


def compared(result):
    names = ["a battery with a long name, at the far end of the feeder, for $5 or $6", *"abcdefg"]
    return side_by_side(
        {"one": with_stores(result, names, "line 8"), "two": with_stores(result, names[::-1], "line 9")}
    )


def forecasts(_):
    tested = backtest(noisy_days(12), "load", ["last-week"], training_days=8, most_forecasts=3)
    return backtest_figure(tested, "load")


def swept(_):
    grid = pd.MultiIndex.from_product([[1, 2, 3], range(12)], names=["size", "seed"]).to_frame(index=False)
    table = grid.assign(cost=grid.seed * grid["size"], secure=grid.seed > 0, error="")
    return sweep_figure(table, ["size", "seed"], "cost")


def budgets(_):
    curve = pd.DataFrame(
        {"budget": [0, 1, 2], "price_of_robustness_percent": [0, 1, 3], "violation_rate": 0.5}
    )
    curves = pd.concat([curve.assign(method=method) for method in ("guaranteed", "published")])
    return robustness_figure(curves.assign(step_violation_rate=0.1))


@pytest.mark.parametrize("draw", [lambda result: result.plot(), compared, forecasts, swept, budgets])
def test_a_figure_has_its_legends_beside_the_data_and_one_colour_for_each_name(draw, result):
    figure = draw(result)
    figure.draw_without_rendering()
    legends = [axes.get_legend() for axes in figure.axes if axes.get_legend()]
    boxes = [legend.get_window_extent() for legend in legends]
    for box in boxes:
        assert box.count_overlaps([axes.bbox for axes in figure.axes]) == 0 and box.count_overlaps(boxes) == 1
        assert all(figure.bbox.contains(*corner) for corner in box.corners())
    lines = [
        [(line.get_label(), to_hex(line.get_color())) for line in axes.lines if line.get_label()[0] != "_"]
        for axes in figure.axes
    ]
    check_colours(lines)
    explained = {
        (text.get_text().replace("\n", " "), to_hex(handle.get_color()))
        for legend in legends
        for text, handle in zip(legend.get_texts(), legend.legend_handles, strict=True)
        if hasattr(handle, "get_color")
    }
    assert explained == {line for panel in lines for line in panel}


def test_a_device_keeps_its_colour_in_all_charts_of_the_report(result):
    many = with_stores(result, [f"battery {number}" for number in range(11)], "line 9")
    charts = [chart for section in chart_sections(many).values() for chart in section]
    packed = pack_charts(charts, many.steps)["charts"]
    assert sum("battery 5" in chart.lines for chart in charts) == 3
    check_colours([[(line["name"], line["colour"]) for line in chart["lines"]] for chart in packed])


@pytest.mark.parametrize("seed", range(5))
def test_colours_differ_within_overlapping_panels(seed):
    rng = np.random.default_rng(seed)
    panels = [list(map(str, rng.choice(24, 8, replace=False))) for _ in range(4)]
    colours = colours_for(panels, {panels[0][0]: PALETTE[3]})
    assert colours[panels[0][0]] == PALETTE[3]
    check_colours([[(name, colours[name]) for name in panel] for panel in panels])


def test_colours_repeat_evenly_once_they_run_out_and_each_phase_has_its_own():
    colours = colours_for([map(str, range(2 * len(PALETTE)))])
    assert sorted(colours.values()) == sorted(2 * PALETTE)
    assert len(set(COLOURS.values())) == 6
