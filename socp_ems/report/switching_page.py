"""The pages of a contingency study and of a reconfiguration: a table beside a map of the switches."""

from typing import Any

import pandas as pd

from socp_ems.network.single_line import Branch, SingleLine
from socp_ems.network.switching import label
from socp_ems.report.feeder_map import feeder_map
from socp_ems.report.page import template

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
    return template(name).render(summary=summary, rows=rows, map=feeder_map(network, ties), pictures=pictures)
