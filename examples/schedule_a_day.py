"""How should my battery run tomorrow? From a pandapower net and three series to a plan."""

import numpy as np
import pandapower as pp
import pandas as pd

import socp_ems as ems

# A 400 V cable with a farm at its end. For a net of your own, use pp.from_json("feeder.json").
net = pp.create_empty_network()
station, farm = pp.create_buses(net, 2, vn_kv=0.4, min_vm_pu=0.95, max_vm_pu=1.05)
pp.create_ext_grid(net, station)
pp.create_line(net, station, farm, length_km=0.5, std_type="NAYY 4x150 SE")
load = pp.create_load(net, farm, p_mw=0.06)

# For series of your own, use ems.read_series("meter.csv").
times = pd.date_range("2024-06-14", periods=24, freq="h", tz="Europe/Berlin")
hour = pd.Series(times.hour, times)
load_mw = 0.02 + 0.04 * np.exp(-((hour - 19) ** 2) / 8)
sun_kw = 120 * np.sin(np.pi * (hour - 6) / 14).clip(lower=0)
price = 0.20 + 0.15 * hour.between(17, 21)

case = ems.Case.from_pandapower(
    net,
    profiles={("load", "p_mw"): load_mw.to_frame(load)},
    tariff=ems.Tariff(buy=price, sell=0.05),
    devices=[
        ems.Solar(name="roof", bus=farm, available_kw=sun_kw),
        ems.Battery(name="battery", bus=farm, power_kw=50, capacity_kwh=200),
    ],
    name="farm",
)
plan = ems.optimize(case)

print(plan.p_kw.round(1))  # positive feeds the grid
print(f"The day costs {plan.cost:.2f}. The plan is {'secure' if plan.secure else 'not secure'}.")
plan.plot().savefig("schedule.png")
print("Wrote schedule.png")
