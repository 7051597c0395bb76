import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import socp_ems as ems
from tests.building import battery, line_net, noisy_days, site

LOAD = "load 0.p_mw"


def feeder(days=20, first_hour=0):
    load = noisy_days(20)[first_hour : 24 * days]
    store = battery(bus=2, power_kw=60, capacity_kwh=500, soc_initial=0.2, charge_efficiency=0.95)
    prices = [0.1 if time.hour < 8 else 0.4 for time in load.index]
    return site(load, prices, devices=[store], net=line_net(3, r_ohm=0.02, max_i_ka=0.1))


def message(hour, **more):
    return {"time": f"2016-06-18T{hour:02}:00", "series": {LOAD: 0.035}, **more}


@pytest.mark.parametrize("restarts", [False, True])
def test_replaying_a_run_gives_its_setpoints(tmp_path, restarts):
    run = ems.simulate(feeder(), start="2016-06-18", days=0.5, margins=False)
    assert run.summary["realtime_steps"] > 0
    controller = ems.Controller(feeder(), tmp_path, margins=False)
    for time, values in run.tables["series"].iterrows():
        if restarts:
            controller = ems.Controller(feeder(), tmp_path, margins=False)
        answer = controller.step(
            json.loads(json.dumps({"time": time.isoformat(), "series": {LOAD: values[LOAD]}}))
        )
        assert answer["setpoints"]["b"]["p_kw"] == pytest.approx(run.p_kw["b"][time], abs=1e-9)
        assert answer["secure"] and not answer["warnings"]


def test_repeated_and_late_calls_change_nothing(tmp_path):
    controller = ems.Controller(feeder(), tmp_path)
    controller.step(message(0))
    answer, saved = controller.step(message(1)), (tmp_path / "state.zip").read_bytes()
    assert controller.step(message(1)) == answer
    assert controller.step(message(1, series={LOAD: 0.03})) == answer  # it is secure on that value too
    late = controller.step(message(0))
    assert late["setpoints"] == answer["setpoints"] and "late" in late["warnings"][0]
    assert not late["secure"] and "not used" in late["causes"][0]
    assert controller.step({"time": "2016-06-18T00:00"})["secure"]
    assert (tmp_path / "state.zip").read_bytes() == saved


@pytest.mark.parametrize(
    ("more", "warning", "secure"),
    [
        ({"series": {}}, "no measurement of load 0.p_mw", True),
        ({"series": {LOAD: None}}, "no measurement of load 0.p_mw", True),
        ({"time": "2016-06-18T05:10"}, "4 steps passed without a call", True),
        ({"site": "north"}, "'site' was ignored", True),
        ({"serie": {LOAD: 0.06}}, "'serie' was ignored", False),
        ({"series": {LOAD: 35.0}}, "not plausible beside its history", False),
        ({"series": {LOAD: float("nan")}}, "not plausible", False),
        ({"series": [1]}, "not a table", False),
        ({"devices": {"b": {"soc": 55}}}, "devices.b.soc = 55 is not plausible", False),
        ({"devices": {"c": {"soc": 0.5}}}, "'c' was ignored", False),
        ({"prices": {"tariff.buy": {"values": [1]}}}, "prices.tariff.buy was ignored", False),
        ({"prices": {"tariff.buy": {"start": "2016-06-18", "values": [9.9e37] * 5}}}, "plausible", False),
    ],
)
def test_bad_values_get_safe_setpoints_and_no_verdict_rests_on_a_discarded_one(more, warning, secure):
    controller = ems.Controller(feeder(), forecast="persistence")
    controller.step(message(0))
    answer = controller.step(message(1, **more))
    assert any(warning in text for text in answer["warnings"])
    assert -60 <= answer["setpoints"]["b"]["p_kw"] < 0
    assert answer["secure"] == secure and any(warning in text for text in answer["causes"]) != secure
    assert ("no measurement" in answer["assumptions"][0]) == ("series" in more)
    json.dumps(answer, allow_nan=False)


def test_measured_charge_and_new_prices_change_the_plan_beyond_the_data(tmp_path):
    prices = {"tariff.buy": {"start": "2016-06-18", "values": [0.9, 0.9] + [0.1] * 22}}
    ems.Controller(feeder(17), tmp_path).step(message(0, prices=prices, devices={"b": {"soc": 0.6}}))
    answer = ems.Controller(feeder(17), tmp_path).step(message(1))
    assert answer["setpoints"]["b"]["p_kw"] > 25 and 0.4 < answer["setpoints"]["b"]["soc"] < 0.5
    assert not answer["warnings"]
    assert "tariff.buy is not known" in ems.Controller(feeder(17)).step(message(0))["warnings"][0]


def test_calls_at_once_agree(tmp_path):
    controllers = [ems.Controller(feeder(), tmp_path) for _ in range(3)]
    with ThreadPoolExecutor(3) as pool:
        answers = list(
            pool.map(lambda n: controllers[n].step(message(0, series={LOAD: 0.035 - n / 1000})), range(3))
        )
    assert answers[0] == answers[1] == answers[2] == ems.Controller(feeder(), tmp_path).step(message(0))


def test_a_wrong_clock_or_case_is_refused_and_the_state_kept(tmp_path):
    answer = ems.Controller(feeder(), tmp_path).step(message(0))
    with pytest.raises(ems.InputError, match="sender's clock"):
        ems.Controller(feeder(), tmp_path).step({"time": "2019-01-01"})
    with pytest.raises(ems.InputError, match="other devices"):
        ems.Controller(feeder().replace(devices=[]), tmp_path).step(message(1))
    assert ems.Controller(feeder(), tmp_path).step(message(0)) == answer


def test_state_of_format_1_goes_on(tmp_path):
    """The file holds the hours 0 and 1 of `feeder`, with a state of charge of 0.6 measured at hour 0."""
    shutil.copy(Path(__file__).with_name("state-format-1.zip"), tmp_path / "state.zip")
    controller = ems.Controller(feeder(), tmp_path)
    stored, answer = controller.step(message(1)), controller.step(message(2))
    charged = -0.95 * answer["setpoints"]["b"]["p_kw"] / 500
    assert not answer["warnings"] and stored["setpoints"]["b"]["soc"] > 0.6
    np.testing.assert_allclose(answer["setpoints"]["b"]["soc"], stored["setpoints"]["b"]["soc"] + charged)
