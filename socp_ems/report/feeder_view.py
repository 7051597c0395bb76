"""The data behind the drawing of the feeder and its time slider."""

from typing import Any

import numpy as np
import pandas as pd

from socp_ems.report.feeder_layout import Point, lay_out
from socp_ems.report.packing import group_starts, pack, wall_clock_ms
from socp_ems.report.source import Reportable, extreme

MAX_VALUES = 2_000_000  # beyond this, each position of the slider shows the worst of several steps
POWERS = ("load_kw", "generation_kw", "storage_kw", "import_kw", "export_kw")


def feeder_view(result: Reportable) -> dict[str, Any] | None:
    """None for a site of one bus."""
    net, tables = result.net, result.tables
    if len(net.bus) < 2:
        return None
    layout, steps, buses = lay_out(net), tables["steps"], net.bus.index
    bus_names, branch_names = [f"bus {bus}" for bus in buses], [name for _, _, name in layout.branches]
    starts = group_starts(len(steps), MAX_VALUES // (2 * len(buses) + len(branch_names)))

    def bounds(limit: str, names: list[str]) -> np.ndarray:
        rows = tables["limits"][tables["limits"].limit == limit]
        return rows.groupby("element").bound.min().reindex(names).to_numpy(float)

    def mean(table: pd.DataFrame) -> np.ndarray:
        return table.groupby(np.searchsorted(starts, np.arange(len(steps)), "right")).mean().to_numpy(float)

    def places(points: dict[int, Point] | None) -> dict[str, str] | None:
        return None if points is None else pack([points[bus] for bus in buses])

    low, high = bounds("min_vm_pu", bus_names), bounds("max_vm_pu", bus_names)
    most = bounds("max_loading_percent", branch_names)
    lowest, highest = (
        pick.reduceat(extreme(tables, name).reindex(columns=buses).to_numpy(float), starts)
        for name, pick in (("vm_min_pu", np.fmin), ("vm_max_pu", np.fmax))
    )
    vm = np.where(high - highest < lowest - low, highest, lowest)
    loading = np.fmax.reduceat(
        extreme(tables, "max_loading_percent").reindex(columns=branch_names).to_numpy(float), starts
    )
    prices = mean(tables["prices"].reindex(columns=buses))
    broken = np.logical_or.reduceat(steps.index.isin(tables["violations"].time), starts)
    # The share of its room that the most stressed bus or branch uses.
    used = np.hstack([np.abs(2 * vm - low - high) / np.maximum(high - low, 1e-9), loading / most])
    return {
        "buses": {
            "index": buses.tolist(),
            "names": [name if isinstance(name, str) else "" for name in net.bus.name],
            "low": pack(low),
            "high": pack(high),
        },
        "branches": {
            "names": branch_names,
            "ends": buses.get_indexer([end for branch in layout.branches for end in branch[:2]]).tolist(),
            "most": pack(most),
        },
        "equipment": _equipment(result),
        "places": {"map": places(layout.map), "tree": places(layout.tree)},
        "times": wall_clock_ms(steps.index[starts]).tolist(),
        "stepsPerFrame": int(starts[1]) if len(starts) > 1 else len(steps),
        "firstFrame": int(np.nan_to_num(used).max(axis=1).argmax()),
        "violations": broken.astype(int).tolist(),
        "voltage": pack(vm),
        "loading": pack(loading),
        "price": pack(prices),
        "powers": {name: pack(mean(steps[[name]])) for name in POWERS},
        "scales": {
            "voltage": [_usual(low, 0.9), _usual(high, 1.1)],
            "loading": [0.0, _usual(most, 100.0)],
            "price": _price_scale(prices),
        },
    }


def _equipment(result: Reportable) -> list[dict[str, Any]]:
    net, devices = result.net, result.tables["devices"]
    meters = net.ext_grid.bus[net.ext_grid.in_service.astype(bool)]
    rows = [(f"ext_grid {index}", bus, "meter") for index, bus in meters.items()]
    rows += zip(devices.index, devices.bus, devices.category, strict=True)
    return [{"name": name, "bus": int(net.bus.index.get_loc(bus)), "kind": kind} for name, bus, kind in rows]


def _usual(bounds: np.ndarray, default: float) -> float:
    known = bounds[np.isfinite(bounds)]
    return float(np.median(known)) if len(known) else default


def _price_scale(prices: np.ndarray) -> list[float] | None:
    """Without the outliers: the penalty of a broken limit would leave all other prices one colour."""
    known = prices[np.isfinite(prices)]
    if not len(known):
        return None
    low, quartile, high = np.percentile(known, [2, 75, 98]).tolist()
    return [low, max(min(high, low + 4 * max(quartile - low, abs(quartile))), low + 1e-3)]
