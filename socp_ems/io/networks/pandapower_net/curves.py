"""The capability curves of a net's gens and sgens, from its `q_capability_curve_table`."""

from itertools import pairwise

import numpy as np
import pandapower as pp
import pandas as pd

from socp_ems.errors import InputError
from socp_ems.io.networks.pandapower_net.elements import column


def capability_curve(net: pp.pandapowerNet, table: str, element: int) -> np.ndarray:
    """Points (p_mw, least Mvar, most Mvar) in rising order of P, to be joined by straight lines."""
    rows, curves = net[table].loc[[element]], net.get("q_capability_curve_table", pd.DataFrame())
    number = column(rows, "id_q_capability_characteristic", np.nan)[element]
    own = curves[column(curves, "id_q_capability_curve", np.nan) == number]
    points = np.column_stack([column(own, name, np.nan) for name in ("p_mw", "q_min_mvar", "q_max_mvar")])
    if not len(points) or not np.isfinite(points).all() or (points[:, 1] > points[:, 2]).any():
        raise InputError(
            f"{table} {element}: q_capability_curve_table has no complete curve for its "
            "id_q_capability_characteristic, with q_min_mvar up to q_max_mvar at each point. "
            "Correct the curve, or set reactive_capability_curve to False."
        )
    points = points[np.argsort(points[:, 0], kind="stable")]
    return _stepped(points) if str(rows.iloc[0].get("curve_style")) == "constantYValue" else points


def _stepped(curve: np.ndarray) -> np.ndarray:
    """A point's range holds up to the next point. pandapower interpolates in this style too, so both are kept."""
    points = [tuple(curve[0])]
    for (_, low, high), after in pairwise(curve):
        narrower = max(low, after[1]), min(high, after[2])
        points += [(after[0], *(narrower if narrower[0] <= narrower[1] else (low, high))), tuple(after)]
    return np.array(list(dict.fromkeys(points)))
