"""Costs and savings in words, alike on the terminal and on a page."""

from typing import Any

BILL_TITLES = {
    "import_kwh": "Import (kWh)",
    "export_kwh": "Export (kWh)",
    "bill": "Bill",
    "other_cost": "Wear, fuel",
    "baseline_bill": "Baseline bill",
    "saving": "Saving",
}


def money(value: float, currency: str | None) -> str:
    return f"{value:z,.2f} {currency or ''}".rstrip()


def baseline_sentence(summary: dict[str, Any]) -> str:
    """What the saving is measured against."""
    count = summary["baseline_violations"]
    verdict = f"{count:,} violation{'s' * (count > 1)}" if count else "no violation"
    cost = money(summary["baseline_cost"], summary["currency"])
    return f"{cost} and {verdict}, with storage idle and all else by its rule"


def saving_text(summary: dict[str, Any]) -> str:
    """With its share of the baseline, if that is a cost."""
    saving, baseline = summary["saving"], summary["baseline_cost"]
    share = f" ({saving / baseline:z.1%})" if baseline > 0 and abs(saving) < 10 * baseline else ""
    return money(saving, summary["currency"]) + share
