"""What the commands show: progress on standard error, and results on standard output."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress
from rich.table import Table
from rich.text import Text

from socp_ems.report.money import BILL_TITLES, baseline_sentence, money, saving_text

MAX_BILLS = 20


@contextmanager
def progress(label: str, total: int, done: int = 0) -> Iterator[Callable[[], None]]:
    """A function that moves a bar one step. Nothing is shown unless standard error is a terminal."""
    console = Console(stderr=True)
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal, redirect_stdout=False
    ) as bar:
        task = bar.add_task(label.replace("[", r"\["), total=total, completed=done)
        yield lambda: bar.advance(task)


def print_warnings(warnings: list[str]) -> None:
    console = Console(stderr=True, highlight=False, markup=False, emoji=False, soft_wrap=True)
    for warning in warnings:
        console.print(Text("Warning:", "yellow"), warning)


def figure(value: float | None, template: str, missing: str = "-") -> str:
    return missing if value is None else template.format(value)


def print_summary(summary: dict[str, Any]) -> None:
    console, s = Console(highlight=False, markup=False, emoji=False), summary
    count = s["violations"]
    verdict = (
        Text("SECURE", "bold green")
        if s["secure"]
        else Text(f"{count} VIOLATION{'S' * (count > 1)}", "bold red")
    )
    method = (
        s["policy"] if s["policy"] == "rule" else f"{s['policy']}, {s['network']}, {s['forecast']} forecast"
    )
    console.print(
        f"{s['case']}: {s['steps']} steps from {s['start'][:16].replace('T', ' ')} ({method}):", verdict
    )
    table = Table.grid(padding=(0, 2))
    table.add_column(style="bold", no_wrap=True)
    for label, text in _rows(s):
        table.add_row(f"  {label}", text)
    console.print(table)
    if "bills" in s:
        _print_bills(console, s["bills"])
    fallbacks = [f"{steps} steps fell back to the {reason}" for reason, steps in s["fallbacks"].items()]
    for label, style, lines in (
        ("Violation", "red", s["causes"]),
        ("Not met", "yellow", s["unmet"]),
        ("In the baseline", "dim", s.get("baseline_causes") or []),
        ("Notice", "cyan", s["notices"]),
        ("Fallback", "yellow", fallbacks),
        ("Assumption", "dim", s["assumptions"]),
    ):
        for line in lines:
            console.print(Text(f"{label}:", style), line)


def _print_bills(console: Console, bills: dict[str, dict[str, float | None]]) -> None:
    table = Table("Meter", box=box.SIMPLE_HEAD, collapse_padding=True)
    for title in BILL_TITLES.values():
        table.add_column(title, justify="right")
    for name, row in list(bills.items())[:MAX_BILLS]:
        table.add_row(name, *(figure(row[key], "{:z,.2f}") for key in BILL_TITLES))
    console.print(table)
    if len(bills) > MAX_BILLS:
        console.print(f"{len(bills) - MAX_BILLS} more meters are in bills.csv, which --out writes.")


def print_study(
    summary: dict[str, Any],
    verdict: str,
    titles: Sequence[str],
    rows: Sequence[Sequence[str]],
    lines: list[str],
) -> None:
    """A table whose first and last columns are text, some lines, and the assumptions."""
    console, s = Console(highlight=False, markup=False, emoji=False), summary
    span = f"{s['case']}: {s['steps']} steps from {s['start'][:16].replace('T', ' ')}:"
    console.print(span, Text(verdict, "bold green" if s["secure"] else "bold red"))
    table = Table(box=box.SIMPLE_HEAD, collapse_padding=True)
    for number, title in enumerate(titles):
        table.add_column(
            title, justify="right" if 0 < number < len(titles) - 1 else "left", no_wrap=not number
        )
    for row in rows:
        table.add_row(*row)
    if rows:
        console.print(table)
    for line in lines:
        console.print(line, soft_wrap=True)
    for line in s["assumptions"]:
        console.print(Text("Assumption:", "dim"), line)


def _rows(s: dict[str, Any]) -> Iterator[tuple[str, str]]:
    currency = s.get("currency")
    yield "Cost", money(s["cost"], currency)
    if s["unserved_kwh"]:
        yield (
            "Unserved load",
            f"{s['unserved_kwh']:,.2f} kWh, which is {money(s['unserved_cost'], currency)} of the cost",
        )
    if abs(s["stored_value"] or 0.0) >= 0.005:
        left = f"{s['stored_change_kwh']:+,.1f} kWh left in stores and vehicles"
        yield "Adjusted cost", f"{money(s['adjusted_cost'], currency)}, with {left}"
    if s.get("saving") is not None:
        yield "Baseline", baseline_sentence(s)
        differs = abs(s["adjusted_saving"] - s["saving"]) >= 0.005
        adjusted = f", or {money(s['adjusted_saving'], currency)} with what is left in stores" * differs
        yield "Saving", saving_text(s) + adjusted
    lost = figure(s["losses_kwh"], "{:,.0f}")
    yield "Grid", f"{s['import_kwh']:,.0f} kWh imported, {s['export_kwh']:,.0f} exported, {lost} lost"
    if s["generation_kwh"] or s["curtailed_kwh"]:
        supply, independence = (figure(s[key], "{:.0%}") for key in ("self_supply", "energy_independence"))
        shares = f"self-consumption {supply}, independence {independence}"
        yield "Generation", f"{s['generation_kwh']:,.0f} kWh, {s['curtailed_kwh']:,.0f} curtailed; {shares}"
    if s["heat_kwh"]:
        saving = figure(s["fuel_energy_saving_ratio"], "{:.0%}")
        yield (
            "Heat",
            f"{s['heat_kwh']:,.0f} kWh, with {s['gas_kwh']:,.0f} of gas; fuel energy saving {saving}",
        )
    has_phases = "max_unbalance_percent" in s
    if s["max_loading_percent"] is not None or (has_phases and s["vm_min_pu"] is not None):
        uneven = figure(s.get("max_unbalance_percent"), ", unbalance up to {:.2f}%", "")
        yield "Voltage", f"{s['vm_min_pu']:.4f} to {s['vm_max_pu']:.4f} pu{uneven}"
    if s["max_loading_percent"] is not None:
        yield "Worst loading", f"{s['max_loading_percent']:.1f}%"
    if moves := s.get("position_moves"):
        yield "Taps and banks", f"{moves:,} move{'s' * (moves > 1)}"
    if s["payment_change"] or s["load_energy_change_percent"]:
        energy = f"load energy {s['load_energy_change_percent']:+.3f}%"
        yield (
            "Demand response",
            f"{energy}, users' payment {s['payment_change']:+,.2f} {currency or ''}".rstrip(),
        )
    guards = []
    if (uncovered := s.get("uncovered_outages")) is not None:
        guards.append(f"{len(uncovered)} of the outages not covered" if uncovered else "every outage covered")
    if s["margin_steps"] or s["realtime_steps"]:
        guards.append(f"margins bound in {s['margin_steps']} steps, real time acted in {s['realtime_steps']}")
    if guards:
        price = "" if s["security_cost"] is None else f", at a cost of {money(s['security_cost'], currency)}"
        yield "Security", ", ".join(guards) + price
    if has_phases and s["ac_voltage_error_pu"] is not None:
        yield (
            "Model against AC",
            f"voltage error {s['ac_voltage_error_pu']:.0e} pu; no lower bound on three phases",
        )
    elif s["max_loading_percent"] is not None and s["relaxation_gap_percent"] is not None:
        gap = f"relaxation gap {s['relaxation_gap_percent']:.4f}%"
        yield "Model against AC", f"{gap}, voltage error {s['ac_voltage_error_pu']:.0e} pu"
    if s["tracking_error_kw"] is not None:
        held, free = s["tracking_error_kw"], s["untracked_error_kw"]
        yield "Meter against plan", f"{held:.3f} kW RMS with the PID loop, {free:.3f} without"
    if s["integer_gap_percent"] is not None:
        yield "Integer gap", f"{s['integer_gap_percent']:.2f}% at worst"
    times = (
        (s[f"{part}_seconds"], name)
        for part, name in (("step", "deciding"), ("forecast", "forecasting"), ("plant", "plant"))
    )
    yield (
        "Time per step",
        ", ".join(f"{1000 * value:,.0f} ms {name}" for value, name in times if value is not None),
    )
