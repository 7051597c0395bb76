"""The data behind the drawing of the feeder and its time slider."""

from typing import Any

import numpy as np
import pandas as pd

from socp_ems.report.feeder_layout import Drawing, lay_out
from socp_ems.report.packing import group_starts, pack, wall_clock_ms
from socp_ems.report.source import Reportable, extreme

MAX_VALUES = 2_000_000  # beyond this, each position of the slider shows the worst of several steps
POWERS = ("load_kw", "generation_kw", "storage_kw", "import_kw", "export_kw")


def feeder_view(result: Reportable) -> dict[str, Any] | None:
    """None for a site of one bus."""
    network, tables = result.single_line, result.tables
    buses = pd.Index(list(network.bus_names))
    if len(buses) < 2:
        return None
    layout, steps = lay_out(network), tables["steps"]
    bus_names, branch_names = [f"bus {bus}" for bus in buses], [name for _, _, name in layout.branches]
    starts = group_starts(len(steps), MAX_VALUES // (2 * len(buses) + len(branch_names)))

    def bounds(limit: str, names: list[str]) -> np.ndarray:
        rows = tables["limits"][tables["limits"].limit == limit]
        return rows.groupby("element").bound.min().reindex(names).to_numpy(float)

    def mean(table: pd.DataFrame) -> np.ndarray:
        return table.groupby(np.searchsorted(starts, np.arange(len(steps)), "right")).mean().to_numpy(float)

    def places(drawing: Drawing | None) -> dict[str, Any] | None:
        if drawing is None:
            return None
        return {"buses": pack([drawing.buses[bus] for bus in buses]), "bends": pack(drawing.bends)}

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
            "names": list(network.bus_names.values()),
            "low": pack(low),
            "high": pack(high),
        },
        "branches": {
            "names": branch_names,
            "ends": buses.get_indexer([end for branch in layout.branches for end in branch[:2]]).tolist(),
            "most": pack(most),
        },
        "equipment": _equipment(network.sources, tables["devices"], buses),
        "places": {"map": places(layout.map), "diagram": places(layout.diagram)},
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


def _equipment(sources: dict[str, int], devices: pd.DataFrame, buses: pd.Index) -> list[dict[str, Any]]:
    rows = [(name, bus, "meter") for name, bus in sources.items()]
    rows += zip(devices.index, devices.bus, devices.category, strict=True)
    return [{"name": name, "bus": int(buses.get_loc(bus)), "kind": kind} for name, bus, kind in rows]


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
