"""Envelopes where tap changers, banks and inverter curves act."""

import copy
import itertools
from pathlib import Path

import numpy as np
import pandapower as pp
import pytest
from pandapower.control import DiscreteTapControl

import socp_ems as ems
from benchmarks.peers.envelope_draws import InOpenDss, all_corners, draws, in_pandapower, some_corners
from benchmarks.peers.phase_days import feeders_folder
from socp_ems.studies.envelopes import allocation
from tests.enveloped import assert_safe_and_tight, case_of, limits_of, street
from tests.regulated import add_transformer, substation
from tests.unbalanced import TARIFF

CIRCUIT = Path(__file__).parents[3] / "benchmarks" / "peers" / "unbalanced.dss"
BAND = (0.99, 1.015)
REGULATOR = """
New Transformer.reg{n} phases=1 xhl=0.01 %loadloss=0.001 buses=[sub.{n} head.{n}] kvs=[2.4 2.4] kvas=[3000 3000]
New RegControl.reg{n} transformer=reg{n} winding=2 vreg=122 band=2 ptratio=20 ctprim=300 r=1 x=2 {more}
"""


def regulated(transformers=1):
    net = substation()
    for _ in range(transformers - 1):
        add_transformer(net)
    for trafo in net.trafo.index:
        DiscreteTapControl(net, trafo, *BAND)
    return net


def at_rest(net, kw):
    """The excess of each power at bus 3 with each tap, where the controller would stay."""
    excess = []
    for tap in range(-4, 5):
        own = copy.deepcopy(net)
        own.controller, own.trafo["tap_pos"] = own.controller[:0], tap
        found = in_pandapower(own, [3], kw)
        own.bus["min_vm_pu"], own.bus["max_vm_pu"] = 0.0, 2.0
        own.bus.loc[1, ["min_vm_pu", "max_vm_pu"]] = BAND[0] * (tap > -4), BAND[1] + (tap == 4)
        own.line["max_i_ka"], own.trafo["max_loading_percent"] = 99.0, 999.0
        excess.append(np.where(in_pandapower(own, [3], kw) <= 0, found, -np.inf))
    return np.max(excess, axis=0)


@pytest.mark.parametrize("transformers", [1, pytest.param(2, marks=pytest.mark.large)])
def test_they_hold_wherever_a_tap_changer_comes_to_rest(transformers):
    study = ems.envelopes(case_of(net := regulated(transformers)))
    (export_kw,), (import_kw,) = limits_of(study)
    excess = at_rest(net, np.linspace(-import_kw, export_kw, 25)[:, None])
    assert -np.inf < excess.min() and excess.max() <= 0
    # They are those of a busbar that is held at the worse edge of the band.
    net.controller, net.trafo, net.bus = net.controller[:0], net.trafo[:0], net.bus[1:]
    for vm_pu, kw in zip(BAND, (-import_kw, export_kw), strict=True):
        net.ext_grid["bus"], net.ext_grid["vm_pu"] = 1, vm_pu
        within, wider = in_pandapower(net, [3], np.array([[kw], [1.03 * kw]]))
        assert abs(within) < 1 < wider
    assert "anywhere in their bands" in " ".join(study.summary["assumptions"])


def test_held_regulators_stay_where_the_case_has_them():
    study = ems.envelopes(case_of(net := regulated()), regulators="held")
    pp.runpp(net, run_control=True, numba=False)
    net.controller = net.controller[:0]
    assert_safe_and_tight(study, lambda kw: in_pandapower(net, [3], kw))
    assert "not safe if they move" in " ".join(study.summary["assumptions"])


def test_a_band_that_reaches_beyond_a_limit_is_not_safe():
    net = substation()
    DiscreteTapControl(net, 0, 0.98, 1.06)
    study = ems.envelopes(case_of(net))
    assert not (study.summary["secure"] or study.export_kw.any(axis=None))
    assert (
        "regulator within its band" in study.summary["causes"][0] and "max_vm_pu" in study.steps.cause.iloc[0]
    )


def test_a_bank_may_be_on_or_off():
    bank = ems.Capacitor(name="bank", shunt=0, by_rule=True, vm_set_pu=1.0, band_pu=0.06)
    study = ems.envelopes(case_of(net := substation(), [bank]), [2])
    fixed = ems.envelopes(case_of(net), [2])
    assert study.summary["secure"] and limits_of(study)[1] > 1.2 * limits_of(fixed)[1]
    net.shunt["step"] = 3  # where it is when the voltage is low
    within, wider = in_pandapower(net, [2], -limits_of(study)[1] * np.array([[1.0], [1.03]]))
    assert within <= 0 and wider > 1


def test_a_daily_limit_on_moves_is_refused_unless_the_taps_are_held():
    case = case_of(substation(), [ems.TapChanger(name="oltc", trafo=0, by_rule=True, max_steps_per_day=2)])
    with pytest.raises(ems.InputError, match="'oltc' has max_steps_per_day.*held"):
        ems.envelopes(case)
    assert ems.envelopes(case, regulators="held").summary["secure"]


def test_an_inverter_curve_widens_the_envelopes_by_what_it_absorbs():
    """At both voltage limits its curve is at an end, so it is a fixed reactive power there."""
    curve = [(0.95, 0.5), (0.98, 0.0), (1.02, 0.0), (1.05, -0.5)]
    sun = ems.Solar(name="pv", bus=4, available_kw=0.0, rating_kva=40, volt_var=curve)
    study, plain = (ems.envelopes(case_of(street(), devices)) for devices in ([sun], []))
    for side, sign in enumerate((1, -1)):
        pp.create_sgen(net := street(), 4, 0.0, -0.02 * sign)
        within, wider = in_pandapower(
            net, range(1, 5), sign * limits_of(study)[side] * np.array([[1], [1.03]])
        )
        assert -1 < within <= 0 and wider > 1 and limits_of(study)[side][0] > limits_of(plain)[side][0]


def regulated_circuit(folder, more=""):
    text = CIRCUIT.read_text().replace("bus1=sub    bus2=n1", "bus1=head bus2=n1")
    regulators = "".join(REGULATOR.format(n=n, more=more) for n in (1, 2, 3))
    bank = (
        "New Capacitor.c bus1=n3 kv=4.16 kvar=150\nNew CapControl.c capacitor=c element=line.n4 type=voltage"
    )
    bank += " ptratio=20 onsetting=118 offsetting=123\n"
    (path := folder / "Master.dss").write_text(
        text.replace("Set VoltageBases", regulators + bank + "Set VoltageBases")
    )
    return path, ems.Case.from_opendss(path, tariff=TARIFF, min_vm_pu=0.95, max_vm_pu=1.05, days=1 / 24)


@pytest.mark.parametrize("count", [100, pytest.param(10_000, marks=pytest.mark.large)])
def test_opendss_with_its_controls_live_keeps_the_limits(tmp_path, count):
    path, case = regulated_circuit(tmp_path)
    study = ems.envelopes(case)
    judge, limits = InOpenDss(path, study.customers.phases, (0.95, 1.05), rated=["works"]), limits_of(study)
    corners = np.random.default_rng(0).permutation(all_corners(*limits))[:count]
    assert study.summary["secure"] and judge(np.vstack([corners, draws(*limits, count)])).max() <= 0


def test_a_regulator_that_reverses_is_refused(tmp_path):
    with pytest.raises(ems.InputError, match="'reg1' changes its rule when power flows back"):
        ems.envelopes(regulated_circuit(tmp_path, "reversible=yes")[1])


@pytest.mark.large
@pytest.mark.skipif(feeders_folder() is None, reason="OPENDSS_FEEDERS is not set")
def test_ieee_123_with_its_regulators_live(monkeypatch):
    master, band = feeders_folder() / "ieee123" / "Master.dss", (0.94, 1.06)
    keywords = {"min_vm_pu": band[0], "max_vm_pu": band[1], "max_loading_percent": 1000, "days": 1 / 24}
    case, verdicts, verdict = (
        ems.Case.from_opendss(master, tariff=TARIFF, **keywords),
        [],
        allocation._verdict,
    )
    monkeypatch.setattr(
        allocation, "_verdict", lambda *given: verdicts.append(verdict(*given)) or verdicts[0]
    )
    study = ems.envelopes(case)
    judge, limits = InOpenDss(master, study.customers.phases, band, skipped=["610"]), limits_of(study)
    worst, others = study.worst_kw.to_numpy(), some_corners(*limits, study.customers.phases.str[0], 500)
    # Each of the others leaves the taps somewhere else before the worst corner.
    corners = np.hstack([others, np.broadcast_to(worst, others.shape)]).reshape(-1, others.shape[1])
    assert study.summary["secure"] and judge(np.vstack([corners, draws(*limits, 10_000)])).max() <= 0

    # From taps at or next to those that the study feared, OpenDSS comes to rest within 0.001 pu of the limit.
    names, reached = [device.name for device in case.positioned], []
    for moves in itertools.product((-1, 0, 1), repeat=3):
        taps = verdicts[0].positions + np.pad(moves, (len(names) - 3, 0))
        judge.run(*(f"Edit RegControl.{name} TapNum={tap}" for name, tap in zip(names, taps, strict=True)))
        reached.append(judge(worst)[0])
    assert -10 < max(reached) <= 0
