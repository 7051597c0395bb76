"""Customers' meters: bills by hand, in pandapower and in OpenDSS, and their limits in each interval."""

import cvxpy as cp
import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import socp_ems as ems
from benchmarks.peers.opendss_replay import compiled
from benchmarks.peers.phase_days import SMALL_FEEDER
from socp_ems.simulation.run import Run
from tests.building import battery, hours, line_net, noisy_days, series, solved
from tests.switched import ring
from tests.unbalanced import solved_3ph, village

GRID = ems.Tariff(buy=0.2, sell=0.01)
FLAT = ems.Tariff(buy=0.3, sell=0.08)


def street(loads_kw, devices, buses=1, tariff=GRID, net=None, **settings):
    """Each load is a series, at the last bus."""
    net = line_net(buses) if net is None else net
    while len(net.load) < len(loads_kw):
        pp.create_load(net, buses - 1, 0.0)
    loads = pd.concat([kw if isinstance(kw, pd.Series) else series(kw) for kw in loads_kw], axis=1)
    return ems.Case.from_pandapower(net, {("load", "p_mw"): loads / 1000}, tariff, devices, **settings)


def meter(name="house", loads=0, devices=(), **tariff):
    return ems.Meter(name=name, loads=loads, devices=devices, tariff={"buy": 0.3, "sell": 0.08} | tariff)


def power_kw(result, name="house"):
    readings = (result.fine or result.tables)["readings"]
    return (readings[f"{name}.import_kw"] - readings[f"{name}.export_kw"]).to_numpy()


def two_houses(**settings):
    devices = [
        battery(bus=2, capacity_kwh=6),
        ems.Solar(name="pv", bus=2, available_kw=series([0, 10, 10, 0])),
        meter("night", [0], ["b"], buy=series([0.1, 0.1, 0.4, 0.4]), sell=0.05, demand_charge_per_kw=0.1),
        meter("sunny", [1], ["pv"], export_limit_kw=5, currency="EUR"),
    ]
    return street([[4] * 4, [3] * 4, [1] * 4], devices, buses=3, **settings)


@pytest.mark.parametrize("network", ["socp", "reduced", "lp"])
def test_the_bills_of_two_meters_match_a_calculation_by_hand(network):
    result = ems.optimize(two_houses(), network)
    bills = result.bills
    # The battery moves 6 kWh into the cheap hours, evenly, so the peak is 7 kW.
    assert bills.bill["night"] == pytest.approx(14 * 0.1 + 2 * 0.4 + 7 * 0.1, abs=1e-4)
    assert bills.baseline_bill["night"] == pytest.approx(8 * 0.1 + 8 * 0.4 + 4 * 0.1)
    assert bills.saving["night"] == pytest.approx(4.4 - 2.9, abs=1e-4)
    # Of 7 kW to spare, 5 may leave.
    assert bills.loc["sunny", ["import_kwh", "export_kwh", "bill", "saving"]].tolist() == pytest.approx(
        [6, 10, 6 * 0.3 - 10 * 0.08, 0], abs=1e-3
    )
    nets = [solved(result.to_pandapower(time)) for time in result.steps.index]
    lost_kwh = 1000 * sum(net.res_line.pl_mw.sum() for net in nets)
    assert lost_kwh > 0.05 and bills.bill["ext_grid 0"] == pytest.approx(0.2 * (4 + lost_kwh), abs=1e-6)
    assert result.grid_kw["ext_grid 0"].tolist() == pytest.approx(
        [1000 * n.res_ext_grid.p_mw[0] for n in nets]
    )
    assert (bills.bill.sum(), bills.saving.sum()) == pytest.approx((result.cost, result.summary["saving"]))
    assert result.secure and result.summary["currency"] == "EUR"
    assert any("ext_grid 0 pays for the losses" in line for line in result.summary["assumptions"])


@pytest.mark.parametrize("policy", ["mpc", "day-ahead", "rule"])
def test_a_battery_does_not_earn_by_netting_its_neighbour(policy):
    devices = [battery(wear_per_kwh=0.01), ems.Solar(name="pv", available_kw=series([10, 0]))]
    meters = [ems.Meter(name="owner", devices=["b", "pv"]), ems.Meter(name="neighbour", loads=0)]
    runs = [
        ems.simulate(
            street([[0, 10]], own, tariff=FLAT, horizon_hours=2), policy, forecast="perfect", days=2 / 24
        )
        for own in (devices, devices + meters)
    ]
    assert runs[0].p_kw.b.iloc[1] == pytest.approx(10, abs=1e-3)
    assert runs[1].p_kw.b.iloc[1] == pytest.approx(0, abs=1e-3)
    assert runs[1].bills.bill["neighbour"] == pytest.approx(3.0)


@pytest.mark.parametrize("seed", range(3))
def test_on_one_bus_each_customer_has_the_optimum_of_its_own_linear_program(seed):
    random, devices, loads, least = np.random.default_rng(seed), [], [], []
    for number in range(3):
        load, sun, buy = random.uniform([[0], [0], [0.1]], [[4], [9], [0.5]], (3, 8))
        limits = {"import_limit_kw": random.uniform(4, 6), "export_limit_kw": random.uniform(1, 4)}
        loads.append(load)
        devices += [
            battery(name=f"b{number}", power_kw=4),
            ems.Solar(name=f"pv{number}", available_kw=series(sun)),
            meter(f"m{number}", number, [f"b{number}", f"pv{number}"], buy=series(buy), **limits),
        ]
        given, used = cp.Variable(8), cp.Variable(8, nonneg=True)
        kw, left = load - given - used, -cp.cumsum(given)
        rules = [used <= sun, cp.abs(given) <= 4, left >= 0, left <= 10]
        rules += [kw <= limits["import_limit_kw"], -kw <= limits["export_limit_kw"]]
        least.append(
            cp.Problem(cp.Minimize(cp.sum(cp.maximum(cp.multiply(buy, kw), 0.08 * kw))), rules).solve()
        )
    result = ems.optimize(street(loads, devices))
    assert result.secure and result.bills.bill.tolist() == pytest.approx([0, *least], abs=1e-4)


def test_loads_are_billed_at_their_voltage_and_after_their_response():
    net = line_net(3, r_ohm=0.1)
    net.load["const_z_p_percent"] = 60.0
    response = ems.DemandResponse(name="dr", price=series([0.1, 0.4]), elasticity=-0.5)
    meters = [meter("a", 0, buy=series([0.1, 0.4])), meter("b", 1)]
    result = ems.optimize(street([[30, 30], [10, 20]], [response, *meters], 3, net=net))
    drawn_kw = 1000 * np.array([solved(result.to_pandapower(t)).res_load.p_mw for t in result.steps.index]).T
    assert abs(result.incentives.dr).min() > 1e-3 and drawn_kw[0].sum() < 58
    assert np.array([power_kw(result, name) for name in "ab"]) == pytest.approx(drawn_kw, abs=1e-4)
    assert result.lower_bound is None


def test_an_inverter_is_billed_for_what_its_curve_leaves():
    curve = [(1.0, 1.0), (1.03, 0.0)]
    solar = ems.Solar(name="pv", bus=2, available_kw=series([40, 40]), rating_kva=40, volt_watt=curve)
    result = ems.simulate(street([[1, 1]], [solar, meter(devices="pv")], 3), "rule", days=2 / 24)
    assert result.p_kw.pv.max() < 35 and power_kw(result) == pytest.approx(1 - result.p_kw.pv.to_numpy())


def test_a_meter_on_one_phase():
    devices = [
        ems.Solar(name="pv", bus=3, phases="b", available_kw=series([0, 20])),
        ems.Meter(name="house", asymmetric_loads=0, devices="pv", tariff=FLAT),
    ]
    result = ems.optimize(ems.Case.from_pandapower(village(), {}, GRID, devices))
    nets = [solved_3ph(result.to_pandapower(time)) for time in result.steps.index]
    passed_kwh = 1000 * sum(net.res_ext_grid_3ph.filter(like="p_").sum(axis=1)[0] for net in nets)
    assert result.bills.bill["house"] == pytest.approx(9 * 0.3 - 11 * 0.08, abs=1e-4)
    assert result.bills.import_kwh["ext_grid 0"] == pytest.approx(passed_kwh + 2, abs=2e-3)


def test_the_loads_of_a_circuit_are_billed_as_opendss_finds_them():
    case = ems.Case.from_opendss(SMALL_FEEDER, series([1.0, 0.5]), GRID)
    names = case.network.loads.name.tolist()
    case = case.replace(devices=[meter(f"m{name}", name.upper()) for name in names])
    result = ems.simulate(case, "rule", days=2 / 24)
    with compiled(SMALL_FEEDER) as dss:
        dss.Text.Commands(result.to_opendss(result.steps.index[0]))
        for name in names:
            dss.ActiveCircuit.SetActiveElement(f"Load.{name}")
            drawn_kw = sum(dss.ActiveCircuit.ActiveCktElement.Powers[::2])
            assert power_kw(result, f"m{name}")[0] == pytest.approx(drawn_kw, rel=1e-4)


def test_a_row_that_became_a_device_is_named_as_a_row():
    net = line_net(1)
    pp.create_sgen(net, 0, 0.004, controllable=True, min_p_mw=0, max_p_mw=0.004, min_q_mvar=0, max_q_mvar=0)
    pp.create_sgen(net, 0, 0.002, name="roof")
    house = ems.Meter(name="house", loads=0, sgens=[0, "ro*"], tariff=FLAT)
    assert power_kw(ems.optimize(street([[10, 10]], [house], net=net))) == pytest.approx([4, 4], abs=1e-4)


def quarters(values):
    return series(values, freq="15min")


def test_limits_hold_in_each_interval_of_a_step():
    devices = [
        battery(soc_initial=0.5, soc_final=0),
        ems.Solar(name="pv", available_kw=quarters([0] * 4 + [2, 12, 2, 12])),
        meter(devices=["b", "pv"], buy=series([0.05, 0.3]), sell=0.04, import_limit_kw=5, export_limit_kw=3),
    ]
    result = ems.optimize(street([quarters([1, 9, 1, 1, 1, 1, 0, 1])], devices, step_minutes=60))
    kw = power_kw(result)
    assert result.secure and (kw.max(), kw.min()) == pytest.approx((5, -3), abs=0.01)
    assert (
        result.summary["baseline_violations"] == 1
        and "house: power 9.00 kW" in result.summary["baseline_causes"][0]
    )


def test_a_plan_keeps_cycles_apart_whose_peaks_would_pass_the_limit():
    cycle = {"requests": [{"start": "00:00", "end": "04:00"}], "profile_kw": [3.0] * 15 + [0.2] * 30}
    devices = [ems.Appliance(name=name, **cycle) for name in ("washer", "dryer")]
    house = meter(devices=["washer", "dryer"], buy=series([0.1, 0.4, 0.4, 0.4]), import_limit_kw=5)
    result = ems.optimize(street([[1] * 4], [*devices, house]))
    assert result.secure and result.summary["unmet"] == []
    assert result.bills.bill["house"] == pytest.approx(1.3 + 0.85 * (0.1 + 0.4), abs=1e-4)


def test_limits_hold_under_forecast_errors_and_after_a_resume():
    load = noisy_days(8, level=5.0, noise=0.3)
    devices = [
        battery(power_kw=8, capacity_kwh=30, soc_initial=0.5, soc_final=0, balances_meter=True),
        meter(devices="b", buy={"00:00": 0.1, "03:00": 0.4}, import_limit_kw=6, demand_charge_per_kw=0.1),
    ]
    case = street([load], devices, start="2016-06-07 18:00", days=0.5, horizon_hours=6)
    whole, resumed = (Run(case, "mpc", None, "persistence") for _ in range(2))
    whole.run_day()
    resumed.restore(whole.state(), list(whole.days))
    whole.run_day(), resumed.run_day()
    result = whole.result()
    assert result.secure and load[result.steps.index].max() > 6 and power_kw(result).max() < 6.01
    pd.testing.assert_frame_equal(resumed.result().bills, result.bills)


def test_the_controller_holds_loads_back_before_it_sheds_any():
    devices = [
        ems.FlexibleLoad(name="car", max_kw=7, energy_kwh=10),
        ems.SheddableLoad(name="oven", demand_kw=2),
        meter(devices=["car", "oven"], import_limit_kw=6),
    ]
    result = ems.simulate(street([[1, 5, 8]], devices), "rule", days=3 / 24)
    assert (
        pytest.approx(-np.array([[3, 0, 0], [2, 1, 0]]), abs=1e-3)
        == result.p_kw[["car", "oven"]].to_numpy().T
    )
    broken = result.violations[result.violations.element == "house"]
    assert broken[["limit", "value", "bound", "excess"]].values.tolist() == [["max_p_kw", 8, 6, 2]]


def test_an_export_that_nothing_can_stop_is_a_violation():
    signal = {"start": "01:00", "end": "02:00", "export_limit_kw": 1}
    solar = ems.Solar(name="pv", available_kw=5, curtailable=False)
    result = ems.optimize(street([[1, 1, 1]], [solar, meter(devices="pv", signals=[signal])]))
    assert result.violations[["limit", "value", "bound", "excess"]].values.tolist() == [
        ["min_p_kw", -4, -1, 3]
    ]
    assert not result.secure and "house: power -4.00 kW at 2016-06-14 01:00" in result.summary["causes"][0]


def test_a_correction_for_the_network_stays_within_a_customers_limits():
    net = line_net(2, max_i_ka=0.03)  # about 20 kW
    devices = [battery(name=name, bus=1, soc_initial=1, soc_final=1) for name in ("b", "c")]
    load = series([10] * 24 + [26], start="2016-06-13")
    case = street([load], [*devices, meter(loads=(), devices="b", export_limit_kw=1)], 2, net=net)
    result = ems.simulate(
        case, "day-ahead", forecast="persistence", start="2016-06-14", days=1 / 24, margins=False
    )
    assert result.secure and result.p_kw.b.iloc[0] == pytest.approx(1, abs=0.01) and result.p_kw.c.iloc[0] > 4


def test_a_limit_on_storage_counts_the_customers_own_load():
    house = meter(devices="b", sell=0.3, discharge_limit="load")
    result = ems.optimize(street([[1, 2], [9, 9]], [battery(soc_initial=1, soc_final=0), house]))
    assert result.p_kw.b.tolist() == pytest.approx([1, 2], abs=1e-3)


def test_live_control_keeps_a_meters_limit_and_takes_its_prices():
    prices = pd.Series(0.3, hours(24 * 9, "2016-06-01"))
    devices = [battery(soc_initial=0.5), meter(devices="b", buy=prices, import_limit_kw=6)]
    case = street([noisy_days(8, level=5.0)], devices, horizon_hours=4)
    controller, label = ems.Controller(case, forecast="persistence"), "load 0.p_mw"
    answer = controller.step(
        {
            "time": "2016-06-09 00:00",
            "series": {label: 0.009},
            "prices": {"house.buy": {"start": "2016-06-09T00:00", "values": [0.4]}},
        }
    )
    assert (answer["causes"], answer["warnings"]) == ([], [])
    assert answer["setpoints"]["house"]["import_kw"] <= 6.01 and answer["setpoints"]["b"]["p_kw"] >= 2.99
    answer = controller.step({"time": "2016-06-09 01:00", "series": {label: 0.030}})
    assert answer["causes"] == ["house: max_p_kw is broken."]


def test_a_sweep_changes_a_meters_tariff_and_leaves_out_its_devices():
    grid = {"devices.night.tariff.demand_charge_per_kw": [0], "without": [[], ["b"]]}
    table = ems.sweep(two_houses(), grid, "day-ahead", forecast="perfect", days=4 / 24, workers=1).table
    assert table.saving.tolist() == pytest.approx([1.8, 0], abs=0.02)


def test_switching_studies_take_meters():
    net = ring()
    case = ems.Case.from_pandapower(
        net, {}, GRID, [meter(loads="*", import_limit_kw=1e6)], horizon_hours=1, start="2016-06-14"
    )
    study, plain = ems.reconfigure(case), ems.reconfigure(case.replace(devices=[]))
    assert study.open == plain.open and study.summary["saving"] == pytest.approx(plain.summary["saving"])
    assert any("customers' meters" in line for line in ems.contingencies(case).summary["assumptions"])


@pytest.mark.parametrize(
    ("devices", "keywords", "message"),
    [
        ([meter(loads=7)], {}, r"house.loads: the net has no row 7"),
        ([meter(loads="Shop*")], {}, r"house.loads: no name or type matches 'Shop\*'"),
        ([battery(name="b7"), meter(devices="b77")], {}, r"house.devices: there is no device 'b77'.*b7"),
        ([meter(), meter("other")], {}, "other: load 0 is also behind house"),
        (
            [battery(), meter(devices="b"), meter("other", (), "b")],
            {},
            "other: device b is also behind house",
        ),
        ([meter(), meter("outer", (), "house")], {}, "house has no electric power"),
        ([ems.SheddableLoad(name="s", loads="*"), meter(devices="s")], {}, "s acts on loads of the net"),
        ([battery(pid={}), meter(devices="b")], {}, "PID loop of b"),
        (
            [meter(currency="CHF")],
            {"tariff": ems.Tariff(buy=1, currency="EUR")},
            "EUR and house.tariff is in CHF",
        ),
        ([meter()], {"tariff": None}, "it prices the losses"),
        ([meter()], {"tariff": ems.Tariff(buy=1, outages=[{"start": "01:00", "end": "02:00"}])}, "outage"),
        ([meter()], {"uncertainty": ems.Uncertainty(price=0.1)}, "uncertainty.price"),
        ([meter(import_limit_kw=5)], {"uncertainty": ems.Uncertainty(load=0.1)}, "over an uncertainty set"),
        ([meter(import_limit_kw=5)], {"security": ems.Security()}, "`security`"),
    ],
)
def test_what_cannot_be_billed_is_refused(devices, keywords, message):
    with pytest.raises(ems.InputError, match=message):
        street([[1, 1]], devices, **keywords)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"bus": 3}, "bus: a meter is where its loads"),
        ({"by_rule": True}, "by_rule"),
        ({"loads": [1.5]}, "loads: .* names no rows"),
        ({"tariff": {"buy": 1, "unserved_per_kwh": 3}}, "Move it to the case's tariff"),
    ],
)
def test_a_meter_refuses_keys_that_it_cannot_honour(keys, message):
    with pytest.raises(ems.InputError, match=message):
        ems.Meter(name="house", **keys)


def test_each_source_pays_for_its_own_rest():
    net = line_net(2)
    pp.create_ext_grid(net, pp.create_bus(net, 0.4))
    pp.create_load(net, 2, 0.0), pp.create_load(net, 2, 0.0)
    loads = [[1, 1], [2, 2], [4, 4]]
    result = ems.optimize(street(loads, [meter(loads=1)], net=net))
    assert result.bills.import_kwh.tolist() == pytest.approx([2, 8, 4], abs=0.01)
    with pytest.raises(ems.InputError, match="house: several sources supply"):
        ems.optimize(street(loads, [meter(loads=[0, 1])], net=net))
    pp.create_line_from_parameters(net, 1, 2, 1, 0.05, 0.02, 0, 1)
    with pytest.raises(ems.InputError, match="house: several sources supply"):
        ems.optimize(street(loads, [meter(loads=1)], net=net))
