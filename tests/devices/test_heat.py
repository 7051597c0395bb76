import itertools
import math

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import socp_ems as ems
from tests.devices import replay
from tests.devices.sites import START, drawn, plan, run, series, site, unmet

GAS = ems.GasSupply(name="gas", price=0.1)
BOILER = ems.Boiler(name="boiler", max_kw=10, efficiency=0.8)
HALVING = 1 / math.log(2)  # the time constant at which an hour halves a difference


def demand(values, **keys):
    return ems.HeatLoad(name="rooms", demand_kw=series(values), **keys)


def heat(result, name):
    return result.readings[f"{name}.heat_kw"].round(3).tolist()


def zone(**keys):
    usual = {"outdoor_c": 0, "max_c": 22, "initial_c": 0, "gain_c_per_kw": 10, "max_heat_kw": 6}
    comfort = {"periods": [{"start": "02:00", "end": "04:00", "value": 20}], "otherwise": -30}
    return ems.ThermalZone(
        **{"name": "office", "time_constant_hours": HALVING, "min_c": comfort} | usual | keys
    )


def test_the_heat_pump_serves_where_its_cop_beats_the_boiler():
    pump = ems.HeatPump(name="pump", max_kw=2, cop={"series": series([0, 20, 20]), "scale": 0.1, "offset": 2})
    result = plan(site([GAS, BOILER, pump, demand([4, 4, 10])], [0.3] * 3))
    assert drawn(result, "pump") == [0, 1, 2]
    assert result.cost == pytest.approx(0.5 + 0.3 + 0.6 + 0.25)
    assert result.summary["fuel_energy_saving_ratio"] == pytest.approx(1 - 6 / 18)


def test_a_heat_pump_below_its_minimum_stays_off_or_fills_the_band():
    pump = ems.HeatPump(name="pump", min_kw=1, max_kw=2, cop=3)
    result = plan(site([GAS, BOILER, pump, demand([1, 2, 2], max_kw=series([4, 4, 2]))], [0.2] * 3))
    assert drawn(result, "pump") == [0, 1, 0]


def test_a_store_shifts_heat_and_a_ramp_holds():
    pump = ems.HeatPump(name="pump", max_kw=3, cop=2, ramp_kw_per_hour=1)
    store = ems.HeatStore(
        name="store", power_kw=9, capacity_kwh=9, soc_initial=0, charge_efficiency=1, discharge_efficiency=1
    )
    case = site([pump, store, demand([0, 0, 6])], [0.1, 1, 1])
    result = plan(case)
    assert drawn(result, "pump") == pytest.approx([2, 1, 0], abs=1e-3)
    replay.check(case, result)


@pytest.mark.parametrize("seed", range(3))
def test_a_chp_with_a_minimum_run_time_equals_brute_force(seed):
    prices = np.random.default_rng(seed).uniform(0.0, 0.4, 8).round(3)
    chp = ems.Chp(
        name="chp", min_kw=2, max_kw=4, electric_efficiency=0.4, electric_offset_kw=-0.4, heat_efficiency=0.5,
        min_run_minutes=180,
    )  # fmt: skip
    # At P it burns 2.5 P + 1, and half of that spares the boiler at 0.125 per kWh.
    gain = np.max([kw * prices - (2.5 * kw + 1) * (0.1 - 0.0625) for kw in (2, 4)], axis=0)
    best = max(
        gain @ on
        for on in itertools.product((0, 1), repeat=8)
        if all(len(part) >= 3 for part in "".join(map(str, on)).split("0")[:-1] if part)
    )
    case = site([GAS, BOILER, chp, demand([8] * 8)], prices.tolist(), load=[5] * 8)
    result = plan(case)
    assert result.cost == pytest.approx(5 * prices.sum() + 8 - best)
    replay.check(case, result)


def test_a_started_chp_runs_on_in_closed_loop():
    chp = ems.Chp(
        name="chp", min_kw=2, max_kw=2, electric_efficiency=0.4, heat_efficiency=0.5, min_run_minutes=180
    )
    result = run(
        site([GAS, BOILER, chp, demand([8] * 6)], [9, 0, 0, 0, 0, 0], load=[5] * 6, horizon_hours=1), 6
    )
    assert result.p_kw.chp.tolist() == pytest.approx([2, 2, 2, 0, 0, 0])


def test_two_meters_share_a_chp():
    net = pp.create_empty_network()
    for kw in (1, 3):
        pp.create_ext_grid(net, bus := pp.create_bus(net, 0.4))
        pp.create_load(net, bus, kw / 1000)
    devices = [GAS, ems.Chp(name="chp", shared=True, max_kw=9, electric_efficiency=0.4, heat_efficiency=0.5)]
    for bus, kw in enumerate((4, 1)):
        devices.append(ems.ChpOutlet(name=f"outlet{bus}", bus=bus, chp="chp", max_kw=9, heat=f"house{bus}"))
        devices.append(ems.HeatLoad(name=f"rooms{bus}", demand_kw=kw, heat=f"house{bus}"))
    case = ems.Case.from_pandapower(net, None, ems.Tariff(buy=0.3), devices, horizon_hours=2)
    result = plan(case)
    assert result.p_kw.iloc[0].tolist() == pytest.approx([1, 3], abs=1e-3)
    assert result.cost == pytest.approx(2 * 10 * 0.1, abs=1e-3)
    replay.check(case, result)


def test_waste_heat_spares_the_boiler():
    oven = ems.Appliance(
        name="oven",
        heat="heat",
        profile_kw=[2],
        profile_minutes=60,
        requests=[{"start": "00:00", "end": "02:00"}],
    )
    result = plan(site([GAS, BOILER, oven, demand([0, 3])], [0.2, 0.21]))
    assert drawn(result, "oven") == [0, 2]
    assert heat(result, "boiler") == [0, 1.6]


def test_more_heat_than_forecast_goes_to_the_boiler_then_the_store_and_is_then_named():
    needs = series([2] * 24 + [5, 11, 15], start=START - pd.Timedelta(days=1))
    store = ems.HeatStore(name="store", power_kw=2, capacity_kwh=99, soc_final=0, wear_per_kwh=1)
    devices = [
        GAS.model_copy(update={"limit_kw": 10.0}),
        BOILER,
        store,
        ems.HeatLoad(name="rooms", demand_kw=needs),
    ]
    result = run(site(devices, [0.2] * 3), 3, forecast="persistence")
    assert (heat(result, "boiler"), heat(result, "store")) == ([5, 10, 10], [0, 1, 2])
    assert result.tables["unmet"][["need", "amount"]].to_numpy().tolist() == [["heat_kwh", pytest.approx(3)]]
    assert result.violations.limit.tolist() == ["max_gas_kw"] * 2
    assert result.summary["causes"][0].startswith("gas: gas 12.50 kW")


def test_more_heat_than_forecast_does_not_break_the_import_limit():
    needs = series([3] * 24 + [9, 3], start=START - pd.Timedelta(days=1))
    devices = [ems.HeatPump(name="pump", max_kw=5, cop=3), ems.HeatLoad(name="rooms", demand_kw=needs)]
    result = run(site(devices, [0.2] * 2, tariff={"import_limit_kw": 2}), 2, forecast="persistence")
    assert result.secure and drawn(result, "pump") == [2, 1]
    assert unmet(result) == [("rooms", "heat_kwh")]


def test_the_gas_contract_moves_heat_to_the_dearer_pump():
    pump, gas = ems.HeatPump(name="pump", max_kw=5, cop=2), ems.GasSupply(name="gas", price=0.1, limit_kw=5)
    result = plan(site([gas, BOILER, pump, demand([6, 6])], [1, 1]))
    assert result.secure and drawn(result, "pump") == [1, 1]


def test_a_zone_heats_just_in_time_or_ahead_of_a_dear_hour():
    assert drawn(plan(site([zone()], [1] * 5)), "office") == pytest.approx([0, 0, 4, 2, 0], abs=1e-3)
    result = plan(site([zone(cop=2)], [1, 1, 9, 9, 1]))
    assert drawn(result, "office") == pytest.approx([0, 2.2, 0.9, 1, 0], abs=1e-3)
    assert result.readings["office.temperature_c"].tolist() == pytest.approx([0, 22, 20, 20, 10], abs=1e-2)


def test_the_rule_of_a_zone_preheats_and_holds_the_band():
    result = run(site([zone()], [1] * 5), 5, "rule")
    assert result.readings["office.temperature_c"].tolist() == pytest.approx([0, 22, 20, 22, 11])


def test_warm_weather_is_no_fault_and_a_weak_heater_is_named():
    assert plan(site([zone(outdoor_c=30)], [1] * 5)).cost == pytest.approx(0, abs=1e-4)
    result = plan(site([zone(max_heat_kw=1)], [1] * 5))
    assert unmet(result) == [("office", "comfort_c")]
    assert drawn(result, "office") == pytest.approx([1, 1, 1, 1, 0], abs=1e-3)


def test_the_thermostat_makes_up_for_a_colder_day_than_forecast():
    outdoor = series([10] * 24 + [5] * 5, start=START - pd.Timedelta(days=1))
    case = site([zone(outdoor_c=outdoor)], [1] * 5)
    replay.check(case, run(case, 5, forecast="persistence"))


def test_a_tank_is_pumped_in_the_cheapest_hour_that_keeps_it_from_overflowing():
    tank = ems.PumpedTank(name="tank", inflow_m3_per_hour=1, pump_kw=6, pump_m3_per_hour=3, max_m3=2)
    case = site([tank], [9, 1, 9, 9, 8, 9])
    assert drawn(plan(case), "tank")[:4] == pytest.approx([0, 4, 0, 0], abs=1e-3)
    replay.check(case, plan(case))
    assert drawn(run(case, 6, "rule"), "tank") == [0, 0, 6, 0, 0, 6]


def test_a_plan_works_around_a_device_that_follows_its_rule():
    battery = ems.Battery(
        name="b", power_kw=9, capacity_kwh=20, soc_initial=0, charge_efficiency=1, discharge_efficiency=1
    )
    case = site([zone(by_rule=True), battery], [1, 9, 9, 9, 9])
    result, by_rule = run(case.replace(horizon_hours=5), 1), run(case, 5, "rule")
    assert drawn(result, "b") == pytest.approx([sum(drawn(by_rule, "office"))], abs=1e-3)
    assert drawn(plan(case), "office") == drawn(by_rule, "office")


@pytest.mark.parametrize(
    ("devices", "message"),
    [
        ([BOILER, demand([1])], "no gas supply 'gas'"),
        ([GAS, BOILER], "nothing uses heat"),
        ([demand([1])], "nothing heats"),
        ([ems.ChpOutlet(name="o", chp="chp", max_kw=1), demand([1])], "no shared CHP"),
    ],
)
def test_a_loose_end_is_refused(devices, message):
    with pytest.raises(ems.InputError, match=message):
        site(devices, [1])
