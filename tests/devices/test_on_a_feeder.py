import itertools

import numpy as np
import pandapower as pp
import pytest

import socp_ems as ems
from tests.devices import replay
from tests.devices.sites import plan, run, series
from tests.nets import empty_net


def feeder(devices, prices, max_i_ka=0.03):
    net = empty_net()
    pp.create_buses(net, 3, 0.4, min_vm_pu=0.93)
    pp.create_ext_grid(net, 0)
    for bus in (1, 2):
        pp.create_line_from_parameters(net, bus - 1, bus, 0.5, 0.6, 0.1, 0, max_i_ka)
        pp.create_load(net, bus, 0.002, 0.0005)
    tariff = ems.Tariff(buy=series(prices))
    return ems.Case.from_pandapower(net, None, tariff, devices, horizon_hours=len(prices), integer_gap=0)


@pytest.mark.parametrize("network", ["socp", "reduced"])
def test_appliances_equal_brute_force_in_pandapower(network):
    prices, sizes = [0.3, 0.1, 0.12, 0.2], {1: (9, 5), 2: (10,)}
    devices = [
        ems.Appliance(
            name=f"a{bus}{n}", bus=bus, profile_kw=[kw], profile_minutes=60, requests=[{"end": "04:00"}]
        )
        for bus, kws in sizes.items()
        for n, kw in enumerate(kws)
    ]
    case = feeder(devices, prices)
    net, meter_kw = pp.from_json_string(pp.to_json(case.net)), {}
    for on in itertools.product((0, 1), repeat=3):
        net.load.p_mw = [0.002 + (9 * on[0] + 5 * on[1]) / 1000, 0.002 + 0.01 * on[2]]
        pp.runpp(net, numba=False)
        secure = net.res_bus.vm_pu.min() >= 0.93 and net.res_line.loading_percent.max() <= 100
        meter_kw[on] = 1000 * net.res_ext_grid.p_mw[0] if secure else np.inf
    best = min(
        sum(
            price * meter_kw[tuple(int(start == hour) for start in starts)]
            for hour, price in enumerate(prices)
        )
        for starts in itertools.product(range(4), repeat=3)
    )
    result = plan(case, network=network)
    assert np.isinf(meter_kw[1, 1, 1]) and result.secure
    assert result.cost == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("network", ["socp", "reduced"])
def test_every_device_works_at_a_bus(network):
    window = {"start": "01:00", "end": "07:00"}
    phases = [{"energy_kwh": 4, "min_minutes": 60, "max_minutes": 120}, {"energy_kwh": 1, "min_minutes": 60}]
    devices = [
        ems.Appliance(name="washer", bus=2, phases=phases, requests=[window], heat="heat"),
        ems.ElectricVehicle(
            name="car", bus=2, capacity_kwh=30, max_kw=11, discharge_kw=5,
            requests=[window | {"soc_arrival": 0.3}],
        ),
        ems.FlexibleLoad(name="pool", bus=1, energy_kwh=5, max_kw=3, min_kw=1, requests=[window]),
        ems.SheddableLoad(name="lights", bus=1, demand_kw=0.5),
        ems.PumpedTank(name="tank", bus=1, inflow_m3_per_hour=0.5, pump_kw=2, pump_m3_per_hour=2, max_m3=1),
        ems.ThermalZone(
            name="office", bus=2, outdoor_c=5, min_c=19, max_c=22, time_constant_hours=5,
            gain_c_per_kw=8, max_heat_kw=3,
        ),
        ems.HeatPump(name="pump", bus=2, min_kw=0.5, max_kw=3, cop=3),
        ems.Chp(name="chp", bus=1, min_kw=1, max_kw=3, electric_efficiency=0.3, heat_efficiency=0.6),
        ems.Boiler(name="boiler", max_kw=5),
        ems.HeatStore(name="store", power_kw=3, capacity_kwh=6),
        ems.HeatLoad(name="water", demand_kw=4),
        ems.GasSupply(name="gas", price=0.07),
        ems.Battery(name="battery", bus=2, power_kw=2, capacity_kwh=4, rating_kva=2.5),
    ]  # fmt: skip
    case = feeder(devices, [0.3, 0.3, 0.1, 0.12, 0.35, 0.15, 0.2, 0.3])
    assert not run(case, 8, "rule").secure
    result = run(case, 8, network=network)
    assert result.secure and result.summary["vm_min_pu"] < 0.935
    replay.check(case, result)
