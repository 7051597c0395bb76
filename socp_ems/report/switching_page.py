"""The pages of a contingency study and of a reconfiguration: a table beside a map of the switches."""

from typing import Any

import numpy as np
import pandas as pd

from socp_ems.network.single_line import Branch, SingleLine
from socp_ems.network.switching import label
from socp_ems.report.feeder_layout import lay_out
from socp_ems.report.page import template

SIZE = 1000.0  # of the drawing's longer side
MAX_ROW_HEIGHT = 1.5  # of a diagram, in columns

Picture = dict[str, list]  # the buses and the branches of each style


def contingency_page(
    summary: dict[str, Any],
    table: pd.DataFrame,
    network: SingleLine,
    ties: list[Branch],
    pictures: list[Picture],
) -> str:
    """`pictures` are in the order of the table."""
    rows = [
        {"name": label(key)} | row for key, row in zip(table.index, table.to_dict("records"), strict=True)
    ]
    return _page("contingencies.html", summary, rows, network, ties, pictures)


def reconfiguration_page(
    summary: dict[str, Any],
    operations: pd.DataFrame,
    network: SingleLine,
    ties: list[Branch],
    picture: Picture,
) -> str:
    return _page("reconfiguration.html", summary, operations.to_dict("records"), network, ties, [picture])


def _page(
    name: str,
    summary: dict[str, Any],
    rows: list[dict[str, Any]],
    network: SingleLine,
    ties: list[Branch],
    pictures: list[Picture],
) -> str:
    layout = lay_out(network, ties)
    drawing = layout.map or layout.diagram
    points = np.array(list(drawing.buses.values()), float)
    span = np.maximum(np.ptp(points, axis=0), 1e-9)
    scale = np.full(2, SIZE / span.max())
    if layout.map is None:
        scale = np.minimum(SIZE / np.maximum(span, 8), MAX_ROW_HEIGHT * SIZE / max(span[0], 8)) * [1, 0.7]
    corner = np.array([points[:, 0].min(), points[:, 1].max()])

    def place(point: Any) -> list[float]:
        return ((np.array(point) - corner) * scale * [1, -1]).round(1).tolist()

    open_names = {branch[2] for branch in ties}
    branches = [
        {
            "name": own,
            "points": " ".join(
                "{},{}".format(*place(p)) for p in (drawing.buses[a], *bends, drawing.buses[b])
            ),
            "tie": own in open_names,
        }
        for (a, b, own), bends in zip(layout.branches, drawing.bends, strict=True)
    ]
    return template(name).render(
        summary=summary,
        rows=rows,
        size=(span * scale).round().tolist(),
        radius=float(np.clip(70 / np.sqrt(len(points)), 2, 9)),
        branches=branches,
        buses=[(bus, network.bus_names[bus], *place(point)) for bus, point in drawing.buses.items()],
        sources=[(source, *place(drawing.buses[bus])) for source, bus in network.sources.items()],
        pictures=pictures,
    )
