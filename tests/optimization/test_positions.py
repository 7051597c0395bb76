"""Planned taps and banks: against dynamic programming and brute force, and through runs, live control and files."""

import itertools
import json

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower import control

import socp_ems as ems
from benchmarks.peers.taps import TAPS_OPTIMUM, global_optimum, random_tap_day, taps_day
from socp_ems.formulations.travel import Travel
from socp_ems.optimization.positions.paths import cheapest_path
from socp_ems.report.page import render_page
from socp_ems.simulation.run import Run
from tests.building import hours, noisy_days, series, solved
from tests.regulated import (
    LOAD_MW,
    add_transformer,
    case_of,
    profiles_of,
    substation,
    with_ring,
    with_tap_table,
)


def tap(**keys):
    return ems.TapChanger(**{"name": "tap", "trafo": 0, "cost_per_step": 1.0} | keys)


BANK = ems.Capacitor(name="bank", shunt=0, cost_per_step=0.5)


def test_the_reference_day():
    day = taps_day()
    result = ems.optimize(day.case())
    assert result.secure and result.lower_bound <= result.cost == pytest.approx(TAPS_OPTIMUM, abs=0.01)
    moves = result.positions.diff().fillna(result.positions).abs().sum()
    cost = moves @ [2.0, 0.5]
    for step, time in enumerate(day.day.index):
        net = solved(result.to_pandapower(time))
        assert net.res_bus.vm_pu.between(0.95 - 1e-4, 1.05 + 1e-4).all()
        kw = 1000 * net.res_ext_grid.p_mw[0]
        cost += kw * (day.day.buy if kw > 0 else day.day.sell)[step]
    assert cost == pytest.approx(result.cost, abs=0.01) and moves.sum() == result.summary["position_moves"]


@pytest.mark.large
@pytest.mark.parametrize("seed", [4, *range(12, 52)])
def test_random_days_reach_the_global_optimum(seed):
    day = random_tap_day(seed)
    result, optimum = ems.optimize(day.case()), global_optimum(day)
    assert result.secure and result.lower_bound <= optimum == pytest.approx(result.cost, rel=5e-4)


@pytest.mark.parametrize("seed", range(20))
def test_the_cheapest_path_is_that_of_enumeration(seed):
    rng, steps, values = np.random.default_rng(seed), 4, [np.arange(-1, 2), np.arange(2)]
    may_move = np.array([[True] * steps, [True] + [seed % 3 > 0] * (steps - 1)])
    allowance = rng.choice([0, 1, 2, np.inf], (2, 1)).repeat(2, axis=1)
    ends = np.array([-1, 0]), np.array([1, 1])
    travel = Travel(
        np.zeros(2, int),
        *ends,
        rng.uniform(0, 0.3, 2),
        np.zeros(2, bool),
        may_move,
        allowance,
        np.array([0, 0, 0, 1]),
    )
    cost = rng.uniform(size=(steps, 3, 2))

    def total(path):
        return (
            travel.cost(path) + cost[np.arange(steps), path[0] + 1, path[1]].sum()
            if travel.allows(path).all()
            else np.inf
        )

    paths = (np.transpose(path) for path in itertools.product(itertools.product(*values), repeat=steps))
    assert total(cheapest_path(travel, [0, 1], values, cost)) == pytest.approx(min(map(total, paths)))


def test_a_bank_feeds_b_v_squared():
    net = substation()
    result = ems.optimize(case_of(net, [tap(), BANK]))
    time = result.steps.index[3]
    step, fed_mvar = result.positions.bank[time], -solved(result.to_pandapower(time)).res_shunt.q_mvar[0]
    assert step > 0 and fed_mvar == pytest.approx(0.8 * step * result.vm_pu[3][time] ** 2)


def with_battery(position=None, **keys):
    """Its charging is held back by the voltage, so a higher one pays only through the battery."""
    battery = ems.Battery(name="b", bus=3, power_kw=6000, capacity_kwh=12_000, soc_initial=0)
    net = substation(tap_pos=position or 0)
    devices = [battery] if position is not None else [battery, tap(**keys)]
    return case_of(net, devices, profiles_of([2.0, 2.0, 2.0, 1.0]), series([0.1, 0.1, 0.4, 0.4]))


def test_an_off_load_tap_takes_the_best_single_position():
    costs = {position: ems.optimize(with_battery(position)) for position in range(-3, 2)}
    best = min((plan.cost + 20 * abs(n), n) for n, plan in costs.items() if plan.secure)
    result = ems.optimize(with_battery(off_load=True, cost_per_step=20))
    assert (
        best[1] != 0
        and (result.positions.tap == best[1]).all()
        and result.cost == pytest.approx(best[0], rel=1e-5)
    )
    on_load = ems.optimize(with_battery(cost_per_step=20))
    assert on_load.lower_bound <= on_load.cost <= result.cost + 1e-3


def test_parallel_transformers_move_together_on_their_shared_table():
    net = substation()
    add_transformer(net)
    result = ems.optimize(case_of(with_tap_table(net), [tap()]))
    assert result.secure and result.positions.tap.any()
    for time, position in result.positions.tap.items():
        assert (result.to_pandapower(time).trafo.tap_pos == position).all()


@pytest.mark.parametrize("network", ["socp", "reduced"])
def test_positions_go_with_on_off_choices(network):
    pump = ems.FlexibleLoad(
        name="pump", bus=3, min_kw=2000, max_kw=2000, requests=[{"end": "06:00"}], energy_kwh=4000
    )
    case = case_of(substation(), [pump, tap(), BANK], buy=series([0.3, 0.1, 0.1, 0.2, 0.3, 0.3]))
    result = ems.optimize(case, network)
    assert (
        result.secure
        and not result.summary["unmet"]
        and result.p_kw.pump.round().tolist() == [0, -2000, -2000, 0, 0, 0]
    )


def test_many_devices_take_the_sparse_linearised_model():
    fleet = [ems.Battery(name=f"b{n}", bus=2 + n % 2, power_kw=20, capacity_kwh=40) for n in range(26)]
    case = case_of(with_tap_table(substation()), [*fleet, tap(), BANK])
    assert ems.optimize(case, "reduced").cost == pytest.approx(ems.optimize(case).cost, rel=1e-5)


def test_a_robust_plan_holds_its_positions_against_the_whole_set():
    case, errors = case_of(with_ring(substation()), [tap(), BANK]), ems.Uncertainty(load=0.15)
    plan = ems.optimize(case, uncertainty=errors)
    evidence = ems.monte_carlo(case, plan, errors, draws=200)
    assert evidence.violation_rate == 0 and evidence.secure_at_corners


def test_draws_let_controllers_answer_and_a_guarantee_is_refused():
    profiles, errors = profiles_of([3.0, 3.0]), ems.Uncertainty(load=0.6)
    case = case_of(substation(), [tap(by_rule=True, measured_bus=3, vm_set_pu=0.97)], profiles)
    plan = ems.optimize(case)
    frozen = case_of(substation(tap_pos=plan.positions.tap.iloc[0]), [], profiles)
    assert ems.monte_carlo(case, plan, errors, 200).violation_rate == 0
    assert ems.monte_carlo(frozen, ems.optimize(frozen), errors, 200).violation_rate > 0
    with pytest.raises(ems.InputError, match="tap moves by its own rule"):
        ems.optimize(case, uncertainty=errors)


def test_a_model_without_a_network_leaves_positions_alone():
    assert not ems.optimize(case_of(substation(), [tap(), BANK]), "lp").positions.any(axis=None)


def test_phases_are_judged_at_each_steps_positions():
    net = substation(
        vector_group="Dyn", vk0_percent=12, vkr0_percent=0.6, mag0_percent=100, mag0_rx=0, si0_hv_partial=0.9
    )
    net.ext_grid = net.ext_grid.assign(s_sc_max_mva=5000, rx_max=0.1, x0x_max=1.0, r0x0_max=0.1)
    net.line = net.line.assign(r0_ohm_per_km=0.6, x0_ohm_per_km=1.0, c0_nf_per_km=5.0)
    pp.create_asymmetric_load(net, 3, p_a_mw=0.02)
    case = case_of(net, [tap(by_rule=True, measured_bus=3, vm_set_pu=0.98)], profiles_of([1.0, 4.0]))
    assert case.network.phases and ems.optimize(case).secure
    assert "bus 3 phase a" in set(ems.optimize(case.replace(devices=[])).violations.element)


def week(devices, noise=0.05, **settings):
    load = (noisy_days(8, level=5.0, noise=noise) - 2 * (hours(8 * 24).hour < 6)).to_frame(0)
    return case_of(
        substation(), devices, {("load", "p_mw"): load, ("load", "q_mvar"): 0.4 * load}, **settings
    )


@pytest.mark.parametrize("policy", ["mpc", "day-ahead", "rule"])
def test_a_run_counts_the_moves_that_it_has_made_that_day(policy):
    devices = [tap(cost_per_step=0, max_steps_per_day=3, measured_bus=3), BANK]
    run = ems.simulate(week(devices), policy, forecast="persistence", start="2016-06-05", days=2)
    by_day = run.readings["tap.moves"].groupby(run.steps.index.day).sum()
    assert by_day.max() == 3 and not run.summary["fallback_steps"] and (run.secure or policy == "rule")


def test_an_off_load_tap_never_moves_again():
    run = ems.simulate(
        week([tap(off_load=True), BANK]), forecast="persistence", start="2016-06-05 12:00", days=1
    )
    assert run.positions.tap.nunique() == 1 and run.positions.tap.iloc[0] != 0


def test_the_real_time_layer_moves_a_tap_when_the_load_surprises():
    load = [1.0] * 24 + [1.0, 5.0, 1.0]
    case = case_of(substation(), [tap(cost_per_step=50)], profiles_of(load), margins=False, horizon_hours=2)
    keywords = {"forecast": "persistence", "start": "2016-06-15", "days": 2 / 24}
    run = ems.simulate(case, **keywords)
    assert run.secure and run.summary["realtime_steps"] == 1 and run.positions.tap.tolist() == [0, -3]
    assert not ems.simulate(case, **keywords, realtime=False).secure


def test_a_resumed_run_goes_on_from_its_positions():
    case = week(
        [tap(max_steps_per_day=4), BANK.model_copy(update={"by_rule": True})],
        start="2016-06-05 18:00",
        days=0.5,
    )
    whole, resumed = (Run(case, "mpc", None, "persistence") for _ in range(2))
    whole.run_day()
    resumed.restore(json.loads(json.dumps(whole.state())), list(whole.days))
    for run in (whole, resumed):
        run.run_day()
    assert whole.result().positions.any(axis=None) and resumed.result().positions.equals(
        whole.result().positions
    )


def test_live_control_gives_and_takes_positions(tmp_path):
    case = week([tap(max_steps_per_day=6), BANK])
    run = ems.simulate(case, forecast="persistence", start="2016-06-05", days=2 / 24)

    def step(hour, **message):
        values = run.tables["series"].iloc[min(hour, 1)].filter(like="load").to_dict()
        controller = ems.Controller(case, tmp_path, forecast="persistence")
        return controller.step({"time": f"2016-06-05T0{hour}:00", "series": values, **message})

    for hour in (0, 1):
        assert {name: own["position"] for name, own in step(hour)["setpoints"].items()} == run.positions.iloc[
            hour
        ].to_dict()
    stuck = step(2, devices={"tap": {"position": 4, "moves_today": 6}})
    assert stuck["setpoints"]["tap"]["position"] == 4
    assert "no whole number from -4 to 4" in " ".join(step(3, devices={"tap": {"position": 9}})["causes"])


def test_positions_are_saved_and_drawn(tmp_path):
    net = substation()
    control.DiscreteShuntController(net, 0, 1.0, tol=0.03)
    result = ems.optimize(case_of(net, [tap()]))
    ems.save_result(result, tmp_path)
    loaded = ems.load_result(tmp_path)
    assert list(loaded.positions) == ["shunt 0", "tap"] and loaded.positions.equals(result.positions)
    assert pd.read_csv(tmp_path / "positions.csv").tap.tolist() == result.positions.tap.tolist()
    time = result.steps.index[3]
    np.testing.assert_allclose(
        solved(loaded.to_pandapower(time)).res_bus.vm_pu, result.vm_pu.loc[time], atol=1e-7
    )
    assert "Positions of taps and banks" in render_page(loaded)
    assert "Position" in [axes.get_ylabel() for axes in loaded.plot().axes]
    assert ems.optimize(case_of(substation(), profiles=profiles_of(LOAD_MW[:2]))).positions.shape == (2, 0)


def changed(**cells):
    net = substation()
    net.trafo = net.trafo.assign(**cells)
    return net


def twins(**second):
    net = substation()
    add_transformer(net, **second)
    return net


def controlled():
    net = substation()
    control.DiscreteTapControl(net, 0, 0.99, 1.02)
    return net


def short_table():
    net = with_tap_table(substation())
    net.trafo_characteristic_table = net.trafo_characteristic_table[1:]
    return net


@pytest.mark.parametrize(
    ("build", "devices", "message"),
    [
        (substation, [tap(trafo=7)], "tap.trafo: trafo 7 does not exist. The net has trafo 0"),
        (lambda: changed(tap_side=None), [tap()], "trafo 0 has no tap changer that acts: tap_side"),
        (lambda: changed(tap_changer_type=None), [tap()], "tap_changer_type is not one of"),
        (lambda: changed(tap_max=np.nan), [tap()], "Give it tap_min and tap_max"),
        (lambda: twins(in_service=False), [tap(trafo=1)], "out of service"),
        (substation, [tap(position=5)], "tap.position: 5 is out of range; its own is -4 to 4"),
        (lambda: changed(tap_pos=6), [tap()], "6, which trafo 0 has in the net, is out of range"),
        (
            substation,
            [tap(max_position=9)],
            "tap.max_position: 9 is out of range; that of trafo 0 is -4 to 4",
        ),
        (substation, [tap(), tap(name="other", trafo="0")], "other.trafo: trafo 0 is also moved by 'tap'"),
        (controlled, [tap()], "also moved by a controller of the net"),
        (twins, [tap(), tap(name="other", trafo=1)], "trafo 1 is in parallel"),
        (lambda: twins(tap_side="lv"), [tap()], "opposite directions"),
        (short_table, [tap()], "no row for step -4"),
        (substation, [tap(measured_bus=9)], "bus 9, which is missing"),
        (substation, [ems.Capacitor(name="c", shunt=2)], "shunt 2 does not exist"),
        (substation, [ems.Capacitor(name="c", shunt=0, q_set_kvar=0, measured_line=5)], "line 5 is missing"),
    ],
)
def test_devices_that_do_not_fit_the_net_are_refused(build, devices, message):
    with pytest.raises(ems.InputError, match=message):
        case_of(build(), devices)


@pytest.mark.parametrize(
    ("kind", "keys", "message"),
    [
        (ems.TapChanger, {}, "exactly one of trafo and trafo3w"),
        (ems.TapChanger, {"trafo": 0, "bus": 1}, "Remove bus"),
        (ems.TapChanger, {"trafo": 0, "side": "mv"}, 'no side "mv"'),
        (ems.TapChanger, {"trafo": 0, "off_load": True, "by_rule": True}, "has no controller"),
        (ems.TapChanger, {"trafo": 0, "measured_bus": 1, "ldc_r_ohm": 1}, "Keep one"),
        (ems.Capacitor, {"shunt": 0, "measured_line": 1}, "needs q_set_kvar"),
        (ems.Capacitor, {"shunt": 0, "q_set_kvar": 0, "measured_bus": 1}, "measured on a branch"),
    ],
)
def test_keys_that_contradict_each_other_are_refused(kind, keys, message):
    with pytest.raises(ems.InputError, match=message):
        kind(name="d", **keys)
