"""Small nets and cases for tests."""

import numpy as np
import pandapower as pp
import pandas as pd

import socp_ems as ems
from tests.nets import empty_net
from tests.once import made_once

CABLE = "NA2XS2Y 1x95 RM/25 12/20 kV"


def hours(count, start="2016-06-14", freq="h"):
    return pd.date_range(start, periods=count, freq=freq, tz="Europe/Berlin")


def series(values, **keywords):
    return pd.Series(values, hours(len(values), **keywords), dtype=float)


@made_once
def line_net(buses=3, r_ohm=0.05, max_i_ka=1.0, load_kw=50.0):
    """A 400 V line with a load at its end."""
    net = empty_net()
    pp.create_buses(net, buses, 0.4)
    pp.create_ext_grid(net, 0)
    for bus in range(1, buses):
        pp.create_line_from_parameters(net, bus - 1, bus, 1, r_ohm, r_ohm / 2, 0, max_i_ka)
    pp.create_load(net, buses - 1, load_kw / 1000, 0.0)
    return net


@made_once
def assorted_net():
    """Most that pandapower can put in a radial net, with holes in every index."""
    net = pp.create_empty_network(sn_mva=7)
    for bus, kv in {
        5: 110,
        10: 20,
        11: 20,
        14: 20,
        15: 20,
        16: 20,
        17: 20,
        30: 10,
        41: 0.4,
        42: 0.4,
        50: 20,
    }.items():
        pp.create_bus(net, kv, index=bus)
    pp.create_ext_grid(net, 5, vm_pu=1.02, va_degree=20, index=3)
    pp.create_transformer3w(net, 5, 10, 30, "63/25/38 MVA 110/20/10 kV", tap_pos=-2, index=2)
    pp.create_switch(net, 10, 11, "b")
    pp.create_line(net, 14, 11, 3, CABLE, parallel=2, df=0.8, index=7)
    pp.create_line(net, 14, 15, 2, CABLE, index=9)
    pp.create_line(net, 15, 14, 2.5, "NA2XS2Y 1x185 RM/25 12/20 kV", index=12)
    pp.create_switch(net, 15, pp.create_line(net, 10, 15, 4, CABLE), "l", closed=False)
    pp.create_line(net, 11, 16, 1, CABLE, in_service=False)
    pp.create_impedance(net, 15, 16, 0.01, 0.02, 10, rtf_pu=0.012, xtf_pu=0.021)
    pp.create_switch(net, 16, 17, "b", z_ohm=0.3)
    for tap in (0, 1):
        pp.create_transformer(net, 17, 41, "0.63 MVA 20/0.4 kV", tap_pos=tap)
    pp.create_line(net, 41, 42, 0.05, "NAYY 4x150 SE")
    pp.create_load(net, 42, 0.1, 0.03, scaling=0.8, index=4)
    pp.create_load(net, 15, 1.0, 0.4, const_z_p_percent=40, const_i_p_percent=30, const_z_q_percent=70)
    pp.create_load(net, 15, 9.0, in_service=False)
    pp.create_load(net, 50, 1.0)
    pp.create_load(net, 5, 0.5, 0.1)
    pp.create_sgen(net, 16, 0.4, -0.1, scaling=0.5)
    pp.create_shunt(net, 14, -0.3, 0.01)
    pp.create_ward(net, 30, 1.0, 0.3, 0.5, 0.1)
    pp.create_xward(net, 16, 0.1, 0.05, 0.05, 0.02, 5, 40, 1.03)
    pp.create_motor(net, 41, 0.08, 0.85, efficiency_percent=92, loading_percent=70)
    pp.create_asymmetric_load(net, 41, 0.01, 0.02, 0.0, 0.003)
    pp.create_gen(net, 30, 2.0, vm_pu=1.04)
    island = pp.create_buses(net, 2, 20, index=[70, 71])
    pp.create_ext_grid(net, 70, vm_pu=0.99)
    pp.create_line(net, *island, 5, CABLE)
    pp.create_load(net, 71, 1.5, 0.5)
    return net


def site(load_kw, buy, sell=0.0, devices=(), net=None, **settings):
    """One bus, or `net`, with its first load following `load_kw`."""
    load = load_kw if isinstance(load_kw, pd.Series) else series(load_kw)
    buy, sell = (
        pd.Series(price, load.index, float) if isinstance(price, list) else price for price in (buy, sell)
    )
    return ems.Case.from_pandapower(
        line_net(1) if net is None else net,
        {("load", "p_mw"): (load / 1000).to_frame(0)},
        tariff=ems.Tariff(buy=buy, sell=sell),
        devices=devices,
        **settings,
    )


def battery(**changes):
    plain = {"name": "b", "power_kw": 10, "capacity_kwh": 10, "soc_initial": 0}
    return ems.Battery(**{**plain, "charge_efficiency": 1, "discharge_efficiency": 1, **changes})


def noisy_days(days, seed=0, level=50.0, noise=0.15):
    index = hours(24 * days, "2016-06-01")
    shape = 0.7 + 0.3 * np.exp(-((index.hour.to_numpy() - 19) ** 2) / 8)
    return pd.Series(level * shape * np.random.default_rng(seed).lognormal(0, noise, len(index)), index)


def solved(net):
    pp.runpp(net, numba=False, tolerance_mva=1e-9, max_iteration=50)
    return net
