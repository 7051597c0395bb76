"""MPC, margins, the real-time layer and live control on three phases."""

import json

import numpy as np
import pandapower as pp
import pytest

import socp_ems as ems
from tests.building import battery, noisy_days
from tests.unbalanced import phase_voltages, village

START = "2016-06-09T10:00"
RUN = {"start": START, "days": 4 / 24, "horizon_hours": 3, "price_security": False}


def windy_village(devices=()):
    """A load on phase b that is hard to forecast lifts phase a, where the PV is."""
    net = village()
    net.bus["max_vm_pu"] = 1.03
    net.bus["min_vm_pu"] = 0.85
    pp.create_asymmetric_load(net, 3, p_c_mw=0.001)
    load = noisy_days(10, level=0.009, noise=0.3)
    profiles = {("asymmetric_load", "p_mw"): {0: load, 1: 2 * load.mean() - load.clip(upper=0.012)}}
    pv = ems.Solar(name="pv", bus=3, phases="a", available_kw=20)
    return ems.Case.from_pandapower(net, profiles, ems.Tariff(buy=0.3, sell=0.2), [pv, *devices])


@pytest.fixture(scope="module")
def corrected():
    store = battery(bus=2, soc_initial=0.5, rating_kva=6, balanced=False)
    case = windy_village([store])
    return case, ems.simulate(case, margins=False, **RUN)


def test_without_margins_and_corrections_a_phase_breaks_and_margins_prevent_it():
    case = windy_village()
    bare, careful = (ems.simulate(case, margins=margins, realtime=False, **RUN) for margins in (False, True))
    assert "bus 3 phase a: voltage" in bare.summary["causes"][0]
    assert careful.secure and careful.summary["margin_steps"] == 4


def test_the_real_time_layer_mends_a_phase_within_each_phases_rating(corrected):
    _, run = corrected
    assert run.secure and run.summary["realtime_steps"] > 0
    time = run.steps.corrected_kw.idxmax()
    assert phase_voltages(run.to_pandapower(time)).max() == pytest.approx(1.03, abs=1e-4)
    p_kw, q_kvar = (run.readings.filter(regex=rf"\.{part}_._").to_numpy() for part in "pq")
    assert np.hypot(p_kw, q_kvar).max() < 2.002


def test_live_control_gives_the_setpoints_of_the_run_by_phase(corrected, tmp_path):
    case, run = corrected
    told = {}
    for time, values in run.tables["series"].iterrows():
        controller = ems.Controller(case, tmp_path, margins=False, horizon_hours=3)
        message = {"time": time.isoformat(), "series": values.drop("constant").to_dict(), "devices": told}
        answer = json.loads(json.dumps(controller.step(message)))
        assert answer["secure"] and not answer["warnings"]
        assert answer["setpoints"]["b"]["q_a_kvar"] == pytest.approx(
            run.readings["b.q_a_kvar"][time], abs=1e-4
        )
        told = {"b": {"p_a_kw": answer["setpoints"]["b"]["p_a_kw"]}}
