"""A net's controllers, from Python and from files."""

import json

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower import control, io_utils
from pandapower.control.controller import DERController as der

import socp_ems as ems
from socp_ems.authoring.check import check_case
from socp_ems.io.cases.document import read_document
from socp_ems.io.networks import read_network
from tests.regulated import case_of, substation

CURVE = der.QModelQVCurve({"vm_points_pu": [0.95, 1.05], "q_points_pu": [0.3, -0.3]})


def controlled(model=None, **sgen):
    net = substation()
    control.DiscreteTapControl.from_tap_step_percent(net, 0, 1.02)
    control.DiscreteShuntController(net, 0, 0.99, bus_index=2, tol=0.02, level=1)
    pp.create_sgen(net, 3, 1.0, **{"sn_mva": 1.2, "name": "PV roof"} | sgen)
    control.DERController(net, 0, q_model=model or der.QModelCosphiPQ(-0.95))
    return net


def to_excel(net, path):
    """As pandapower's own, which needs xlsxwriter."""
    with pd.ExcelWriter(path, engine="openpyxl") as writer:
        for name, table in io_utils.to_dict_of_dfs(net, include_empty_tables=False).items():
            table.to_excel(writer, sheet_name=name)


@pytest.mark.parametrize(("suffix", "write"), [("json", pp.to_json), ("xlsx", to_excel)])
def test_a_file_gives_the_devices_that_python_does(tmp_path, suffix, write):
    net = controlled()
    write(net, str(path := tmp_path / f"net.{suffix}"))
    direct, read = case_of(net), case_of(read_network(path))
    assert direct.device_names == ["PV roof", "trafo 0", "shunt 0"] and read.devices == direct.devices
    assert direct.replace(devices=direct.devices).devices == direct.devices and not read.notes


def test_a_curve_that_a_file_has_lost_is_listed(tmp_path):
    pp.to_json(controlled(CURVE), str(tmp_path / "net.json"))
    case = case_of(read_network(tmp_path / "net.json"))
    assert case.device_names == ["trafo 0", "shunt 0"]
    assert "controller 2 has a QModelQVCurve, of which pandapower saves only the name" in case.notes[0]


@pytest.mark.parametrize(
    "value", [{"_module": "os", "_class": "system", "_object": "echo"}, "high", None, [1, 2, 3]]
)
def test_settings_that_are_no_numbers_are_left_out(tmp_path, value):
    content = json.loads(pp.to_json(controlled()))
    table = json.loads(content["_object"]["controller"]["_object"])
    saved = table["data"][0][0]
    saved["_object"] = json.dumps(json.loads(saved["_object"]) | {"vm_lower_pu": value})
    content["_object"]["controller"]["_object"] = json.dumps(table)
    (tmp_path / "net.json").write_text(json.dumps(content))
    case = case_of(read_network(tmp_path / "net.json"))
    assert (
        "trafo 0" not in case.device_names
        and "controller 0 has settings that cannot be read" in case.notes[0]
    )


def test_a_continuous_controller_moves_in_whole_steps():
    net = substation()
    control.ContinuousTapControl(net, 0, 1.03)
    result = ems.optimize(case_of(net))
    assert "whole steps" in result.summary["notes"][0] and not result.summary["hunting_steps"]
    assert abs(result.vm_pu[1].iloc[:2] - 1.03).max() < 0.01


def test_a_controller_without_effect_is_listed_and_one_out_of_service_ignored():
    net = substation(tap_changer_type=None)
    control.DiscreteTapControl(net, 0, 0.99, 1.01)
    control.DiscreteShuntController(net, 0, 1.0, in_service=False)
    case = case_of(net)
    assert (
        not case.devices
        and "controller 0 has no effect: trafo 0 has no tap changer that acts" in case.notes[0]
    )


def test_a_controllable_sgen_is_still_dispatched_on_its_curve():
    case = case_of(controlled(CURVE, controllable=True, min_p_mw=0, max_p_mw=1, min_q_mvar=-1, max_q_mvar=1))
    unit = case.devices[0]
    assert (unit.min_kw, unit.max_kw, unit.curve_kva) == (0, 1000, 1200) and not unit.gives_reactive_power
    assert any("from its curves" in note for note in case.notes)


class Own(control.DiscreteTapControl):
    pass


@pytest.mark.parametrize(
    ("add", "message"),
    [
        (lambda net: Own(net, 0, 0.99, 1.01), "controller 3 cannot be modelled"),
        (
            lambda net: control.DiscreteTapControl(net, 0, 0.9, 1.1),
            "controlled by both controller 0 and controller 3",
        ),
        (lambda net: control.DiscreteShuntController(net, 0, 1.0, reset_at_init=True), "Unset reset_at_init"),
        (lambda net: control.DERController(net, 0, "load"), "controller 3 acts on a load"),
        (lambda net: net.sgen.pop("sn_mva"), "sgen 0 with controller 2 cannot become a device. .* sn_mva"),
    ],
)
def test_what_cannot_be_modelled_is_refused_by_name(add, message):
    add(net := controlled())
    with pytest.raises(ems.InputError, match=message):
        case_of(net)


CASE = """
[network]
file = "net.json"
controllers = false
[run]
start = 2016-07-28
step_minutes = 60
[loads.all]
shape = "residential"
[sgens.all]
shape = "pv"
[inverters.roofs]
select = "PV*"
volt_var = [[0.95, 0.3], [1.05, -0.3]]
[tariff]
buy = 0.2
[devices.oltc]
type = "tap_changer"
trafo = 0
by_rule = true
band_pu = 0.01
"""


def test_a_case_file_replaces_the_controllers_and_check_warns_of_a_narrow_band(tmp_path):
    pp.to_json(controlled(), str(tmp_path / "net.json"))
    (tmp_path / "case.toml").write_text(CASE)
    roof, oltc = ems.load_case(tmp_path / "case.toml").devices
    assert (roof.kind, roof.rating_kva, roof.volt_var, oltc.max_position) == (
        "solar",
        1200,
        ((0.95, 0.3), (1.05, -0.3)),
        4,
    )
    findings = check_case(read_document(tmp_path / "case.toml"))
    assert not findings.problems and any("oltc has a band of 0.01 pu" in line for line in findings.warnings)
    assert any("oltc moves trafo 0" in line for line in findings.read["run"])


def released_and_present(folder):
    """The first release read a net as `controllers = false` does."""
    pp.to_json(controlled(), str(folder / "net.json"))
    text = CASE.partition("[inverters.roofs]")[0] + "[tariff]\nbuy = 0.2\n"
    text += '[devices.b]\ntype = "battery"\nbus = 3\npower_kw = 100\ncapacity_kwh = 200\n'
    (folder / "old.toml").write_text(text)
    (folder / "new.toml").write_text(text.replace("controllers = false", ""))
    return folder / "old.toml", folder / "new.toml"


def test_a_run_that_began_without_the_controllers_is_resumed_without_them(tmp_path, cli):
    old, new = released_and_present(tmp_path)
    options = ("--policy", "rule", "--out", tmp_path / "out", "--json")
    first, again = cli("run", old, *options), cli("run", new, *options, "--resume")
    assert json.loads(again.out)["cost"] == json.loads(first.out)["cost"]
    assert "goes on without them" in again.err


@pytest.mark.parametrize("policy", ["mpc", "day-ahead", "rule"])
def test_a_live_state_takes_up_the_controllers_but_does_not_lose_them(tmp_path, policy):
    old, new = (
        ems.Controller(ems.load_case(path), tmp_path / "state", policy, forecast="persistence")
        for path in released_and_present(tmp_path)
    )
    before = old.step({"time": "2016-07-28T12:00", "devices": {"b": {"soc": 0.9}}})["setpoints"]["b"]["soc"]
    answer = new.step({"time": "2016-07-28T13:00"})
    battery, loss = answer["setpoints"]["b"], 0.95 ** -np.sign(answer["setpoints"]["b"]["p_kw"])
    assert battery["soc"] == pytest.approx(before - loss * battery["p_kw"] / 200, abs=1e-6)
    assert "position" in answer["setpoints"]["trafo 0"] and not any("plan" in w for w in answer["warnings"])
    with pytest.raises(ems.InputError, match="other devices"):
        old.step({"time": "2016-07-28T14:00"})
