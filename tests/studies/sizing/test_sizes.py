"""Sizes against IPOPT, against cases worked by hand, and against a search over plans."""

import numpy as np
import pandapower as pp
import pytest

import socp_ems as ems
from benchmarks.peers.sizing import BATTERY, REFERENCE_COST, sizing_day
from socp_ems.studies.sizing import design
from tests.building import battery, line_net, series, site, solved
from tests.unbalanced import TARIFF, phase_voltages, solved_3ph, village

large = pytest.mark.large
DEAR_EVENING = [0.1] * 18 + [0.4] * 3 + [0.1] * 3
SUN = series([0.0] * 9 + [0.5, 0.5, 1.0, 1.0, 0.5, 0.5] + [0.0] * 9)
PRICES = {"b": ems.Investment(per_kw_year=10, per_kwh_year=20)}


def candidate(**changes):
    return battery(**{"power_kw": 100, "capacity_kwh": 400} | changes)


def evening_site(**changes):
    """A kWh that is moved into the evening earns 0.30 a day, or 109.50 a year."""
    return site([10.0] * 24, DEAR_EVENING, devices=[candidate(**changes)])


def test_the_reference_day_matches_ipopt():
    study = ems.size(sizing_day().case(), {"b17": BATTERY, "b32": BATTERY})
    assert study.secure and study.cost_per_year / 365 == pytest.approx(REFERENCE_COST, rel=1e-4)
    invested = study.sizes.sum() @ [30, 25]
    assert 365 * ems.optimize(study.case).cost + invested == pytest.approx(study.cost_per_year, rel=1e-5)
    assert "At the largest size allowed: b17 (capacity_kwh)" in study.summary["findings"][0]


def test_a_battery_covers_the_dear_hours():
    study = ems.size(evening_site(), PRICES)
    assert study.sizes.loc["b"].tolist() == pytest.approx([10, 30], rel=1e-3)
    expected = {
        "saving_per_year": 30 * 109.5,
        "estimated_saving_per_year": 30 * 109.5,
        "investment_per_year": 700,
    }
    assert {key: study.summary[key] for key in expected} == pytest.approx(expected, rel=1e-3)
    assert study.cost_per_year == pytest.approx(365 * 24 + 700, rel=1e-4)
    assert study.case.devices[0].capacity_kwh == study.sizes.capacity_kwh["b"]


def test_a_purchase_counts_as_an_annuity_and_has_a_payback():
    bought = ems.Investment(per_kw=100, per_kwh=300, per_kw_year=2, lifetime_years=10, interest=0.05)
    summary = ems.size(evening_site(), {"b": bought}).summary
    assert summary["investment_per_year"] == pytest.approx(10_000 * 0.129505 + 20, rel=1e-3)  # annuity tables
    assert summary["payback_years"] == pytest.approx(10_000 / (3285 - 20), rel=1e-3)


def test_the_usable_charge_and_the_losses_call_for_more_capacity():
    case = evening_site(soc_min=0.2, soc_initial=0.2, discharge_efficiency=0.9)
    assert ems.size(case, PRICES).sizes.loc["b"].tolist() == pytest.approx([10, 30 / 0.9 / 0.8], rel=1e-3)


def test_a_generous_bound_changes_nothing():
    study = ems.size(evening_site(power_kw=1e6, capacity_kwh=1e7), PRICES)
    assert study.sizes.loc["b"].tolist() == pytest.approx([10, 30], rel=1e-3)


def test_what_does_not_pay_is_not_built():
    study = ems.size(evening_site(), {"b": ems.Investment(per_kwh_year=110)})
    assert not study.sizes.any(axis=None) and not study.case.devices
    assert study.summary["saving_per_year"] == 0 and "No candidate pays" in study.summary["findings"][0]


@pytest.mark.parametrize(("price", "kwp"), [(200, 10), (100, 20), (300, 0)])
def test_solar_is_built_while_its_last_kw_pays(price, kwp):
    """Up to 10 kW, each saves 4 kWh a day, or 292 a year. Up to 20 kW it saves half of that."""
    case = site([10.0] * 24, 0.2, devices=[ems.Solar(name="pv", available_kw=50 * SUN)])
    study = ems.size(case, {"pv": ems.Investment(per_kw_year=price)})
    assert study.sizes.power_kw["pv"] == pytest.approx(kwp, rel=1e-3)


def test_a_demand_charge_counts_once_a_month():
    """Each kW cut from the peak saves 120 a year and costs 50, until the rest of the day is as high."""
    case = site([10.0] * 18 + [40.0] * 2 + [10.0] * 4, 0.2, devices=[candidate(soc_initial=0.5)])
    study = ems.size(case.replace(tariff=ems.Tariff(buy=0.2, demand_charge_per_kw=10)), PRICES)
    cut_kw = 40 - study.result.grid_kw.max(axis=None)
    assert cut_kw > 10 and study.sizes.power_kw["b"] == pytest.approx(cut_kw, rel=1e-3)
    assert study.summary["saving_per_year"] == pytest.approx(120 * cut_kw, rel=1e-3)
    assert study.summary["estimate_error_percent"] == pytest.approx(0, abs=0.1)


def test_a_battery_behind_a_meter_is_sized_for_its_own_customer():
    net = line_net(2, r_ohm=1e-4, load_kw=10)
    pp.create_load(net, 1, 0.05)
    meter = ems.Meter(name="home", loads=[0], devices=["b", "idle"])
    devices = [candidate(bus=1), candidate(name="idle", bus=1), meter]
    case = site([10.0] * 24, DEAR_EVENING, devices=devices, net=net)
    study = ems.size(case, PRICES | {"idle": ems.Investment(per_kwh_year=500)})
    assert study.sizes.to_numpy().ravel() == pytest.approx([10, 30, 0, 0], rel=1e-3)
    assert list(study.case.inputs.devices[-1].devices) == ["b"]


def overloaded(power_kw=100):
    """The second line carries 40 kW. Only a battery at its end can serve the evening's 50 kW."""
    net = line_net(3, r_ohm=0.01)
    net.line.loc[1, "max_i_ka"] = 0.04 / 0.4 / np.sqrt(3)
    devices = [candidate(name=f"b{bus}", bus=bus, power_kw=power_kw) for bus in (1, 2)]
    return site([20.0] * 18 + [50.0] * 2 + [20.0] * 4, 0.2, devices=devices, net=net)


def test_a_battery_is_placed_where_it_cures_an_overload():
    study = ems.size(overloaded(), {"b?": PRICES["b"]})
    assert study.secure and study.summary["baseline_violations"] == 2
    assert study.sizes.to_numpy().ravel() == pytest.approx([0, 0, 10.2, 20.4], rel=0.01)
    evening = solved(study.result.to_pandapower("2016-06-14 18:00"))
    assert evening.res_line.loading_percent[1] == pytest.approx(100, abs=0.1)
    assert "breaks its limits before anything is added" in study.summary["findings"][0]
    assert "price of keeping the limits" in study.summary["findings"][1]


def test_candidates_that_are_too_small_to_cure_it_are_not_called_secure():
    study = ems.size(overloaded(power_kw=5), {"b?": PRICES["b"]})
    assert not study.secure and study.sizes.power_kw["b2"] == 5
    assert "No sizes were found that keep the limits" in " ".join(study.summary["findings"])


def test_tiny_batteries_that_only_trim_the_losses_are_left_out(monkeypatch):
    pp.create_load(net := line_net(3, r_ohm=0.01), 1, 0.05)
    devices = [candidate(name=f"b{bus}", bus=bus) for bus in (1, 2)]
    case, prices = site([10.0] * 24, DEAR_EVENING, devices=devices, net=net), {"b*": PRICES["b"]}
    plain = ems.size(case, prices)
    monkeypatch.setattr(design, "SCRAP_SHARES", ())
    optimal = ems.size(case, prices)
    assert optimal.sizes.power_kw["b2"] > 0 == plain.sizes.power_kw["b2"]
    assert plain.cost_per_year == pytest.approx(optimal.cost_per_year, rel=1e-4)


def test_single_phase_solar_stops_at_the_limit_of_its_phase():
    net = village()
    net.bus["max_vm_pu"] = 1.015
    bus = int(net.bus.index[-1])
    roof = ems.Solar(name="pv", bus=bus, phases="b", available_kw=60 * SUN, curtailable=False)
    case = ems.Case.from_pandapower(net, tariff=TARIFF, devices=[roof])
    study = ems.size(case, {"pv": ems.Investment(per_kw_year=1)})
    assert study.secure and 1 < study.sizes.power_kw["pv"] < 59
    noon = solved_3ph(study.result.to_pandapower("2016-06-14 11:00"))
    assert np.max(phase_voltages(noon)) == pytest.approx(1.015, abs=1e-4)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=large) for seed in range(1, 12))])
def test_no_nearby_design_is_cheaper(seed):
    rng, net = np.random.default_rng(seed), line_net(4, r_ohm=0.15)
    net.bus["max_vm_pu"] = 1.04
    if seed % 2:
        pp.create_line_from_parameters(net, 0, 2, 1, 0.4, 0.2, 0, 1.0)
    devices = [
        ems.Battery(name="b", bus=3, power_kw=60, capacity_kwh=300, wear_per_kwh=0.01, soc_min=0.1),
        ems.Solar(name="pv", bus=2, available_kw=300 * SUN, rating_kva=300 if seed % 3 else None),
    ]
    case = site(rng.uniform(5, 25, 24), rng.uniform(0.15, 0.4, 24).tolist(), 0.05, devices, net)
    study = ems.size(case, PRICES | {"pv": ems.Investment(per_kw_year=60)})
    chosen = study.sizes.to_numpy().ravel()[:3]

    def cost_per_year(sizes):
        kw, kwh, kwp = np.minimum(sizes, [60, 300, 300])
        resized = [
            devices[0].resized({"power_kw": kw, "capacity_kwh": kwh}),
            devices[1].resized({"power_kw": kwp}),
        ]
        return (
            365 * ems.optimize(case.replace(devices=resized), baseline=False).cost
            + 10 * kw
            + 20 * kwh
            + 60 * kwp
        )

    assert study.secure and cost_per_year(chosen) == pytest.approx(study.cost_per_year, rel=2e-4)
    nearby = [cost_per_year(chosen * (1 + change)) for change in rng.uniform(-0.1, 0.1, (4, 3))]
    assert min(nearby) >= study.cost_per_year * (1 - 1e-4)


def test_a_design_that_whole_on_off_choices_defeat_is_enlarged():
    """A heater of 10 kW runs for one of two hours. That takes 10.5 kW from the battery, and spread over both 5.5."""
    requests = [{"start": "18:00", "end": "20:00"}]
    heater = ems.Appliance(name="heater", profile_kw=[10], profile_minutes=60, requests=requests)
    case = site([5.0] * 18 + [12.0] * 2 + [5.0] * 4, 0.2, devices=[candidate(), heater])
    study = ems.size(case.replace(tariff=ems.Tariff(buy=0.2, import_limit_kw=11.5)), PRICES)
    assert study.secure and not study.summary["unmet"]
    assert study.sizes.power_kw["b"] == pytest.approx(11, rel=0.01)
    assert "2 times the size" in " ".join(study.summary["assumptions"])
