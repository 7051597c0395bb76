"""A MATPOWER case's `gencost`, put into a pandapower net.

A power flow needs no costs, so many cases hold only a stub. What cannot be understood is left out with a note.
"""

from itertools import pairwise
from typing import Any

import numpy as np
import pandapower as pp
from pandapower.pypower.idx_cost import COST, MODEL, NCOST, POLYNOMIAL, PW_LINEAR

from socp_ems.errors import some
from socp_ems.io.networks.matlab.expressions import Unknown
from socp_ems.io.networks.matpower.units import Units

_TERMS = (
    ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"),
    ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"),
)


def usable_costs(costs: Any, generators: int) -> tuple[np.ndarray, list[str]]:
    """The table with zeros in each row that is left out, and the notes that say so."""
    if problem := _table_problem(costs, generators):
        return np.empty((0, 0)), [f"mpc.gencost is left out, so no generator has a cost: {problem}."]
    costs = costs.copy()
    rows_by_note: dict[str, list[int]] = {}
    for number, row in enumerate(costs, 1):
        if problem := _row_problem(row):
            rows_by_note.setdefault(f"is left out, so that power has no cost: {problem}", []).append(number)
            row[:] = 0
        elif np.nan_to_num(row[COST + len(_values(row)) :]).any():
            note = "has more values than column 4 says. As in MATPOWER, the last ones are left out"
            rows_by_note.setdefault(note, []).append(number)
    notes = [f"mpc.gencost, row {some(rows)} {note}." for note, rows in rows_by_note.items()]
    return np.nan_to_num(costs), notes


def _table_problem(costs: Any, generators: int) -> str | None:
    if isinstance(costs, Unknown):
        return str(costs)
    if not isinstance(costs, np.ndarray) or costs.ndim != 2:
        return "it is not a plain table of numbers"
    if not costs.size:
        return "it is empty"
    if len(costs) not in (generators, 2 * generators):
        return f"it has {len(costs)} rows for {generators} generators, so whose each row is cannot be told"
    return "it has no coefficients" if costs.shape[1] <= COST else None


def _row_problem(row: np.ndarray) -> str | None:
    if row[MODEL] not in (PW_LINEAR, POLYNOMIAL):
        return "the model in column 1 is neither 1 (piecewise linear) nor 2 (polynomial)"
    if row[MODEL] == PW_LINEAR and row[NCOST] < 2:
        return "a piecewise linear cost needs two points"
    if not (0 <= row[NCOST] <= len(row) and float(row[NCOST]).is_integer()):
        return "column 4 is not the number of its coefficients or points"
    values = _values(row)
    if len(values) < _count(row) or not np.isfinite(values).all():
        return "it has fewer finite values than column 4 says"
    if row[MODEL] == PW_LINEAR and (np.diff(values[::2]) <= 0).any():
        return "its points are not in rising order of power"
    return None


def _count(row: np.ndarray) -> int:
    return int(row[NCOST]) * (2 if row[MODEL] == PW_LINEAR else 1)


def _values(row: np.ndarray) -> np.ndarray:
    return row[COST : COST + _count(row)]


def add_costs(net: pp.pandapowerNet, costs: np.ndarray, generators: int, units: Units) -> None:
    """The first rows price each generator's P, and any further ones Q. A polynomial is cut to its second order."""
    for number, (table, element) in units.items():
        terms: dict[str, float] = {}
        for power, names, row in zip("pq", _TERMS, costs[number::generators], strict=False):
            if row[MODEL] == POLYNOMIAL:
                terms |= zip(names, _values(row)[::-1], strict=False)
            elif row[MODEL] == PW_LINEAR:
                points = _values(row).reshape(-1, 2).tolist()
                pieces = [[p0, p1, (f1 - f0) / (p1 - p0)] for (p0, f0), (p1, f1) in pairwise(points)]
                slope = pieces[0][2]
                if np.allclose([piece[2] for piece in pieces], slope, rtol=1e-9, atol=0):  # a straight line
                    terms |= {names[0]: points[0][1] - slope * points[0][0], names[1]: slope}
                else:
                    pp.create_pwl_cost(net, element, table, pieces, power_type=power, check=False)
        if terms:
            pp.create_poly_cost(net, element, table, **{"cp1_eur_per_mw": 0.0} | terms, check=False)
