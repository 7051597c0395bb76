"""A SimBench LV grid with its own quarter-hour profiles, and a battery and a vehicle at most homes."""

import numpy as np
import pandapower as pp
import pandapower.topology
import pandas as pd

import socp_ems as ems

from .days import START

GRID = "1-LV-semiurb4--0-sw"
HISTORY_DAYS, DAYS = 7, 3


def neighbourhood(grid=GRID, batteries=30, vehicles=30, ring=False, **settings):
    """The batteries last three hours, and share a third of the nominal load."""
    import simbench

    net = simbench.get_simbench_net(grid)
    first = (START - pd.Timedelta(days=HISTORY_DAYS)).tz_localize(None)
    index = pd.date_range(first, periods=96 * (HISTORY_DAYS + DAYS), freq="15min", tz=START.tz)
    for kind, table in net.profiles.items():
        net.profiles[kind] = table[pd.to_datetime(table.time, dayfirst=True) >= first].iloc[: len(index)]
    absolute = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    del net["profiles"]
    keys = [("load", "p_mw"), ("load", "q_mvar"), ("sgen", "p_mw")]
    profiles = {key: absolute[key].set_axis(index) for key in keys}
    if ring:
        _close_a_ring(net)

    homes, power_kw = np.unique(net.load.bus), 1e3 * net.load.p_mw.sum() / 3 / max(batteries, 1)
    devices = [
        ems.Battery(
            name=f"b{n}", bus=int(bus), power_kw=power_kw, capacity_kwh=3 * power_kw, wear_per_kwh=0.02
        )
        for n, bus in enumerate(np.resize(homes, batteries))
    ]
    visit = {"start": "18:00", "end": "07:00", "soc_arrival": 0.4, "soc_target": 0.8}
    devices += [
        ems.ElectricVehicle(name=f"ev{n}", bus=int(bus), max_kw=11, capacity_kwh=60, requests=[visit])
        for n, bus in enumerate(np.resize(homes, vehicles))
    ]
    hour = index.hour
    buy = pd.Series(np.select([hour < 8, (hour >= 16) & (hour < 21)], [0.12, 0.35], 0.20), index)
    tariff = ems.Tariff(buy=buy, sell=0.05)
    return ems.Case.from_pandapower(net, profiles, tariff, devices, start=START.tz_localize(None), **settings)


def _close_a_ring(net):
    """A cable between the two buses that are furthest apart."""
    graph = pp.topology.create_nxgraph(net, include_trafos=False)
    distance = pp.topology.calc_distance_to_bus
    one = distance(net, net.trafo.lv_bus.iloc[0], g=graph).idxmax()
    pp.create_line(net, one, distance(net, one, g=graph).idxmax(), 0.1, "NAYY 4x150 SE")
