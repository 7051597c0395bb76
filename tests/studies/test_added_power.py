"""Power added to a case's operating point, against pandapower and against the plant."""

import copy
from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest

import socp_ems as ems
from benchmarks.peers.phase_days import small_day
from socp_ems.studies.added_power import AddedPower, Connection
from tests import regulated
from tests.building import battery, line_net, series, site, solved
from tests.unbalanced import solved_3ph, village


def value_of(added, columns, element, limit):
    rows = (added.limits.element == element) & (added.limits.limit == limit)
    return np.abs(columns.values[rows]).max(axis=0)


def test_added_power_gives_the_flow_of_pandapower():
    net = line_net(4)
    sun = ems.Solar(name="s", bus=1, available_kw=series([0, 20]))
    case = site([30, 50], 0.2, devices=[battery(bus=1), sun], net=net, days=2 / 24)
    added = AddedPower(case, [Connection(2), Connection("3")], "study")
    columns = added.solve([1, 0, 1], [[40 - 10j, 0, 0], [5, 200, -1e4]])

    net = copy.deepcopy(net)
    pp.create_sgens(net, [1, 2, 3], [0.02, 0.04, 0.005], [0, -0.01, 0])
    assert value_of(added, columns, "bus 3", "max_vm_pu")[0] == pytest.approx(solved(net).res_bus.vm_pu[3])
    worst = added.worst(columns)
    assert worst.limit[1:].tolist() == ["max_vm_pu", "power_flow"]
    assert (worst.excess > 1).tolist() == [False, True, True]
    assert added.confirm(columns).confirmed.tolist() == [True, True, False]
    assert not added.confirm(replace(columns, kva=1.1 * columns.kva)).confirmed.any()


def test_sensitivities_predict_a_small_change():
    added = AddedPower(site([30], 0.2, net=line_net(4), days=1 / 24), [Connection(2), Connection(3)], "study")
    base, moved = added.solve([0]), added.solve([0], [[0.2], [-0.1j]])
    slopes = added.sensitivities(base, np.diag([0.1, 0.1j]))
    finite = np.isfinite(base.excess)
    np.testing.assert_allclose((base.excess + slopes @ [2, -1])[finite], moved.excess[finite], atol=0.01)


@pytest.mark.parametrize("daily", [None, 3])
def test_regulators_take_the_path_of_the_plant(daily):
    rng = np.random.default_rng(0)
    profiles, kw = regulated.profiles_of(rng.uniform(0.5, 7, 30)), rng.uniform(0, 6000, 30)
    devices = [
        ems.TapChanger(name="t", trafo=0, by_rule=True, band_pu=0.03, max_steps_per_day=daily),
        ems.Capacitor(name="c", shunt=0, by_rule=True, level=1),
    ]
    case = regulated.case_of(regulated.substation(), devices, profiles, days=30 / 24)
    added, steps = AddedPower(case, [Connection(3)], "study"), np.tile(np.arange(30), 2)
    path = added.follow(steps, np.append(0 * kw, kw)[None], steps == 0)

    plant = case.replace(devices=[*devices, ems.Solar(name="s", bus=3, available_kw=series(kw))])
    expected = ems.simulate(plant, "rule").positions.to_numpy().T
    np.testing.assert_array_equal(path.positions, np.hstack([added.path.positions, expected]))
    assert (expected != added.path.positions).any()
    moved = added.solve(steps[:1], kw[None, :1])
    assert moved.positions[:, 0].tolist() == expected[:, 0].tolist()
    assert added.confirm(moved).confirmed.all()


def test_a_single_phase_gives_the_flow_of_runpp_3ph():
    case = ems.Case.from_pandapower(village(), tariff=ems.Tariff(buy=0.2))
    added = AddedPower(case, [Connection(3, "a"), Connection(2)], "study")
    columns = added.solve([0], [[12], [6]])

    net = village()
    pp.create_asymmetric_sgen(net, 3, p_a_mw=0.012)
    pp.create_sgen(net, 2, 0.006, type="wye")
    expected = solved_3ph(net).res_bus_3ph.vm_a_pu[3]
    assert value_of(added, columns, "bus 3 phase a", "max_vm_pu")[0] == pytest.approx(expected, abs=1e-5)
    assert added.confirm(columns).confirmed.all()


def test_opendss_confirms_added_power_beside_the_devices():
    added = AddedPower(small_day("unbalance").case(), [Connection("Solo", "a"), Connection("n4")], "study")
    assert added.confirm(added.solve([0, 6], [[50, 0], [0, -80 - 20j]])).confirmed.all()


def test_inverter_curves_answer_to_added_power():
    curves = {"volt_var": [(1.0, 0.0), (1.05, -0.4)], "volt_watt": [(1.02, 1.0), (1.1, 0.2)]}
    sun = ems.Solar(name="s", bus=2, available_kw=60.0, rating_kva=66.0, **curves)
    added = AddedPower(site([10], 0.2, devices=[sun], net=line_net(), days=1 / 24), [Connection(2)], "study")
    assert added.confirm(added.solve([0, 0], [[0, 60]])).confirmed.all()


def test_added_power_is_off_in_an_outage():
    tariff = ems.Tariff(buy=0.2, outages=[{"start": "01:00", "end": "02:00"}])
    store = battery(bus=1, power_kw=50, rating_kva=60, capacity_kwh=100, soc_initial=1, grid_forming=True)
    case = site([10, 10], 0.2, devices=[store], net=line_net(), days=2 / 24).replace(tariff=tariff)
    added = AddedPower(case, [Connection(2)], "study")
    columns = added.solve([0, 1], [[5, 5]])
    assert columns.kva.tolist() == [[5, 0]]
    assert columns.excess.max() < 1
    assert added.confirm(columns).confirmed.all()


@pytest.mark.parametrize(
    ("connection", "message"),
    [
        (Connection(9), "study.buses: bus 9 does not exist"),
        (Connection(1.5), "1.5 is no bus"),
        (Connection(3), "no external grid supplies bus 3"),
        (Connection(1, "x"), "study: phases: 'x' names no phases"),
        (Connection(1, "a"), "zero"),
    ],
)
def test_a_connection_that_cannot_be_is_refused(connection, message):
    net = line_net()
    pp.create_bus(net, 0.4)
    with pytest.raises(ems.InputError, match=message) as error:
        AddedPower(site([10], 0.2, net=net, days=1 / 24), [connection], "study")
    assert "#" not in str(error.value)
