import numpy as np
import pandas as pd
import pytest

import socp_ems as ems
from socp_ems.devices.storage.pid import Pid
from tests.devices.sites import START, run, site


def test_a_step_of_load_dies_away_as_worked_by_hand():
    powers, _ = Pid(kp=0, ki=0.5).run(np.ones(4), 0.0, lambda kw: kw, [0.0] * 3)
    assert powers.tolist() == [0, 0.5, 0.75, 0.875]


def test_it_does_not_wind_up():
    errors = np.concatenate([np.full(100, 5.0), np.zeros(10)])
    powers, _ = Pid().run(errors, 0.0, lambda kw: min(kw, 1.0), [0.0] * 3)
    assert powers[99] == 1 and abs(powers[106]) < 0.05


def test_unstable_gains_are_refused():
    with pytest.raises(ems.InputError, match="unstable"):
        Pid(kp=0.8, ki=0.9)


def test_it_halves_the_error_of_a_meter_and_pays_the_losses_of_cycling():
    kettle = np.tile(np.repeat([0.0, 2.0], 30), 20)  # 1 kW in each minute
    load = pd.Series(kettle, pd.date_range(START, periods=len(kettle), freq="s")) + 1
    results = {}
    for name, pid in {"on": {}, "off": {"kp": 0, "ki": 0}}.items():
        battery = ems.Battery(name="b", power_kw=3, capacity_kwh=5, wear_per_kwh=9, soc_final=0, pid=pid)
        results[name] = run(site([battery], [1] * 20, load=load, minutes=1, horizon_hours=0.1), 0.25)
    assert results["off"].summary["tracking_error_kw"] == pytest.approx(1, abs=1e-3)
    assert results["on"].summary["untracked_error_kw"] == pytest.approx(1, abs=1e-3)
    assert results["on"].summary["tracking_error_kw"] < 0.4
    lost_kwh = 0.125 * (1 / 0.95 - 0.95)
    assert 5 * (0.5 - results["on"].soc.b.iloc[-1]) == pytest.approx(lost_kwh, rel=0.1)
