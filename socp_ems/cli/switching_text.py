"""A contingency study and a reconfiguration in the terminal."""

import json
import shlex
from typing import Any

import pandas as pd

from socp_ems.cli.terminal import figure, print_study
from socp_ems.network.switching import label
from socp_ems.report.money import money

MAX_ROWS = 10


def print_outages(summary: dict[str, Any], table: pd.DataFrame) -> None:
    failing = int(((table.unserved_kwh > 0) | ~table.within_limits).sum())
    rows = [
        (
            label(row.Index),
            f"{row.unserved_kwh:,.0f}" + " *" * (not row.within_limits),
            f"{row.cut_off_kwh:,.0f}",
            f"{row.device_help_kwh:z,.0f}",
            "; ".join(
                f"{action} {names}" for action, names in (("close", row.close), ("open", row.open)) if names
            ),
        )
        for row in table[:MAX_ROWS].itertuples()
    ]
    lines = ["* A limit stays broken, whatever is shed."] * (not table.within_limits[:MAX_ROWS].all())
    lines += [f"{len(table) - MAX_ROWS} more outages follow. --out writes them all."] * (
        len(table) > MAX_ROWS
    )
    print_study(
        summary,
        f"SECURE against the outages studied ({len(table)})"
        if summary["secure"]
        else f"{failing} of {len(table)} OUTAGES NOT COVERED",
        ("Outage", "Unserved kWh", "Cut off kWh", "Devices kWh", "Switching in its worst step"),
        rows,
        lines,
    )


def print_switching(summary: dict[str, Any]) -> None:
    rows = [
        (name, *(figure(summary[key + suffix], template) for suffix in ("_before", "")), "")
        for name, key, template in (
            ("Cost", "cost", "{:,.2f}"),
            ("Losses (kWh)", "losses_kwh", "{:,.1f}"),
            ("Lowest voltage (pu)", "vm_min_pu", "{:.4f}"),
            ("Highest voltage (pu)", "vm_max_pu", "{:.4f}"),
            ("Worst loading (%)", "max_loading_percent", "{:.1f}"),
        )
    ]
    rows.append(("Secure", *("yes" if summary[key] else "NO" for key in ("secure_before", "secure")), ""))
    lines = [f"{order:>3}. {operation}" for order, operation in enumerate(summary["operations"], start=1)]
    if lines:
        options = [
            f"--set {shlex.quote(f'network.{key}={json.dumps(names)}')}"
            for key, names in summary["network"].items()
        ]
        lines = [
            "Operations, in an order that cuts nobody off:",
            *lines,
            "To run it, add these options, or their keys to the case file:",
            "  " + " ".join(options),
        ]
    lines = lines or ["The switches are best as they are."]
    lines += [f"Warning: {line}" for line in summary["warnings"]] + [
        f"Violation: {line}" for line in summary["causes"]
    ]
    verdict = f"saves {money(summary['saving'], summary['currency'])}, " + (
        "SECURE" if summary["secure"] else "NOT SECURE"
    )
    print_study(summary, verdict, ("", "Before", "After", ""), rows, lines)
