"""Load that is cut off, and energy that a run leaves behind: neither may look like a saving."""

import pandapower as pp
import pytest

import socp_ems as ems
from tests.building import battery, line_net, series, solved

FOUR_HOURS = {"horizon_hours": 4, "start": "2016-06-14", "tz": "Europe/Berlin"}


def case_of(net, devices=(), profiles=None, **tariff):
    return ems.Case.from_pandapower(
        net, profiles, ems.Tariff(**{"buy": 0.2, **tariff}), devices, **FOUR_HOURS
    )


def open_line(net):
    net.line.loc[1, "in_service"] = False


def open_switch(net):
    pp.create_switch(net, 2, 1, "l", closed=False)


def dead_bus(net):
    net.bus.loc[2, "in_service"] = False


@pytest.mark.parametrize("cut", [open_line, open_switch, dead_bus])
@pytest.mark.parametrize("policy", [None, "rule", "mpc"])
def test_a_load_without_supply_is_unserved_and_no_saving(cut, policy):
    net = line_net(3, load_kw=20)
    pp.create_load(net, 1, 0.01)
    pp.create_load(net, 2, 0.5, in_service=False)
    pp.create_sgen(net, 2, 0.005)
    whole = ems.optimize(case_of(net))
    cut(net)
    case = case_of(net)
    result = ems.optimize(case) if policy is None else ems.simulate(case, policy, days=1 / 6)
    assert whole.secure and whole.summary["unserved_kwh"] == 0
    assert not result.secure and result.summary["unserved_kwh"] == pytest.approx(80)
    assert result.summary["unserved_cost"] == pytest.approx(80 * 2) and result.cost > whole.cost
    assert "load 0: 20.00 kW of load is cut off" in result.summary["causes"][0]


def test_unserved_load_follows_its_profile_and_the_stated_value():
    net = line_net(3)
    net.load.scaling = 0.5
    open_line(net)
    profile = series([0.004, 0.0, 0.008, 0.0] * 8, freq="15min").to_frame(0)
    tariff = ems.Tariff(buy=0.2, unserved_per_kwh=7)
    plan = ems.optimize(ems.Case.from_pandapower(net, {("load", "p_mw"): profile}, tariff), horizon_hours=4)
    assert plan.steps.index[0] == profile.index[0]
    assert plan.summary["unserved_kwh"] == pytest.approx(6) and plan.cost == pytest.approx(42)


def test_in_an_outage_nothing_is_imported_and_the_deficit_is_unserved():
    store = battery(power_kw=4, capacity_kwh=40, soc_initial=1, soc_final=0, wear_per_kwh=0.5)
    plan = ems.optimize(
        case_of(line_net(1, load_kw=10), [store], outages=[{"start": "01:30", "end": "03:00"}])
    )
    assert not plan.secure and plan.summary["unserved_kwh"] == pytest.approx(9, abs=1e-3)
    assert plan.fine["grid_kw"].between_time("01:30", "02:59").abs().max().max() == 0
    assert plan.cost > ems.optimize(case_of(line_net(1, load_kw=10), [store])).cost


@pytest.mark.parametrize("rating_kva", [None, 30])
@pytest.mark.parametrize("policy", [None, "mpc"])
def test_in_an_outage_the_site_must_make_its_own_reactive_power(rating_kva, policy):
    net = line_net(2, load_kw=10)
    net.load.q_mvar = 0.005
    store = battery(bus=1, power_kw=30, capacity_kwh=200, soc_initial=0.5, soc_final=0, rating_kva=rating_kva)
    case = case_of(net, [store], outages=[{"start": "01:00", "end": "03:00"}])
    result = ems.optimize(case) if policy is None else ems.simulate(case, days=1 / 6)
    grid = solved(result.to_pandapower("2016-06-14 01:00")).res_ext_grid
    assert result.secure == (rating_kva is not None) == (abs(grid.q_mvar[0]) < 1e-5)
    assert ("cannot ride" in result.summary["notices"][0]) != result.secure


def test_a_short_outage_takes_only_its_own_share_of_the_battery():
    store = battery(capacity_kwh=5.1, soc_initial=1, soc_final=0)
    plan = ems.optimize(
        case_of(line_net(1, load_kw=10), [store], outages=[{"start": "01:45", "end": "02:15"}])
    )
    assert plan.secure and plan.fine["p_kw"]["b"].between_time("01:45", "02:00").tolist() == pytest.approx(
        [10, 10]
    )


def test_a_rule_that_empties_its_battery_saves_nothing_at_one_price():
    case = case_of(line_net(1, load_kw=10), [battery(capacity_kwh=20, soc_initial=0.5)])
    rule, plan = ems.simulate(case, "rule", days=1 / 6), ems.optimize(case)
    assert rule.cost == pytest.approx(6) and rule.summary["stored_change_kwh"] == pytest.approx(-10)
    assert [run.summary["adjusted_cost"] for run in (rule, plan)] == pytest.approx([8, 8], abs=1e-4)


def test_a_vehicle_counts_with_what_it_has_gained_or_missed():
    def run(end, policy):
        visit = {"start": "01:00", "end": end, "soc_arrival": 0.2, "soc_target": 0.7}
        car = ems.ElectricVehicle(
            name="car", capacity_kwh=40, max_kw=10, charge_efficiency=1, requests=[visit]
        )
        return ems.simulate(case_of(line_net(1, load_kw=0), [car]), policy, days=1 / 6).summary

    early, late, short = run("12:00", "rule"), run("12:00", "mpc"), run("02:00", "rule")
    assert (early["cost"], early["stored_change_kwh"]) == pytest.approx((4, 20))
    assert early["adjusted_cost"] == pytest.approx(late["adjusted_cost"], abs=1e-6)
    assert (short["cost"], short["adjusted_cost"]) == pytest.approx((2, 4))


def test_stored_heat_is_worth_what_it_costs_to_make():
    devices = [
        ems.HeatLoad(name="rooms", demand_kw=5),
        ems.HeatStore(name="tank", power_kw=5, capacity_kwh=20, discharge_efficiency=1),
        ems.Boiler(name="boiler", max_kw=10, efficiency=0.8),
        ems.GasSupply(name="gas", price=0.08),
    ]
    summary = ems.simulate(case_of(line_net(1, load_kw=0), devices), "rule", days=1 / 6).summary
    assert (summary["cost"], summary["adjusted_cost"]) == pytest.approx((1, 2))


def test_live_control_is_not_secure_while_a_load_is_cut_off():
    net = line_net(3, load_kw=20)
    open_line(net)
    answer = ems.Controller(case_of(net)).step({"time": "2016-06-14T00:00"})
    assert not answer["secure"] and answer["causes"] == ["load 0: 20.00 kW of load is cut off."]


def test_a_battery_serves_an_outage_although_the_line_then_takes_more_reactive_power():
    net = line_net(2, load_kw=0)
    pp.create_load(net, 0, 0.03, 0.005)
    store = battery(bus=1, power_kw=40, capacity_kwh=200, soc_initial=0.5, soc_final=0, wear_per_kwh=1)
    plan = ems.optimize(case_of(net, [store], outages=[{"start": "01:00", "end": "03:00"}]))
    assert set(plan.violations.limit) == {"max_q_kvar"} and plan.summary["unserved_kwh"] == 0
