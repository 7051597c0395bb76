"""pandapower's tap, shunt and DER controllers as plain data.

They move from `net.controller` to a table of ours, `net.local_control`. Each of its rows is one element, and holds the
keys of the device that it becomes, as JSON. A controller in a file is never built: only its saved numbers are read.
"""

import json
import math
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from socp_ems.errors import InputError
from socp_ems.io.networks.pandapower_net.elements import column, in_service

LOCAL_CONTROL = "local_control"
AREA_GRID = {"q_range_p": np.linspace(0, 1.5, 15_001), "q_range_v": np.linspace(0.7, 1.3, 6_001)}

Described = tuple[str, Mapping[str, Any]]  # a controller's class, and its attributes
Rows = Iterator[tuple[str, int, dict[str, Any]]]  # table, element, and the keys of its device


class NotModelled(Exception):
    """Its text follows "controller 3"."""


def described(controller: Any) -> Described | None:
    """Of an object in Python. A subclass may do anything, so only pandapower's own classes count."""
    own = type(controller).__module__.startswith("pandapower.")
    return (type(controller).__name__, vars(controller)) if own and hasattr(controller, "__dict__") else None


def take_controllers(
    net: pp.pandapowerNet, describe: Callable[[Any], Described | None] = described
) -> list[str]:
    """Move those that are in service and can be modelled. Returns why each other one of these kinds cannot."""
    table, reasons = net.get("controller"), []
    if not isinstance(table, pd.DataFrame) or "object" not in table:
        return []
    for index, controller in table["object"][in_service(table)].items():
        if (found := describe(controller)) is None or found[0] not in _KINDS:
            continue
        try:
            level = float(np.min(table.level[index])) if "level" in table else 0.0
            rows = list(_KINDS[found[0]](net, found[1], level))
            add_local_control(net, f"controller {index}", rows)
        except NotModelled as reason:
            reasons.append(f"controller {index} {reason}")
        except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError):
            reasons.append(f"controller {index} has settings that cannot be read. Create it again.")
        else:
            net.controller = net.controller.drop(index)
    return reasons


def add_local_control(
    net: pp.pandapowerNet, origin: str, rows: list[tuple[str, int, dict[str, Any]]]
) -> None:
    cells = [
        (origin, str(table), int(element), json.dumps(keys, allow_nan=False)) for table, element, keys in rows
    ]
    earlier = list(net[LOCAL_CONTROL].itertuples(index=False)) if LOCAL_CONTROL in net else []
    net[LOCAL_CONTROL] = pd.DataFrame([*earlier, *cells], columns=["origin", "table", "element", "settings"])


def local_control(net: pp.pandapowerNet) -> dict[tuple[str, int], tuple[str, dict[str, Any]]]:
    """By table and element: where its control comes from, and the keys of its device."""
    found: dict[tuple[str, int], tuple[str, dict[str, Any]]] = {}
    try:
        rows = [
            (str(row.origin), (row.table, int(row.element)), dict(json.loads(row.settings)))
            for row in net.get(LOCAL_CONTROL, pd.DataFrame()).itertuples()
        ]
    except (AttributeError, TypeError, ValueError):
        raise InputError(f"The net's table `{LOCAL_CONTROL}` is damaged. Remove it.") from None
    for origin, key, settings in rows:
        if key in found:
            raise InputError(
                f"{key[0]} {key[1]} is controlled by both {found[key][0]} and {origin}. Keep one."
            )
        found[key] = origin, settings
    return found


def _first(attributes: Mapping[str, Any], *names: str) -> Any:
    """Earlier versions of pandapower had other names."""
    return next((attributes[name] for name in names if attributes.get(name) is not None), None)


def _each(value: Any, count: int) -> list[float]:
    return np.broadcast_to(np.asarray(value, float).ravel(), count).tolist()


def _transformers(own: Mapping[str, Any]) -> tuple[str, list[int]]:
    table = _first(own, "element", "trafotable")
    if table not in ("trafo", "trafo3w"):
        raise ValueError(table)
    return table, np.asarray(_first(own, "element_index", "tid"), int).ravel().tolist()


def _discrete_tap(net: pp.pandapowerNet, own: Mapping[str, Any], level: float) -> Rows:
    table, elements = _transformers(own)
    lows, highs = (_each(own[name], len(elements)) for name in ("vm_lower_pu", "vm_upper_pu"))
    for element, low, high in zip(elements, lows, highs, strict=True):
        band = {"vm_set_pu": (low + high) / 2, "band_pu": high - low}
        yield table, element, band | {"side": own["side"], "level": level}


def _continuous_tap(net: pp.pandapowerNet, own: Mapping[str, Any], level: float) -> Rows:
    """A real tap has whole positions, so it gets the narrowest band in which it cannot hunt."""
    table, elements = _transformers(own)
    for element, vm_pu in zip(elements, _each(own["vm_set_pu"], len(elements)), strict=True):
        step_pu = abs(column(net[table], "tap_step_percent", 0.0)[element]) / 100
        band = {"vm_set_pu": vm_pu, "band_pu": 1.2 * step_pu + 2 * float(own["tol"]), "continuous": True}
        yield table, element, band | {"side": own["side"], "level": level}


def _shunt(net: pp.pandapowerNet, own: Mapping[str, Any], level: float) -> Rows:
    if own.get("reset_at_init"):
        raise NotModelled("starts from step 0 in each power flow, as no real bank does. Unset reset_at_init.")
    keys = {"vm_set_pu": float(own["vm_set_pu"]), "band_pu": 2 * float(own["tol"]), "level": level}
    keys |= {"measured_bus": int(own["controlled_bus"]), "steps_at_once": int(own.get("increment", 1))}
    yield "shunt", own["shunt_index"], keys


def _der(net: pp.pandapowerNet, own: Mapping[str, Any], level: float) -> Rows:
    if own["element"] != "sgen":
        raise NotModelled(
            f"acts on a {own['element']!s:.20}. Give the curves to a battery or a generator instead."
        )
    if own.get("data_source") is not None:
        raise NotModelled("has a data_source. Remove it, and pass its series as profiles.")
    elements, area = np.asarray(own["element_index"], int).ravel().tolist(), _area(own.get("pqv_area"))
    curve = _q_model(own.get("q_model"))
    for element, mva in zip(elements, _each(own.get("saturate_sn_mva", np.nan), len(elements)), strict=True):
        keys = curve | area | {"saturate_mva": None if math.isnan(mva) else mva}
        yield "sgen", element, keys | {"reactive_priority": bool(own.get("q_prio")) and not math.isnan(mva)}


def _q_model(model: Any) -> dict[str, Any]:
    if model is None:
        return {}
    if isinstance(model, str):  # a file has it as it prints: with a single number, but without a curve
        if not (found := re.fullmatch(r"(\w+)\((?:q|cosphi)=([-+.\de]+)\)", model)):
            raise _only_named(model)
        kind, own = found[1], dict.fromkeys(("q_pu", "cosphi"), float(found[2]))
    else:
        kind, own = described(model) or (type(model).__name__ + " of your own", {})  # type: ignore[assignment]

    def points(curve: Any, x: str, y: str) -> list[list[float]]:
        return np.array([getattr(curve, x), getattr(curve, y)], float).T.tolist()

    match kind:
        case "QModelQVCurve":
            return {"volt_var": points(own["qv_curve"], "vm_points_pu", "q_points_pu")}
        case "QModelCosphiPCurve":
            return {"cos_phi_p": points(own["cosphi_p_curve"], "p_points_pu", "cosphi_points")}
        case "QModelCosphiVCurve":
            return {"cos_phi_v": points(own["cosphi_v_curve"], "vm_points_pu", "cosphi_points")}
        case "QModelConstQ":
            return {"volt_var": [[1.0, float(own["q_pu"])]]}
        case "QModelCosphiSn":  # pandapower takes this number for Q itself
            return {"volt_var": [[1.0, float(own["cosphi"])]]}
        case "QModelCosphiPQ":
            return {"cos_phi_p": [[0.0, float(own["cosphi"])]]}
        case "QModelCosphiP":  # Q = P sin φ
            cos_phi = float(own["cosphi"])
            return {"cos_phi_p": [[0.0, math.copysign((2 - cos_phi**2) ** -0.5, cos_phi)]]}
    raise NotModelled(f"has a q_model {kind:.60}, which is not known. Use one of pandapower's curves.")


def _only_named(name: str) -> NotModelled:
    return NotModelled(
        f"has a {name:.40}, of which pandapower saves only the name. State its curves under [inverters.NAME] in a "
        "case file, or create the controller in Python."
    )


def _area(area: Any) -> dict[str, Any]:
    """A PQV area is the overlap of a range of Q by P and one by voltage. Each is read off on a fine grid."""
    if area is None:
        return {}
    if isinstance(area, str):
        raise _only_named(area)
    if not described(area):
        raise NotModelled("has a pqv_area of your own. Use one of pandapower's.")
    alone = {"q_range_v" if type(area).__name__.startswith("QV") else "q_range_p": area}
    parts = {"q_range_p": area.pq_area, "q_range_v": area.qv_area} if hasattr(area, "pq_area") else alone
    keys = {}
    for name, part in parts.items():
        sides = np.sort(part.q_flexibility(AREA_GRID[name], AREA_GRID[name]), axis=1)
        bends = np.abs(np.diff(sides, 2, axis=0)).max(axis=1) > 1e-10
        keys[name] = np.c_[AREA_GRID[name], sides][np.r_[True, bends, True]].tolist()
    return keys


_KINDS = {
    "DiscreteTapControl": _discrete_tap,
    "ContinuousTapControl": _continuous_tap,
    "DiscreteShuntController": _shunt,
    "DERController": _der,
}
