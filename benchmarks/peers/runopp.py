"""pandapower's own OPF, once for each step. It cannot couple steps, so it serves for timing only."""

import copy

import numpy as np
import pandapower as pp

from .days import Day
from .feeders import METER_LIMITS

PLACEHOLDER_KA = 100


def solve_runopp(day: Day) -> np.ndarray:
    """Return each step's bill at the buying price, or NaN where the OPF did not converge.

    A battery is a free source within its power: there is no state of charge and no wear.
    """
    net = copy.deepcopy(day.net)
    _tame_placeholders(net, day)
    for battery in day.batteries:
        _add_source(net, battery, -battery["power_kw"], battery["power_kw"])
    plants = [_add_source(net, plant, 0.0, 0.0) for plant in day.solar]
    for meter in net.ext_grid.index:
        pp.create_poly_cost(net, meter, "ext_grid", cp1_eur_per_mw=0.0)

    bills = np.full(len(day.index), np.nan)
    for step in range(len(day.index)):
        day.set_step(net, step)
        net.sgen.loc[plants, "max_p_mw"] = [plant["available_kw"].iloc[step] / 1e3 for plant in day.solar]
        net.poly_cost["cp1_eur_per_mw"] = 1e3 * day.buy[step]
        try:
            # A flat start fails behind phase-shifting transformers.
            pp.runopp(net, init="pf", numba=False)
        except pp.OPFNotConverged:
            continue
        bills[step] = net.res_cost * day.step_hours
    return bills


def _tame_placeholders(net: pp.pandapowerNet, day: Day) -> None:
    """Ratings of 99999 kA and the default meter bounds of 1e9 MW slow the OPF, or stop it converging."""
    net.line.loc[net.line.max_i_ka > PLACEHOLDER_KA, "max_loading_percent"] = 0.0  # read as no limit
    ample_mw = 20 * day.arrays.base_kw / 1e3
    net.ext_grid[METER_LIMITS] = [-ample_mw, ample_mw, -ample_mw, ample_mw]


def _add_source(net: pp.pandapowerNet, device: dict, min_kw: float, max_kw: float) -> int:
    # The OPF knows only boxes, so a kVA rating bounds Q alone.
    max_mvar = (device.get("rating_kva") or 0.0) / 1e3
    return pp.create_sgen(
        net,
        device["bus"],
        p_mw=0.0,
        controllable=True,
        min_p_mw=min_kw / 1e3,
        max_p_mw=max_kw / 1e3,
        min_q_mvar=-max_mvar,
        max_q_mvar=max_mvar,
    )
