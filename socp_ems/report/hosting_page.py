"""The page of a hosting study: the feeder coloured by capacity, beside the table."""

from typing import Any

import pandas as pd

from socp_ems.network.single_line import SingleLine
from socp_ems.report.feeder_map import SIZE, feeder_map
from socp_ems.report.hosting_colours import colours_of, kw_in_words
from socp_ems.report.page import template

MAX_LABELS = 45  # buses of a diagram that have room for their names
UPRIGHT_ROW = 110  # the width of a diagram's row on a phone


def hosting_page(summary: dict[str, Any], table: pd.DataFrame, network: SingleLine) -> str:
    """`table` also has the `reason` of each limit, in words."""
    maps = {"map": (drawn := feeder_map(network))}
    if drawn.is_diagram and drawn.size[0] > max(2 * drawn.size[1], 0.9 * SIZE):
        rows = len({y for _, y in drawn.buses.values()})
        maps["upright"] = drawn.upright(min(UPRIGHT_ROW * (rows - 1), 0.55 * SIZE))
    return template("hosting.html").render(
        summary=summary,
        rows=table.sort_values("kw", kind="stable").reset_index().to_dict("records"),
        maps=maps,
        labelled=drawn.is_diagram and len(drawn.buses) <= MAX_LABELS,
        colours=colours_of(table.kw),
        kw=kw_in_words,
    )
