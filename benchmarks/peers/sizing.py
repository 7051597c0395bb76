"""Cases to size."""

from dataclasses import replace

import socp_ems as ems

from .days import _battery, reference_day

# IPOPT's optimum of the AC problem: investment plus operation, for a day.
REFERENCE_COST = 8_796.18
BATTERY = ems.Investment(per_kw_year=30, per_kwh_year=25)


def sizing_day():
    """4,000 kWp at bus 17 of `case33bw`, and batteries of up to 2,000 kW and 10,000 kWh at 17 and 32."""
    return replace(reference_day("much-solar"), batteries=[_battery(bus, 2000) for bus in (17, 32)])


def simbench_year(code, solar=0):
    """A SimBench LV grid on its own year of quarter hours, with a battery at ten of its homes.

    The first `solar` of them also have a PV plant to size.
    """
    import simbench

    net = simbench.get_simbench_net(code)
    homes = net.load.bus.drop_duplicates()
    buses = homes.iloc[:: len(homes) // 10][:10].tolist()
    devices = [
        ems.Battery(name=f"b{bus}", bus=bus, power_kw=50, capacity_kwh=200, wear_per_kwh=0.01)
        for bus in buses
    ]
    sun = ems.forecasting.builtin_profiles().pv
    devices += [ems.Solar(name=f"s{bus}", bus=bus, available_kw=30 * sun) for bus in buses[:solar]]
    tariff = ems.Tariff(buy={"00:00": 0.18, "07:00": 0.28, "17:00": 0.38, "21:00": 0.28}, sell=0.06)
    return ems.Case.from_pandapower(net, tariff=tariff, devices=devices, name=code)
