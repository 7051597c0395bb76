"""The capability curves of a MATPOWER case's generators, put into a pandapower net."""

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.pypower.idx_gen import (
    GEN_STATUS,
    PC1,
    PC2,
    PG,
    PMAX,
    PMIN,
    QC1MAX,
    QC1MIN,
    QC2MAX,
    QC2MIN,
    QMAX,
    QMIN,
)  # fmt: skip

from socp_ems.errors import InputError, some

Units = dict[int, tuple[str, int]]  # the table and element that each row of mpc.gen has become


def is_dispatchable_load(gen: np.ndarray) -> np.ndarray:
    return (gen[..., PMIN] < 0) & (gen[..., PMAX] == 0)


def add_capability_curves(net: pp.pandapowerNet, gen: np.ndarray, units: Units) -> list[str]:
    """Returns a note on the curves that cannot apply."""
    curves, at_meters = {}, []
    for row, (table, element) in units.items():
        if gen[row, GEN_STATUS] <= 0 or (points := _curve(gen[row], row)) is None:
            continue
        if table == "ext_grid":
            at_meters.append(row + 1)
            continue
        curves[row] = pd.DataFrame(points, columns=["p_mw", "q_min_mvar", "q_max_mvar"])
        fields = ["id_q_capability_characteristic", "reactive_capability_curve", "curve_style"]
        net[table].loc[element, fields] = [row, True, "straightLineYValues"]
    if curves:
        points = pd.concat(curves, names=["id_q_capability_curve", None])
        net["q_capability_curve_table"] = points.reset_index(level=0).reset_index(drop=True)
    note = (
        f"mpc.gen, row {some(at_meters)} is the slack. Its QMIN and QMAX hold, but not its capability curve."
    )
    return [note] if at_meters else []


def _curve(unit: np.ndarray, row: int) -> np.ndarray | None:
    """Points (P, least Q, most Q) from PMIN to PMAX. MATPOWER's two lines go on beyond PC1 and PC2."""
    if is_dispatchable_load(unit) and (unit[QMIN] or unit[QMAX]):  # it keeps its power factor
        if (unit[QMIN] and unit[QMAX]) or not np.isfinite(unit[[PMIN, QMIN, QMAX]]).all():
            raise InputError(
                f"mpc.gen, row {row + 1}: a dispatchable load needs finite limits, and QMIN or QMAX must be 0."
            )
        return np.array([[unit[PMIN], *[unit[QMIN] + unit[QMAX]] * 2], [0.0, 0.0, 0.0]])
    if unit[PC1] == unit[PC2]:
        return None
    # pandapower lets a curve override QMIN and QMAX, so they are made part of it.
    slopes = (unit[[QC2MIN, QC2MAX]] - unit[[QC1MIN, QC1MAX]]) / (unit[PC2] - unit[PC1])
    at_zero = unit[[QC1MIN, QC1MAX]] - slopes * unit[PC1]
    stated = unit[[PMIN, PMAX]]
    first, last = np.where(np.isfinite(stated), stated, np.sort(unit[[PC1, PC2, PG]])[[0, -1]])
    with np.errstate(all="ignore"):
        corners = (unit[[QMIN, QMAX]] - at_zero) / slopes
    p_mw = np.unique([first, last, *corners[(corners > first) & (corners < last)]])
    low, high = (at_zero + np.outer(p_mw, slopes)).T
    low, high = np.maximum(low, unit[QMIN]), np.minimum(high, unit[QMAX])
    if (low > high + 1e-9).any():
        raise InputError(
            f"mpc.gen, row {row + 1}: its capability curve leaves no reactive power at "
            f"{p_mw[low > high][0]:g} MW. Correct columns 11 to 16, or narrow PMIN and PMAX."
        )
    return np.column_stack([p_mw, np.minimum(low, high), high])
