"""What does each customer pay, and who pays for the losses?"""

import pandapower as pp

import socp_ems as ems
from socp_ems.forecasting import builtin_profiles

net = pp.create_empty_network()
pp.create_buses(net, 3, 0.4)
pp.create_ext_grid(net, 0)
pp.create_lines(net, [0, 1], [1, 2], 0.2, "NAYY 4x50 SE")
pp.create_loads(net, [1, 2], 0.0, name=["Bakery", "Home"])

shapes = builtin_profiles()
load_mw = (shapes[["commercial", "residential"]] * [0.020, 0.004]).set_axis(net.load.index, axis=1)
home_tariff = ems.Tariff(buy={"00:00": 0.22, "16:00": 0.38, "21:00": 0.22}, sell=0.08, export_limit_kw=3)
devices = [
    ems.Solar(name="roof", bus=2, available_kw=10 * shapes.pv),
    ems.Battery(name="battery", bus=2, power_kw=5, capacity_kwh=10, wear_per_kwh=0.01),
    ems.Meter(name="home", loads="Home", devices=["roof", "battery"], tariff=home_tariff),
    ems.Meter(name="bakery", loads="Bakery", tariff=ems.Tariff(buy=0.27)),
]
losses_tariff = ems.Tariff(buy=0.10, currency="EUR")
case = ems.Case.from_pandapower(net, {("load", "p_mw"): load_mw}, losses_tariff, devices, start="2016-07-18")

plan = ems.optimize(case)
print(plan.bills.round(2).to_string())
plan.plot().savefig("customers_meters.png")
