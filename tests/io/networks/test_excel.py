"""Workbooks as pandapower 2 wrote them, and as people leave them after an edit."""

import io
import json
import math
import zipfile

import openpyxl
import pandapower as pp
import pytest

from socp_ems.errors import InputError
from socp_ems.io.networks import read_network
from socp_ems.io.networks.pandapower_net.single_line import single_line_of
from socp_ems.report.feeder_layout import lay_out

pytestmark = pytest.mark.filterwarnings("ignore:tap_dependency_table is missing")

PARAMETERS = {
    "2.0": [[None, "parameter"], ["version", "2.0.1"], ["name", None], ["f_hz", 60], ["sn_mva", 1]],
    "2.12": [[None, "version", "format_version", "f_hz", "sn_mva"], [0, "2.12.1", "2.12.0", 60, 1]],
    "retyped": [[None, "parameter"], ["version", 2.1], ["f_hz", "60"], ["sn_mva", 1]],
}


def table(names, *rows):
    return [[None, *names.split()], *map(list, rows)]


def old_sheets():
    """20 kW at the end of 0.2 ohm, behind a transformer without losses whose tap adds 5% to 400 V."""
    return {
        "bus": table("name vn_kv in_service", (0, "a", 20, True), (1, "b", 0.4, True), (5, "c", 0.4, True)),
        "ext_grid": table("bus vm_pu va_degree in_service", (0, 0, 1, 0, True)),
        "load": table(
            "bus p_mw q_mvar const_z_percent const_i_percent scaling in_service controllable",
            (0, 5, 0.02, 0, 0, 0, 1, True, None),
        ),
        "line": table(
            "from_bus to_bus length_km r_ohm_per_km x_ohm_per_km c_nf_per_km max_i_ka df parallel in_service",
            (0, 1, 5, 1, 0.2, 1e-4, 0, 0.2, 1, 1, True),
        ),
        "trafo": table(
            "hv_bus lv_bus sn_mva vn_hv_kv vn_lv_kv vk_percent vkr_percent pfe_kw i0_percent shift_degree parallel "
            "tap_side tap_neutral tap_pos tap_step_percent in_service tap_phase_shifter",
            (0, 0, 1, 1, 20, 0.4, 0.01, 0, 0, 0, 0, 1, "lv", 0, 2, 2.5, True, False),
        ),
        "parameters": PARAMETERS["2.12"],
    }


def read(tmp_path, sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(tmp_path / "net.xlsx")
    return read_network(tmp_path / "net.xlsx")


def assert_voltage(net, source_pu=1.05):
    pp.runpp(net, numba=False)
    drop = 0.02 * 0.2 / 0.4**2
    assert net.res_bus.vm_pu[5] == pytest.approx(source_pu / 2 + math.sqrt(source_pu**2 / 4 - drop), abs=1e-6)


@pytest.mark.parametrize("layout", PARAMETERS)
def test_each_layout_of_the_parameters_is_read(tmp_path, layout):
    net = read(tmp_path, old_sheets() | {"parameters": PARAMETERS[layout]})
    assert (net.f_hz, net.reader_notes) == (60, [])
    assert_voltage(net)


def test_without_parameters_the_columns_tell_the_version(tmp_path):
    net = read(tmp_path, old_sheets() | {"parameters": []})
    assert "50 Hz" in net.reader_notes[0] and "1 MVA" in net.reader_notes[1]
    assert_voltage(net)


def test_a_phase_shifter_stays_one(tmp_path):
    sheets = old_sheets()
    sheets["trafo"][1][-1] = True
    assert_voltage(read(tmp_path, sheets), source_pu=1.0)


def test_geodata_reaches_the_map(tmp_path):
    geodata = {
        "bus_geodata": table("x y coords", (0, 100, 200), (1, 130, 200), (5, 130, 240), (9, 0, 0)),
        "line_geodata": table("x0 y0 x1 y1 x2 y2", (0, 130, 200, 130, 240)),
    }
    net = read(tmp_path, old_sheets() | geodata)
    assert lay_out(single_line_of(net)).map.buses == {0: (0, 0), 1: (30, 0), 5: (30, 40)}
    assert json.loads(net.line.geo[0]) == {"type": "LineString", "coordinates": [[130, 200], [130, 240]]}


def test_odd_side_tables_do_not_stop_the_reading(tmp_path):
    odd = {
        "bus_geodata": table("x y", (0, 1, 2), (1, "east", 2), (5, 1, None)),
        "res_bus": table("vm_pu va_degree", (0, 1, 0), (None, "mean", 0)),
        "controller": table(
            "object in_service order level", (0, '{"_class": "ConstControl", "_ob', True, 0, 0)
        ),
        "pwl_cost": table(
            "power_type element et points", (0, "p", 0, "ext_grid", "[(0, np.float64(2.5), 9)]")
        ),
        "line_std_types": table("r_ohm_per_km type", ("cable", 0.2, None)),
        "group": table("name element_type element", (0, "g", "bus", "[0, 1]"), (0, "g", "line", "[0]")),
        "My notes": [["ask Ann"], [1, 2, 3]],
    }
    net = read(tmp_path, old_sheets() | odd)
    for expected in ("position of bus 1, 5", "1 ConstControl", "left out: My notes"):
        assert expected in " ".join(net.reader_notes)
    assert net.pwl_cost.points[0] == [[0, 2.5, 9]]
    assert net.std_types["line"] == {"cable": {"r_ohm_per_km": 0.2}}
    assert_voltage(net)


def test_edits_in_a_spreadsheet_keep_the_values(tmp_path):
    sheets = old_sheets()
    header = sheets.pop("load")[0]
    rows = [
        ["Loads, as of May"],
        [],
        ["index", "Bus ", *header[2:]],
        ["0", "5", " 0.015", 0, 0, 0, 1, "TRUE", "FALSE", None, "a remark"],
        [1],
        [2, 5, 0.005, 0, 0, 0, 1, 1, " "],
        [None] * 10 + ["checked"],
    ]
    net = read(tmp_path, sheets | {"Load ": [[None, *row] for row in rows]})
    assert net.load.controllable.to_dict() == {0: False, 2: None}
    assert_voltage(net)


@pytest.mark.parametrize(
    ("sheet", "row", "column", "value", "message"),
    [
        ("bus", 1, 0, None, "sheet `bus`, row 2 as Excel counts"),
        ("bus", 2, 0, 0, "`bus` has several rows with the index 0"),
        ("load", 1, 1, 1.5, "load 0: bus is 1.5"),
        ("load", 1, 2, "#REF!", "sheet `load`, row 0: p_mw is '#REF!'"),
        ("load", 1, 7, None, "load 0: in_service is empty"),
        ("load", 0, 3, "p_mw", "two columns `p_mw`"),
        ("line", 0, 3, "length", "`line` has no column `length_km`"),
        ("bus", 0, 0, "zone", "sheet `bus` starts with the column `zone`"),
    ],
)
def test_bad_edits_are_named(tmp_path, sheet, row, column, value, message):
    sheets = old_sheets()
    sheets[sheet][row][column] = value
    with pytest.raises(InputError, match=message):
        read(tmp_path, sheets)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"parameters": table("version f_hz", (0, "9.1.0", 50))}, "format 9.1.0.*Upgrade pandapower"),
        ({"measurement": table("type value", (0, "v", 1))}, "table `measurement` cannot be converted"),
    ],
)
def test_a_failed_conversion_is_explained(tmp_path, more, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, old_sheets() | more)


def test_only_a_damaged_workbook_is_to_be_fetched_again(tmp_path):
    with pytest.raises(InputError, match="no pandapower net. Its sheets are Prices"):
        read(tmp_path, {"Prices": [[1, 2]]})
    path, other = tmp_path / "net.xlsx", io.BytesIO()
    with zipfile.ZipFile(other, "w") as archive:
        archive.writestr("content.xml", "")
    for data, message in [
        (path.read_bytes()[:-99], "cut short or damaged. Save or download it again"),
        (b"bus,vn_kv", "not an .xlsx workbook"),
        (other.getvalue(), "not an .xlsx workbook"),
        (b"\xd0\xcf\x11\xe0", "old .* workbook"),
    ]:
        path.write_bytes(data)
        with pytest.raises(InputError, match=message):
            read_network(path)
