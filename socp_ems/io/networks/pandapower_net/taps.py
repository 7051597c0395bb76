"""Tap and step positions that pandapower's power flow passes over without a word."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from socp_ems.errors import InputError, some
from socp_ems.io.networks.pandapower_net.elements import column, in_service

SIDES = {"trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
CHANGER_TYPES = ("Ratio", "Symmetrical", "Ideal")


def tap_notes(net: pp.pandapowerNet) -> list[str]:
    found = defaultdict(list)
    for name in filter(lambda name: len(net[name]), SIDES):
        table = net[name][in_service(net[name])]
        for element, row in zip(table.index, table.to_dict("records"), strict=True):
            cells = {key: value for key, value in row.items() if pd.isna(value) is not True}
            for tap in ("tap", "tap2"):
                if (position := cells.get(f"{tap}_pos")) is None:
                    continue
                if reason := _why_ignored(name, tap, cells, table):
                    found[name, f"has a {tap}_pos without effect, since {reason}."].append(element)
                elif not cells.get(f"{tap}_min", position) <= position <= cells.get(f"{tap}_max", position):
                    found[name, f"has a {tap}_pos outside {tap}_min to {tap}_max, and stays there."].append(
                        element
                    )
    return [f"{name} {some(elements)} {text}" for (name, text), elements in found.items()]


def _why_ignored(name: str, tap: str, cells: dict[str, Any], table: pd.DataFrame) -> str | None:
    tabular = tap == "tap" and cells.get("tap_dependency_table")
    if not tabular and cells[f"{tap}_pos"] == cells.get(f"{tap}_neutral", 0):
        return None
    return why_no_effect(name, tap, cells, table)


def filled_cells(table: pd.DataFrame, element: int) -> dict[str, Any]:
    return {str(key): value for key, value in table.loc[element].items() if pd.isna(value) is not True}


def why_no_effect(name: str, tap: str, cells: dict[str, Any], table: pd.DataFrame) -> str | None:
    """Why no position of this tap changer would change the power flow."""
    tabular = tap == "tap" and cells.get("tap_dependency_table")
    if name == "trafo3w" and tap == "tap2":
        return "pandapower has no second tap changer for three windings"
    if cells.get(f"{tap}_side") not in SIDES[name]:
        return f"{tap}_side is not one of {some(SIDES[name])}"
    if tabular:
        return None
    # Before version 3, a flag took the place of the type.
    is_legacy = f"{tap}_changer_type" not in table and f"{tap}_phase_shifter" in table
    kind = "Ratio" if is_legacy else cells.get(f"{tap}_changer_type")
    if kind not in CHANGER_TYPES:
        return f"{tap}_changer_type is not one of {some(CHANGER_TYPES)}"
    if f"{tap}_neutral" not in cells:
        return f"{tap}_neutral is empty"
    shifts_only = kind == "Ideal" or cells.get(f"{tap}_phase_shifter")
    if not (cells.get(f"{tap}_step_percent") or (shifts_only and cells.get(f"{tap}_step_degree"))):
        return f"{tap}_step_percent is empty or 0"
    if name == "trafo3w" and cells.get("tap_at_star_point") and "tap_step_degree" not in cells:
        return "a tap at the star point needs a tap_step_degree, which may be 0"
    return None


def refuse_missing_steps(net: pp.pandapowerNet) -> None:
    """Where a characteristic table does not fit, pandapower takes 1 for a ratio, an angle and a vk_percent."""
    for name, flag, position, source in (
        ("trafo", "tap_dependency_table", "tap_pos", "trafo_characteristic_table"),
        ("trafo3w", "tap_dependency_table", "tap_pos", "trafo_characteristic_table"),
        ("shunt", "step_dependency_table", "step", "shunt_characteristic_table"),
    ):
        if not len(rows := net[name][column(net[name], flag, 0.0) != 0]):
            continue
        known = net.get(source, pd.DataFrame())
        steps = set(zip(*(column(known, key, np.nan) for key in ("id_characteristic", "step")), strict=True))
        numbers, positions = (column(rows, key, np.nan) for key in ("id_characteristic_table", position))
        lacking = in_service(rows) & np.array(
            [step not in steps for step in zip(numbers, positions, strict=True)]
        )
        if lacking.any():
            raise InputError(
                f"{name} {some(rows.index[lacking])}: {source} has no row for its id_characteristic_table "
                f"and {position}. Add that row, or set {flag} to False."
            )
        if name != "shunt" and (shared := positions.groupby(numbers).transform("nunique") > 1).any():
            raise InputError(
                f"{name} {some(rows.index[shared])} share an id_characteristic_table at different tap_pos, and "
                "pandapower would put them all at one. Give each its own copy of the table's rows."
            )
