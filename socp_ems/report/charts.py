"""The page's charts over time, as data. They draw whatever devices and readings the tables hold."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from socp_ems.network.phases.connections import PHASES
from socp_ems.report.packing import group_starts, pack, wall_clock_ms
from socp_ems.report.phases import COLOURS, PAIRS, has_phases, phase_voltages, unbalance
from socp_ems.report.source import Reportable, extreme
from socp_ems.report.style import INK, PALETTE, colours_for

MAX_LINES = 8
MAX_FORECASTS = 6
MAX_POINTS = 40_000  # a year of quarter hours; beyond it, a point stands for several steps
LOWEST = "lowest"  # how the name of a line starts whose worst value is its least
POWERS = {"load_kw": "load", "generation_kw": "generation", "storage_kw": "storage (+ discharging)"}
GRID = "grid (+ import)"
POWER_COLOURS = dict(zip(POWERS.values(), PALETTE, strict=False)) | {GRID: INK}
READINGS = {  # title, unit, factor
    "soc": ("State of charge", "%", 100),
    "heat_kw": ("Heat (+ supplying)", "kW", 1),
    "position": ("Positions of taps and banks", "", 1),
    "incentive": ("Demand response incentive", "per kWh", 1),
    "load_share": ("Load served under demand response or shedding", "% of usual", 100),
}
PORT_POWERS = (
    ("Power by phase (+ feeding)", "p", "kw"),
    ("Reactive power by phase (+ feeding)", "q", "kvar"),
)
UNITS = {"kw": "kW", "kwh": "kWh", "kvar": "kvar", "c": "°C", "degc": "°C", "percent": "%", "pu": "pu"}
ACCOUNTS = ("payment_change", "bill_change", "moves")  # their totals say more than their course


@dataclass(frozen=True)
class Chart:
    title: str
    unit: str
    lines: pd.DataFrame
    note: str = ""
    limits: list[float] = field(default_factory=list)
    reference: str = ""  # the line that is drawn in black
    keeps_worst: bool = False  # where a point stands for several steps; otherwise their mean
    at_step_end: bool = False  # states hold at an instant, and powers through a step
    phase_of: dict[str, str] = field(default_factory=dict)  # by line; the two of a phase enclose its band

    @property
    def plain_lines(self) -> list[str]:
        """Those that have no colour of their own."""
        return [name for name in map(str, self.lines) if name != self.reference and name not in self.phase_of]


def chart_sections(result: Reportable) -> dict[str, list[Chart]]:
    sections = {
        "schedules": _schedules(result),
        "network": _network(result),
        "forecasts": _forecasts(result),
        "model": _model(result),
    }
    return {name: [c for c in charts if c.lines.notna().any(axis=None)] for name, charts in sections.items()}


def pack_charts(charts: list[Chart], steps: pd.DataFrame) -> dict[str, Any]:
    starts = group_starts(len(steps), MAX_POINTS)
    groups = np.searchsorted(starts, np.arange(len(steps)), "right")
    end = steps.index[-1:] + pd.Timedelta(hours=steps.hours.iloc[-1])
    colours = colours_for((chart.plain_lines for chart in charts), POWER_COLOURS)

    def lines(chart: Chart) -> Iterator[dict[str, Any]]:
        for name, values in chart.lines.items():
            statistic = "mean" if not chart.keeps_worst else "min" if str(name).startswith(LOWEST) else "max"
            phase = chart.phase_of.get(str(name))
            yield {
                "name": str(name),
                "statistic": statistic,
                "values": pack(values.groupby(groups).agg(statistic)),
                "colour": COLOURS[phase] if phase else INK if name == chart.reference else colours[str(name)],
                **({"band": f"phase {phase}"} if phase else {}),
            }

    return {
        "edges": wall_clock_ms(steps.index[starts].append(end)).tolist(),
        "charts": [vars(chart) | {"lines": list(lines(chart))} for chart in charts],
    }


def _largest(table: pd.DataFrame, file: str) -> tuple[pd.DataFrame, str]:
    if table.shape[1] <= MAX_LINES:
        return table, ""
    shown = table.abs().max().nlargest(MAX_LINES).index
    return table[shown], f"The largest {MAX_LINES} of {table.shape[1]:,}. All are in {file}.csv."


def saving_so_far(result: Reportable) -> pd.Series | None:
    """Against the baseline, at the end of each step. None without a baseline."""
    steps = result.tables["steps"]
    return None if result.summary.get("saving") is None else (steps.baseline_cost - steps.cost).cumsum()


def _schedules(result: Reportable) -> list[Chart]:
    tables, steps = result.tables, result.tables["steps"]
    balance = steps[list(POWERS)].rename(columns=POWERS)
    balance = balance.loc[:, balance.any()].assign(**{GRID: steps.import_kw - steps.export_kw})
    charts = [
        Chart("Power balance", "kW", balance, reference=GRID),
        Chart("Tariff", "per kWh", pd.DataFrame({"buy": steps.buy_price, "sell": steps.sell_price})),
    ]
    reactive = tables["q_kvar"].loc[:, tables["q_kvar"].any()]
    for category, devices in reversed(list(tables["devices"].groupby("category"))):
        sign, title = (
            (-1, "Flexible loads") if category == "load" else (1, f"{category.capitalize()} (+ feeding)")
        )
        charts.append(Chart(title, "kW", *_largest(sign * tables["p_kw"][devices.index], "p_kw")))
    states = _readings(result)
    # The state of charge stands beside the storage's power.
    charts[3:3] = [chart for chart in states if chart.title == READINGS["soc"][0]]
    charts += [chart for chart in states if chart.title != READINGS["soc"][0]]
    charts.append(Chart("Reactive power (+ feeding)", "kvar", *_largest(reactive, "q_kvar")))
    for title, letter, unit in PORT_POWERS:
        names = _port_readings(result, letter, unit)
        table = tables["readings"][list(names)].rename(columns=names)
        if (table.abs() > 1e-9).any(axis=None):
            charts.append(Chart(title, UNITS[unit], *_largest(table, "readings")))
    if (saving := saving_so_far(result)) is not None:
        note, currency = (
            "Against the baseline. It falls while storage is charged.",
            result.summary["currency"],
        )
        charts.append(Chart("Saving so far", currency, saving.to_frame("saving"), note, at_step_end=True))
    return charts


def _port_readings(result: Reportable, letter: str, unit: str) -> dict[str, str]:
    """A line's name for each reading such as "battery.p_a_kw", which devices have whose phases differ."""
    if (ports := result.tables.get("ports")) is None:
        return {}
    return {
        column: f"{device}, phase {port}"
        for device, port in zip(ports.device, ports.port, strict=True)
        if (column := f"{device}.{letter}_{port}_{unit}") in result.tables["readings"]
    }


def _readings(result: Reportable) -> list[Chart]:
    readings, charts = result.tables["readings"], []
    by_name: dict[str, dict[str, str]] = {}
    by_port = [column for _, letter, unit in PORT_POWERS for column in _port_readings(result, letter, unit)]
    for column in readings.columns.drop(by_port):
        device, _, name = column.rpartition(".")
        by_name.setdefault(name, {})[column] = device
    for name, devices in by_name.items():
        words, _, suffix = name.rpartition("_")
        words, unit = (words, UNITS[suffix]) if words and suffix in UNITS else (name, "")
        title, unit, factor = READINGS.get(name, (words.replace("_", " ").capitalize(), unit, 1))
        table = factor * readings[list(devices)].rename(columns=devices)
        if name not in ACCOUNTS and (name == "position" or (table.abs() > 1e-9).any(axis=None)):
            is_state = name == "soc" or unit in ("°C", "kWh")
            charts.append(Chart(title, unit, *_largest(table, "readings"), at_step_end=is_state))
    return charts


def _network(result: Reportable) -> list[Chart]:
    if len(result.tables["vm_pu"].columns) < 2:
        return []
    tables, limits = result.tables, result.tables["limits"]

    def usual(*names: str) -> list[float]:
        return [float(bound) for name in names for bound in limits.bound[limits.limit == name].mode()[:1]]

    def spread(low: pd.DataFrame, high: pd.DataFrame) -> pd.DataFrame:
        return pd.DataFrame({f"{LOWEST} bus": low.min(axis=1), "highest bus": high.max(axis=1)})

    voltages = spread(extreme(tables, "vm_min_pu"), extreme(tables, "vm_max_pu"))
    loading = extreme(tables, "max_loading_percent")
    worst = loading[loading.max().dropna().nlargest(3).index].assign(**{"worst": loading.max(axis=1)})
    band, uneven = usual("min_vm_pu", "max_vm_pu"), unbalance(result)
    most_uneven = uneven[uneven.max().dropna().nlargest(3).index].add_prefix("bus ")
    prices = tables.get("phase_prices", tables["prices"])
    return [
        Chart("Voltage", "pu", voltages, limits=band, keeps_worst=True),
        *(_phase_ranges(result, band) if has_phases(result) else []),
        Chart(
            "Voltage unbalance",
            "%",
            most_uneven.assign(worst=uneven.max(axis=1)),
            "Negative against positive sequence.",
            limits=usual("max_unbalance_percent"),
            reference="worst",
            keeps_worst=True,
        ),
        Chart(
            "Loading", "%", worst, limits=usual("max_loading_percent"), reference="worst", keeps_worst=True
        ),
        Chart("Price at the buses", "per kWh", spread(prices, prices)),
        Chart("Losses", "kW", tables["steps"].losses_kw.to_frame("losses")),
    ]


def _phase_ranges(result: Reportable, limits: list[float]) -> Iterator[Chart]:
    voltages = phase_voltages(result)
    ranges = voltages.ranges()
    note = "From the lowest to the highest bus."
    for title, names in (("Voltage by phase", PHASES), ("Voltage between phases", PAIRS)):
        lines, phase_of = {}, {}
        for phase in filter(ranges.__contains__, names):
            for end, values in zip((LOWEST, "highest"), ranges[phase], strict=True):
                lines[f"{end} {phase}"], phase_of[f"{end} {phase}"] = values, phase
        yield Chart(title, "pu", pd.DataFrame(lines), note, limits, keeps_worst=True, phase_of=phase_of)


def _forecasts(result: Reportable) -> list[Chart]:
    if result.summary["forecast"] == "perfect":
        return []
    forecast = result.tables["forecast"].dropna(axis=1, how="all")
    truth = result.tables["series"][forecast.columns]
    rmse = ((forecast - truth) ** 2).mean() ** 0.5
    share = (rmse / truth.abs().max()).replace(np.inf, np.nan).fillna(0.0)
    shown = share.index if len(share) <= MAX_FORECASTS else share.nlargest(MAX_FORECASTS).index
    choice = f" One of the worst {len(shown)} of {len(share):,} series." if len(shown) < len(share) else ""
    return [
        Chart(
            label,
            "",
            pd.DataFrame({"forecast": forecast[label], "truth": truth[label]}),
            f"RMSE {rmse[label]:.3g}, {share[label]:.1%} of its peak.{choice}",
            reference="truth",
        )
        for label in shown
    ]


def _model(result: Reportable) -> list[Chart]:
    if len(result.tables["vm_pu"].columns) < 2:
        return []
    validation = result.tables["validation"]
    return [
        Chart("Relaxation gap", "%", validation.relaxation_gap_percent.to_frame("gap"), keeps_worst=True),
        Chart(
            "Voltage error against the AC flow",
            "pu",
            validation.voltage_error_pu.to_frame("worst bus"),
            keeps_worst=True,
        ),
    ]
