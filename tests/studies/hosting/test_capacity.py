"""Hosting capacities against bisection in pandapower and OpenDSS, and against cases that can be worked out by hand."""

import copy
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import socp_ems as ems
from benchmarks.peers.days import _solar, random_day, reference_day
from benchmarks.peers.hosting import REFERENCE_KWP, Bisection, bisect, keeps_limits
from benchmarks.peers.phase_days import SMALL_FEEDER
from socp_ems.studies import added_power
from socp_ems.studies.hosting import capacities, trials
from tests.building import battery, line_net, series, site, solved
from tests.nets import empty_net
from tests.unbalanced import TARIFF, solved_3ph, village

large = pytest.mark.large
SUN = series([0.0, 0.5, 1.0, 0.8])
LOAD_KW = [30.0, 10.0, 40.0, 20.0]


def bare(day):
    return replace(day, batteries=[], solar=[]), _solar(0, 1.0, day.index)["available_kw"]


def limited_net(buses=3, **keywords):
    net = line_net(buses, **keywords)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.95, 1.05
    return net


def stiff_site(load_kw, devices=(), **limits):
    """Without losses to speak of, so that only the limits of the tariff bind."""
    case = site(load_kw, 0.2, devices=devices, net=line_net(2, r_ohm=1e-6, max_i_ka=100))
    return case.replace(tariff=ems.Tariff(buy=0.2, **limits))


def holds(net, fed_kva, shape=SUN, load_kw=LOAD_KW):
    """In each step, by pandapower. `fed_kva` is by bus."""
    net, kva = copy.deepcopy(net), np.array(list(fed_kva.values())) / 1000
    rows = pp.create_sgens(net, list(fed_kva), 0.0)
    for share, kw in zip(shape, load_kw, strict=True):
        net.load.p_mw = kw / 1000
        net.sgen.loc[rows, "p_mw"], net.sgen.loc[rows, "q_mvar"] = share * kva.real, share * kva.imag
        if not keeps_limits(solved(net)):
            return False
    return True


def test_the_reference_values():
    day, sun = bare(reference_day("plain"))
    study = ems.hosting_capacity(day.case(), list(REFERENCE_KWP), shape=sun)
    assert study.kw.round().to_dict() == REFERENCE_KWP
    assert study.table.element.tolist() == ["bus 9", "bus 17", "bus 32"]
    assert set(study.table.limit) == {"max_vm_pu"} and set(study.table.bound) == {1.05}
    assert set(study.table.time) == {day.index[12]}
    assert study.table.audited.all() and study.summary["secure"]
    assert "from 1,542 kW at bus 17 to 2,983 kW" in repr(study)


@large
@pytest.mark.parametrize(
    "day",
    [("oberrhein",), ("tied",), ("cigre-lv",), ("cigre-mv", 0), ("matpower-case69", 1)],
    ids=lambda day: day[0],
)
def test_a_sample_of_buses_matches_bisection(day):
    day, sun = bare(reference_day(*day) if len(day) == 1 else random_day(*day))
    kw, peer = ems.hosting_capacity(day.case(), shape=sun).kw, Bisection(day, sun)
    for bus in np.random.default_rng(0).choice(kw.index, 4, replace=False):
        assert kw[bus] == pytest.approx(peer.thrifty_kw(bus), rel=2e-3)


@pytest.mark.parametrize(
    ("options", "kva", "limit"),
    [
        ({"kind": "load", "power_factor": 0.8}, -1 - 0.75j, "min_vm_pu"),
        pytest.param({"power_factor": 0.8}, 1 - 0.75j, "max_loading_percent", marks=large),
        ({"power_factor": 0.8, "capacitive": True}, 1 + 0.75j, "max_vm_pu"),
    ],
)
def test_the_capacity_holds_and_a_little_more_does_not(options, kva, limit):
    net = limited_net(max_i_ka=0.2)
    study = ems.hosting_capacity(site(LOAD_KW, 0.2, net=net), 2, SUN, **options)
    assert study.table.limit[2] == limit
    assert holds(net, {2: study.kw[2] * kva}) and not holds(net, {2: 1.001 * study.kw[2] * kva})


def test_buses_together_share_one_total():
    net = limited_net()
    study = ems.hosting_capacity(site(LOAD_KW, 0.2, net=net), [2, 1], SUN, together=True, shares=[1, 3])
    assert study.kw[1] == pytest.approx(3 * study.kw[2])
    assert study.summary["total_kw"] == pytest.approx(study.kw.sum())
    assert holds(net, study.kw.to_dict()) and not holds(net, (1.001 * study.kw).to_dict())


def test_a_voltage_that_rises_and_falls_again_binds_where_it_first_crosses():
    net = empty_net()
    pp.create_buses(net, 2, 20, min_vm_pu=0.9, max_vm_pu=1.02)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 1, 4.1, 20, 0, 10)
    pp.create_load(net, 1, 0.0)
    kw = ems.hosting_capacity(site([0.0], 0.2, net=net), shape=1.0).kw[1]
    verdicts = [holds(net, {1: share * kw}, [1.0], [0.0]) for share in (0.5, 1, 1.01, 2)]
    assert verdicts == [True, True, False, True]


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=large) for seed in range(1, 12))])
def test_every_smaller_size_holds_on_a_random_feeder(seed):
    rng, net = np.random.default_rng(seed), limited_net(5)
    net.line.x_ohm_per_km, net.line.max_i_ka = rng.uniform(0.01, 0.15, 4), rng.uniform(0.1, 0.8, 4)
    if seed % 2:
        pp.create_line_from_parameters(net, 0, 3, 1, 0.1, 0.1, 0, 0.2)
    load_kw, shape, bus = rng.uniform(0, 20, 3), series(rng.uniform(0, 1, 3)), int(rng.integers(1, 5))
    kw = ems.hosting_capacity(site(load_kw, 0.2, net=net), bus, shape).kw[bus]
    verdicts = [holds(net, {bus: share * kw}, shape, load_kw) for share in (rng.uniform(), 1, 1.001)]
    assert verdicts == [True, True, False]


@pytest.mark.parametrize(("limit", "percent"), [("max_vm_pu", None), ("max_unbalance_percent", 0.5)])
def test_a_single_phase_matches_runpp_3ph(limit, percent):
    net = village()
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.9, 1.04
    case = ems.Case.from_pandapower(net, tariff=TARIFF, max_unbalance_percent=percent and 2 * percent)
    study = ems.hosting_capacity(case, 3, phases="a")
    assert study.table.limit[3] == limit and study.summary["secure"]
    pp.create_asymmetric_sgen(net, 3, p_a_mw=study.kw[3] / 1000)
    found = solved_3ph(net).res_bus_3ph.loc[3]
    assert found.unbalance_percent if percent else found.vm_a_pu == pytest.approx(1.04, abs=2e-5)
    assert not percent or found.unbalance_percent == pytest.approx(2 * percent, abs=2e-3)


def test_an_opendss_circuit_matches_bisection_in_opendss():
    from dss import DSS

    engine = DSS.NewContext()
    engine.AllowChangeDir = False
    engine.Text.Commands(f'Redirect "{SMALL_FEEDER}"\nSet Tolerance=1e-9 MaxIterations=200 LoadMult=0.6')
    engine.ActiveCircuit.SetActiveBus("solo")
    kv = engine.ActiveCircuit.ActiveBus.kVBase
    engine.Text.Command = f"New Generator.pv phases=1 bus1=solo.1 kv={kv} kw=0 pf=1 vminpu=0.1 vmaxpu=9"

    def keeps_voltages(kw):
        engine.Text.Commands(f"Edit Generator.pv kw={kw} kvar=0\nSolve")
        return min(vm := engine.ActiveCircuit.AllBusVmagPu) >= 0.95 and max(vm) <= 1.05

    study = ems.hosting_capacity(
        ems.Case.from_opendss(SMALL_FEEDER, series([0.6]), TARIFF), shape=1, phases="a"
    )
    assert study.kw["solo"] == pytest.approx(bisect(keeps_voltages, first=100), rel=2e-3)
    assert "duo" not in study.kw and study.summary["secure"]  # it has no phase a


def test_curtailment_by_hand():
    """Of 2.3 kWh for each kW, the two best hours lose (s - 100) + (0.8 s - 100), which is 10% at s = 200 / 1.57."""
    study = ems.hosting_capacity(stiff_site([0.0] * 4, export_limit_kw=100), 1, SUN, curtailment=0.1)
    row = study.table.loc[1]
    assert (row.kw, row.firm_kw, row.curtailed_kwh) == pytest.approx((200 / 1.57, 100, 46 / 1.57), rel=2e-4)
    assert (row.limit, row.bound, row.time) == ("min_p_kw", -100, SUN.index[2])


def test_much_curtailment_by_hand():
    """A peak with no room loses a fifth. The other hours lose the further fifth at four thirds of their room."""
    case = stiff_site([100.0] + [10.0] * 4, import_limit_kw=100)
    assert ems.hosting_capacity(case, 1, kind="load", curtailment=0.4).kw[1] == pytest.approx(120, rel=2e-4)


def test_a_shape_that_is_finer_than_the_case_is_judged_in_each_interval():
    shape = series([0, 0, 0, 0, 0.2, 1.0, 0.2, 0.2], freq="15min")
    study = ems.hosting_capacity(stiff_site([0.0, 10.0], export_limit_kw=100), 1, shape)
    assert study.kw[1] == pytest.approx(110, rel=2e-4)
    assert study.table.time[1] == shape.index[5]


def test_a_net_without_series_takes_its_period_from_the_shape():
    case = ems.Case.from_pandapower(limited_net(load_kw=10), tariff=TARIFF)
    study = ems.hosting_capacity(case, 2, SUN)
    assert study.table.time[2] == SUN.index[2] and study.summary["steps"] == 4
    assert ems.hosting_capacity(case, 2).kw[2] == pytest.approx(study.kw[2], rel=2e-4)


def test_the_devices_follow_their_rules_and_storage_rests():
    devices = [ems.Solar(name="s", bus=1, available_kw=30 * SUN), battery(bus=1)]
    study = ems.hosting_capacity(stiff_site([0.0] * 4, devices, export_limit_kw=100), 1, SUN)
    assert study.kw[1] == pytest.approx(70, rel=2e-4)


def test_the_curves_of_existing_inverters_make_room():
    sun = ems.Solar(name="s", bus=2, available_kw=40.0, rating_kva=60.0, volt_var=[(1.02, 0.0), (1.04, -0.5)])
    case = site([10.0], 0.2, devices=[sun], net=limited_net())
    kw = ems.hosting_capacity(case, 2, 1.0).kw[2]
    added = ems.Solar(name="new", bus=2, available_kw=kw)
    run = ems.simulate(case.replace(devices=[sun, added]), "rule", days=1 / 24)
    assert run.vm_pu[2].iloc[0] == pytest.approx(1.05, abs=1e-5) and run.q_kvar.s.iloc[0] == pytest.approx(
        -30
    )


def test_a_customer_keeps_its_own_limit():
    meter = ems.Meter(name="house", devices=["s"], tariff=ems.Tariff(buy=0.2, export_limit_kw=20))
    devices = [ems.Solar(name="s", bus=1, available_kw=50.0), meter]
    assert ems.hosting_capacity(stiff_site([0.0], devices, export_limit_kw=100), 1, 1).kw[1] == pytest.approx(
        80, 2e-4
    )


def test_a_slack_bus_has_only_the_limits_of_its_meter():
    net = limited_net()
    study = ems.hosting_capacity(site(LOAD_KW, 0.2, net=net), [0], SUN, curtailment=0.1)
    assert study.kw[0] == np.inf and study.table.limit[0] == "none" and study.summary["min_kw"] is None
    assert ems.hosting_capacity(stiff_site([5.0], export_limit_kw=50), 0, 1).kw[0] == pytest.approx(
        55, rel=2e-4
    )


def test_the_loss_of_a_solution_binds_where_no_limit_does():
    """A line of impedance Z can deliver V² / (2 (|Z| + R)) at most."""
    net = line_net(2, max_i_ka=1e3)
    net.bus["min_vm_pu"] = 0.01
    study = ems.hosting_capacity(site([0.0], 0.2, net=net), kind="load")
    assert study.table.limit[1] == "power_flow"
    assert 0.99 < study.kw[1] / (0.4**2 * 1000 / (2 * (np.hypot(0.05, 0.025) + 0.05))) <= 1


def test_a_feeder_that_is_broken_already_says_so(caplog):
    case = site([30.0, 90.0, 100.0, 20.0], 0.2, net=limited_net())
    study = ems.hosting_capacity(case, shape=SUN)
    assert (study.kw == 0).all() and not study.summary["secure"]
    worst = study.violations.iloc[0]
    assert (worst.element, worst.limit, worst.steps, worst.time) == ("bus 2", "min_vm_pu", 2, SUN.index[2])
    assert study.table.limit.eq("min_vm_pu").all() and study.table.time.eq(SUN.index[2]).all()
    for text in (repr(study), caplog.text):
        assert "voltage of bus 2 below 0.95 pu" in text and "2016-06-14 02:00" in text

    tolerant = ems.hosting_capacity(case, 2, SUN, tolerate_existing=True)
    assert tolerant.table.limit[2] == "max_vm_pu" and tolerant.kw[2] > 100 and not tolerant.summary["secure"]
    assert ems.hosting_capacity(case, 2, kind="load", tolerate_existing=True).kw[2] < 0.2


def test_a_broken_limit_of_a_customer_counts_too():
    meter = ems.Meter(name="house", loads=[0], tariff=ems.Tariff(buy=0.2, import_limit_kw=35))
    study = ems.hosting_capacity(site(LOAD_KW, 0.2, devices=[meter], net=limited_net()), 2, SUN)
    assert study.table.loc[2, ["kw", "element", "limit", "bound"]].tolist() == [0, "house", "max_p_kw", 35]


def test_a_flow_that_the_audit_does_not_confirm_is_not_secure(monkeypatch):
    monkeypatch.setattr("socp_ems.simulation.audit.ALLOWED_ERRORS", np.array([-1.0, -1.0]))
    summary = ems.hosting_capacity(site(LOAD_KW, 0.2, net=limited_net()), 2, SUN).summary
    assert not summary["secure"] and "differs from ours at the capacity of bus 2" in summary["warnings"][0]


def test_the_size_of_the_batches_changes_nothing(monkeypatch):
    rng = np.random.default_rng(1)
    case, shape = site(rng.uniform(0, 30, 48), 0.2, net=limited_net(4), days=2), series(rng.uniform(0, 1, 48))
    whole = ems.hosting_capacity(case, shape=shape, curtailment=0.02).table
    for module, name in (
        (added_power, "BATCH_ENTRIES"),
        (trials, "KEPT_ENTRIES"),
        (capacities, "GROUP_ENTRIES"),
    ):
        monkeypatch.setattr(module, name, 1)
    pd.testing.assert_frame_equal(
        ems.hosting_capacity(case, shape=shape, curtailment=0.02).table, whole, rtol=2e-4
    )


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"buses": [7]}, "hosting.buses: bus 7 does not exist"),
        ({"buses": [3]}, "no external grid supplies bus 3"),
        ({"buses": [1, "1"]}, "bus 1 is listed twice"),
        ({"buses": []}, "the list is empty"),
        ({"buses": [1.5]}, "1.5 is no bus"),
        ({"shape": 0 * SUN}, "hosting.shape is zero from 2016-06-14 00:00"),
        ({"shape": None}, "by default a clear day, is zero"),
        ({"shape": SUN - 0.2}, "hosting.shape is -0.2 at 2016-06-14 00:00"),
        ({"shape": SUN[:2]}, "hosting.shape covers 2016-06-14 00:00 to 2016-06-14 02:00, too short"),
        ({"shape": SUN.shift(30, "D")}, "hosting.shape covers 2016-07-14"),
        ({"shape": SUN.shift(1)}, "hosting.shape has 1 values that are NaN"),
        ({"kind": "wind"}, "must be 'pv' or 'load'"),
        ({"curtailment": 3}, "curtailment: must be less than"),
        ({"buses": [1], "shares": [1]}, "Set together"),
        ({"buses": [1], "shares": [1, 2], "together": True}, "one weight for each"),
        ({"capacitive": True}, "needs a power_factor"),
        ({"devices_help": True}, "no device that a plan can move"),
        ({"devices_help": True, "tolerate_existing": True}, "cannot go with"),
    ],
)
def test_bad_input_is_refused(keywords, message, case_with_a_dark_bus):
    with pytest.raises(ems.InputError, match=message):
        ems.hosting_capacity(case_with_a_dark_bus, **{"shape": SUN} | keywords)


@pytest.fixture(scope="module")
def case_with_a_dark_bus():
    net = limited_net()
    pp.create_bus(net, 0.4)
    return site(LOAD_KW, 0.2, net=net)


def test_a_case_without_a_network_or_a_grid_is_refused():
    with pytest.raises(ems.InputError, match="the case has no network"):
        ems.hosting_capacity(site(LOAD_KW, 0.2))
    net = limited_net()
    net.ext_grid.in_service = False
    holder = ems.Generator(name="g", bus=0, max_kw=100, rating_kva=120, fuel_per_kwh=0.3, grid_forming=True)
    island = site(LOAD_KW, 0.2, devices=[holder], net=net)
    for buses, message in ((2, "bus 2 lies in the island of g"), (None, "no bus has both a grid's supply")):
        with pytest.raises(ems.InputError, match=message):
            ems.hosting_capacity(island, buses, SUN)
