"""What each meter pays, and what it saves against the baseline."""

import numpy as np
import pandas as pd

from socp_ems.results.tables import Tables, readings_of


def bills_of(
    tables: Tables, fine: Tables, meters: list[str], payer: dict[str, int], baseline: pd.DataFrame | None
) -> pd.DataFrame:
    """One row for each meter. `payer` holds the meter of each device, and `baseline` the baseline's costs.

    saving = the baseline's bill and other cost - bill - other_cost, so the savings add up to that of the run.
    """

    def bill_and_other(costs: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        others = costs.sum().drop(meters)
        paid_by = np.array([payer.get(name, 0) for name in others.index], int)
        return costs[meters].sum().to_numpy(), np.bincount(paid_by, others, len(meters)).astype(float)

    bill, other = bill_and_other(tables["costs"])
    usual_bill, usual_other = (np.nan, np.nan) if baseline is None else bill_and_other(baseline)
    columns: dict[str, np.ndarray | float] = dict(
        zip(("import_kwh", "export_kwh"), _energies(tables, fine, meters), strict=True)
    )
    columns |= {
        "bill": bill,
        "other_cost": other,
        "baseline_bill": usual_bill,
        "saving": usual_bill + usual_other - bill - other,
    }
    return pd.DataFrame(columns, pd.Index(meters, object, name="meter"))


def _energies(tables: Tables, fine: Tables, meters: list[str]) -> list[np.ndarray]:
    hours, grid_kw = tables["steps"].hours, (fine or tables)["grid_kw"]
    if len(meters) > len(grid_kw.columns):
        powers = (readings_of(tables["readings"], key)[meters] for key in ("import_kw", "export_kw"))
        return [hours.to_numpy() @ kw.to_numpy() for kw in powers]
    end = hours.index[-1] + pd.Timedelta(hours=hours.iloc[-1])
    lengths = np.diff((grid_kw.index.append(pd.DatetimeIndex([end])) - end).total_seconds()) / 3600
    return [lengths @ np.maximum(sign * grid_kw.to_numpy(), 0.0) for sign in (1, -1)]
