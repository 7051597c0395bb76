"""The tariff that a net's cost tables state, and the costs in them that are left out."""

import pandapower as pp
import pandas as pd

from socp_ems.errors import some
from socp_ems.io.networks.pandapower_net.elements import column
from socp_ems.tariffs.tariff import Tariff


def net_tariff(net: pp.pandapowerNet) -> Tariff | None:
    """The one linear price that the external grids have, for buying and selling alike, if they have one."""
    costs = _grid_costs(net).filter(regex="^c[pq][12]_").fillna(0.0)
    if (
        not len(costs)
        or costs.cp1_eur_per_mw.nunique() > 1
        or costs.drop(columns="cp1_eur_per_mw").any(axis=None)
    ):
        return None
    price = float(costs.cp1_eur_per_mw.iloc[0]) / 1000
    return Tariff(buy=price, sell=price)


def _grid_costs(net: pp.pandapowerNet) -> pd.DataFrame:
    grids = net.ext_grid.index[net.ext_grid.in_service.astype(bool)]
    return net.poly_cost[(net.poly_cost.et == "ext_grid") & net.poly_cost.element.isin(grids)]


def cost_notes(net: pp.pandapowerNet, has_tariff: bool, dispatched: set[tuple[str, int]]) -> list[str]:
    """The costs in the net that are no part of the bill."""
    notes, priced = [], set()
    if not has_tariff:
        costs = _grid_costs(net)
        priced = {("ext_grid", element) for element in costs.element}
        if len(fixed := costs.element[column(costs, "cp0_eur", 0.0) + column(costs, "cq0_eur", 0.0) != 0]):
            notes.append(
                f"The constant term in the poly_cost of ext_grid {some(fixed)} is no part of the bill."
            )
        grids = net.ext_grid.index[net.ext_grid.in_service.astype(bool)]
        if len(unpriced := grids.difference(costs.element)):
            notes.append(f"ext_grid {some(unpriced)} has no poly_cost, and takes the price of the others.")
    for table, used in (("poly_cost", dispatched | priced), ("pwl_cost", dispatched)):
        unused = [
            f"{row.et} {row.element}"
            for row in net[table].itertuples()
            if (row.et, row.element) not in used
            and row.et in net
            and column(net[row.et], "in_service", 1.0).get(row.element, 1.0)
        ]
        if unused:
            notes.append(
                f"The {table} of {some(unused)} is left out: only the tariff and devices have costs."
            )
    return notes
