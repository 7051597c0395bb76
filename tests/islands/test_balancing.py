"""Who takes up an island's imbalance, in cases that are worked by hand."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import socp_ems as ems
from socp_ems.optimization.planner import Planner
from socp_ems.powerflow.limits import Kind
from socp_ems.system.power_system import PowerSystem
from socp_ems.system.sharing import Units
from tests.building import hours, line_net, series
from tests.islands.sites import assert_true_island, by_rule, diesel, former, off_grid, site

STANDBY = {"min_kw": 20, "can_stop": True, "start_cost": 5}


def sheddable(name, kw, priority):
    return ems.SheddableLoad(name=name, demand_kw=kw, priority=priority)


def test_the_holder_goes_first_then_the_other_formers_then_any_unit():
    units = [diesel(name="plain"), diesel(name="second", max_kw=30, grid_forming=True, **STANDBY | {"min_kw": 0}),
             diesel(name="holder", max_kw=50, grid_forming=True)]  # fmt: skip
    run = by_rule(site([40, 120, 170], *units))
    assert run.secure and list(run.readings.filter(like="forms_grid")) == ["holder.forms_grid"]
    # The second former is off, and starts only once the units that run are at their most.
    np.testing.assert_allclose(
        run.p_kw[["holder", "plain", "second"]], [[40, 0, 0], [50, 70, 0], [50, 90, 30]], atol=1e-3
    )


def test_a_diesel_starts_when_the_battery_is_empty_and_sun_is_spilt_when_it_is_full():
    sun = ems.Solar(name="s", available_kw=series([0, 0, 0, 200]))
    run = by_rule(site([30, 30, 50, 10], former(capacity_kwh=100), diesel(**STANDBY), sun))
    # In the second hour the diesel's least leaves the battery 10 kWh, and in the third that spares 10.
    np.testing.assert_allclose(run.p_kw, [[30, 0, 0], [10, 20, 0], [10, 40, 0], [-100, 0, 110]], atol=1e-3)
    assert run.secure and run.cost == pytest.approx(5 + 0.3 * 60, abs=1e-3)


@pytest.mark.parametrize("run", [by_rule, ems.optimize])
def test_loads_are_shed_by_priority_and_the_firm_load_last(run):
    loads = [sheddable("high", 20, 9), sheddable("low", 20, 1)]
    result = run(site([10, 20, 45, 70], diesel(max_kw=50, grid_forming=True), *loads))
    shed = result.readings[["low.shed_kw", "high.shed_kw"]]
    np.testing.assert_allclose(shed, [[0, 0], [10, 0], [20, 15], [20, 20]], atol=0.01)
    np.testing.assert_allclose(result.steps.unserved_kw, [0, 10, 35, 60], atol=0.01)
    assert not result.secure and result.steps.index[0] not in set(result.violations.time)
    assert result.summary["unserved_cost"] == pytest.approx(105 * 10 * 0.3, rel=1e-3)


def test_a_plan_keeps_charge_for_the_load_that_matters_more():
    loads = [sheddable("high", series([0, 0, 30]), 9), sheddable("low", series([30, 0, 0]), 1)]
    plan = ems.optimize(site([0, 0, 0], former(capacity_kwh=80, soc_final=0.5), *loads))
    # Load comes before the charge that is wanted at the end.
    np.testing.assert_allclose(plan.readings[["low.shed_kw", "high.shed_kw"]].sum(), [20, 0], atol=0.01)


@pytest.mark.parametrize("run", [by_rule, ems.optimize])
@pytest.mark.parametrize(("keys", "share"), [({"max_kw": 60, "max_kvar": 99}, 0.5), ({"max_kvar": 25}, 0.75)])
def test_the_nets_own_loads_are_shed_with_their_reactive_power(run, keys, share):
    net = off_grid(line_net(1, load_kw=40))
    pp.create_load(net, 0, 0.04, 0.02, name="pump")
    net.load.loc[0, "q_mvar"] = 0.01
    devices = [diesel(grid_forming=True, **keys), ems.SheddableLoad(name="pumps", loads="pump*", priority=3)]
    result = run(ems.Case.from_pandapower(net, None, None, devices, horizon_hours=2, start="2016-06-14"))
    np.testing.assert_allclose(result.readings["pumps.load_share"], share, atol=1e-3)
    assert set(result.violations.element) == {"pumps"} and not result.summary["load_energy_change_percent"]
    np.testing.assert_allclose(result.steps.load_kw, 40 + 40 * share, atol=0.05)
    assert result.to_pandapower(result.steps.index[0]).load.q_mvar[1] == pytest.approx(0.02 * share, abs=1e-4)


def test_the_nets_own_loads_are_shed_to_keep_a_contract():
    load = series([10] * 48 + [30])
    case = ems.Case.from_pandapower(
        line_net(1), {("load", "p_mw"): load.to_frame(0) / 1000}, ems.Tariff(buy=0.2, import_limit_kw=25),
        [ems.SheddableLoad(name="all", loads=[0])], start=load.index[-1], horizon_hours=1,
    )  # fmt: skip
    run = ems.simulate(case, forecast="persistence", days=1 / 24)
    assert run.grid_kw.iloc[0, 0] == pytest.approx(25) and run.summary["unserved_kwh"] == pytest.approx(5)
    with pytest.raises(ems.InputError, match="exactly one of demand_kw and loads"):
        ems.SheddableLoad(name="neither")


def test_a_car_waits_before_load_is_shed():
    visit = {"start": "00:00", "end": "04:00", "soc_arrival": 0.5, "soc_target": 0.7}
    car = ems.ElectricVehicle(name="car", capacity_kwh=50, max_kw=10, charge_efficiency=1, requests=[visit])
    run = by_rule(site([15, 0, 0, 0], diesel(max_kw=25, grid_forming=True), car, sheddable("l", 5, 1)))
    assert run.secure and run.p_kw.car.tolist() == pytest.approx([0, -10, 0, 0])


def test_no_load_is_shed_to_save_a_start():
    devices = former(power_kw=30), diesel(**STANDBY | {"start_cost": 500}), sheddable("l", 10.2, 1)
    plan = ems.optimize(site([20], *devices))
    assert plan.secure and plan.p_kw.g.iloc[0] == pytest.approx(20)


@pytest.mark.parametrize(
    ("devices", "kvar", "limit"),
    [
        ([former(rating_kva=45)], 30, "max_p_kw"),
        ([former(power_kw=50)], 51, "max_q_kvar"),
        ([diesel(min_kw=50, grid_forming=True)], 0, "min_p_kw"),
        ([diesel(grid_forming=True), ems.Solar(name="s", available_kw=50, curtailable=False)], 0, "min_p_kw"),
        ([diesel(max_kw=39.98, grid_forming=True)], 0, "max_p_kw"),
    ],
)
@pytest.mark.parametrize("run", [by_rule, ems.optimize])
def test_an_island_without_a_balance_is_never_secure(run, devices, kvar, limit):
    result = run(site([40], *devices, kvar=kvar))
    assert not result.secure and limit in set(result.violations.limit)


def test_a_generator_stops_where_its_least_is_too_much():
    free = diesel(name="free", fuel_per_kwh=0.0, **STANDBY)
    run = by_rule(site([10], diesel(grid_forming=True), free))
    assert run.secure and run.p_kw.iloc[0].tolist() == pytest.approx([10, 0], abs=1e-3)


def test_a_generator_whose_least_is_too_much_does_not_start():
    run = by_rule(site([5], former(soc_initial=0, charge_kw=0), diesel(**STANDBY)))
    assert run.p_kw.g.iloc[0] == 0 and run.summary["unserved_kwh"] == pytest.approx(5)


@pytest.mark.parametrize(("soc", "first_kw"), [(0.5, 20), (0.95, 0)])
def test_without_a_plan_a_generator_stops_only_if_the_battery_will_last(soc, first_kw):
    unit = diesel(**STANDBY, min_stop_minutes=180, initially_on=True)
    run = by_rule(site([30] * 4, former(capacity_kwh=100, soc_initial=soc), unit))
    assert run.secure and run.p_kw.g.iloc[0] == pytest.approx(first_kw)


def test_two_ratings_are_used_to_the_full():
    """Only at one power factor do 30 and 20 kVA give 50."""
    run = by_rule(site([39.98], former(rating_kva=30), former(name="c", rating_kva=20), kvar=29.98))
    assert run.secure and np.hypot(run.p_kw, run.q_kvar).iloc[0].tolist() == pytest.approx([30, 20], abs=0.05)


def test_a_capability_curve_and_a_hybrid_inverter_hold_in_an_island():
    curved = diesel(grid_forming=True, capability_curve=[(0, -30, 30), (100, -10, 10)])
    run = by_rule(site([50], curved, diesel(name="helper", max_kvar=50), kvar=28))
    assert run.secure and run.q_kvar.iloc[0].tolist() == pytest.approx([20, 8], abs=0.01)
    hybrid = former(rating_kva=50, solar="s"), ems.Solar(name="s", available_kw=80)
    assert by_rule(site([39], *hybrid, kvar=30)).secure and not by_rule(site([41], *hybrid, kvar=30)).secure


def test_the_contract_and_the_pid_loop_rest_in_an_outage():
    tariff = ems.Tariff(buy=0.2, discharge_limit="load", outages=[{"start": "01:00", "end": "02:00"}])
    case = ems.Case.from_pandapower(
        line_net(), None, tariff, [former(0, pid={})], horizon_hours=3, start="2016-06-14"
    )
    plan = ems.optimize(case)
    assert plan.secure and plan.p_kw.b.iloc[0] == pytest.approx(50, abs=0.01) and plan.p_kw.b.iloc[1] > 51
    assert_true_island(case, plan, plan.steps.index[1])


def test_sharing_finds_any_total_that_the_units_can_give():
    random = np.random.default_rng(0)
    for _ in range(300):
        count = random.integers(1, 5)
        kva = np.where(random.random(count) < 0.7, random.uniform(10, 100, count), np.inf)
        p_kw, q_kvar = (np.array([[-1], [1]]) * random.uniform(0, 100, (2, count)) for _ in range(2))
        start, possible = (random.uniform(*p_kw) + 1j * random.uniform(*q_kvar) for _ in range(2))
        start, possible = (s * np.minimum(0.999 * kva / np.abs(s), 1) for s in (start, possible))
        shares = Units(start, p_kw, q_kvar, kva, np.zeros(count), np.arange(count)).share(possible.sum())
        assert shares.sum() == pytest.approx(possible.sum(), abs=1e-5)
        assert (np.abs(shares) <= kva + 1e-6).all()
        for part, (low, high) in ((shares.real, p_kw), (shares.imag, q_kvar)):
            assert (part >= low - 1e-9).all() and (part <= high + 1e-9).all()


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.large) for seed in range(2, 12))]
)
def test_a_drawn_island_is_true_in_every_interval(seed):
    random, net = np.random.default_rng(seed), off_grid(line_net(4, 0.02, load_kw=30))
    net.load["q_mvar"], buses = 0.01, random.integers(4, size=3).tolist()
    sun = pd.Series(random.uniform(0, 90, 12), hours(12, freq="15min"))
    devices = [
        former(buses[0], power_kw=25, capacity_kwh=30, rating_kva=28, discharge_efficiency=0.9),
        diesel(buses[1], max_kw=40, **STANDBY | {"min_kw": 10, "min_run_minutes": 30, "max_kvar": 20}),
        ems.Solar(name="s", bus=buses[2], available_kw=sun),
    ]
    case = ems.Case.from_pandapower(net, None, None, devices, horizon_hours=3, step_minutes=60)
    result = ems.optimize(case) if seed % 2 else by_rule(case)
    fine = ems.Result(result.summary, result.tables | result.fine, result.net)
    assert result.secure and fine.p_kw.g[fine.p_kw.g > 0].between(10, 40).all()
    assert (np.hypot(fine.p_kw.b, fine.q_kvar.b) < 28.001).all() and fine.soc.b.between(-1e-9, 1 + 1e-9).all()
    assert_true_island(case, fine, fine.p_kw.index[random.integers(12)])
    means = result.to_pandapower(result.steps.index[0])
    pp.runpp(means, numba=False)
    np.testing.assert_allclose(means.res_bus.vm_pu, result.vm_pu.iloc[0], atol=1e-6)


def planned(case, error_kw):
    """The commands of a plan whose forecast may be this much too low."""
    first, system = case.signals.covered[0], PowerSystem(case)
    window = case.signals.window(np.arange(first, first + round(case.settings.horizon_hours) + 1))
    margin = np.where(system.limits.kind == Kind.MAX_P, error_kw, 0.0)[:, None] * np.ones(len(window))
    return (
        Planner(system, "socp", window)
        .plan(window, case.initial_states(), margin=margin, rolling=True)
        .commands
    )


def test_reserve_needs_a_unit_that_runs_or_a_battery_with_charge():
    case = site([40], former(power_kw=50), diesel(**STANDBY))
    assert [planned(case, kw)["g"]["running"][0] for kw in (9, 20)] == pytest.approx([0, 1])
    # The battery's 50 kWh just serve the load. For a reserve in the second hour, it must keep 15 of them.
    case = site([40], former(capacity_kwh=100), diesel(max_kw=20))
    assert planned(case, 0)["g"]["p_kw"][0] == pytest.approx(0, abs=0.02)
    case = site([40, 10], former(capacity_kwh=100), diesel(max_kw=series([20, 0])))
    assert planned(case, 15)["g"]["p_kw"][0] == pytest.approx(15, abs=0.1)


def test_reserve_never_sheds_load():
    case = site([0] * 48, former(capacity_kwh=20), sheddable("l", series([10] + [0] * 47), 1))
    assert planned(case, 50)["l"]["shed_kw"].max() < 1e-3


def test_a_live_controller_balances_the_measured_island():
    case = site([30] * 72, former(capacity_kwh=100), diesel(**STANDBY)).replace(horizon_hours=2)
    label = case.signals.labels[case.signals.uncertain[0]]
    controller = ems.Controller(case, forecast="persistence")
    message = {"time": "2016-06-16T00:00", "series": {label: 0.12}, "devices": {"b": {"soc": 0.9}}}
    answer = controller.step(message)
    setpoints = answer["setpoints"]
    assert answer["secure"] and setpoints["b"]["forms_grid"] == 1 and setpoints["g"]["running"] == 1
    assert setpoints["b"]["p_kw"] + setpoints["g"]["p_kw"] == pytest.approx(120, abs=1e-3)
