"""The report: one HTML file that needs no network."""

from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from plotly.offline import get_plotlyjs

from socp_ems.report.charts import chart_sections, pack_charts
from socp_ems.report.feeder_view import feeder_view
from socp_ems.report.money import BILL_TITLES, baseline_sentence, money, saving_text
from socp_ems.report.packing import wall_clock_ms
from socp_ems.report.source import Reportable, has_intervals

FOLDER = Path(__file__).parent
MAX_ROWS = 25
TILES = (
    ("Imported", "{import_kwh:,.0f} kWh"),
    ("Exported", "{export_kwh:,.0f} kWh"),
    ("Generated", "{generation_kwh:,.0f} kWh"),
    ("Self-consumption", "{self_supply:.0%}"),
)
NETWORK_TILES = (
    ("Voltage", "{vm_min_pu:.3f} to {vm_max_pu:.3f} pu"),
    ("Worst unbalance", "{max_unbalance_percent:.2f}%"),
    ("Worst loading", "{max_loading_percent:.1f}%"),
    ("Losses", "{losses_kwh:,.0f} kWh"),
)


def render_page(result: Reportable) -> str:
    """Names from users' files are escaped here, and the scripts only ever set them as text."""
    summary, tables = result.summary, result.tables
    steps, sections, feeder = tables["steps"], chart_sections(result), feeder_view(result)
    charts = [chart for section in sections.values() for chart in section]
    costs = tables["costs"].sum()
    return template("page.html").render(
        summary=summary,
        start=steps.index[0],
        end=steps.index[-1] + pd.Timedelta(hours=steps.hours.iloc[-1]),
        tiles=_tiles(summary, (*NETWORK_TILES, *TILES) if feeder else TILES),
        sections=sections,
        violations=_by_limit(tables["violations"], "excess"),
        binding=_by_limit(tables["binding"], "shadow_price"),
        costs=costs[costs.abs()[costs != 0].sort_values(ascending=False).index].to_dict(),
        saving=None if summary.get("saving") is None else (saving_text(summary), baseline_sentence(summary)),
        bill_titles=BILL_TITLES,
        finer=has_intervals(tables),
        max_rows=MAX_ROWS,
        data={"feeder": feeder, **pack_charts(charts, steps)},
        plotly=get_plotlyjs(),
    )


def template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(FOLDER), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters |= {"figure": _figure, "money": money}
    return environment.get_template(
        name, globals={"source": lambda own: (FOLDER / own).read_text(encoding="utf-8")}
    )


def _tiles(summary: dict[str, Any], tiles: tuple[tuple[str, str], ...]) -> list[tuple[str, str]]:
    known, filled = {key: value for key, value in summary.items() if value is not None}, []
    for label, template in tiles:
        try:
            filled.append((label, template.format(**known)))
        except KeyError:
            continue  # the figure does not apply to this case
    return filled


def _by_limit(events: pd.DataFrame, size: str) -> list[dict[str, Any]]:
    """The worst step of each limit of each element, with its number of steps, most frequent first."""
    worst = events.sort_values(size, ascending=False, kind="stable").drop_duplicates(["element", "limit"])
    worst = worst.join(events.groupby(["element", "limit"]).size().rename("steps"), on=["element", "limit"])
    rows = worst.sort_values("steps", ascending=False, kind="stable").to_dict("records")
    return [row | {"ms": wall_clock_ms(pd.DatetimeIndex([row["time"]]))[0]} for row in rows]


def _figure(value: Any) -> str:
    if isinstance(value, float) and value == value:
        return f"{value:,.2f}" if abs(value) >= 100 else f"{value:.4g}"
    return "-" if pd.isna(value) else str(value)
