"""The shares of constant current and constant impedance of a net's loads.

Each load has its own shares, and everything else keeps constant power. pandapower instead applies the
loads' mean shares to all the power at their bus.
"""

import numpy as np
import pandapower as pp
import pandas as pd

from socp_ems.errors import some
from socp_ems.io.networks.pandapower_net.couplers import busbar_of
from socp_ems.io.networks.pandapower_net.elements import DRAW_SIGN, column

SHARE_COLUMNS = [f"const_{kind}_{power}_percent" for kind in "iz" for power in "pq"]


def voltage_shares(net: pp.pandapowerNet) -> pd.DataFrame:
    """By load, for those that have any: its `bus`, and its shares of `current` and `impedance`.

    A share's real part is for P, and its imaginary part for Q.
    """
    current_p, current_q, impedance_p, impedance_q = (
        column(net.load, name, 0.0) / 100 for name in SHARE_COLUMNS
    )
    shares = pd.DataFrame(
        {
            "bus": net.load.bus,
            "current": current_p + 1j * current_q,
            "impedance": impedance_p + 1j * impedance_q,
        }
    )
    wanted = bool(net.get("user_pf_options", {}).get("voltage_depend_loads", True))
    return shares[
        wanted & net.load.in_service.astype(bool) & ((shares.current != 0) | (shares.impedance != 0))
    ]


def mixed_loads(net: pp.pandapowerNet) -> pd.DataFrame:
    """The rows of `voltage_shares` that pandapower gets wrong, since their bus holds other kinds of power too."""
    shares = voltage_shares(net)
    if not len(shares):
        return shares
    busbar = busbar_of(net)
    others = [
        net[name].bus[net[name].in_service.astype(bool)].drop(shares.index if name == "load" else [])
        for name in (*DRAW_SIGN, "ext_grid")
    ]
    at = shares.bus.map(busbar)
    kinds = shares.assign(bus=at).drop_duplicates().bus
    return shares[at.isin(busbar[np.concatenate(others).astype(int)]) | at.isin(kinds[kinds.duplicated()])]


def zip_notes(net: pp.pandapowerNet) -> list[str]:
    if not len(mixed := mixed_loads(net)):
        return []
    return [
        f"At bus {some(sorted(set(mixed.bus)))}, each load follows its own voltage dependence, and all else keeps "
        "constant power. runpp on this net differs: it applies the loads' mean shares to all the power there."
    ]
