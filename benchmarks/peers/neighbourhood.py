"""A SimBench LV grid with its own quarter-hour profiles, and a battery and a vehicle at most homes."""

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import topology

from .days import START, Day, time_of_use_price
from .feeders import prepared

GRID = "1-LV-semiurb4--0-sw"
HISTORY = pd.Timedelta(days=7)
BATTERY = {
    "soc_initial": 0.5,
    "soc_min": 0.0,
    "soc_max": 1.0,
    "charge_efficiency": 0.95,
    "discharge_efficiency": 0.95,
    "wear_per_kwh": 0.02,
}
VISIT = {"start": "18:00", "end": "07:00", "soc_arrival": 0.4, "soc_target": 0.8}
VEHICLE = {"max_kw": 11, "capacity_kwh": 60, "charge_efficiency": 0.95, "requests": [VISIT]}


def neighbourhood(grid=GRID, batteries=30, vehicles=30, ring=False, **settings):
    """A case for runs from 14 June 2016."""
    days = neighbourhood_days(START - HISTORY, HISTORY.days + 3, grid, batteries, vehicles, ring)
    return days.case().replace(start=START.tz_localize(None), **settings)


def neighbourhood_days(first, days, grid=GRID, batteries=30, vehicles=30, ring=False) -> Day:
    """The batteries last three hours, and share a third of the nominal load."""
    import simbench

    net = simbench.get_simbench_net(grid)
    index = pd.date_range(first, periods=96 * days, freq="15min")
    for kind, table in net.profiles.items():
        later = pd.to_datetime(table.time, dayfirst=True) >= first.tz_localize(None)
        net.profiles[kind] = table[later].iloc[: len(index)]
    absolute = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    del net["profiles"]
    prepared(net, keep_sgen=True, max_vm_pu=1.1)
    if ring:
        _close_a_ring(net)

    homes, power_kw = np.unique(net.load.bus), 1e3 * net.load.p_mw.sum() / 3 / max(batteries, 1)

    def fleet(name, count, parameters):
        buses = np.resize(homes, count).tolist()
        return [{"name": f"{name}{number}", "bus": bus, **parameters} for number, bus in enumerate(buses)]

    return Day(
        name=grid,
        net=net,
        index=index,
        load_p_mw=absolute["load", "p_mw"].set_axis(index),
        load_q_mvar=absolute["load", "q_mvar"].set_axis(index),
        sgen_p_mw=absolute["sgen", "p_mw"].set_axis(index),
        buy=time_of_use_price(index.hour),
        sell=np.full(len(index), 0.05),
        batteries=fleet("b", batteries, BATTERY | {"power_kw": power_kw, "capacity_kwh": 3 * power_kw}),
        solar=[],
        vehicles=fleet("ev", vehicles, VEHICLE),
    )


def _close_a_ring(net):
    """A cable between the two buses that are furthest apart."""
    graph, distance = topology.create_nxgraph(net, include_trafos=False), topology.calc_distance_to_bus
    one = distance(net, net.trafo.lv_bus.iloc[0], g=graph).idxmax()
    pp.create_line(net, one, distance(net, one, g=graph).idxmax(), 0.1, "NAYY 4x150 SE")
