"""Applies the decisions of `format.py` to a net: refusals, empty cells and notes."""

from collections.abc import Iterator

import numpy as np
import pandapower as pp
import pandas as pd

from socp_ems.errors import InputError, some
from socp_ems.io.networks.pandapower_net.copies import remembered
from socp_ems.io.networks.pandapower_net.couplers import NEWTON_IMPEDANCE_PU
from socp_ems.io.networks.pandapower_net.decisions import Decision, Empty, Treatment
from socp_ems.io.networks.pandapower_net.elements import DRAW_SIGN, column, in_service
from socp_ems.io.networks.pandapower_net.format import COLUMNS, ENTRIES
from socp_ems.io.networks.pandapower_net.taps import refuse_missing_steps, tap_notes

TOKEN_KM = 0.001


def _stated_columns(net: pp.pandapowerNet) -> Iterator[tuple[str, pd.DataFrame, str, Decision]]:
    for name, decisions in COLUMNS.items():
        if isinstance(table := net.get(name), pd.DataFrame) and len(table):
            yield from ((name, table, field, item) for field, item in decisions.items() if field in table)


def _needs_floats(cells: pd.Series) -> bool:
    """pandapower computes with NaN, but not with None, NA or text. It can read a flag beside an empty cell."""
    if cells.dtype != object:
        return cells.dtype == "Float64" and cells.hasnans
    kinds = set(map(type, cells))
    return str in kinds or (not kinds & {bool, np.bool_} and bool(kinds & {type(None), type(pd.NA)}))


def fill_empty_cells(net: pp.pandapowerNet) -> list[str]:
    """Changes `net`, and returns the notes on what that assumes. Refuses a cell that cannot be guessed."""
    notes = []
    for name, table, field, decision in _stated_columns(net):
        if decision.numeric and _needs_floats(table[field]):
            table[field] = column(table, field, np.nan, name)
        if decision.empty is Empty.NOT_STATED or not (empty := table[field].isna()).any():
            continue
        used = empty if field == "in_service" else empty & in_service(table)
        if decision.empty is Empty.FALSE:
            table[field] = column(table, field, 0.0) != 0
        elif isinstance(decision.empty, float):
            table[field] = column(table, field, decision.empty)
            if used.any():
                rows = some(table.index[used])
                notes.append(f"{name} {rows} has an empty {field}, which is read as {decision.empty:g}.")
        elif decision.empty is Empty.REFUSED and used.any():
            raise InputError(f"{name} {some(table.index[used])}: {field} is empty. Fill it in.")
        elif name in (*DRAW_SIGN, "shunt") and field != "bus":
            # pandapower multiplies a row that is out of service by 0, which leaves NaN as it is.
            table.loc[empty & ~used, field] = 0.0 if decision.empty is Empty.NEEDS_PROFILE else 1.0
    refuse_missing_steps(net)
    return notes + _join_by_lines_without_impedance(net)


def _join_by_lines_without_impedance(net: pp.pandapowerNet) -> list[str]:
    """pandapower would divide by zero. With a token impedance, such a line keeps its name, switches and rating."""
    lines = net.line
    length_km = column(lines, "length_km", np.nan)
    ohm_per_km = np.hypot(column(lines, "r_ohm_per_km", np.nan), column(lines, "x_ohm_per_km", np.nan))
    if not (joins := (length_km * ohm_per_km == 0)).any():
        return []
    own_km = length_km.where(~joins | (length_km > 0), TOKEN_KM)
    base_ohm = lines.from_bus.map(net.bus.vn_kv) ** 2 / min(net.sn_mva, 1.0)
    for name in lines.columns.intersection(
        ["r_ohm_per_km", "x_ohm_per_km", "r0_ohm_per_km", "x0_ohm_per_km"]
    ):
        lines[name] = column(lines, name, np.nan).mask(joins, NEWTON_IMPEDANCE_PU * base_ohm / own_km)
    for name in lines.columns.intersection(["c_nf_per_km", "g_us_per_km", "c0_nf_per_km"]):
        lines[name] = column(lines, name, np.nan).mask(length_km == 0, 0.0)
    lines["length_km"] = own_km
    used = lines.index[joins & in_service(lines)]
    return [f"line {some(used)} has no length or no impedance, so it joins its buses."] * bool(len(used))


@remembered
def net_notes(net: pp.pandapowerNet) -> list[str]:
    """What the net states that has no effect on a schedule."""
    read = net.get("reader_notes", [])
    notes = [read] if isinstance(read, str) else list(read)  # pandapower unwraps a list of one
    for name, decision in ENTRIES.items():
        table = net.get(name)
        if decision.treatment is Treatment.LISTED and table is not None and in_service(table).any():
            notes.append(f"{name} {some(table.index[in_service(table)])} {decision.text}")
    for name, table, field, decision in _stated_columns(net):
        if decision.treatment is Treatment.LISTED:
            values = column(table, field, np.nan, name)
            is_set = decision.is_set(values, table, net) if decision.is_set else values.fillna(0.0) != 0
            if len(rows := table.index[is_set & in_service(table)]):
                notes.append(f"{name} {some(rows)} {decision.text.format(column=field)}")
    return notes + tap_notes(net)
