"""pandapower's JSON and Excel files come back whole, and nothing in them runs."""

import json
import pickle
import sys

import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl
from pandapower.io_utils import to_dict_of_dfs

from socp_ems.errors import InputError
from socp_ems.io.networks import read_network


@pytest.fixture(scope="module")
def feeder():
    net = pp.create_empty_network(name="Süd", f_hz=60)
    for index, kv in ((3, 20), (7, 0.4), (9, 0.4)):
        pp.create_bus(net, kv, index=index, name=f"0{index}", geodata=(index, 1.5))
    pp.create_ext_grid(net, 3)
    pp.create_transformer(net, 3, 7, "0.4 MVA 20/0.4 kV", tap_pos=1)
    pp.create_line(net, 7, 9, 0.2, "NAYY 4x150 SE")
    pp.create_switch(net, 9, 0, "l")
    pp.create_load(net, 9, 0.05, 0.01)
    pp.create_sgen(net, 9, 0.02, in_service=False)
    ConstControl(net, "load", "p_mw", [0])
    return net


def write_excel(sheets, path):
    with pd.ExcelWriter(path) as book:
        for name, table in sheets.items():
            table.to_excel(book, sheet_name=name)
    return path


def sheets_of(net):
    return {name: table.copy() for name, table in to_dict_of_dfs(net, include_empty_tables=False).items()}


@pytest.fixture
def trap(tmp_path, monkeypatch):
    """A tagged object whose module would be importable, and the check that it was not imported."""
    (tmp_path / "planted_module.py").write_text("class Planted: pass")
    monkeypatch.syspath_prepend(tmp_path)
    yield {"_module": "planted_module", "_class": "Planted", "_object": "{}"}
    assert "planted_module" not in sys.modules


@pytest.mark.parametrize("suffix", [".json", ".XLSX"])
def test_a_saved_net_comes_back_without_its_controllers(feeder, tmp_path, suffix):
    path = tmp_path / f"net{suffix}"
    if suffix == ".json":
        pp.to_json(feeder, str(path))
    else:
        write_excel(sheets_of(feeder), tmp_path / "saved.xlsx").rename(path)
    net = read_network(path)
    for name in ("bus", "line", "trafo", "switch", "load", "sgen", "ext_grid"):
        filled = feeder[name].dropna(axis=1).columns
        pd.testing.assert_frame_equal(net[name][filled], feeder[name][filled])
    assert (net.name, net.f_hz) == ("Süd", 60)
    assert net.controller.empty
    assert "`controller`: 1 ConstControl" in net.reader_notes[0]
    pp.runpp(net, numba=False)
    assert net.res_ext_grid.p_mw[0] == pytest.approx(0.052, abs=0.001)


def test_objects_in_json_are_not_built_wherever_they_hide(feeder, tmp_path, trap):
    saved = json.loads(pp.to_json(feeder))
    content = saved["_object"]
    loads = json.loads(content["load"]["_object"])
    loads["data"][0][0] = trap
    content["load"]["_object"] = json.dumps(loads)
    content["extra"] = {"nested": [trap, {**trap, "_class": "function", "_object": "Planted"}]}
    saved["_object"] = json.dumps(content)
    (tmp_path / "net.json").write_text(json.dumps(saved))
    net = read_network(tmp_path / "net.json")
    assert net.load.p_mw.tolist() == [0.05]
    assert sum("1 Planted" in note for note in net.reader_notes) == 2


def test_objects_in_excel_are_not_built(feeder, tmp_path, trap):
    sheets = sheets_of(feeder)
    sheets["bus"]["geo"] = sheets["controller"]["object"] = sheets["controller"]["recycle"] = json.dumps(trap)
    net = read_network(write_excel(sheets, tmp_path / "net.xlsx"))
    assert sum("Planted" in note for note in net.reader_notes) == 2


def test_a_table_cannot_point_at_another_file(feeder, tmp_path):
    saved = json.loads(pp.to_json(feeder))
    (tmp_path / "other.json").write_text(saved["_object"]["load"]["_object"])
    saved["_object"]["load"]["_object"] = str(tmp_path / "other.json")
    (tmp_path / "net.json").write_text(json.dumps(saved))
    with pytest.raises(InputError, match="not valid JSON"):
        read_network(tmp_path / "net.json")


def test_empty_tables_in_a_workbook_keep_their_columns(feeder, tmp_path):
    sheets = sheets_of(feeder) | {"switch": feeder.switch[:0]}
    net = read_network(write_excel(sheets, tmp_path / "net.xlsx"))
    assert net.switch.empty and net.switch.columns.equals(feeder.switch.columns)


def test_false_typed_as_text_is_false(feeder, tmp_path):
    sheets = sheets_of(feeder)
    sheets["load"]["in_service"] = "FALSE"
    assert not read_network(write_excel(sheets, tmp_path / "net.xlsx")).load.in_service[0]


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("bus", 8, "load 0: bus is 8"),
        ("p_mw", "much", "row 0: p_mw is 'much'"),
        ("p_mw", None, "p_mw is empty"),
    ],
)
def test_bad_edits_are_named(feeder, tmp_path, column, value, message):
    sheets = sheets_of(feeder)
    sheets["load"][column] = value
    with pytest.raises(InputError, match=message):
        read_network(write_excel(sheets, tmp_path / "net.xlsx"))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("net.p", pickle.dumps({}), "pickle"),
        ("net.json", pickle.dumps({}), "net.json"),
        ("net.json", b'{"bus": 1}', "no pandapower net"),
        ("net.json", b"", "empty"),
        ("net.raw", b"0", ".json, .xlsx, .m, .mat"),
        ("net.mat", b"MATLAB 7.3 MAT-file", "-v7"),
    ],
)
def test_other_files_are_refused(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_network(tmp_path / name)
