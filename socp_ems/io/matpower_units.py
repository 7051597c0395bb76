"""The costs and capability curves of a MATPOWER case's generators, put into a pandapower net."""

from itertools import pairwise

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.pypower.idx_cost import COST, MODEL, NCOST, POLYNOMIAL, PW_LINEAR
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
_TERMS = (
    ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"),
    ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"),
)


def is_dispatchable_load(gen: np.ndarray) -> np.ndarray:
    return (gen[..., PMIN] < 0) & (gen[..., PMAX] == 0)


def add_costs(net: pp.pandapowerNet, costs: np.ndarray, count: int, units: Units) -> None:
    """The first `count` rows price P, and any further ones Q. A polynomial is cut to its second order."""
    if len(costs) not in (count, 2 * count):
        raise InputError(f"mpc.gencost has {len(costs)} rows for {count} generators. Give each a row.")
    if costs.shape[1] <= COST:
        raise InputError("mpc.gencost has no coefficients. Add them, or delete the table.")
    for number, (table, element) in units.items():
        terms: dict[str, float] = {}
        for power, names, row in zip("pq", _TERMS, range(number, len(costs), count), strict=False):
            values = _coefficients(costs[row], row)
            if costs[row, MODEL] == POLYNOMIAL:
                terms |= zip(names, values[::-1], strict=False)
                continue
            points = values.reshape(-1, 2)
            pieces = [[p0, p1, (f1 - f0) / (p1 - p0)] for (p0, f0), (p1, f1) in pairwise(points.tolist())]
            if len(pieces) == 1:  # a straight line
                terms |= {names[0]: points[0, 1] - pieces[0][2] * points[0, 0], names[1]: pieces[0][2]}
            else:
                pp.create_pwl_cost(net, element, table, pieces, power_type=power, check=False)
        if terms:
            pp.create_poly_cost(net, element, table, **{"cp1_eur_per_mw": 0.0} | terms, check=False)


def _coefficients(row: np.ndarray, number: int) -> np.ndarray:
    is_piecewise = row[MODEL] == PW_LINEAR
    size = row[NCOST] * (2 if is_piecewise else 1)
    if row[MODEL] in (PW_LINEAR, POLYNOMIAL) and size in range(len(row) - COST + 1):
        values = row[COST : COST + int(size)]
        rising = size >= 4 and size % 2 == 0 and (np.diff(values[::2]) > 0).all()
        if np.isfinite(values).all() and (rising or not is_piecewise):
            return values
    raise InputError(
        f"mpc.gencost, row {number + 1}: give model 2 with as many coefficients as column 4 says, or model 1 "
        "with that many points in rising order."
    )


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
