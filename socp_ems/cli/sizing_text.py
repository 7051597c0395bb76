"""What `socp-ems size` prints."""

from typing import Any

from socp_ems.cli.terminal import print_study
from socp_ems.report.sizing_text import headline, payback_text, size_rows, yearly_rows


def print_sizes(summary: dict[str, Any]) -> None:
    year = f"A year, in {summary['currency']}" if summary["currency"] else "A year"
    rows = [(year, "All the data", "Estimate"), *yearly_rows(summary)]
    left, right = (max(len(row[column]) for row in rows for column in columns) for columns in ([0], [1, 2]))
    lines = [f"  {title:<{left}}  {true:>{right}}  {estimate:>{right}}" for title, true, estimate in rows]
    lines += ["", f"Payback: {payback_text(summary)}."] if summary["investment_per_year"] else [""]
    lines += summary["findings"]
    fallbacks = [f"{steps} steps fell back to the {reason}" for reason, steps in summary["fallbacks"].items()]
    for label, own in (
        ("Violation", summary["causes"]),
        ("Without the candidates", summary["baseline_causes"]),
        ("Not met", summary["unmet"]),
        ("Fallback", fallbacks),
    ):
        lines += [f"{label}: {line}" for line in own]
    titles = ("Device", "Bus", "kW", "kWh", "Investment a year", "At most")
    print_study(summary, headline(summary), titles, size_rows(summary), lines)
