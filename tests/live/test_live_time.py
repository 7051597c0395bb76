"""Live control over the change of the clock, with history that rolls forward, and with unusual values."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import socp_ems as ems
from socp_ems.control import safety_filter
from socp_ems.io.storage.archive import read_archive, write_archive
from socp_ems.live import clock as live_clock
from socp_ems.live import state as live_state
from socp_ems.optimization.planner import Planner
from tests.building import battery, hours, line_net
from tests.control.test_failures import Broken, raising
from tests.live.test_live import feeder

LOAD, SECOND = "load 0.p_mw", "load 1.p_mw"
PRICES = {"00:00": 0.4, "02:00": 0.1, "03:00": 0.4}


def home(first="2025-10-18", days=7, second=None, buy=PRICES, **settings):
    """A load of 1 to 1.4 kW behind a contract of 8 kW."""
    time, net = hours(round(24 * days), first), line_net(1)
    profiles = pd.DataFrame({0: 0.001 + 0.0001 * (time.hour % 5)}, time)
    if second:
        net.load.loc[1] = net.load.loc[0]
        profiles[1] = second(profiles[0])
    tariff = ems.Tariff(buy=buy, sell=buy if isinstance(buy, pd.Series) else 0, import_limit_kw=8)
    store = battery(power_kw=5, capacity_kwh=40, soc_initial=0.5)
    return ems.Case.from_pandapower(net, {("load", "p_mw"): profiles}, tariff, [store], **settings)


def controller(case, folder=None, forecast="persistence"):
    return ems.Controller(case, folder, forecast=forecast, margins=False)


def call(site, time, kw=1.0, **more):
    return site.step({"time": time, "series": {LOAD: kw / 1000}, **more})


def battery_kw(answer):
    return answer["setpoints"]["b"]["p_kw"]


def stored(folder):
    return read_archive(folder / "state.zip", "controller state", 2)


@pytest.mark.parametrize("minutes", [15, 60])
def test_local_stamps_go_through_the_repeated_hour(tmp_path, minutes):
    site = controller(home(step_minutes=minutes), tmp_path)
    times = pd.date_range("2025-10-25T23:00Z", "2025-10-26T02:00Z", freq=f"{minutes}min")
    for number, time in enumerate(times.tz_convert("Europe/Berlin")):
        kw, stamp = 6 + number / 20, time.tz_localize(None).isoformat()
        answer = call(site, stamp, kw)
        assert answer["time"] == time.isoformat() and answer["secure"]
        assert kw - battery_kw(answer) < 8.01
        assert call(site, stamp, kw) == answer  # a repeated call stays in its own pass


def test_the_wall_clock_tells_the_passes_apart(monkeypatch):
    site = controller(home())
    for offset in ("+02:00", "+01:00"):
        now = pd.Timestamp(f"2025-10-26T02:00:04{offset}").timestamp()
        monkeypatch.setattr(live_clock, "wall_clock", lambda now=now: int(now))
        assert call(site, "2025-10-26T02:00")["time"].endswith(offset)
        assert call(site, "2025-10-26T02:00", kw=2)["time"].endswith(offset)
    assert call(controller(home()), "2025-10-26T02:00")["time"].endswith("+01:00")


def test_prices_with_a_local_start_belong_to_the_present_pass():
    site, spike = controller(home()), {"tariff.buy": {"start": "2025-10-26T02:00", "values": [5.0]}}
    assert battery_kw(call(site, "2025-10-26T02:00")) < 0
    answer = call(site, "2025-10-26T02:00", prices=spike)
    assert answer["time"].endswith("+01:00") and battery_kw(answer) > 0.9


def test_a_further_call_with_a_peak_gets_new_setpoints():
    site = controller(home())
    assert battery_kw(call(site, "2025-10-25T02:00")) == pytest.approx(-5, abs=0.01)
    answer = call(site, "2025-10-25T02:20", kw=7)
    assert answer["secure"] and battery_kw(answer) == pytest.approx(-1, abs=0.02)
    assert answer["setpoints"]["b"]["soc"] == pytest.approx(0.5 + 1 / 40, abs=1e-3)  # the step counts once


def test_a_discarded_value_counts_until_it_is_sent_anew():
    site, time = controller(home()), "2025-10-25T02:00"
    assert not call(site, time, kw=float("inf"))["secure"]
    assert not site.step({"time": time, "devices": {"b": {"soc": 0.4}}})["secure"]
    assert call(site, time)["secure"]


def test_a_load_peak_is_believed_and_spoils_no_forecast(tmp_path):
    answer = call(controller(home(), tmp_path), "2025-10-25T02:00", kw=30)
    assert not answer["secure"] and "25.00 kW" in answer["causes"][0] and "believed" in answer["warnings"][-1]
    assert stored(tmp_path)[1]["observed"][LOAD].tolist() == pytest.approx([0.014])


@pytest.mark.parametrize("update", [{"values": [15.0]}, {"values": [150.0], "minutes": 5}])
def test_a_price_spike_is_believed(update):
    spot = pd.Series(0.1 + 0.05 * np.cos(np.arange(240) / 4), hours(240, "2025-10-18"))
    prices = {name: update | {"start": "2025-10-25T17:00"} for name in ("tariff.buy", "tariff.sell")}
    answer = call(controller(home(buy=spot)), "2025-10-25T17:00", prices=prices)
    assert answer["secure"] and battery_kw(answer) == pytest.approx(5, abs=0.01)


@pytest.mark.parametrize("first", ["2025-06-02", "2025-06-01T07:00", "2025-05-30"])
def test_rolled_history_gives_the_answers_of_fixed_history(tmp_path, first):
    fixed, spike = controller(home("2025-06-01")), {"start": "2025-06-08T03:00", "values": [0.9]}
    for hour in range(4):
        rolled = controller(home(first if hour else "2025-06-01"), tmp_path)
        more = {} if hour else {"prices": {"tariff.buy": spike}, "devices": {"b": {"soc": 0.1}}}
        answer, expected = (
            call(site, f"2025-06-08T0{hour}:00", 2 + hour, **more) for site in (rolled, fixed)
        )
        assert answer["setpoints"]["b"] == pytest.approx(expected["setpoints"]["b"], abs=1e-3)
        assert answer["secure"] and answer["time"] == expected["time"]
    assert battery_kw(answer) > 1  # it remembers the price
    assert stored(tmp_path)[1]["observed"][LOAD].tolist() == pytest.approx([0.002, 0.003, 0.004, 0.005])


def test_history_rolls_past_the_first_call_and_the_state_stays_small(tmp_path):
    rows = []
    for day in (3, 4, 5, 6, 7, 47):
        now = pd.Timestamp("2025-06-01") + pd.Timedelta(days=day, hours=day % 5)
        answer = call(controller(home(now - pd.Timedelta(days=2), days=2), tmp_path), now.isoformat())
        assert answer["secure"] and answer["time"].startswith(now.isoformat())
        assert not any("fell back" in warning for warning in answer["warnings"])
        rows.append(len(stored(tmp_path)[1]["observed"]))
    assert rows == [1, 26, 46, 49, 49, 1]


def test_the_state_of_a_fixed_case_is_bounded_too(tmp_path, monkeypatch):
    monkeypatch.setattr(live_state, "HISTORY_DAYS", 2)
    site = controller(home("2025-06-01"), tmp_path)
    for day in (10, 13, 16):
        call(site, f"2025-06-{day}", prices={"tariff.buy": {"start": f"2025-06-{day}", "values": [0.2] * 24}})
    assert {name: len(table) for name, table in stored(tmp_path)[1].items()} == {"observed": 49, "told": 24}


def test_profiles_may_start_and_stop_being_multiples(tmp_path):
    twice, other = (lambda mw: 2 * mw), (lambda mw: mw[::-1].to_numpy())
    for hour, second in enumerate((other, twice, other)):
        case = home(f"2025-06-01T0{hour}:00", second=second)
        assert (SECOND in case.signals.labels) == (second is other)
        message = {"time": f"2025-06-08T1{hour}:00", "series": {LOAD: 0.001, SECOND: 0.011}}
        answer = controller(case, tmp_path).step(message)
        assert answer["secure"] and battery_kw(answer) > 12 - 8 - 0.01
    assert stored(tmp_path)[1]["observed"][SECOND].tolist() == pytest.approx([0.011] * 3)


def test_a_state_of_format_1_rolls_on_and_answers_in_strict_json(tmp_path):
    """The file holds the hours 0 and 1 of `feeder`. Here it also gets a NaN, and a price for hour 2."""
    path = Path(shutil.copy(Path(__file__).with_name("state-format-1.zip"), tmp_path / "state.zip"))
    header, tables = stored(tmp_path)
    header["state"]["answer"]["setpoints"]["b"]["away"] = float("nan")
    tables["told"] = pd.DataFrame({"column": [2], "tick": [410], "value": [2.0]})
    write_archive(path, "controller state", 1, {key: header[key] for key in ("layout", "state")}, tables)
    site = ems.Controller(feeder(first_hour=31), tmp_path)
    repeated = call(site, "2016-06-18T01:00", kw=35)
    assert repeated["secure"] and json.dumps(repeated, allow_nan=False)
    assert not call(site, "2016-06-18T01:00", kw=55)["secure"]
    answer = call(site, "2016-06-18T02:00", kw=35)
    assert not answer["warnings"] and battery_kw(answer) > 25
    assert answer["setpoints"]["b"]["soc"] == pytest.approx(0.681766 - battery_kw(answer) / 500, abs=1e-5)
    assert stored(tmp_path)[0]["format"] == 2


@pytest.mark.parametrize(
    ("owner", "name", "fallback"), [(Planner, "plan", "last plan"), (safety_filter, "keep_limits", "rule")]
)
def test_live_control_goes_on_after_a_programming_error(monkeypatch, owner, name, fallback):
    site = controller(home())
    call(site, "2025-10-25T01:00")
    monkeypatch.setattr(owner, name, raising(KeyError("typo")))
    answer = call(site, "2025-10-25T02:00")
    assert answer["warnings"] == [f"There is no new plan. It fell back to the {fallback}: KeyError: 'typo'"]
    assert battery_kw(answer) == pytest.approx(-5 if name == "plan" else 1, abs=0.01)


def test_live_control_goes_on_when_a_forecaster_fails(monkeypatch):
    answer = controller(home(), forecast=Broken(ZeroDivisionError("oops"))).step({"time": "2025-10-25T02:00"})
    assert "rule: ZeroDivisionError" in answer["warnings"][0]
    assert battery_kw(answer) == pytest.approx(1.2)  # it covers the load of the day before

    site = controller(home(), forecast=pd.Series(0.001, hours(25, "2025-10-25T01:00")).iloc[:24])
    call(site, "2025-10-25T01:00")
    assert (
        "last plan: InputError: The forecast table has no value"
        in call(site, "2025-10-25T02:00")["warnings"][0]
    )

    monkeypatch.setattr(Broken, "fit", raising(RuntimeError("no fit")))
    answer = call(controller(home(), forecast=Broken(0.0)), "2025-10-25T02:00")
    assert "The forecast failed (RuntimeError: no fit)" in answer["warnings"][0] and battery_kw(answer) < -4
