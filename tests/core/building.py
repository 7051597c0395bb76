"""Small nets and cases for tests."""

import numpy as np
import pandapower as pp
import pandas as pd

import socp_ems as ems


def hours(count, start="2016-06-14", freq="h"):
    return pd.date_range(start, periods=count, freq=freq, tz="Europe/Berlin")


def series(values, **keywords):
    return pd.Series(values, hours(len(values), **keywords), dtype=float)


def line_net(buses=3, r_ohm=0.05, max_i_ka=1.0, load_kw=50.0):
    """A 400 V line with a load at its end."""
    net = pp.create_empty_network(add_stdtypes=False)
    pp.create_buses(net, buses, 0.4)
    pp.create_ext_grid(net, 0)
    for bus in range(1, buses):
        pp.create_line_from_parameters(net, bus - 1, bus, 1, r_ohm, r_ohm / 2, 0, max_i_ka)
    pp.create_load(net, buses - 1, load_kw / 1000, 0.0)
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
