"""Envelopes against pandapower and OpenDSS: safe at every corner and within, and no narrower than they must be."""

from functools import partial
from pathlib import Path

import numpy as np
import pandapower as pp
import pytest
from scipy.optimize import minimize

import socp_ems as ems
from benchmarks.peers.envelope_draws import InOpenDss, all_corners, draws, flips, in_pandapower, some_corners
from socp_ems.case.envelopes import Envelopes
from socp_ems.studies.added_power import AddedPower
from socp_ems.studies.envelopes import worst_case
from socp_ems.studies.envelopes.customers import connections_of
from tests.building import line_net
from tests.enveloped import assert_safe_and_tight, case_of, hamlet, limits_of, random_street, ring, street
from tests.unbalanced import TARIFF

CIRCUIT = Path(__file__).parents[3] / "benchmarks" / "peers" / "unbalanced.dss"
large = partial(pytest.param, marks=pytest.mark.large)


def judge_of(net, study, phases=None):
    return lambda kw: in_pandapower(net, study.export_kw.columns, kw, phases)


def circuit_study(**keywords):
    case = ems.Case.from_opendss(CIRCUIT, tariff=TARIFF, min_vm_pu=0.95, max_vm_pu=1.05, days=1 / 24)
    study = ems.envelopes(case, **keywords)
    return study, InOpenDss(CIRCUIT, study.customers.phases, (0.95, 1.05), rated=["works"])


def test_one_customer_behind_a_resistance_matches_the_hand_calculation():
    net = line_net(2, r_ohm=0.1, load_kw=20)
    net.line.x_ohm_per_km = 1e-6
    study = ems.envelopes(case_of(net))
    # P = V (V - V₀) / R, at 440 V and at 360 V.
    assert limits_of(study) == pytest.approx(np.array([[176.0 + 20], [144.0 - 20]]), rel=5e-4)
    row = study.steps.iloc[0]
    assert (row.export_element, row.export_limit, row.import_limit) == ("bus 1", "max_vm_pu", "min_vm_pu")


def test_a_ring_is_bound_at_a_mixed_corner():
    study = ems.envelopes(case_of(net := ring()))
    assert_safe_and_tight(study, judge_of(net, study))
    assert study.steps.export_element.iloc[0] == "line 2"
    assert np.ptp(np.sign(study.worst_kw.iloc[0])) == 2


@pytest.mark.parametrize("share", ["equal", "total"])
@pytest.mark.parametrize("seed", [0, 1, *map(large, range(2, 12))])
def test_random_radial_and_meshed_nets(seed, share):
    study = ems.envelopes(case_of(net := random_street(seed, loops=2 * (seed % 2))), share=share)
    assert_safe_and_tight(study, judge_of(net, study))


@pytest.mark.parametrize(
    ("seed", "share"), [(0, "equal"), (1, "equal"), (2, "equal"), (3, "total")]
    + [large(seed, share) for seed in range(4, 13) for share in ("equal", "total")],
)  # fmt: skip
def test_single_phase_houses_bound_by_voltage_current_or_unbalance(seed, share):
    net, phases = hamlet(seed, **[{}, {"max_i_ka": 0.04}, {"max_unbalance_percent": 1.0}][seed % 3])
    study = ems.envelopes(case_of(net), share=share)
    assert study.customers.phases.tolist() == phases
    assert_safe_and_tight(study, judge_of(net, study, phases))


@pytest.mark.parametrize(
    ("seed", "share"),
    [(23, "total"), (39, "total"), (52, "equal"), *(large(seed, "total") for seed in range(20))],
)
def test_the_search_finds_the_worst_of_all_corners(seed, share, monkeypatch):
    """A neutral's current has several worst directions, and limits in a ring part at second order."""
    monkeypatch.setattr(worst_case, "MAX_ENUMERATED", 0)
    count = (6, 9, 11)[seed // 4 % 3]
    if seed % 4 == 3:
        net = random_street(seed, count, seed // 4 % 4)
    else:
        limits = ({}, {"max_i_ka": 0.03 + 0.004 * count}, {"max_unbalance_percent": 1.0})[seed % 4]
        net = hamlet(seed, count, **limits)[0]
    case = case_of(net)
    corners = all_corners(*limits_of(ems.envelopes(case, share=share))).T
    feeder = AddedPower(case, connections_of(case, Envelopes()), "")
    assert -1 < feeder.solve(np.zeros(corners.shape[1], int), corners).excess.max() <= 0.05


def test_the_corner_at_which_all_export_is_not_the_worst_on_three_phases():
    net, phases = hamlet()
    study = ems.envelopes(case_of(net), max_import_kw=0)
    export_kw, import_kw = limits_of(study)
    all_export, worst = judge_of(net, study, phases)(
        np.array([1.1 * export_kw, 1.03 * study.worst_kw.iloc[0]])
    )
    assert all_export < 0 and worst > 1 and not import_kw.any()


def test_export_and_import_give_up_the_same_share():
    case = case_of(hamlet()[0])
    both = np.array(limits_of(ems.envelopes(case)))
    alone = [
        limits_of(ems.envelopes(case, **{key: 0}))[side]
        for side, key in enumerate(("max_import_kw", "max_export_kw"))
    ]
    assert np.ptp(both, axis=1).max() == 0
    assert 0.5 < (shares := both / alone).min() < 0.9 and np.ptp(shares) < 0.005


def test_the_highest_voltage_may_lie_between_the_corners():
    """Behind a reactance, more export first raises the voltage and then lowers it."""
    net = line_net(2, r_ohm=0.02, load_kw=0, max_i_ka=10)
    net.line.x_ohm_per_km, net.bus["max_vm_pu"] = 0.2, 1.0045
    study = ems.envelopes(case_of(net))
    kw = limits_of(study)[0] * np.append(np.linspace(0, 1, 20), 1.03)[:, None]
    *within, beyond = judge_of(net, study)(kw)
    assert max(within) <= 0 < beyond and study.steps.export_limit.iloc[0] == "max_vm_pu"


@pytest.mark.parametrize("share", ["equal", large("total")])
def test_a_circuit_with_wye_and_delta_customers(share):
    study, judge = circuit_study(share=share)
    assert study.customers.phases.to_dict() == {
        "n1": "abc", "n2": "abc delta", "n3": "ab delta", "n4": "ab", "duo": "bc delta", "tail": "c", "solo": "a",
        "works": "abc",
    }  # fmt: skip
    assert_safe_and_tight(study, judge)
    assert study.summary["audited_steps"] == 1 and study.summary["audit_voltage_error_pu"] < 1e-5


def two_port_flow(net, kw):
    """The voltages and the loading of a balanced net, by plain iteration on its admittance matrix."""
    lines, size = net.line, len(net.bus)
    ends = np.eye(size)[lines.from_bus] - np.eye(size)[lines.to_bus]
    siemens = 1 / (lines.r_ohm_per_km + 1j * lines.x_ohm_per_km).to_numpy()[:, None]
    ohms, va = np.linalg.inv((ends.T @ (siemens * ends))[1:, 1:]), 1000 * kw.T.astype(complex)
    np.subtract.at(
        va, net.load.bus.to_numpy(int) - 1, 1e6 * (net.load.p_mw + 1j * net.load.q_mvar).to_numpy()[:, None]
    )
    volts = np.full(va.shape, 400.0 + 0j)
    for _ in range(30):
        volts = 400 + ohms @ (va / volts).conj()
    amps = siemens * (ends[:, 1:] @ (volts - 400)) / np.sqrt(3)
    return np.abs(volts) / 400, np.abs(amps) / 1000 / lines.max_i_ka.to_numpy()[:, None]


@pytest.mark.parametrize(
    "build",
    [ring, partial(street, 0.25), *(large(partial(random_street, seed, 5, seed % 3)) for seed in range(8))],
)
def test_the_greatest_total_matches_an_optimiser_that_knows_every_corner(build):
    case = case_of(net := build())
    equal, total = (np.array(limits_of(ems.envelopes(case, share=share))) for share in ("equal", "total"))

    def room(kw):
        kw = kw.reshape(2, -1)
        vm, loading = two_port_flow(net, all_corners(*kw))
        floors = kw.sum(axis=1) / equal.sum(axis=1) - 1
        return np.concatenate([10 * (1.1 - vm.ravel()), 10 * (vm.ravel() - 0.9), 1 - loading.ravel(), floors])

    best = minimize(
        lambda kw: -kw.sum(), equal.ravel(), method="SLSQP", bounds=[(0, None)] * equal.size,
        constraints={"type": "ineq", "fun": room}, options={"maxiter": 300},
    )  # fmt: skip
    assert room(best.x).min() > -1e-5 and room(total.ravel()).min() > -1e-3
    # Both are local optima: a feeder that is bound by its first line can export a little more by losing more.
    assert total.sum() == pytest.approx(-best.fun, rel=0.01) and total.sum() > 1.02 * equal.sum()


def test_net_power_replaces_what_the_customers_have():
    net, phases = hamlet(1)
    pp.create_asymmetric_sgen(net, 4, p_b_mw=0.004)
    pp.create_load(net, 3, 0.006)  # no customer, and so it stays
    sun = ems.Solar(
        name="pv", bus=5, phases="a", available_kw=5, volt_var=[(0.9, 0.4), (1.1, -0.4)], rating_kva=6
    )
    study = ems.envelopes(case_of(net, [sun]), range(4, 10), power="net")
    net.asymmetric_load["in_service"] = net.asymmetric_sgen["in_service"] = False
    assert_safe_and_tight(study, judge_of(net, study, phases))
    assert "net power" in study.summary["assumptions"][0]


@pytest.mark.large
@pytest.mark.parametrize("name", ["case33bw", "meshed", "hamlet", "circuit", "european-lv"])
def test_ten_thousand_draws(name):
    phases, count = None, 10_000
    if name == "circuit":
        study, judge = circuit_study()
    else:
        net = hamlet(0, 12)[0] if name == "hamlet" else ems.load_case(name.replace("meshed", "case33bw")).net
        net.line["in_service"] |= name == "meshed"
        study = ems.envelopes(case_of(net))
        if name in ("hamlet", "european-lv"):
            phases, count = study.customers.phases.tolist(), count if name == "hamlet" else 100
        judge = judge_of(net, study, phases)
    limits, worst = limits_of(study), study.worst_kw.iloc[0].to_numpy()
    corners = np.vstack([flips(worst, *limits), some_corners(*limits, study.customers.phases, count // 10)])
    excess = [judge(kw).max() for kw in (draws(*limits, count), corners, 1.03 * worst[None])]
    assert excess[0] <= 0 and excess[1] <= 0.05 and excess[2] > 1
