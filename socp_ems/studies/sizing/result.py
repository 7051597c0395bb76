"""What a sizing study found."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from socp_ems.case.case import Case
from socp_ems.devices.sizable import CAPACITY, POWER
from socp_ems.report.sizing_text import findings
from socp_ems.results.summary import causes
from socp_ems.studies.sizing.candidates import Candidate, Design
from socp_ems.studies.sizing.days import Days
from socp_ems.studies.sizing.design import Estimate
from socp_ems.studies.sizing.full_run import FullRun
from socp_ems.studies.sizing.period import Period

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FROM_RUN = ("case", "start", "steps", "currency", "secure", "violations", "causes", "unmet", "fallbacks")


class SizingStudy:
    """What `size` found. Costs are those of the run over all the data, scaled to 365 days, unless called estimated.

    Attributes:
        sizes: Device x (`power_kw`, `capacity_kwh`). A candidate that is not built has zeros.
        case: The case with these sizes, and without the candidates that are not built.
        cost_per_year: Investment plus operation.
        secure: Whether the run over all the data keeps every limit.
        table: `sizes`, with each candidate's bus, its largest sizes and its costs.
        days: One row for each day of the data: its cost and violations without and with the design, and for a
            representative day its weight and why it was chosen.
        result: The run of the design over all the data, as `simulate` gives one.
        summary: The saving, payback and violations beside the estimate, as plain numbers, lists and text.
    """

    def __init__(
        self,
        case: Case,
        candidates: Mapping[str, Candidate],
        period: Period,
        days: Days,
        estimate: Estimate,
        estimated_before: float,
        before: FullRun,
        after: FullRun,
        assumptions: list[str],
    ) -> None:
        assert after.result is not None
        self.case, self.result = case, after.result
        self.table = table = _table(candidates, estimate.design)
        self.sizes = table[[POWER, CAPACITY]].copy()
        self.days = _days(period, days, before, after)
        investment, purchase = float(table.investment_per_year.sum()), float(table.purchase_price.sum())
        saving = before.cost_per_year - after.cost_per_year
        estimated_saving = estimated_before - estimate.operation_per_year
        gain = saving - float(table.upkeep_per_year.sum())
        self.cost_per_year, self.secure = investment + after.cost_per_year, after.result.secure
        summary: dict[str, Any] = {key: after.result.summary[key] for key in FROM_RUN} | {
            "days": float(period.hours.sum() / 24),
            "representative_days": len(days.numbers),
            "sizes": table.to_dict("index"),
            "cost_per_year": self.cost_per_year,
            "investment_per_year": investment,
            "operation_per_year": after.cost_per_year,
            "baseline_cost_per_year": before.cost_per_year,
            "saving_per_year": saving,
            "net_saving_per_year": saving - investment,
            "purchase_price": purchase,
            "payback_years": purchase / gain if purchase and gain > 0 else None,
            "estimated_cost_per_year": investment + estimate.operation_per_year,
            "estimated_saving_per_year": estimated_saving,
            "estimate_error_percent": 100 * (estimated_saving / saving - 1)
            if estimate.design and saving > 0
            else None,
            "estimated_secure": not estimate.breaks_limits,
            "converged": estimate.converged,
            "baseline_violations": len(before.violations),
            "baseline_causes": causes(before.violations),
            "assumptions": [*assumptions, *after.result.summary["assumptions"]],
        }
        self.summary = summary | {"findings": findings(summary)}

    def plot(self) -> "Figure":
        """A matplotlib figure: the sizes, the yearly saving against the investment, and the saving of each day."""
        from socp_ems.report.sizing_plot import sizing_figure  # matplotlib is slow to import

        return sizing_figure(self.summary, self.table, self.days)

    def report(self) -> str:
        """A web page that needs no network: the sizes, the costs, the plot and the representative days."""
        from socp_ems.report.sizing_plot import sizing_page

        return sizing_page(self.summary, self.table, self.days)

    def __repr__(self) -> str:
        summary, (kw, kwh) = self.summary, self.sizes.sum()
        return (
            f"<Sizing of '{summary['case']}': {(self.sizes[POWER] > 0).sum()} of {len(self.sizes)} candidates, "
            f"{kw:,.1f} kW and {kwh:,.1f} kWh, {summary['net_saving_per_year']:z,.0f} a year saved after "
            f"investment, {'secure' if self.secure else 'NOT secure'}>"
        )


def _table(candidates: Mapping[str, Candidate], design: Design) -> pd.DataFrame:
    rows = {}
    for name, candidate in candidates.items():
        device, investment, chosen = candidate.device, candidate.investment, design.get(name, {})
        prices = {
            "investment_per_year": investment.yearly,
            "upkeep_per_year": investment.upkeep,
            "purchase_price": investment.purchase,
        }
        rows[name] = {
            "type": device.kind,
            "bus": device.bus,
            **{size: float(chosen.get(size, 0.0)) for size in (POWER, CAPACITY)},
            **{f"max_{size}": float(device.sizes.get(size, 0.0)) for size in (POWER, CAPACITY)},
            **{
                key: float(sum(price(size) * own for size, own in chosen.items()))
                for key, price in prices.items()
            },
        }
    return pd.DataFrame.from_dict(rows, "index").rename_axis("device")


def _days(period: Period, days: Days, before: FullRun, after: FullRun) -> pd.DataFrame:
    weights, reasons = np.zeros(len(period)), np.full(len(period), "", object)
    weights[days.numbers], reasons[days.numbers] = days.weights, days.reasons
    counts = [np.bincount(period.days_of(run.violations), minlength=len(period)) for run in (before, after)]
    return pd.DataFrame(
        {
            "hours": period.hours,
            "baseline_cost": before.day_costs,
            "cost": after.day_costs,
            "saving": before.day_costs - after.day_costs,
            "baseline_violations": counts[0],
            "violations": counts[1],
            "weight": weights,
            "reason": reasons,
        },
        period.dates.rename("day"),
    )
