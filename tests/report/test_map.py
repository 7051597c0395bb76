"""What the map marks, and the report on a phone."""

import pandapower as pp
import pytest

import socp_ems as ems
from benchmarks.peers.phase_days import SMALL_FEEDER
from socp_ems.report.feeder_view import feeder_view
from tests.building import battery


@pytest.fixture(scope="module")
def village():
    net = pp.create_empty_network()
    pp.create_buses(net, 7, [20, *[0.4] * 6])
    pp.create_ext_grid(net, 0)
    pp.create_transformer(net, 0, 1, "0.4 MVA 20/0.4 kV")
    pp.create_lines(net, [1, 2, 3, 4, 2], [2, 3, 4, 5, 6], 0.05, "NAYY 4x150 SE")
    pp.create_load(net, 5, 0.03)
    pp.create_sgen(net, 2, 0.01, type="PV", name="school")
    pp.create_sgen(net, 3, 0.01)
    pp.create_sgen(net, 4, 0.01, type="PV", in_service=False)
    pp.create_sgen(net, 5, 0.01, name="PV barn", controllable=True, min_p_mw=0, max_p_mw=0.01)
    pp.create_asymmetric_sgen(net, 6, 0.001, 0.001, 0.001, name="solar roof")
    stores = [battery(name=f"the battery in the cellar of house {number}", bus=4) for number in range(8)]
    case = ems.Case.from_pandapower(net, tariff=ems.Tariff(buy=0.2), devices=stores, zero_sequence_ratio=4)
    return ems.simulate(case, policy="rule", days=0.125)


def marked(result):
    view = feeder_view(result)
    branches = view["branches"]
    return (
        sorted((view["buses"]["index"][item["bus"]], item["kind"]) for item in view["equipment"]),
        [branches["names"][number] for number in branches["transformers"]],
    )


def test_each_plant_of_a_net_is_marked_once_and_so_is_its_transformer(village):
    plants = [(2, "solar"), (3, "generation"), *[(4, "storage")] * 8, (5, "solar"), (6, "solar")]
    assert marked(village) == ([(0, "meter"), *plants], ["trafo 0"])


def test_the_pv_systems_and_transformers_of_a_circuit_are_marked(tmp_path):
    (tmp_path / "Master.dss").write_text(
        SMALL_FEEDER.read_text()
        + "\nNew PVSystem.roof bus1=n3.1 phases=1 kv=2.4 pmpp=5 kva=5"
        + "\nNew Generator.mill bus1=n4 kv=4.16 kw=5"
        + "\nNew Transformer.yard buses=[n1 yard] kvs=[4.16 0.48] kvas=[300 300]"
        + "\nSet VoltageBases=[4.16 0.48]\nCalcVoltageBases\n"
    )
    case = ems.Case.from_opendss(tmp_path / "Master.dss", tariff=ems.Tariff(buy=0.2))
    equipment, transformers = marked(ems.simulate(case, policy="rule", days=0.125))
    assert [item for item in equipment if item[1] != "meter"] == [("n3", "solar"), ("n4", "generation")]
    assert transformers == ["transformer yard"]


def test_on_a_phone_the_map_fills_the_screen_and_no_legend_covers_a_chart(village, browse):
    seen = browse(
        village,
        """
        const box = (selector, within = document) => within.querySelector(selector).getBoundingClientRect();
        const page = document.documentElement;
        seen.key = texts("#key span:not([hidden])");
        seen.scrollsSideways = page.scrollWidth > page.clientWidth;
        seen.height = (box("#key").bottom - box("#feeder").top) / page.clientHeight;
        const image = drawing.getContext("2d").getImageData(0, 0, drawing.width, drawing.height);
        const pixels = new Uint32Array(image.data.buffer);
        const where = (test) => pixels.map((pixel, at) => test(pixel) && at).filter(Boolean);
        const inked = where(Boolean), gold = [...where((pixel) => pixel === 0xff2ed9ff)];
        seen.inked = (inked.at(-1) - inked[0]) / drawing.width / page.clientHeight;
        const touch = (type, pointerId, offsetX, offsetY) =>
          drawing[`onpointer${type}`]({pointerId, offsetX, offsetY, pointerType: "touch"});
        seen.tips = [...new Set(gold.map((at) => {
          const [x, y] = [at % drawing.width - 12, at / drawing.width];
          for (const type of ["down", "up", "leave"]) touch(type, 1, x, y);
          return tip.hidden || box("#tip").right > page.clientWidth ? "" : tip.textContent.split("\\n")[0].trim();
        }))].sort();
        const whole = drawing.toDataURL();
        touch("down", 1, 100, 100), touch("down", 2, 150, 100), touch("move", 2, 200, 100);
        seen.zooms = drawing.toDataURL() !== whole;
        drawing.ondblclick();
        seen.resets = drawing.toDataURL() === whole;
        seen.gaps = all(".chart").map((chart) => box(".nsewdrag", chart).top - box(".legend .bg", chart).bottom);
        seen.plots = all(".chart").map((chart) => box(".nsewdrag", chart).height);
        """,
        window="500,900",  # chromium's narrowest
    )
    assert seen["key"] == ["meter", "transformer", "PV", "generation", "storage", "broken limit"]
    assert not seen["scrollsSideways"] and 0.97 < seen["height"] <= 1 and seen["inked"] > 0.6
    assert seen["tips"] == ["bus 2", "bus 5", "bus 6"]
    assert seen["zooms"] and seen["resets"]
    assert min(seen["gaps"]) > -1 and min(seen["plots"]) > 100
