import base64
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import socp_ems as ems
from benchmarks.peers.phase_days import SMALL_FEEDER, small_day
from socp_ems.report import frames, page
from socp_ems.report.charts import chart_sections
from socp_ems.report.feeder_view import feeder_view
from socp_ems.report.page import render_page
from socp_ems.report.phases import phase_voltages
from tests.building import line_net

HOSTILE = "<img>&amp"
# A split-phase service on phase c, and a delta secondary without earth.
SECONDARIES = f"""
New Transformer.pole phases=1 windings=3 buses=[tail.3 007.1.0 007.0.2] kvs=[2.4 0.12 0.12] kvas=[50 50 50]
New Line.drop phases=2 bus1=007.1.2 bus2={HOSTILE}.1.2 linecode=pair length=0.02 units=km
New Load.house bus1={HOSTILE}.1 phases=1 kv=0.12 kw=5
New Transformer.mill phases=3 buses=[n1 7] conns=[delta delta] kvs=[4.16 0.48] kvas=[300 300]
New Load.mill bus1=7.1.2 phases=1 conn=delta kv=0.48 kw=60
Set VoltageBases=[4.16 0.48 0.208]
CalcVoltageBases
"""
SURVEY = """
const pick = (name, value) => all(`[name=${name}][value=${value}]`)[0].click();
const facts = () => Object.fromEntries(texts("#moment dt").map((label, i) => [label, texts("#moment dd")[i]]));
const [tips, spots] = [{}, {}];
slider.value = 0;
slider.dispatchEvent(new Event("input"));
for (let x = 0; x < drawing.width; x += 10) for (let y = 0; y < drawing.height; y += 10) {
  drawing.onpointermove({offsetX: x, offsetY: y});
  const [head, ...lines] = tip.textContent.split("\\n");
  if (!head.startsWith("bus ")) continue;
  tips[head.slice(4).trim()] = lines;
  (spots[head.slice(4).trim()] ??= []).push([x, y]);
}
const busesIn = (colour) => Object.keys(spots).sort().filter((bus) => {
  const [x, y] = spots[bus][0];
  const { data } = drawing.getContext("2d").getImageData(x - 14, y - 14, 28, 28);
  const count = new Uint32Array(data.buffer).filter((pixel) => pixel === colour).length;
  return count > 20;
});
const RED = 0xff1e10e0;
"""


def unpacked(values, width):
    return np.frombuffer(base64.b64decode(values["float32"]), "<f4").reshape(-1, width)


def network_charts(result):
    return {chart.title: chart for chart in chart_sections(result)["network"]}


def keep_charts(monkeypatch, *titles):
    """Drawing all of them would take most of a test's time."""

    def kept(result):
        return {
            name: [c for c in charts if c.title in titles] for name, charts in chart_sections(result).items()
        }

    monkeypatch.setattr(page, "chart_sections", kept)


def ruled(folder, script, **settings):
    """A day, with a peak of a quarter of an hour."""
    (folder / "Master.dss").write_text(script)
    shape = pd.Series(
        [0.3, 0.9, *[0.3] * 94], pd.date_range("2024-06-14", periods=96, freq="15min", tz="UTC")
    )
    case = ems.Case.from_opendss(
        folder / "Master.dss", load_shape=shape, tariff=ems.Tariff(buy=0.2), **settings
    )
    return ems.simulate(case, policy="rule", step_minutes=60)


@pytest.fixture(scope="module")
def plan():
    return ems.optimize(small_day("unbalance").case())


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("secondaries")
    script = SMALL_FEEDER.read_text() + SECONDARIES
    ems.save_result(
        ruled(folder, script, min_vm_pu=0.8, max_vm_pu=1.2, max_unbalance_percent=0.5), folder, False
    )
    return ems.load_result(folder)


def test_the_map_shows_the_chosen_phase_and_each_phase_of_a_bus(plan, browse, monkeypatch):
    keep_charts(monkeypatch, "Voltage by phase")
    seen = browse(
        plan,
        SURVEY
        + """
        Object.assign(seen, {tips, facts: {}, pictures: [], legend: texts(".legendtext"), tiles: texts(".tiles div")});
        for (const quantity of ["voltage", "price"]) for (const phase of ["worst", "a", "b", "c"]) {
          pick("quantity", quantity);
          pick("phase", phase);
          seen.facts[phase] = facts();
          seen.pictures.push(drawing.toDataURL());
        }
        seen.prices = ["worst", "b"].map((choice) => phases.values("price", choice, 15)[4]);
        pick("quantity", "unbalance");
        seen.pictures.push(drawing.toDataURL());
        seen.disabled = document.getElementById("phase").disabled;
        """,
    )
    vm, prices, uneven = (
        table.iloc[0] for table in (plan.vm_service_pu, plan.phase_prices, plan.unbalance_percent)
    )
    assert seen["tips"]["n4"] == [
        *(f"phase {p}: {vm['n4', p]:.4f} pu, {prices['n4', p]:.3f} per kWh" for p in "abc"),
        f"unbalance: {uneven['n4']:.2f}%, limit 1.00%",
        "▮ b_n4_abc (a, b, c)",
    ]
    assert seen["tips"]["n3"][-1] == "▲ s_n3_a (a)" and len(seen["tips"]["tail"]) == 1
    for choice, own in {"worst": vm, **{p: vm.xs(p, level="phase", drop_level=False) for p in "abc"}}.items():
        assert seen["facts"][choice]["Lowest voltage"] == "{:.4f} pu, bus {} phase {}".format(
            own.min(), *own.idxmin()
        )
        assert seen["facts"][choice]["Highest voltage"].startswith(f"{own.max():.4f} pu")
    assert seen["facts"]["a"]["Worst unbalance"] == f"{uneven.max():.2f}%, bus {uneven.idxmax()}"
    at_n4 = plan.phase_prices["n4"].iloc[15]
    assert seen["prices"] == pytest.approx([at_n4.max(), at_n4["b"]])
    assert len(set(seen["pictures"][:4] + seen["pictures"][-2:])) == 6 and seen["disabled"]
    assert "Worst unbalance1.00%" in seen["tiles"]
    assert seen["legend"] == ["phase a", "phase b", "phase c"]


def test_the_map_knows_laterals_split_phase_and_delta_buses_by_their_text_names(run, browse_map):
    seen = browse_map(
        run,
        SURVEY
        + """
        const names = data.feeder.buses.index;
        Object.assign(seen, {tips, red: busesIn(RED), injected: all("img").length, grey: {}});
        for (const phase of "abc") {
          const values = phases.values("voltage", phase, 0);
          seen.grey[phase] = names.filter((_, bus) => isNaN(values[bus])).sort();
        }
        seen.delta = [..."abc"].map((phase) => phases.values("voltage", phase, 0)[names.indexOf("7")]);
        seen.counts = Object.fromEntries(names.map((name, bus) => [name, phases.count(bus)]));
        seen.choices = all("[name=quantity]").map((radio) => radio.value);
        """,
    )
    on_c = ["007", HOSTILE]
    assert seen["grey"] == {"a": [*on_c, "duo", "tail"], "b": [*on_c, "solo", "tail"], "c": ["solo"]}
    assert [seen["counts"][bus] for bus in ("7", "n4", "duo", "tail", HOSTILE)] == [3, 3, 2, 1, 1]
    first_step = run.fine["vm_service_pu"]["7"].loc[: run.steps.index[1]].iloc[:-1][["ab", "bc", "ca"]]
    furthest = [own.iloc[(own - 1).abs().argmax()] for _, own in first_step.items()]
    assert seen["delta"] == pytest.approx(furthest)
    assert seen["tips"][HOSTILE][:2] == [
        "split-phase, fed from phase c",
        f"leg a: {run.fine['vm_service_pu'][HOSTILE, 'a'].iloc[:4].min():.4f} pu",
    ]
    broken = run.violations.query("limit == 'max_unbalance_percent' and time == time.min()").element
    assert len(broken) and seen["red"] == sorted(broken.str.removeprefix("bus "))
    assert seen["injected"] == 0 and seen["choices"] == ["voltage", "unbalance", "loading"]


def test_charts_hold_each_phase_and_the_unbalance_against_their_limits(plan):
    charts = network_charts(plan)
    for title, phase in (("Voltage by phase", "b"), ("Voltage between phases", "bc")):
        own = plan.vm_service_pu.xs(phase, axis=1, level="phase")
        assert np.allclose(charts[title].lines[f"lowest {phase}"], own.min(axis=1))
        assert np.allclose(charts[title].lines[f"highest {phase}"], own.max(axis=1))
        assert charts[title].limits == [0.95, 1.05]
    assert charts["Voltage unbalance"].limits == [1.0]
    assert charts["Voltage unbalance"].lines.worst.max() == plan.summary["max_unbalance_percent"]
    schedules = {chart.title: chart.lines for chart in chart_sections(plan)["schedules"]}
    by_phase = schedules["Power by phase (+ feeding)"]
    assert by_phase["b_n4_abc, phase b"].equals(plan.readings["b_n4_abc.p_b_kw"]) and "P b" not in schedules
    assert "worst within each step" not in render_page(plan)


def test_the_figure_has_each_phase_and_the_unbalance(run):
    voltages, uneven, *_ = run.plot().axes
    labels = {f"phase {name}" for name in ("a", "b", "c", "ab", "bc", "ca")}
    assert {text.get_text() for text in voltages.get_legend().get_texts()} == labels
    lowest = min(band.get_paths()[0].vertices[:, 1].min() for band in voltages.collections)
    assert lowest == run.summary["vm_min_pu"]
    assert [max(line.get_ydata()) for line in uneven.lines] == [run.summary["max_unbalance_percent"], 0.5]


def test_phases_keep_their_peaks_within_a_step_and_within_a_frame(tmp_path, monkeypatch):
    """Without loads between phases, the limits hold the voltages to earth, which are kept for each interval."""
    script = "\n".join(line for line in SMALL_FEEDER.read_text().splitlines() if "conn=delta" not in line)
    run = ruled(tmp_path, script)
    lowest = phase_voltages(run).lowest.min(axis=None)
    assert lowest == pytest.approx(run.summary["vm_min_pu"]) and lowest < run.vm_phase_pu.min(axis=None)
    assert "Voltage between phases" not in network_charts(run)
    monkeypatch.setattr(frames, "MAX_VALUES", 60)
    phases = feeder_view(run)["phases"]
    voltages = unpacked(phases["voltage"], len(phases["services"]["bus"]))
    assert len(voltages) == 1 and voltages.min() == pytest.approx(lowest)
    assert unpacked(phases["unbalance"], 1).max() == pytest.approx(run.summary["max_unbalance_percent"])


def test_a_balanced_plan_on_phases_keeps_the_prices_of_its_buses(plan):
    view = feeder_view(replace(plan, tables={k: v for k, v in plan.tables.items() if k != "phase_prices"}))
    assert view["phases"]["price"] is None and view["scales"]["price"]


def test_a_balanced_result_shows_no_phases():
    run = ems.simulate(ems.Case.from_pandapower(line_net(), tariff=ems.Tariff(buy=0.2)), policy="rule")
    assert "phases" not in feeder_view(run) and 'name="phase"' not in render_page(run)
    assert list(network_charts(run)) == ["Voltage", "Loading", "Losses"]
    assert "Unbalance (%)" not in [axes.get_ylabel() for axes in run.plot().axes]
