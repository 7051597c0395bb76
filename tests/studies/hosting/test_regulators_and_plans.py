"""Hosting capacities where something moves: regulators, rules and plans."""

import numpy as np
import pandapower as pp
import pytest
from pandapower.control import DiscreteTapControl

import socp_ems as ems
from benchmarks.peers.hosting import keeps_limits
from socp_ems.studies.hosting import in_the_plant, steps_in_turn
from socp_ems.studies.hosting.study import asked
from socp_ems.studies.hosting.trials import Trials
from tests import regulated
from tests.building import battery, line_net, series, site, solved

large = pytest.mark.large
LOAD_MW, SUN = [1.0, 2.0, 1.5], series([0.3, 1.0, 0.6])


def tapped_net(band=(0.98, 1.02), measured_at_the_end=False):
    net = regulated.substation()
    if measured_at_the_end:
        net.trafo.vkr_percent = 5.0  # so that added power raises the voltage that the tap holds
    DiscreteTapControl(net, 0, *band)
    return net


def holds_with_control(net, kw, load_mw=LOAD_MW, shape=SUN):
    """By pandapower's control loop, with the tap carried from step to step."""
    profiles = regulated.profiles_of(load_mw, kw * shape.to_numpy() / 1000)
    if net.sgen.empty:
        pp.create_sgen(net, 3, 0.0)
    return all(keeps_limits(step) for _, step in regulated.controlled_steps(net, profiles))


def test_a_limit_that_breaks_just_before_the_tap_moves_is_found():
    net = tapped_net((0.985, 1.0155), True)
    net.bus.loc[2:, "max_vm_pu"] = 1.04
    kw = ems.hosting_capacity(regulated.case_of(net, (), regulated.profiles_of(LOAD_MW)), 3, SUN).kw[3]
    verdicts = [holds_with_control(net, share * kw) for share in (1, 1.002, 1.21)]
    assert verdicts == [True, False, True]


def random_case(seed, steps=6, **keywords):
    rng = np.random.default_rng(seed)
    devices = [
        ems.TapChanger(name="t", trafo=0, by_rule=True, band_pu=rng.uniform(0.02, 0.04), measured_bus=2),
        ems.Capacitor(name="c", shunt=0, by_rule=True, level=1),
    ]
    profiles = regulated.profiles_of(rng.uniform(0.5, 2.5, steps))
    net = regulated.substation()
    net.bus.loc[3, "max_vm_pu"], net.line.max_i_ka = 1.04, 1.0
    return regulated.case_of(net, devices, profiles, **keywords), series(rng.uniform(0, 1, steps) ** 2)


def usage_of_sizes(case, shape, sizes_kw):
    trials = Trials(asked(case, {"buses": [3], "shape": shape}))
    return steps_in_turn.played(trials, np.zeros(len(sizes_kw), int), np.outer(shape, sizes_kw))[1].max(
        axis=0
    )


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=large) for seed in range(1, 20))])
def test_every_smaller_size_holds_while_regulators_move(seed):
    case, shape = random_case(seed)
    kw = ems.hosting_capacity(case, 3, shape).kw[3]
    usage = usage_of_sizes(case, shape, kw * np.append(np.linspace(0, 1, 500), 1.0002))
    assert usage[:-1].max() <= 1 < usage[-1]


@pytest.mark.parametrize("seed", [1, *(pytest.param(seed, marks=large) for seed in range(2, 8))])
def test_the_capacity_of_the_hardest_days_holds_in_all_days(seed, monkeypatch):
    case, shape = random_case(seed, 72, days=3)
    monkeypatch.setattr(steps_in_turn, "ALL_DAYS", 1)
    kw = ems.hosting_capacity(case, 3, shape).kw[3]
    usage = usage_of_sizes(case, shape, kw * np.array([1, 1.0002]))
    assert usage[0] <= 1 < usage[1]


@pytest.mark.parametrize("seed", [2, *(pytest.param(seed, marks=large) for seed in range(3, 12))])
def test_curtailed_power_holds_in_the_plant_while_regulators_move(seed, monkeypatch):
    from socp_ems.studies.hosting import capacities

    (case, shape), sizes, search = random_case(seed), [], capacities.with_curtailment
    monkeypatch.setattr(
        capacities, "with_curtailment", lambda *given: sizes.append(search(*given)) or sizes[0]
    )
    row = ems.hosting_capacity(case, 3, shape, curtailment=0.1).table.loc[3]
    fed_kw = shape * sizes[0][1][:, 0]
    assert row.kw > 1.1 * row.firm_kw and fed_kw.sum() >= 0.9 * row.kw * shape.sum() * (1 - 1e-6)
    plant = case.replace(devices=[*case.devices, ems.Solar(name="new", bus=3, available_kw=fed_kw)])
    assert ems.simulate(plant, "rule", days=0.25, baseline=False).secure


def stiff_site(load_kw, devices, **limits):
    case = site(load_kw, 0.2, devices=devices, net=line_net(2, r_ohm=1e-6, max_i_ka=100))
    return case.replace(tariff=ems.Tariff(buy=0.2, sell=0.05, **limits))


@pytest.fixture
def coarse(monkeypatch):
    monkeypatch.setattr(in_the_plant, "RESOLUTION", 0.03)


@pytest.mark.parametrize(
    ("options", "expected_kw"),
    [
        ({}, 120),
        pytest.param({"curtailment": 0.1}, 120 / 0.85, marks=large),  # s - 120 is a tenth of 1.5 s
        pytest.param({"kind": "load", "power_factor": 0.9}, 120, marks=large),
    ],
)
def test_a_battery_adds_what_it_can_store(options, expected_kw, coarse):
    store = battery(bus=1, power_kw=50, capacity_kwh=20, soc_initial=0.5)
    case = stiff_site([0.0] * 3, [store], export_limit_kw=100, import_limit_kw=100)
    row = ems.hosting_capacity(case, 1, series([0.25, 1, 0.25]), devices_help=True, **options).table.loc[1]
    assert 0.97 * expected_kw <= row.kw <= 1.002 * expected_kw
    assert row.firm_kw == pytest.approx(100, rel=2e-4) and row.limit in ("min_p_kw", "max_p_kw")


@large
def test_a_plan_may_not_make_room_at_the_cost_of_a_need():
    """The load needs 30 kWh in two hours, in which 100 kW may be drawn."""
    load = ems.FlexibleLoad(
        name="f", bus=1, max_kw=30, energy_kwh=30, requests=[{"start": "00:00", "end": "02:00"}]
    )
    study = ems.hosting_capacity(
        stiff_site([0.0] * 2, [load], import_limit_kw=100), 1, kind="load", devices_help=True
    )
    assert (study.table.firm_kw[1], study.kw[1]) == pytest.approx((70, 85), rel=5e-3)


@large
def test_a_plan_may_mend_a_feeder_that_is_broken_without_it():
    sun = ems.Solar(name="s", bus=1, available_kw=150.0)
    study = ems.hosting_capacity(stiff_site([0.0], [sun], export_limit_kw=100), 1, 1.0, devices_help=True)
    row = study.table.loc[1]
    assert (row.firm_kw, row.kw, row.others_curtailed_kwh) == pytest.approx((0, 100, 100), rel=5e-3)
    assert study.summary["secure"]


def test_a_feeder_that_no_plan_mends_says_so():
    study = ems.hosting_capacity(
        stiff_site([150.0], [battery(bus=1)], import_limit_kw=100), 1, 1, devices_help=True
    )
    assert study.kw[1] == 0 and study.table.limit[1] == "max_p_kw"
    assert "even with a plan" in study.summary["warnings"][0]


@large
def test_a_long_period_is_planned_a_day_at_a_time(coarse):
    shape = series(np.tile(np.where(np.arange(24) == 12, 1.0, 0.0), 4))
    case = stiff_site([0.0] * 96, [battery(bus=1, power_kw=50, capacity_kwh=20)], export_limit_kw=100)
    assert 116 < ems.hosting_capacity(case, 1, shape, devices_help=True, days=4).kw[1] < 120.3


def test_a_battery_that_its_rule_fills_early_no_longer_helps(coarse):
    """Without the addition it takes 20 kW at noon. With it, it is full an hour before."""
    devices = [
        ems.Solar(name="s", bus=1, available_kw=series([0.0, 20.0])),
        battery(bus=1, power_kw=20, capacity_kwh=20, by_rule=True),
    ]
    study = ems.hosting_capacity(stiff_site([0.0] * 2, devices, export_limit_kw=100), 1, series([0.5, 1.0]))
    assert 0.97 * 80 <= study.kw[1] <= 80.01


def looped_switches():
    """A triangle of switches, whose currents only pandapower can tell. The direct one carries two thirds."""
    net = line_net(3, load_kw=10)
    end, between = pp.create_buses(net, 2, 0.4)
    for ends in ((2, end), (2, between), (between, end)):
        pp.create_switch(net, *ends, "b", in_ka=0.05)
    net.load.bus = end
    return net


@large
def test_a_rated_switch_in_a_loop_binds():
    case = site([10.0], 0.2, net=looped_switches())
    assert case.network.audited_switches
    study = ems.hosting_capacity(case, 3, 1.0)
    assert study.table.element[3].startswith("switch")
    vm_pu = solved(_with_sgen(study.kw[3])).res_bus.vm_pu[3]
    assert study.kw[3] - 10 == pytest.approx(1.5 * np.sqrt(3) * 400 * vm_pu * 0.05, rel=6e-3)


def _with_sgen(kw):
    net = looped_switches()
    pp.create_sgen(net, 3, kw / 1000)
    return net


def test_a_switch_in_a_loop_that_is_overloaded_already_says_so():
    study = ems.hosting_capacity(site([80.0], 0.2, net=looped_switches()), 3, 1.0)
    assert study.kw[3] == 0 and "loading of switch" in study.summary["violations"][0]
