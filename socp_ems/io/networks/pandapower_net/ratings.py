"""The current that each branch and switch may carry, also where the net leaves a cell empty."""

import numpy as np
import pandapower as pp
import pandas as pd

from socp_ems.errors import InputError, some
from socp_ems.io.networks.pandapower_net.elements import column

RATED = ("line", "trafo", "trafo3w")  # the tables for which pandapower gives a `loading_percent`
SWITCH_TYPES = {"line": "l", "trafo": "t", "trafo3w": "t3"}
# The sides of each branch of an element. A trafo3w is three branches that meet at a star point.
SIDES: dict[str, list[tuple[str | None, str | None]]] = {
    "line": [("from", "to")],
    "impedance": [("from", "to")],
    "switch": [("from", "to")],
    "trafo": [("hv", "lv")],
    "trafo3w": [("hv", None), (None, "mv"), (None, "lv")],
}
NAMEPLATES = {
    "line": ("max_i_ka",),
    "trafo": ("sn_mva", "vn_hv_kv", "vn_lv_kv"),
    "trafo3w": ("sn_hv_mva", "sn_mv_mva", "sn_lv_mva", "vn_hv_kv", "vn_mv_kv", "vn_lv_kv"),
}


def complete_ratings(net: pp.pandapowerNet) -> None:
    """Fill empty cells in place: a factor with 1, and a rating from the element's standard type."""
    for name in ("line", "trafo"):
        for field in ("df", "parallel"):
            if field not in net[name] or net[name][field].isna().any():
                net[name][field] = column(net[name], field, 1.0)
    for name, fields in NAMEPLATES.items():
        fill_from_std_types(net, name, fields)


def fill_from_std_types(net: pp.pandapowerNet, name: str, fields: tuple[str, ...]) -> None:
    table, types = net[name], net.std_types.get(name, {})
    for field in fields:
        if field in table and table[field].notna().all():
            continue
        kinds = table.reindex(columns=["std_type"]).std_type
        given = table.reindex(columns=[field])[field]
        values = [
            types.get(kind, {}).get(field, np.nan) if pd.isna(value) else value
            for value, kind in zip(given, kinds, strict=True)
        ]
        table[field] = pd.Series(values, table.index, object).infer_objects()


def rated_switches(net: pp.pandapowerNet) -> pd.DataFrame:
    """The closed switches that state an `in_ka`. pandapower's converters write 0 for none."""
    rating = column(net.switch, "in_ka", 0.0)
    if len(negative := rating.index[rating < 0]):
        raise InputError(f"switch {some(negative)}: in_ka is negative. Correct it, or leave it empty.")
    return net.switch.assign(in_ka=rating)[net.switch.closed.astype(bool) & (rating > 0) & (rating < np.inf)]


def loading_names(net: pp.pandapowerNet) -> list[str]:
    """The columns of a result's `loading_percent`."""
    indices = {name: net[name].index for name in (*RATED, "impedance")}
    indices["switch"] = rated_switches(net).index
    return [f"{name} {element}" for name, index in indices.items() for element in index]


def branch_elements(net: pp.pandapowerNet, in_service: np.ndarray) -> pd.DataFrame:
    """The table and element behind each branch of a net that pandapower has converted."""
    tables, elements = np.empty(len(in_service), object), np.zeros(len(in_service), int)
    for name, (first, last) in net._pd2ppc_lookups["branch"].items():
        table = _rows(net, name)
        tables[first:last] = name
        elements[first:last] = np.tile(table.index, (last - first) // max(len(table), 1))
    return pd.DataFrame({"table": tables, "element": elements})[in_service].reset_index(drop=True)


def end_ratings(net: pp.pandapowerNet, in_service: np.ndarray) -> tuple[pd.DataFrame, list[str]]:
    """One row for each limit on the current at a branch end, and the branches that have no rating.

    The columns are the `element` that sets the limit, the `branch` and its `end`, the current `rated_ka` that
    counts as 100% loading, and `max_loading_percent`.
    """
    number, parts = np.where(in_service, np.cumsum(in_service) - 1, -1), []
    switches = rated_switches(net)
    for name, (first, _) in net._pd2ppc_lookups["branch"].items():
        table = _rows(net, name)
        # pandapower's OPF reads 0 as no limit, and fills it in where none was given.
        allowed = column(table, "max_loading_percent", 0.0).replace(0.0, 100.0)
        at_branch = switches[(switches.et == SWITCH_TYPES.get(name)) & switches.element.isin(table.index)]
        for winding, sides in enumerate(SIDES.get(name, [])):
            branch = pd.Series(number[first + winding * len(table) + np.arange(len(table))], table.index)
            for end, side in enumerate(sides):
                if side is None:
                    continue
                parts.append(_limits(name, _rated_ka(net, name, table, side), branch, end, allowed))
                here = at_branch
                if len(here) and name != "line":  # as in pandapower, a line's switch counts its worse end
                    here = here[here.bus.to_numpy() == table[f"{side}_bus"][here.element].to_numpy()]
                if len(here):
                    parts.append(_limits("switch", here.in_ka, here.element.map(branch), end, 100.0))
    parts = [part for part in parts if len(part)] or [
        _limits("", pd.Series(dtype=float), pd.Series(), 0, 0.0)
    ]
    ends = pd.concat(parts, ignore_index=True).astype({"branch": int})
    ends = ends[ends.branch >= 0].sort_values(["branch", "end"], kind="stable")
    if len(wrong := ends.element[(ends.rated_ka <= 0) | (ends.max_loading_percent < 0)].unique()):
        raise InputError(
            f"{some(wrong)}: the rating is not positive. Correct max_i_ka, sn_mva, df or max_loading_percent."
        )
    unrated = ends.element[ends.rated_ka.isna()].unique().tolist()
    return ends[ends.rated_ka < np.inf].reset_index(drop=True), unrated


def _rows(net: pp.pandapowerNet, name: str) -> pd.DataFrame:
    return net.switch[net._impedance_bb_switches] if name == "switch" else net[name]


def _rated_ka(net: pp.pandapowerNet, name: str, table: pd.DataFrame, side: str) -> pd.Series:
    if name == "switch":
        return rated_switches(net).in_ka.reindex(table.index, fill_value=np.inf)
    if name == "line":
        return table.max_i_ka * table.df * table.parallel
    if name == "impedance":
        return table.sn_mva / (np.sqrt(3) * table[f"{side}_bus"].map(net.bus.vn_kv))
    power = table.sn_mva * table.df * table.parallel if name == "trafo" else table[f"sn_{side}_mva"]
    return power / (np.sqrt(3) * table[f"vn_{side}_kv"])


def _limits(
    name: str, rated_ka: pd.Series, branch: pd.Series, end: int, allowed: pd.Series | float
) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "element": pd.Series([f"{name} {index}" for index in rated_ka.index], rated_ka.index, object),
            "branch": branch,
            "end": end,
            "rated_ka": rated_ka.astype(float),
            "max_loading_percent": allowed,
        }
    )
