"""A sizing study in words, alike on the terminal and on a page."""

from typing import Any

from socp_ems.errors import some
from socp_ems.report.money import money

LARGE_ERROR_PERCENT = 5.0


def _violations(count: int) -> str:
    return f"{count:,} violation{'s' * (count != 1)}"


def findings(summary: dict[str, Any]) -> list[str]:
    """What a planner should know before taking the sizes."""
    sizes, before, after = summary["sizes"], summary["baseline_violations"], summary["violations"]
    is_built, lines = any(own["power_kw"] for own in sizes.values()), []
    if before:
        cure = "The design cures that."
        if after:
            cure = f"The design does not cure that: it leaves {_violations(after)}."
        lines.append(
            f"The case breaks its limits before anything is added, with {_violations(before)}. {cure}"
        )
    elif after:
        lines.append(
            f"The case keeps its limits without the candidates, but the design has {_violations(after)}."
        )
    if after and not summary["estimated_secure"]:
        lines.append(
            "No sizes were found that keep the limits. These break them least, whatever they cost. "
            "Allow larger sizes or other buses, or strengthen the network."
        )
    elif after:
        lines.append(
            "No design was found that also keeps the limits in the run. Try larger sizes with `socp-ems sweep`."
        )
    if summary["unmet"]:
        lines.append("Some needs of devices are not met. Energy that they go without counts as saved.")
    if not (is_built or after):
        lines.append("No candidate pays for itself at these prices, so nothing is built.")
    if is_built and summary["net_saving_per_year"] < 0 and not after:
        reason = "the price of keeping the limits" if before else "less than the representative days promised"
        lines.append(f"The design saves less than it costs. That is {reason}.")
    at_most = [
        f"{name} ({', '.join(reached)})"
        for name, own in sizes.items()
        if (reached := [size for size in ("power_kw", "capacity_kwh") if 0 < own[f"max_{size}"] <= own[size]])
    ]
    if at_most:
        lines.append(f"At the largest size allowed: {some(at_most)}. A larger one may do better.")
    if abs(error := summary["estimate_error_percent"] or 0.0) > LARGE_ERROR_PERCENT:
        remedy = " More representative_days may help." * (
            summary["representative_days"] + 2 < summary["days"]
        )
        lines.append(f"The estimated saving is {error:+.0f}% off, so other sizes may be better.{remedy}")
    if not summary["converged"]:
        lines.append("The search for the sizes did not converge. They are those of its best round.")
    return lines


def headline(summary: dict[str, Any]) -> str:
    verdict = "SECURE" if summary["secure"] else _violations(summary["violations"]).upper()
    if not any(own["power_kw"] for own in summary["sizes"].values()):
        return f"build nothing, {verdict}"
    net = summary["net_saving_per_year"]
    size = money(abs(net), summary["currency"])
    return (
        f"saves {size} a year after investment, {verdict}"
        if net >= 0
        else f"costs {size} a year more, {verdict}"
    )


def payback_text(summary: dict[str, Any]) -> str:
    if not summary["purchase_price"]:
        return "not known without a purchase price"
    years = summary["payback_years"]
    price = money(summary["purchase_price"], summary["currency"])
    return f"{'never' if years is None else f'{years:,.1f} years'}, on a purchase of {price}"


def yearly_rows(summary: dict[str, Any]) -> list[tuple[str, str, str]]:
    """Each with its title, its value over all the data, and its estimate on the representative days."""
    investment, estimated_cost = summary["investment_per_year"], summary["estimated_cost_per_year"]
    operation, saving = estimated_cost - investment, summary["estimated_saving_per_year"]
    rows = (
        ("Operation without the candidates", summary["baseline_cost_per_year"], operation + saving),
        ("Operation with the design", summary["operation_per_year"], operation),
        ("Saving in operation", summary["saving_per_year"], saving),
        ("Investment", investment, investment),
        ("Saving after investment", summary["net_saving_per_year"], saving - investment),
        ("Investment plus operation", summary["cost_per_year"], estimated_cost),
    )
    return [(title, money(true, ""), money(estimate, "")) for title, true, estimate in rows]


def size_rows(summary: dict[str, Any]) -> list[tuple[str, ...]]:
    """Device, bus, kW, kWh, yearly cost, and the largest sizes allowed."""
    rows: list[tuple[str, ...]] = []
    for name, own in summary["sizes"].items():
        is_store, is_built = own["max_capacity_kwh"] > 0, own["power_kw"] > 0
        rows.append(
            (
                name,
                "-" if own["bus"] is None else str(own["bus"]),
                amount(own["power_kw"]) if is_built else "not built",
                amount(own["capacity_kwh"]) if is_built and is_store else "-",
                money(own["investment_per_year"], "") if is_built else "-",
                f"{own['max_power_kw']:,g} kW" + f", {own['max_capacity_kwh']:,g} kWh" * is_store,
            )
        )
    return rows


def amount(value: float) -> str:
    return f"{value:,.1f}" if value >= 10 else f"{value:.3g}"
