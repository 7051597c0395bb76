"""How case files and the workers of a sweep find a device class."""

import sys
from pathlib import Path

import pytest

import socp_ems as ems
from socp_ems.authoring.json_schema import case_json_schema
from socp_ems.devices import BUILT_IN_TYPES, DEVICE_TYPES, registry
from tests.building import site

OWN = Path(__file__).with_name("own.py").read_text(encoding="utf-8").replace("test_", "my_")
CASE = """
[run]
start = "2016-06-14"
step_minutes = 60
[tariff]
buy = 0.25
[devices.p]
type = "{}"
max_kw = 10
kwh = 20
"""


@pytest.fixture(autouse=True)
def own_registry(monkeypatch):
    monkeypatch.setattr(registry, "_own_types", {})


@pytest.fixture
def case_file(tmp_path):
    def write(kind="my_pump"):
        (tmp_path / "case.toml").write_text(CASE.format(kind))
        return tmp_path / "case.toml"

    return write


@pytest.fixture
def install(tmp_path, monkeypatch):
    def write(*points, source=OWN):
        (info := tmp_path / "plug-1.dist-info").mkdir()
        (info / "METADATA").write_text("Metadata-Version: 2.1\nName: plug\nVersion: 1\n")
        (info / "entry_points.txt").write_text("\n".join(["[socp_ems.devices]", *points]))
        (tmp_path / "plug.py").write_text(source)
        monkeypatch.syspath_prepend(tmp_path)

    yield write
    sys.modules.pop("plug", None)


def run_cell(source=OWN):
    exec(source, names := {"__name__": "notebook"})
    return names["Pump"]


def test_the_last_definition_holds_until_another_is_registered(case_file):
    first, second = run_cell(), run_cell()
    assert type(ems.load_case(case_file()).devices[0]) is second
    assert ems.register_device(first) is type(ems.load_case(case_file()).devices[0])
    assert "my_pump" in DEVICE_TYPES and "my_pump" not in str(case_json_schema())


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"my_pump"', '"battery"', "that of the built-in Battery"),
        ('kind = "my_pump"', "", "Pump has no `kind`"),
        ('category = "load"', "", "Pump has no `category`"),
        ('"load"', '"pump"', "unknown `category` 'pump'"),
    ],
)
def test_a_class_needs_a_kind_of_its_own_and_a_category(old, new, message):
    with pytest.raises(ems.InputError, match=message):
        site([1, 1], 0.1, devices=[run_cell(OWN.replace(old, new))(name="p", max_kw=1, kwh=1)])
    assert DEVICE_TYPES["battery"] is ems.Battery is BUILT_IN_TYPES["battery"]


def test_an_entry_point_loads_only_when_a_case_names_it(install, case_file, cli):
    install("my_pump = plug:Pump", "broken = nowhere:Pump")
    for kind, message in (("my_pmp", "Did you mean 'my_pump'"), ("plug:Pump", "there is no type")):
        with pytest.raises(ems.InputError, match=message):
            ems.load_case(case_file(kind))
    assert "plug" not in sys.modules
    assert "my_pump" in cli("check", case_file()).out


@pytest.mark.parametrize(
    ("points", "source", "message"),
    [
        (["my_pump = nowhere:Pump"], OWN, "cannot be loaded .ModuleNotFoundError"),
        (["my_pump = plug:Pump"], OWN + "1 / 0", "cannot be loaded .ZeroDivisionError"),
        (["my_pump = plug:Pump"], OWN.replace("my_pump", "solar"), "built-in Solar"),
        (["my_pump = plug:ems"], OWN, "no subclass of ems.Device"),
        (["my_pump = plug:Turbine"], OWN, "leads to the kind 'my_turbine'"),
        (["my_pump = plug:Pump", "my_pump = plug:Turbine"], OWN, "Several entry points"),
    ],
    ids=range(6),
)
def test_a_broken_entry_point_is_named_each_time(points, source, message, install, case_file):
    install(*points, source=source)
    for _ in range(2):
        with pytest.raises(ems.InputError, match=message):
            ems.load_case(case_file())


def test_a_class_from_a_notebook_reaches_a_worker_and_an_edit_outdates_its_results(case_file, tmp_path):
    def swept(workers):
        grid = {"devices.p.kwh": [20]}
        result = ems.sweep(case_file(), grid, "rule", days=1, out=tmp_path / "out", workers=workers)
        return result.table.cost[0], result.reused

    run_cell()
    assert swept(2) == (pytest.approx(20 * 0.25), 0)
    run_cell()
    assert swept(1)[1] == 1
    run_cell(OWN.replace("- self.kwh) / now.hours", "- 2 * self.kwh) / now.hours"))
    assert swept(1) == (pytest.approx(40 * 0.25), 0)
