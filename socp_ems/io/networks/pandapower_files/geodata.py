"""Positions of buses and lines, from any version of pandapower, as the GeoJSON text of version 3.

They only serve the report's map, so one that cannot be read never keeps a net from loading.
"""

import json
import math
from itertools import count, takewhile
from typing import Any

import pandas as pd
from pandapower import pandapowerNet

from socp_ems.errors import some
from socp_ems.io.input_files import float_or_nan


def take_geodata(net: pandapowerNet) -> tuple[dict[str, dict[Any, str]], list[str]]:
    """Remove the positions from the net. Returns them by table and row, and notes on those that are unreadable."""
    found, notes = {}, []
    for name in ("bus", "line", "bus_dc", "line_dc"):
        old = net.pop(f"{name}_geodata", None)
        if not isinstance(table := net.get(name), pd.DataFrame):
            continue
        shapes = {}
        if isinstance(old, pd.DataFrame):  # it keeps the rows of elements that were deleted
            rows = zip(old.index, old.to_dict("records"), strict=False)
            shapes = {index: _old_shape(name, row) for index, row in rows if index in table.index}
        if "geo" in table:
            shapes |= table.geo.dropna().to_dict()
            table["geo"] = None
        texts = {index: _geojson(shape) for index, shape in shapes.items() if shape}
        found[name] = {index: text for index, text in texts.items() if text}
        if unreadable := [index for index, text in texts.items() if not text]:
            notes.append(
                f"The position of {name} {some(unreadable)} is left out: it is not pairs of numbers."
            )
    return found, notes


def _old_shape(name: str, row: dict[str, Any]) -> dict[str, Any] | None:
    """Version 2 has x and y for a bus. A line has `coords`, which a workbook spreads over x0, y0, x1 and so on."""
    if name.startswith("bus"):
        point = [row.get("x"), row.get("y")]
        return None if all(pd.isna(point)) else {"type": "Point", "coordinates": point}
    numbers = takewhile(lambda number: pd.notna(row.get(f"x{number}")), count())
    points = [[row[f"x{number}"], row.get(f"y{number}")] for number in numbers] or row.get("coords")
    return {"type": "LineString", "coordinates": points} if isinstance(points, list) and points else None


def _geojson(shape: Any) -> str | None:
    try:
        parsed = json.loads(shape) if isinstance(shape, str) else shape
        checked = {"coordinates": _finite(parsed["coordinates"]), "type": str(parsed["type"])}
        return shape if isinstance(shape, str) else json.dumps(checked)
    except (TypeError, ValueError, KeyError, RecursionError):
        return None


def _finite(coordinates: Any) -> Any:
    if isinstance(coordinates, list):
        return [_finite(part) for part in coordinates]
    if not math.isfinite(number := float_or_nan(coordinates)):
        raise ValueError
    return number
