"""Nets with switches, for the tests of outages."""

import numpy as np
import pandapower as pp
import pandas as pd

import socp_ems as ems
from tests.building import CABLE, hours
from tests.nets import empty_net
from tests.once import made_once

FLAT = ems.Tariff(buy=0.2)
PRICES = ems.Tariff(buy={"00:00": 0.12, "08:00": 0.20, "16:00": 0.35, "21:00": 0.20})


def one_step(net, devices=(), tariff=FLAT):
    return ems.Case.from_pandapower(net, tariff=tariff, devices=devices, horizon_hours=1)


@made_once
def substation(transformers=2):
    """400 kVA transformers in parallel, without a switch, and one load behind them."""
    net = empty_net()
    pp.create_ext_grid(net, pp.create_bus(net, 20))
    pp.create_bus(net, 0.4)
    for _ in range(transformers):
        pp.create_transformer_from_parameters(net, 0, 1, 0.4, 20, 0.4, 1.0, 4.0, 0, 0)
    pp.create_load(net, 1, 0.5)
    return net


def most_of_one_transformer_kw():
    """At rated current and cos φ = 1, V = sqrt(1 - x²) - r behind it."""
    return 400 * (np.sqrt(1 - (0.04**2 - 0.01**2)) - 0.01)


def evening_peak_kw(days=2, minutes=60):
    index = hours(days * 1440 // minutes, freq=f"{minutes}min")
    return pd.Series(300 + 220 * np.exp(-((index.hour + index.minute / 60 - 19) ** 2) / 14), index)


def substation_case(devices=None, load_kw=None, net=None, **settings):
    load_kw = evening_peak_kw() if load_kw is None else load_kw
    devices = [ems.Battery(name="b", bus=1, power_kw=200, capacity_kwh=800)] if devices is None else devices
    profiles = {("load", "p_mw"): pd.DataFrame({0: load_kw / 1000})}
    return ems.Case.from_pandapower(net or substation(), profiles, PRICES, devices, **settings)


@made_once
def ring(load_kw=(1000, 1000, 1000, 1000), max_i_ka=0.2):
    """20 kV: bus 0 feeds 1 and 2 by lines 0 and 1, and 4 and 3 by lines 4 and 3. Line 2 is open at switch 4.

    Line k has the switches 2k and 2k + 1.
    """
    net = empty_net()
    pp.create_buses(net, 5, 20)
    pp.create_ext_grid(net, 0)
    for line, ends in enumerate([(0, 1), (1, 2), (2, 3), (3, 4), (4, 0)]):
        pp.create_line_from_parameters(net, *ends, 1, 0.2, 0.1, 0, max_i_ka)
        pp.create_switches(net, ends, [line] * 2, "l", [line != 2, True])
    pp.create_loads(net, [1, 2, 3, 4], np.array(load_kw) / 1000)
    return net


@made_once
def drawn_net(seed, buses=10):
    """Two substations with a tree and three ties, switches at most line ends, and limits that outages break."""
    random, net = np.random.default_rng(seed), pp.create_empty_network()
    pp.create_buses(net, buses, 20, min_vm_pu=0.95, max_vm_pu=1.06)
    for bus in (0, 1):
        pp.create_ext_grid(net, high := pp.create_bus(net, 110), random.uniform(1.0, 1.02))
        trafo = pp.create_transformer(net, high, bus, "25 MVA 110/20 kV")
        pp.create_switch(net, bus, trafo, "t")
    pairs = [(int(random.integers(max(bus - 4, 0), bus)), bus) for bus in range(2, buses)]
    while len(pairs) < buses + 1:
        if (pair := tuple(sorted(random.choice(buses, 2, replace=False).tolist()))) not in pairs:
            pairs.append(pair)
    for number, pair in enumerate(pairs):
        is_tie = number >= buses - 2
        if is_tie and number == buses and seed % 2:
            pp.create_switch(net, *pair, "b", closed=False)
            continue
        line = pp.create_line(net, *pair, random.uniform(1, 4), CABLE)
        for end, bus in enumerate(pair):
            if (is_tie and end == 0) or random.random() < 0.8:
                pp.create_switch(net, bus, line, "l", closed=not (is_tie and end == 0))
    p_mw = random.uniform(0.4, 1.8, buses - 2)
    pp.create_loads(net, range(2, buses), p_mw, 0.3 * p_mw)
    return net
