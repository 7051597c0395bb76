import json
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import socp_ems as ems
from socp_ems.io.networks.pandapower_net.single_line import single_line_of
from socp_ems.report.charts import chart_sections
from socp_ems.report.feeder_layout import lay_out
from tests.building import battery, line_net


def test_the_page_works_and_names_stay_text(site, browse):
    name = "</script><img src=x onerror=errors.push(1)><a href='x'>b</a> & {{7*7}} %{y}"
    changes = {"devices.battery.name": name, "network.min_vm_pu": 0.975}
    run = ems.simulate(ems.load_case(site, changes), forecast="persistence")
    run.summary.update(case=name, notes=[name])
    run.net.bus["name"] = name
    seen = browse(
        run,
        """
        Object.assign(seen, {head: texts("h1, #verdict, #cost"), legend: texts(".legendtext")});
        seen.titles = texts("h2, figcaption b");
        seen.injected = all("img, .legend a").length;
        seen.pictures = all("[name=quantity]").map((radio) => (radio.click(), drawing.toDataURL()));
        slider.value = 5;
        slider.dispatchEvent(new Event("input"));
        seen.moment = [...texts("#time"), texts("#moment dd")[0]];
        all("#violations a")[0].click();
        seen.jump = [...texts("#time"), texts("#violations a")[0]];
        const box = drawing.getBoundingClientRect();
        for (let x = 0; x < box.width; x += 8) for (let y = 0; y < box.height; y += 8) {
          drawing.onpointermove({offsetX: x, offsetY: y});
          if (tip.textContent.startsWith("bus 3")) seen.tip = tip.textContent;
        }
        const zoomed = {"xaxis.range[0]": "2024-10-26 06:00", "xaxis.range[1]": "2024-10-26 09:00"};
        await Plotly.relayout(all(".chart")[0], zoomed);
        await pause();
        seen.range = all(".chart").at(-1).layout.xaxis.range;
        await Plotly.relayout(all(".chart")[1], {"xaxis.autorange": true});
        await pause();
        seen.reset = [0, 1].map((number) => all(".chart")[number].layout.xaxis.range);
        """,
    )
    assert seen["head"] == [name, f"{len(run.violations)} violations", f"{run.cost:,.2f} EUR"]
    assert name in seen["legend"] and seen["injected"] == 0 and seen["tip"].count(name) == 2
    wanted = {"Feeder", "Power balance", "State of charge", "Forecast against truth", "Relaxation gap"}
    assert wanted <= set(seen["titles"])
    assert len(set(seen["pictures"])) == 3
    voltages = run.vm_pu.iloc[5]
    assert seen["moment"] == ["2024-10-26 05:00", f"{voltages.min():.4f} pu, bus {voltages.idxmin()}"]
    assert seen["jump"][0] == seen["jump"][1]
    assert seen["range"] == ["2024-10-26 06:00", "2024-10-26 09:00"]
    assert seen["reset"] == [["2024-10-26 00:00", "2024-10-27 00:00"]] * 2


def random_tree(buses):
    net, rng = pp.create_empty_network(), np.random.default_rng(0)
    pp.create_buses(net, buses, 0.4)
    pp.create_ext_grid(net, 0)
    children = np.arange(1, buses)
    parents = np.where(rng.random(buses - 1) < 0.85, children - 1, rng.integers(0, children))
    pp.create_lines(net, parents, children, 0.01, "NAYY 4x150 SE")
    return net


def test_a_year_on_thousands_of_buses_stays_small_and_keeps_its_worst_step(result, browse):
    net = random_tree(2000)
    times = pd.date_range("2024-01-01", periods=8784, freq="h", tz="Europe/Berlin", name="time")
    tables = {
        name: table.iloc[np.arange(len(times)) % 24].set_axis(times) if table.index.name == "time" else table
        for name, table in result.tables.items()
    }
    lines = [f"line {line}" for line in net.line.index]
    for name, columns in {"vm_pu": net.bus.index, "prices": net.bus.index, "loading_percent": lines}.items():
        tables[name] = pd.DataFrame(np.ones((len(times), len(columns)), np.float32), times, columns)
    tables["vm_pu"].iloc[5000, 3] = 0.8
    year = replace(result, tables=tables, net=net)
    seen = browse(
        year,
        """
        seen.characters = document.documentElement.outerHTML.length;
        seen.lowest = texts("#moment dd")[0];
        const { y } = all(".chart").flatMap((chart) => chart.data).find((line) => line.name === "lowest bus");
        seen.line = [y.length, Math.min(...y)];
        """,
    )
    assert seen["characters"] < 20e6
    assert seen["lowest"] == "0.8000 pu, bus 3"
    assert seen["line"][0] == 366 + 1 and seen["line"][1] == pytest.approx(0.8)


def test_a_site_of_one_bus_has_no_feeder_and_draws_any_reading(tmp_path, cli):
    (tmp_path / "home.toml").write_text("[loads.home]\np_kw = 2\n[tariff]\nbuy = 0.3\n")
    run = ems.simulate(ems.load_case(tmp_path / "home.toml"), policy="rule")
    run.readings["hall.north.air_temperature_c"] = np.linspace(19, 21, 24)
    charts = {chart.title: chart for chart in chart_sections(run)["schedules"]}
    assert (charts["Air temperature"].unit, list(charts["Air temperature"].lines)) == ("°C", ["hall.north"])
    ems.save_result(run, tmp_path)
    assert cli("report", tmp_path).status == 0
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert '<dd id="cost">14.40' in page and 'id="feeder"' not in page
    assert cli("report", tmp_path, "--out", tmp_path / "result.zip").status == 2


def test_no_two_branches_of_a_radial_diagram_cross():
    layout, owner = lay_out(single_line_of(random_tree(600))), {}
    assert len(set(layout.diagram.buses.values())) == 600
    buses = set(layout.diagram.buses.values())
    for upper, lower, _ in layout.branches:
        (x, top), (next_x, row) = layout.diagram.buses[upper], layout.diagram.buses[lower]
        assert next_x == x + 1
        for y in range(row, top):
            assert owner.setdefault((x, y), upper) == upper and (x, y) not in buses


def test_geodata_gives_a_map_unless_most_of_it_is_missing():
    net = random_tree(10)
    net.bus["geo"] = [json.dumps({"type": "Point", "coordinates": [8 + bus / 100, 60]}) for bus in range(10)]
    net.bus.loc[9, "geo"] = "damaged"
    places = lay_out(single_line_of(net)).map.buses
    assert places[4] == pytest.approx((0.02, 0))  # a degree of longitude is half as long at 60° north
    assert places[9] == places[net.line.from_bus[8]]
    net.bus.loc[5:, "geo"] = None
    assert lay_out(single_line_of(net)).map is None


def meshed_result(geodata):
    """A ring of six buses, with line 6 beside line 0, an open line 7, and a second source behind line 8."""
    net = line_net(6)
    pp.create_bus(net, 0.4)
    pp.create_ext_grid(net, 6)
    for ends in ((5, 0), (1, 0), (1, 4), (6, 3)):
        pp.create_line_from_parameters(net, *ends, 1, 0.05, 0.025, 0, 0.1)
    pp.create_switch(net, 1, 7, "l", closed=False)
    if geodata:
        corners = [(0, 10), (10, 20), (20, 20), (30, 10), (20, 0), (10, 0), (45, 10)]
        net.bus["geo"] = [json.dumps({"type": "Point", "coordinates": corner}) for corner in corners]
    case = ems.Case.from_pandapower(net, tariff=ems.Tariff(buy=0.2), devices=[battery(bus=4)])
    return ems.optimize(case, horizon_hours=2)


@pytest.mark.parametrize("geodata", [False, True])
def test_each_closed_branch_of_a_meshed_net_is_drawn_apart_and_coloured(geodata, browse_map):
    plan = meshed_result(geodata)
    seen = browse_map(
        plan,
        """
        all("[name=quantity][value=loading]")[0].click();
        const pen = drawing.getContext("2d");
        for (const radio of all("[name=layout]")) {
          radio.click();
          const { width, height } = drawing;
          const { data } = pen.getImageData(0, 0, width, height);
          const coloured = new Set();
          for (let x = 0; x < width; x += 3) for (let y = 0; y < height; y += 3) {
            const [red, green, blue, alpha] = data.subarray(4 * (y * width + x));
            if (alpha < 255 || Math.max(red, green) - blue < 20) continue;  // empty or grey
            drawing.onpointermove({offsetX: x, offsetY: y});
            if (tip.textContent.startsWith("line")) coloured.add(tip.textContent);
          }
          seen[radio.value] = [...coloured].sort();
        }
        """,
    )
    loading = plan.loading_percent.iloc[0].drop("line 7")
    tips = [f"{name}\n{percent:.1f}%" for name, percent in loading.items()]
    assert seen == dict.fromkeys(["map", "diagram"] if geodata else ["diagram"], tips)


def test_the_figure_of_a_meshed_net_has_its_voltages_and_loadings():
    plan = meshed_result(geodata=False)
    voltages, loadings, *_ = plan.plot().axes
    assert min(np.nanmin(line.get_ydata()) for line in voltages.lines) <= plan.vm_pu.min(axis=None)
    worst = plan.loading_percent.max(axis=None)
    assert any(np.nanmax(line.get_ydata()) == pytest.approx(worst) for line in loadings.lines)


def test_ties_pass_no_bus_and_do_not_hide_each_other():
    net, rng = random_tree(200), np.random.default_rng(1)
    pp.create_lines(net, rng.integers(0, 100, 30), rng.integers(100, 200, 30), 0.01, "NAYY 4x150 SE")
    layout = lay_out(single_line_of(net))
    assert sorted(name for *_, name in layout.branches) == sorted(f"line {line}" for line in net.line.index)
    runs = [
        (x, *sorted((y, other_y))) for _, (x, y), (other_x, other_y) in layout.diagram.bends if x == other_x
    ]
    assert len(runs) >= 25 and all(x % 1 for x, _, _ in runs)
    for (x, _, high), (next_x, low, _) in pairwise(sorted(runs)):
        assert x < next_x or high < low


def test_three_windings_are_no_loop_and_a_slack_gen_is_a_source():
    net = pp.create_empty_network()
    pp.create_buses(net, 3, [110, 20, 10])
    pp.create_transformer3w(net, 0, 1, 2, "63/25/38 MVA 110/20/10 kV")
    pp.create_gen(net, 0, 0.0, slack=True)
    drawn = single_line_of(net)
    assert drawn.sources == {"gen 0": 0}
    assert lay_out(drawn).branches == [(0, 1, "trafo3w 0"), (0, 2, "trafo3w 0")]
