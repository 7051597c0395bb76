"""Steps, caps, meters, forecasts and the answers to awkward cases."""

import json

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import socp_ems as ems
from benchmarks.peers.envelope_draws import all_corners, in_pandapower
from socp_ems.studies.added_power import AddedPower
from tests.building import battery, line_net, noisy_days, series, site
from tests.enveloped import assert_safe_and_tight, case_of, hamlet, limits_of, street


def test_each_interval_of_the_inputs_has_its_own_envelopes():
    load = series([10, 30, 30, 5], freq="15min")
    case = site(load, 0.2, devices=[battery(bus=2, soc_initial=1)], net=(net := street()), step_minutes=30)
    study = ems.envelopes(case, [4, 2], days=1 / 24)
    assert study.export_kw.index.equals(load.index) and study.import_kw.columns.tolist() == [4, 2]
    for step, kw in enumerate(load):
        net.load.loc[0, "p_mw"] = kw / 1000
        assert_safe_and_tight(study, lambda kw: in_pandapower(net, [4, 2], kw), step=step)
    assert study.summary["export"]["total_kwh"] == pytest.approx(study.export_kw.to_numpy().sum() / 4)
    assert study.customers.mean_import_kw[4] == pytest.approx(study.import_kw[4].mean())
    assert "2 customers in 4 steps" in repr(study) and json.loads(json.dumps(study.summary)) == study.summary


@pytest.mark.parametrize("share", ["equal", "total"])
def test_a_cap_on_some_leaves_more_for_the_others(share):
    case = case_of(net := street())
    study = ems.envelopes(case, share=share, max_export_kw={4: 5, "3": 0}, max_import_kw=2.5)
    export_kw, import_kw = limits_of(study)
    assert (import_kw == 2.5).all() and export_kw[2] == 0 and export_kw[3] <= 5
    assert export_kw[0] > 2 * limits_of(ems.envelopes(case))[0][0]
    assert share == "total" or (export_kw[0] == export_kw[1] and export_kw[3] == 5)
    assert study.steps.import_limit.iloc[0] == "max_import_kw"
    assert_safe_and_tight(study, lambda kw: in_pandapower(net, range(1, 5), kw))


def test_a_low_cap_does_not_give_way_to_the_other_direction():
    assert (limits_of(ems.envelopes(case_of(hamlet()[0]), max_export_kw=1))[0] == 1).all()


def test_the_limits_of_the_grid_connection_bind_without_a_network():
    tariff = ems.Tariff(buy=0.2, import_limit_kw=80, export_limit_kw=10)
    study = ems.envelopes(case_of(line_net(1), tariff=tariff))
    assert limits_of(study) == pytest.approx(np.array([[60.0], [30.0]]), rel=1e-3)
    assert study.steps.import_limit.iloc[0] == "max_p_kw" and "no network" in study.summary["assumptions"][2]


def test_where_nothing_binds_there_is_no_limit():
    study = ems.envelopes(case_of(street()), [0])
    assert np.isinf(limits_of(study)).all() and study.steps.export_limit.iloc[0] == "none"
    assert study.summary["secure"] and study.summary["export"]["mean_kw"] is None
    assert "no limit" in study.report()
    beside = ems.envelopes(case_of(street()), [0, 4], share="total")
    assert np.isinf(beside.export_kw[0]).all()
    assert beside.export_kw[4].iloc[0] == pytest.approx(
        limits_of(ems.envelopes(case_of(street()), 4))[0], rel=1e-3
    )


def test_without_any_limit_in_reach_the_voltage_collapses():
    net = line_net(2, r_ohm=0.1, max_i_ka=99, load_kw=0)
    net.line.x_ohm_per_km, net.bus["min_vm_pu"] = 1e-6, 0.1
    study = ems.envelopes(case_of(net), max_export_kw=0)
    assert 380 < limits_of(study)[1][0] <= 400  # V² / 4R
    assert study.steps.import_limit.iloc[0] == "power_flow"


def test_a_step_that_is_broken_to_begin_with_gets_nothing():
    study = ems.envelopes(site([10, 120, 5000], 0.2, net=street(), days=0.125))
    assert study.steps.safe.tolist() == [True, False, False] and not study.summary["secure"]
    assert study.export_kw.iloc[0].all() and not (study.export_kw + study.import_kw)[1:].any(axis=None)
    assert study.steps.cause.iloc[2] == "the power flow has no solution"
    assert "in 2 of the steps, first at 2016-06-14 01:00: bus 4 has 0.7" in study.summary["causes"][0]
    assert "NOT SAFE" in repr(study) and "not safe: bus 4" in study.report()


def test_a_flow_that_the_audit_does_not_confirm_is_not_safe(monkeypatch):
    confirm = AddedPower.confirm
    monkeypatch.setattr(AddedPower, "confirm", lambda *given: confirm(*given).assign(confirmed=False))
    assert "not confirmed" in ems.envelopes(case_of(street())).summary["causes"][0]


@pytest.mark.parametrize(
    ("power", "expected"), [("added", [[11, 13, 13], [2, 5, 5]]), ("net", [[5, 3, 3], [8, 15, 15]])]
)
def test_a_meter_caps_the_customers_behind_it(power, expected):
    meters = [
        ems.Meter(
            name="one",
            loads=[1],
            devices=["pv"],
            tariff=ems.Tariff(buy=0.3, export_limit_kw=5, import_limit_kw=8),
        ),
        ems.Meter(
            name="two", loads=[2, 3], tariff=ems.Tariff(buy=0.3, export_limit_kw=6, import_limit_kw=30)
        ),
    ]
    case = case_of(street(), [ems.Solar(name="pv", bus=1, available_kw=4), *meters])
    study = ems.envelopes(case, [1, 2, 3], power=power)
    assert limits_of(study) == pytest.approx(np.array(expected)) and study.summary["secure"]
    assert study.steps.export_limit.iloc[0] == "export_limit_kw"


def test_a_meter_that_is_beyond_its_limit_is_named():
    meter = ems.Meter(name="one", loads=[1], tariff=ems.Tariff(buy=0.3, import_limit_kw=8))
    study = ems.envelopes(case_of(street(), [meter]))
    assert study.steps.cause.iloc[0] == "one has 10 against its import_limit_kw of 8"
    assert not (study.summary["secure"] or study.import_kw.any(axis=None))


def test_an_island_has_no_envelope_while_the_grid_is_gone():
    tariff = ems.Tariff(buy=0.2, outages=[{"start": "01:00", "end": "02:00"}])
    store = battery(bus=1, power_kw=100, capacity_kwh=500, soc_initial=1, grid_forming=True)
    study = ems.envelopes(case_of(street(), [store], tariff, days=1 / 12))
    assert study.export_kw.any(axis=1).tolist() == [True, False] and study.summary["secure"]
    assert study.steps.export_limit.iloc[1] == "outage"


def test_they_hold_throughout_a_stated_uncertainty_set():
    study = ems.envelopes(case_of(net := street(), uncertainty=ems.Uncertainty(load=0.2)))

    def judge(kw):
        excess = []
        for net.load["scaling"] in (0.8, 1.2):
            excess.append(in_pandapower(net, range(1, 5), kw))
        return np.max(excess, axis=0)

    assert_safe_and_tight(study, judge)


def forecast_study(load, **keywords):
    case = site(load, 0.2, net=line_net(), start=load.index[-48], days=2)
    return ems.envelopes(case, forecast="persistence", **keywords)


def test_margins_make_envelopes_from_forecasts_too_wide_less_often():
    load = noisy_days(40)
    bare, guarded = forecast_study(load, margins=False), forecast_study(load)
    assert bare.summary["too_wide_steps"] > 40 and 0 < guarded.summary["too_wide_steps"] < 12
    assert "90% interval" in " ".join(guarded.summary["assumptions"])
    # The load is the customer's neighbour at the same bus, so the two add up.
    corners = [all_corners(*limits_of(guarded, step)) - load.iloc[step - 48] for step in range(48)]
    excess = in_pandapower(line_net(load_kw=0), [2], np.vstack(corners)).reshape(48, 2).max(axis=1)
    assert ((excess > 1) == ~guarded.steps.safe).all()
    assert "too wide on the true series" in guarded.summary["causes"][0]


def test_a_forecast_knows_nothing_of_its_own_day():
    load = noisy_days(12)
    changed = load.where(load.index < pd.Timestamp("2016-06-11", tz=load.index.tz), 0.5 * load)
    first, second = (forecast_study(own, days=1.125).export_kw for own in (load, changed))
    assert first[:24].equals(second[:24]) and not np.allclose(first[24:], second[24:])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"buses": [9]}, "bus 9 does not exist"),
        ({"buses": [2, 3, "2"]}, "bus 2 is given twice"),
        ({"buses": [5]}, "no external grid supplies bus 5"),
        ({"buses": []}, "the list is empty"),
        ({"buses": [1.5]}, "1.5 is no bus"),
        ({"share": "fair"}, "share"),
        ({"max_export_kw": -1}, "-1 is no limit"),
        ({"max_import_kw": {0: 3}}, "max_import_kw: bus 0 is no customer"),
        ({"forecast": "crystal"}, "no forecast 'crystal'"),
    ],
)
def test_bad_input_is_named(keywords, message):
    pp.create_bus(net := street(), 0.4)
    with pytest.raises(ems.InputError, match=message):
        ems.envelopes(case_of(net), **keywords)


def test_a_net_without_loads_needs_its_buses_named():
    net = line_net()
    net.load["in_service"] = False
    with pytest.raises(ems.InputError, match="no load with a supply"):
        ems.envelopes(case_of(net))
    assert ems.envelopes(case_of(net), np.array([1, 2])).export_kw.all(axis=None)
