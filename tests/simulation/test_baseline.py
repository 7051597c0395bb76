"""The saving of a run, against the same steps with storage idle."""

import json

import pandas as pd
import pytest

import socp_ems as ems
from socp_ems.io.units import currency_in
from socp_ems.report.charts import chart_sections
from tests.building import battery, line_net, noisy_days, series
from tests.building import site as small_case

METERS = """
[devices.homes]
type = "meter"
loads = "Homes"
devices = ["battery"]
tariff = { buy = { series = "prices", offset = 0.2 }, sell = 0.05 }

[scenarios.with]
policy = "rule"

[scenarios.without]
policy = "rule"
without = ["battery"]
"""


def test_the_saving_by_hand():
    result = ems.optimize(small_case([5, 5], [0.1, 0.4], devices=[battery(wear_per_kwh=0.01)]))
    summary = result.summary
    assert (summary["baseline_cost"], summary["saving"]) == pytest.approx((2.5, 5 * 0.3 - 0.1), abs=1e-5)
    assert result.steps.baseline_cost.tolist() == pytest.approx([0.5, 2.0])
    assert result.bills.iloc[0].tolist() == pytest.approx([10, 0, 1.0, 0.1, 2.5, 1.4], abs=1e-4)
    assert (summary["baseline_violations"], summary["baseline_causes"]) == (0, [])
    assert "cost 1.10, saving 1.40" in repr(result)


def test_a_store_that_is_run_down_saves_nothing_once_that_is_counted():
    summary = ems.optimize(small_case([5, 5], 0.2, devices=[battery(soc_initial=1, soc_final=0)])).summary
    assert (summary["saving"], summary["adjusted_saving"]) == pytest.approx((2.0, 0.0), abs=1e-5)


def test_the_baseline_is_the_run_by_rule_of_the_case_without_storage():
    load = noisy_days(2, level=60).resample("30min").interpolate()
    others = [
        ems.Solar(name="pv", bus=2, available_kw={"00:00": 0, "10:00": 90, "15:00": 0}),
        ems.FlexibleLoad(name="car", bus=2, max_kw=11, energy_kwh=30),
    ]
    stores = [battery(bus=2), battery(name="ruled", bus=2, by_rule=True)]
    keywords = {"start": "2016-06-01 12:00", "step_minutes": 60, "horizon_hours": 12}
    case = small_case(load, 0.3, 0.1, others + stores, line_net(max_i_ka=0.08), **keywords)
    case = case.replace(tariff=ems.Tariff(buy=0.3, sell=0.1, demand_charge_per_kw=2))
    run, plain = ems.simulate(case, "rule"), ems.simulate(case.replace(devices=others), "rule")
    assert run.summary["baseline_cost"] == pytest.approx(plain.cost) and run.summary["saving"] > 1
    assert run.summary["baseline_causes"] == plain.summary["causes"] != []
    pd.testing.assert_frame_equal(run.tables["baseline_violations"], plain.violations)


def test_the_baseline_can_be_left_out(tmp_path):
    result = ems.optimize(
        small_case([5, 5], 0.2, devices=[battery(), ems.Meter(name="m", loads=0)]), baseline=False
    )
    ems.save_result(result, tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["saving"] is summary["baseline_cost"] is summary["bills"]["m"]["saving"] is None
    pd.testing.assert_frame_equal(ems.load_result(tmp_path).bills, result.bills)


def test_the_energies_of_a_bill_are_those_of_its_intervals():
    case = small_case(series([4, -8, 4, 4], freq="15min"), 0.2, step_minutes=60)
    assert ems.optimize(case).bills.iloc[0, :3].tolist() == pytest.approx([3, 2, 0.6])


@pytest.mark.parametrize(
    ("unit", "currency"),
    [("EUR/MWh", "EUR"), ("€/kWh", "EUR"), ("p/kWh", "GBP"), ("chf per kWh", "CHF"), ("$/MWh", "$")]
    + [(unit, "") for unit in ("ct/kWh", "per kWh", "øre/kWh", "kW")],
)
def test_the_currency_of_a_unit(unit, currency):
    assert currency_in(unit) == currency


def test_the_commands_show_saving_currency_and_bills(cli, site, tmp_path):
    site.write_text(site.read_text() + METERS)
    assert "Behind no meter: load 0, roof." in cli("check", site).out
    done = cli("run", site, "--policy", "rule", "--days", 0.25, "--out", tmp_path / "out")
    summary, text = json.loads((tmp_path / "out/summary.json").read_text()), " ".join(done.out.split())
    saving = f"{summary['saving']:,.2f} EUR"
    assert (
        f"Baseline {summary['baseline_cost']:,.2f} EUR and no violation" in text
        and f"Saving {saving}" in text
    )
    assert f"{summary['bills']['homes']['bill']:,.2f}" in text
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert f'<dd id="saving">{saving}' in page and "<td>homes</td>" in page
    assert pd.read_csv(tmp_path / "out/bills.csv").meter.tolist() == ["ext_grid 0", "homes"]
    table = json.loads(cli("compare", site, "--days", 0.25, "--json", "--out", tmp_path / "c").out)
    assert table["without"]["cost"] == pytest.approx(summary["baseline_cost"])


def test_the_plot_and_the_report_show_the_saving_over_time(result):
    figure, saving = result.plot(), result.summary["saving"]
    assert figure.axes[-1].lines[0].get_ydata()[-1] == pytest.approx(saving)
    assert f"saving {saving:,.2f} EUR" in figure.axes[0].get_title()
    assert chart_sections(result)["schedules"][-1].lines.saving.iloc[-1] == pytest.approx(saving)
