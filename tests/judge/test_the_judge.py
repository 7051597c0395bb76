"""The judge finds each kind of fault in a result that was falsified, or made for other inputs."""

import copy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from tests.judge.drawing import SHORT_CIRCUIT, ZERO_LINE
from tests.judge.inputs import Inputs
from tests.judge.judge import FALSE_ALARM, FALSE_SECURE, judge
from tests.judge.running import run
from tests.nets import empty_net

START = pd.Timestamp("2025-06-11 12:00", tz="UTC")
STAMPS = pd.date_range(START, periods=24, freq="5min")
PEAK = {"start": STAMPS[3], "end": STAMPS[4]}


@pytest.fixture(scope="module")
def sound():
    """A cable of 0.04 + 0.01j ohm and a coupler feed 10 kW, and 40 kW for five minutes.

    In that peak the sun gives 4 kW and the battery 5 kW, so 31 kW draw 45 A, and leave 0.992 pu.
    """
    net = empty_net()
    pp.create_buses(net, 3, 0.4)
    pp.create_ext_grid(net, 0, **SHORT_CIRCUIT)
    pp.create_line_from_parameters(net, 0, 1, 0.1, 0.4, 0.1, 0, 0.2, **ZERO_LINE)
    pp.create_switches(net, [1, 0], [2, 0], ["b", "l"])
    pp.create_load(net, 2, 0.01, name="house")
    load_mw = pd.DataFrame({0: np.where(PEAK["start"] == STAMPS, 0.04, 0.01)}, STAMPS)
    battery = {"name": "battery", "bus": 2, "power_kw": 5.0, "charge_kw": 5.0, "capacity_kwh": 20.0}
    battery |= {"soc_initial": 0.5, "soc_min": 0.1, "wear_per_kwh": 0.01}
    battery |= {"charge_efficiency": 0.95, "discharge_efficiency": 0.95}
    solar = {"name": "solar", "bus": 1, "available_kw": 4.0, "curtailable": True}
    tariff = {"buy": {"00:00": 0.5, "13:00": 0.1}, "sell": 0.0, "demand_charge_per_kw": 1.0}
    devices = [("Battery", battery), ("Solar", solar)]
    inputs = Inputs(net, START, 60, 2, {("load", "p_mw"): load_mw}, tariff, devices)
    return inputs, run(inputs)


def kinds_of_fault(inputs, result):
    return {fault.partition(":")[0] for fault in judge(inputs, result).faults}


def cell(table, index, column, value):
    def change(inputs):
        inputs.net[table].loc[index, column] = value

    return change


def tariff(**keys):
    return lambda inputs: inputs.tariff.update(keys)


def device(number, **keys):
    return lambda inputs: inputs.devices[number][1].update(keys)


def dark_load(inputs):
    pp.create_load(inputs.net, pp.create_bus(inputs.net, 0.4), 0.001, name="dark")


def one_phase_overloaded(inputs):
    """The balanced flow stays as it was, but phase a carries 43 A more."""
    inputs.net.line["max_i_ka"] = 0.08
    pp.create_asymmetric_load(inputs.net, 2, p_a_mw=0.01, p_b_mw=-0.005, p_c_mw=-0.005)


def gen_that_cannot_hold_its_voltage(inputs):
    inputs.net.bus.loc[2, "min_vm_pu"] = 0.995
    pp.create_gen(inputs.net, 2, 0.0, 1.0, min_q_mvar=-0.001, max_q_mvar=0.001)


def charging_overloads_the_cable(inputs):
    """Without the peak, an idle battery leaves 6 kW or 9 A."""
    inputs.profiles.clear()
    inputs.net.line["max_i_ka"] = 0.012


def test_a_sound_result_passes(sound):
    found = judge(*sound)
    assert found.faults == [] and found.secure


@pytest.mark.parametrize(
    ("change", "kind"),
    [
        (cell("line", 0, "max_i_ka", 0.044), FALSE_SECURE),
        (cell("line", 0, "max_i_ka", 0.046), None),
        (cell("switch", 0, "in_ka", 0.044), FALSE_SECURE),
        (cell("switch", 1, "in_ka", 0.044), FALSE_SECURE),
        (cell("bus", 2, "min_vm_pu", 0.993), FALSE_SECURE),
        (cell("bus", 2, "min_vm_pu", 0.991), None),
        (cell("ext_grid", 0, "max_q_mvar", 0.0), FALSE_SECURE),
        (tariff(signals=[PEAK | {"import_limit_kw": 31.0}]), FALSE_SECURE),
        (tariff(outages=[PEAK]), FALSE_SECURE),
        (one_phase_overloaded, FALSE_SECURE),
        (gen_that_cannot_hold_its_voltage, FALSE_SECURE),
        (dark_load, FALSE_SECURE),
        (dark_load, "unserved"),
        (tariff(signals=[PEAK | {"buy_change": 0.01}]), "bill"),
        (tariff(demand_charge_per_kw=1.001), "bill"),
        (device(0, wear_per_kwh=0.02), "bill"),
        (device(0, soc_min=0.45), "equipment"),
        (device(0, rating_kva=4.9), "equipment"),
        (device(1, available_kw=3.9), "equipment"),
        (cell("load", 0, "const_z_p_percent", 50.0), "flow"),
        (charging_overloads_the_cable, "worse than doing nothing"),
    ],
)
def test_a_result_that_overlooks_an_input_is_caught(sound, change, kind):
    inputs = copy.deepcopy(sound[0])
    change(inputs)
    found = kinds_of_fault(inputs, sound[1])
    assert kind in found if kind else not found


@pytest.mark.parametrize(
    ("summary", "kind"),
    [
        ({"secure": False}, FALSE_ALARM),
        ({"unserved_kwh": 0.01}, "unserved"),
        ({"fallback_steps": 1}, "fallback"),
    ],
)
def test_a_falsified_summary_is_caught(sound, summary, kind):
    inputs, result = sound
    assert kinds_of_fault(inputs, replace(result, summary=result.summary | summary)) == {kind}


def test_a_table_that_is_not_the_mean_of_its_intervals_is_caught(sound):
    inputs, result = sound
    tables = result.tables | {"p_kw": result.p_kw + 0.001}
    assert kinds_of_fault(inputs, replace(result, tables=tables)) == {"steps"}


def test_only_one_file_names_the_product():
    here = Path(__file__).parent
    files = [*here.glob("*.py"), here.parent / "nets.py"]
    naming = {file.name for file in files if "socp_ems" in file.read_text(encoding="utf-8")}
    assert naming == {"running.py", Path(__file__).name}
