"""The data behind the drawing of the feeder and its time slider."""

from typing import Any

import numpy as np
import pandas as pd

from socp_ems.network.single_line import SingleLine
from socp_ems.report.feeder_layout import Drawing, lay_out
from socp_ems.report.frames import Frames
from socp_ems.report.packing import pack, wall_clock_ms
from socp_ems.report.phase_view import PhaseView
from socp_ems.report.phases import has_phases
from socp_ems.report.source import Reportable, bounds, extreme

POWERS = ("load_kw", "generation_kw", "storage_kw", "import_kw", "export_kw")
UNBALANCE_SCALE_PERCENT = 2.0  # where the case sets no limit: that of EN 50160


def feeder_view(result: Reportable) -> dict[str, Any] | None:
    """None for a site of one bus."""
    network, tables = result.single_line, result.tables
    buses = pd.Index(list(network.bus_names))
    if len(buses) < 2:
        return None
    layout, steps = lay_out(network), tables["steps"]
    bus_names, branch_names = [f"bus {bus}" for bus in buses], [name for _, _, name in layout.branches]
    phases = PhaseView(result, buses) if has_phases(result) else None
    frames = Frames(len(steps), 2 * len(buses) + len(branch_names) + (phases.width if phases else 0))
    starts = frames.starts

    def places(drawing: Drawing | None) -> dict[str, Any] | None:
        if drawing is None:
            return None
        return {"buses": pack([drawing.buses[bus] for bus in buses]), "bends": pack(drawing.bends)}

    low, high = bounds(tables, "min_vm_pu", bus_names), bounds(tables, "max_vm_pu", bus_names)
    most = bounds(tables, "max_loading_percent", branch_names)
    lowest, highest = (extreme(tables, name).reindex(columns=buses) for name in ("vm_min_pu", "vm_max_pu"))
    vm = frames.worst_voltage(lowest, highest, low, high)
    loading = frames.most(extreme(tables, "max_loading_percent").reindex(columns=branch_names))
    prices = frames.mean(tables["prices"].reindex(columns=buses))
    broken = np.logical_or.reduceat(steps.index.isin(tables["violations"].time), starts)
    # The share of its room that each bus and branch uses.
    used = [np.abs(2 * vm - low - high) / np.maximum(high - low, 1e-9), loading / most]
    scales = {
        "voltage": [_usual(low, 0.9), _usual(high, 1.1)],
        "loading": [0.0, _usual(most, 100.0)],
        "price": _price_scale(
            prices if phases is None or phases.prices is None else frames.mean(phases.prices)
        ),
    }
    if phases and len(phases.unbalance.columns):
        used.append(frames.most(phases.unbalance) / phases.most_unbalance)
        scales["unbalance"] = [0.0, _usual(phases.most_unbalance, UNBALANCE_SCALE_PERCENT)]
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
            "transformers": [n for n, name in enumerate(branch_names) if name in network.transformers],
        },
        "equipment": _equipment(network, tables, buses),
        "places": {"map": places(layout.map), "diagram": places(layout.diagram)},
        "times": wall_clock_ms(steps.index[starts]).tolist(),
        "stepsPerFrame": int(starts[1]) if len(starts) > 1 else len(steps),
        "firstFrame": int(np.nan_to_num(np.hstack(used)).max(axis=1).argmax()),
        "violations": broken.astype(int).tolist(),
        "voltage": pack(vm),
        "loading": pack(loading),
        "price": pack(prices),
        "powers": {name: pack(frames.mean(steps[[name]])) for name in POWERS},
        "scales": scales,
        **({"phases": phases.packed(frames, low, high)} if phases else {}),
    }


def _equipment(network: SingleLine, tables: dict[str, pd.DataFrame], buses: pd.Index) -> list[dict[str, Any]]:
    """The meters, the devices, and the net's own plants that are no devices."""
    devices, plants = tables["devices"], {plant.row: plant for plant in network.plants}
    ports = tables["ports"].groupby("device").port.agg(", ".join).to_dict() if "ports" in tables else {}
    items = [(name, bus, "meter", "") for name, bus in network.sources.items()]
    for device in devices.itertuples():
        plant = plants.pop((device.table, device.element), None)
        kind = "solar" if device.type == "solar" or (plant and plant.is_solar) else device.category
        items.append((device.Index, device.bus, kind, ports.get(device.Index, "")))
    items += [(p.label, p.bus, "solar" if p.is_solar else "generation", "") for p in plants.values()]
    return [
        {"name": name, "bus": int(buses.get_loc(bus)), "kind": kind, "phases": phases}
        for name, bus, kind, phases in items
        if bus in buses
    ]


def _usual(limits: np.ndarray, default: float) -> float:
    known = limits[np.isfinite(limits)]
    return float(np.median(known)) if len(known) else default


def _price_scale(prices: np.ndarray) -> list[float] | None:
    """Without the outliers: the penalty of a broken limit would leave all other prices one colour."""
    known = prices[np.isfinite(prices)]
    if not len(known):
        return None
    low, quartile, high = np.percentile(known, [2, 75, 98]).tolist()
    return [low, max(min(high, low + 4 * max(quartile - low, abs(quartile))), low + 1e-3)]
