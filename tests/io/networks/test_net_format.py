"""Each table, column and option that pandapower defines has a decision, and the decision is what happens."""

import ast
import copy
import inspect
import re
from pathlib import Path

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import socp_ems as ems
from socp_ems.io.cases.document import builtin_cases
from socp_ems.io.networks.pandapower_net.checks import fill_empty_cells, net_notes
from socp_ems.io.networks.pandapower_net.decisions import Empty, Treatment
from socp_ems.io.networks.pandapower_net.format import COLUMNS, ENTRIES, OPTIONS
from socp_ems.system.power_system import PowerSystem
from tests.building import assorted_net, line_net, solved

TARIFF = ems.Tariff(buy=0.2)
CREATORS = {"transformer": "trafo", "transformer3w": "trafo3w"}
# Arguments of create_* and keys of standard types that never become a column.
NOT_COLUMNS = {"net", "index", "kwargs", "geodata", "coords", "check", "trafo_characteristic_table"}


def case_of(net):
    return ems.Case.from_pandapower(net, tariff=TARIFF)


def voltages(net):
    plan = ems.optimize(case_of(net), horizon_hours=1)
    assert plan.summary["ac_voltage_error_pu"] < 1e-6 and "pandapower_audit" not in set(plan.violations.limit)
    return plan.vm_pu.iloc[0]


def columns_with(condition):
    return [
        (name, field) for name, fields in COLUMNS.items() for field, item in fields.items() if condition(item)
    ]


@pytest.fixture(scope="module")
def full_net():
    """A row in each table that is modelled."""
    net = assorted_net()
    pp.create_storage(net, 42, 0.01, np.nan)
    pp.create_asymmetric_sgen(net, 41, 0.001, 0.001, 0.001)
    pp.create_poly_cost(net, 3, "ext_grid", 10)
    pp.create_pwl_cost(net, 0, "gen", [[0, 1, 10]])
    return net


def columns_of_pandapower(name, empty):
    """From the empty net, the schema, the standard types and the arguments of the functions that make a row."""
    found = {*empty[name].columns, *(key for kind in empty.std_types.get(name, {}).values() for key in kind)}
    # The schemas need pandera, so their source is read.
    if (path := Path(pp.__file__).parent / "network_schema" / f"{name}.py").exists():
        for statement in ast.parse(path.read_text(encoding="utf-8")).body:
            if isinstance(statement, ast.Assign) and "res_" not in ast.unparse(statement.targets[0]):
                found |= set(re.findall(r"'(\w+)': pa\.Column", ast.unparse(statement)))
    for function in dir(pp):
        made = re.fullmatch(r"create_(.*?)(_from_parameters)?", function)
        if made and CREATORS.get(made[1], made[1]) == name:
            found |= set(inspect.signature(getattr(pp, function)).parameters)
    return found - NOT_COLUMNS


def test_every_table_and_column_of_pandapower_has_a_decision():
    empty = pp.create_empty_network()
    entries = {name for name in empty if not name.startswith(("res_", "_"))}
    assert entries - set(ENTRIES) - set(COLUMNS) == set()
    undecided = {name: columns_of_pandapower(name, empty) - set(COLUMNS[name]) for name in COLUMNS}
    assert {name: fields for name, fields in undecided.items() if fields} == {}
    assert {"tap2_pos", "power_station_unit", "rn_ohm"} <= columns_of_pandapower("trafo", empty)


def test_every_power_flow_option_has_a_decision():
    standard = re.search(r"standard_parameters = (\[.*?\])", inspect.getsource(pp.set_user_pf_options), re.S)
    read = re.findall(r"kwargs\.get\(['\"](\w+)", inspect.getsource(pp.auxiliary._init_runpp_options))
    known = {*ast.literal_eval(standard[1]), *read, *inspect.signature(pp.runpp).parameters}
    assert known - set(OPTIONS) - NOT_COLUMNS == set()


def test_each_refused_table_and_option_is_refused_by_name():
    plain = line_net(2)
    for name in (name for name, item in ENTRIES.items() if item.treatment is Treatment.REFUSED):
        net = copy.deepcopy(plain)
        net[name] = pd.DataFrame({"in_service": [False, True]})
        with pytest.raises(ems.InputError, match=f"{name} 1 cannot be modelled"):
            case_of(net)
    for name in (name for name, item in OPTIONS.items() if item.treatment is Treatment.REFUSED):
        plain.user_pf_options = {name: name not in ("ac", "check_connectivity")}
        with pytest.raises(ems.InputError, match=f"option {name}="):
            case_of(plain)


def test_each_listed_column_gets_a_note_when_it_is_set(full_net):
    quiet = copy.deepcopy(full_net)
    quiet.gen["controllable"] = False
    quiet.asymmetric_sgen[["p_a_mw", "p_b_mw", "p_c_mw"]] = 1.0
    assert net_notes(quiet) == []
    for name, field in columns_with(lambda item: item.treatment is Treatment.LISTED):
        net = copy.copy(quiet)
        net[name] = quiet[name].assign(**{field: 0.5})
        assert [note.split()[0] for note in net_notes(net)] == [name], field


def test_columns_without_bearing_change_neither_power_flow_nor_notes(full_net):
    net = copy.deepcopy(full_net)
    for name, field in columns_with(lambda item: item.treatment is Treatment.NO_BEARING):
        net[name][field] = 0.7
        net[name]["a column of the user's"] = "text"
    np.testing.assert_allclose(solved(net).res_bus, solved(copy.deepcopy(full_net)).res_bus, atol=1e-9)
    assert case_of(net).notes == case_of(full_net).notes


@pytest.mark.parametrize("name", ["cigre18", "case33bw"])
def test_a_clean_net_gets_no_note(name):
    assert net_notes(pp.from_json(builtin_cases()[name].with_suffix(".json"))) == []


def test_pandapower_s_case33bw_gets_no_note():
    assert ems.Case.from_pandapower(pn.case33bw()).notes == []


def test_an_empty_cell_that_cannot_be_guessed_is_refused_by_name(full_net):
    for name, field in columns_with(lambda item: item.empty is Empty.REFUSED):
        net = copy.copy(full_net)
        net[name] = full_net[name].assign(**{field: np.nan})
        with pytest.raises(ems.InputError, match=rf"{name} \d.*: {field} is empty"):
            fill_empty_cells(net)


@pytest.mark.parametrize("empty", [np.nan, None], ids=str)
def test_other_empty_cells_are_read_as_pandapower_s_defaults(full_net, empty):
    net, expected = copy.deepcopy(full_net), copy.deepcopy(full_net)
    for name, field in columns_with(lambda item: isinstance(item.empty, float) or item.empty is Empty.FALSE):
        default = COLUMNS[name][field].empty
        net[name][field], expected[name][field] = empty, default is not Empty.FALSE and default
    for name, field in (("switch", "in_ka"), ("line", "max_loading_percent"), ("gen", "max_q_mvar")):
        net[name][field] = empty
    net.load.loc[~net.load.in_service, "p_mw"] = np.nan
    np.testing.assert_allclose(voltages(net), solved(expected).res_bus.vm_pu, atol=1e-7)
    assert "sgen 0 has an empty scaling, which is read as 1." in case_of(net).notes


def tap_table(net):
    steps = np.arange(-2, 3)
    net["trafo_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 0, "step": steps, "voltage_ratio": 1 + 0.03 * steps, "angle_deg": 0.0}
    ).assign(vk_percent=6 + steps, vkr_percent=1.0)
    net.trafo[["tap_dependency_table", "id_characteristic_table"]] = True, 0


def step_table(net):
    pp.create_shunt(net, 1, -0.01, step=2, max_step=2, step_dependency_table=True, id_characteristic_table=0)
    net["shunt_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 0, "step": [1, 2], "q_mvar": [-0.01, -0.07], "p_mw": 0.0}
    )


def second_tap(net):
    fields = ["tap2_pos", "tap2_neutral", "tap2_side", "tap2_step_percent", "tap2_changer_type"]
    net.trafo[fields] = 1, 0, "lv", 2.0, "Ratio"


def hot_line(net):
    net.line[["temperature_degree_celsius", "alpha"]] = 80.0, 0.004
    pp.set_user_pf_options(net, consider_line_temperature=True)


@pytest.fixture(scope="module")
def substation():
    net = pp.create_empty_network()
    pp.create_buses(net, 4, [20, 0.4, 0.4, 110])
    pp.create_bus(net, 10)
    pp.create_ext_grid(net, 3)
    pp.create_transformer3w(net, 3, 0, 4, "63/25/38 MVA 110/20/10 kV", tap_pos=-1)
    pp.create_transformer(net, 0, 1, "0.25 MVA 20/0.4 kV", tap_pos=-1)
    pp.create_line(net, 1, 2, 0.2, "NAYY 4x150 SE")
    pp.create_load(net, 2, 0.1, 0.03)
    return solved(net)


@pytest.mark.parametrize("change", [tap_table, step_table, second_tap, hot_line])
def test_tables_and_options_act_as_in_pandapower(substation, change):
    change(net := copy.deepcopy(substation))
    np.testing.assert_allclose(voltages(net), solved(net).res_bus.vm_pu, atol=1e-7)
    assert abs(net.res_bus.vm_pu[2] - substation.res_bus.vm_pu[2]) > 1e-3 and case_of(net).notes == []


@pytest.mark.parametrize(
    ("name", "cells", "is_ignored"),
    [
        *(
            (name, {field: value}, True)
            for name in ("trafo", "trafo3w")
            for field, value in [
                ("tap_changer_type", None),
                ("tap_changer_type", "Tabular"),
                ("tap_side", None),
                ("tap_neutral", np.nan),
                ("tap_step_percent", np.nan),
            ]
        ),
        ("trafo", {"tap_side": "mv"}, True),
        ("trafo", {"tap2_changer_type": None}, True),
        ("trafo", {"tap_step_degree": np.nan}, False),
        ("trafo", {"tap_changer_type": "Ideal", "tap_step_percent": np.nan, "tap_step_degree": 2.0}, False),
        ("trafo3w", {"tap_side": "mv"}, False),
        ("trafo3w", {"tap_at_star_point": True, "tap_step_degree": np.nan}, True),
        ("trafo3w", {"tap_at_star_point": True, "tap_step_degree": 0.0}, False),
    ],
    ids=str,
)
def test_a_tap_is_named_just_if_pandapower_ignores_it(substation, name, cells, is_ignored):
    second_tap(net := copy.deepcopy(substation))
    net[name] = net[name].assign(**cells)
    position = "tap2_pos" if "tap2_changer_type" in cells else "tap_pos"
    notes, before = net_notes(net), solved(net).res_bus.copy()
    net[name][position] = 0
    assert np.allclose(before, solved(net).res_bus) == is_ignored and net_notes(net) == []
    assert [note.startswith(f"{name} 0 has a {position} without effect") for note in notes] == [
        True
    ] * is_ignored


def test_a_position_beyond_its_range_is_named_and_one_beyond_its_table_refused(substation):
    net = copy.deepcopy(substation)
    net.trafo["tap_pos"] = 3
    assert case_of(net).notes == ["trafo 0 has a tap_pos outside tap_min to tap_max, and stays there."]
    tap_table(net)
    with pytest.raises(ems.InputError, match="trafo 0: trafo_characteristic_table has no row"):
        case_of(net)


def test_a_gen_s_voltage_limits_narrow_those_of_its_bus():
    net = line_net(3)
    pp.create_gen(net, 1, 0.0, 0.99, min_vm_pu=0.97, max_vm_pu=1.2)
    limits = PowerSystem(case_of(net)).limits.stated().set_index(["element", "limit"]).bound
    assert limits["bus 1"].tolist() == [0.97, 1.1] and limits["bus 2"].tolist() == [0.9, 1.1]
