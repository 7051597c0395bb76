"""What a live site reports about its devices."""

import json

import pandas as pd
import pytest

import socp_ems as ems
from socp_ems.devices import BUILT_IN_TYPES
from tests.building import battery, line_net
from tests.regulated import LOAD_MW, case_of, substation

LISTED = {"start": "18:00", "end": "07:00", "soc_arrival": 0.7, "soc_target": 0.8}
CHEAP_NIGHT = {"00:00": 0.3, "02:00": 0.1, "06:00": 0.3}


def home(*devices, **tariff):
    return ems.Case.from_pandapower(
        line_net(1, load_kw=0.0),
        tariff=ems.Tariff(**{"buy": CHEAP_NIGHT} | tariff),
        devices=devices,
        tz="Europe/Berlin",
        start="2025-01-10",
        horizon_hours=16,
    )


def car(*visits):
    return ems.ElectricVehicle(
        name="d", capacity_kwh=50, max_kw=10, min_kw=0, charge_efficiency=1, requests=visits
    )


def at(hour):
    return (pd.Timestamp("2025-01-10") + pd.Timedelta(hours=hour)).isoformat()


def drawn_kw(case, reports, end=32, policy="mpc", folder=None):
    """By hour since midnight, from the first report on. With a folder, it restarts after each report."""
    controller, drawn = ems.Controller(case, folder, policy, "lp"), {}
    for hour in sorted({*reports, *range(int(min(reports)), end)}):
        answer = controller.step({"time": at(hour), "devices": {"d": reports.get(hour)}})
        assert answer["secure"] and not answer["warnings"], (hour, answer)
        drawn[int(hour)] = -answer["setpoints"]["d"]["p_kw"]
        if folder and hour in reports:
            controller = ems.Controller(case, folder, policy, "lp")
    return pd.Series(drawn)


def test_a_car_that_is_away_has_a_charge_of_null():
    answer = ems.Controller(home(car(LISTED))).step({"time": at(12)})
    assert json.loads(json.dumps(answer, allow_nan=False))["setpoints"]["d"]["soc"] is None


HERE, AWAY = {"plugged_in": True}, {"plugged_in": False}


@pytest.mark.parametrize("policy", ["mpc", "day-ahead"])
@pytest.mark.parametrize(
    ("reports", "kwh", "hours"),
    [
        ({17: {}, 18: {"soc": 0.2}}, 30, (26, 30)),
        ({17: {}, 18: {"kwh": 10}}, 30, (26, 30)),
        ({17: {}, 20: {"soc": 0.2}}, 30, (26, 30)),
        ({16: {"soc": 0.2}}, 30, (26, 30)),
        ({17: {}, 18: {"soc": 0.5, "soc_target": 1.0, "departure": "23:00"}}, 25, (18, 23)),
        ({17: {}, 18: AWAY}, 0, (0, 0)),
        ({17: {}, 18: {"soc": 0.2}, 25: AWAY}, 0, (0, 0)),
        ({17: {}, 18: AWAY, 28: HERE | {"soc": 0.4}}, 20, (28, 30)),
        ({17: {}, 18: {"arrival": "04:00", "soc": 0.4}}, 20, (28, 30)),
        ({16: {"arrival": "21:00", "departure": "23:00", "soc": 0.4}, 19: AWAY}, 20, (21, 23)),
        ({16: {"arrival": "21:00", "departure": "23:00"}, 19: HERE | {"soc": 0.0}}, 40, (19, 23)),
        ({15: {}, 16: HERE | {"soc": 0.2}}, 30, (26, 30)),
        ({16: HERE | {"soc": 0.2}, 17: AWAY}, 5, (26, 30)),
        ({20: AWAY, 20.4: HERE | {"soc": 0.4, "departure": "23:00"}}, 20, (21, 23)),
    ],
    ids=[
        "soc at arrival", "kwh at arrival", "soc after arrival", "soc ahead", "leaves sooner", "does not come",
        "has left", "comes late", "will be late", "other hours", "before its announcement", "comes early",
        "comes early and goes again", "within a step",
    ],
)  # fmt: skip
def test_a_listed_visit_follows_what_the_car_says(reports, kwh, hours, policy):
    drawn = drawn_kw(home(car(LISTED)), reports, policy=policy)
    assert drawn.sum() == pytest.approx(kwh, abs=0.01)
    if policy == "mpc" or hours[0] < 24:
        assert drawn.loc[hours[0] : hours[1] - 1].sum() == pytest.approx(kwh, abs=0.01)


def test_a_visit_that_is_not_listed_survives_restarts(tmp_path):
    visit = HERE | {"soc": 0.2, "soc_target": 0.9, "departure": "2025-01-11T05:00"}
    drawn = drawn_kw(home(car()), {21: {}, 22: visit, 27: {}}, policy="day-ahead", folder=tmp_path)
    assert drawn.sum() == pytest.approx(35, abs=0.01)
    assert drawn.loc[26:28].tolist() == pytest.approx([10] * 3, abs=0.01)


def test_without_a_departure_it_charges_at_once_and_may_stay_on():
    drawn = drawn_kw(home(car()), {9: HERE | {"soc": 0.6}} | dict.fromkeys(range(10, 14), HERE), end=14)
    assert drawn.tolist() == pytest.approx([10, 10, 0, 0, 0], abs=0.01)


def test_a_car_that_outstays_its_visit_does_not_take_the_next():
    reports = {5: {"soc": 0.8}, 7: HERE, 8: HERE, 9: AWAY}
    assert drawn_kw(home(car(LISTED)), reports).loc[26:29].sum() == pytest.approx(5, abs=0.01)


@pytest.mark.parametrize(
    ("report", "cause"),
    [
        ({"soc": 0.3}, "Add plugged_in or arrival"),
        (HERE | {"departure": "soon"}, "departure = 'soon' is not plausible"),
        ({"plugged_in": "yes"}, "plugged_in = 'yes' is not plausible"),
        ({"arrival": "2025-01-10T15:00", "departure": "2025-01-10T14:00"}, "not after its arrival"),
        (HERE | {"kwh": 12_000}, "12000 kWh is not plausible"),
    ],
)
def test_a_report_that_cannot_be_used_is_named(report, cause):
    answer = ems.Controller(home(car()), policy="rule").step({"time": at(12), "devices": {"d": report}})
    assert not answer["secure"] and cause in answer["causes"][0]


def test_delivered_energy_counts_in_its_own_window_only():
    load = ems.FlexibleLoad(name="d", energy_kwh=12, max_kw=4)
    drawn = drawn_kw(home(load), {20: {"delivered_kwh": 3}, 24: {"delivered_kwh": 12}}, end=48, policy="rule")
    assert (drawn.loc[:23].sum(), drawn.loc[24:].sum()) == pytest.approx((9, 12))


def test_a_ramp_starts_from_the_measured_power():
    pump = ems.HeatPump(name="d", max_kw=10, cop=3, ramp_kw_per_hour=2)
    case = home(pump, ems.HeatLoad(name="rooms", demand_kw=30))
    answer = ems.Controller(case, policy="rule").step({"time": at(3), "devices": {"d": {"p_kw": -1.0}}})
    assert answer["setpoints"]["d"]["p_kw"] == pytest.approx(-3)


def every_kind():
    efficiencies = {"electric_efficiency": 0.3, "heat_efficiency": 0.5}
    climate = {"outdoor_c": 10, "min_c": 18, "max_c": 22, "initial_c": 20}
    return [
        battery(soc_initial=0.5),
        car(LISTED | {"start": "23:00", "end": "01:00"}),
        ems.Appliance(name="washer", profile_kw=[2], profile_minutes=90, requests=[{"start": "22:00", "end": "01:00"}]),
        ems.Boiler(name="boiler", max_kw=20, efficiency=0.9, ramp_kw_per_hour=8),
        ems.Chp(name="chp", max_kw=2, **efficiencies),
        ems.Chp(name="shared", max_kw=2, shared=True, **efficiencies),
        ems.ChpOutlet(name="outlet", chp="shared", max_kw=2),
        ems.DemandResponse(name="response", loads=[0], elasticity=-0.2, price=0.3),
        ems.FlexibleLoad(name="pool", energy_kwh=12, max_kw=4),
        ems.GasSupply(name="gas", price=0.08),
        ems.Generator(name="diesel", max_kw=3),
        ems.HeatLoad(name="water", demand_kw=9),
        ems.HeatPump(name="pump", max_kw=2, cop=3),
        ems.HeatStore(name="buffer", power_kw=4, capacity_kwh=10),
        ems.Meter(name="flat", devices=["roof", "lights"]),
        ems.PumpedTank(name="tank", inflow_m3_per_hour=1, pump_kw=2, pump_m3_per_hour=4, max_m3=5),
        ems.SheddableLoad(name="lights", demand_kw=1),
        ems.Solar(name="roof", available_kw=1),
        ems.ThermalZone(name="hall", max_heat_kw=6, gain_c_per_kw=4, time_constant_hours=20, **climate),
    ]  # fmt: skip


def test_an_answer_fed_back_gives_no_warning_and_changes_nothing():
    case = home(*every_kind())
    assert {device.kind for device in case.devices} == set(BUILT_IN_TYPES) - {"tap_changer", "capacitor"}
    silent, fed, readings = ems.Controller(case, network="lp"), ems.Controller(case, network="lp"), {}
    for hour in range(22, 27):
        answer = fed.step({"time": at(hour), "devices": readings})
        expected = silent.step({"time": at(hour)})
        readings = json.loads(json.dumps(answer["setpoints"], allow_nan=False))
        assert answer["secure"] and not answer["warnings"]
        for name, values in expected["setpoints"].items():
            assert readings[name] == pytest.approx(values, abs=1e-4)


def test_positions_fed_back_give_no_warning_and_change_nothing():
    case = case_of(
        substation(), [ems.TapChanger(name="tap", trafo=0), ems.Capacitor(name="bank", shunt=0, by_rule=True)]
    )
    silent, fed = (ems.Controller(case, forecast="perfect", horizon_hours=2) for _ in range(2))
    readings = {}
    for hour in range(3):
        message = {"time": f"2016-06-14T0{hour}:00", "series": {"load 0.p_mw": LOAD_MW[hour]}}
        answer = fed.step(message | {"devices": readings})
        readings = json.loads(json.dumps(answer["setpoints"], allow_nan=False))
        assert readings == silent.step(message)["setpoints"] and not answer["warnings"]


def test_measured_states_are_taken_by_their_reported_names():
    measured = {"tank": {"level_m3": 3.0}, "hall": {"temperature_c": 24.0}, "washer": {"phase": 1}}
    answer = ems.Controller(home(*every_kind()), policy="rule").step({"time": at(12), "devices": measured})
    assert answer["setpoints"]["tank"]["level_m3"] == pytest.approx(4)
    assert answer["setpoints"]["hall"]["temperature_c"] == pytest.approx(10 + 14 * 0.95123, abs=1e-3)
    assert answer["causes"] == [
        "devices.washer was ignored: it reports a cycle that the controller has not started."
    ]
