"""What `sweep` returns."""

import json
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from socp_ems.io.storage.atomic import replacing
from socp_ems.io.storage.upgrades import STEP_MEANS_NOTE
from socp_ems.studies.sweeps.scenario import Outcome

if TYPE_CHECKING:
    import pandas as pd

LEADING = (
    "cost",
    "stored_change_kwh",
    "adjusted_cost",
    "saving",
    "secure",
    "violations",
    "vm_min_pu",
    "max_loading_percent",
    "import_kwh",
)
MAX_ERRORS = 10


@dataclass(frozen=True, repr=False)
class SweepResult:
    settings: list[dict[str, Any]]  # what was varied, for each scenario
    outcomes: list[Outcome]
    reused: int  # how many were stored already

    @cached_property
    def table(self) -> "pd.DataFrame":
        """A row for each scenario: its settings, the figures of its summary, and `error` if it failed."""
        import pandas as pd

        varied = pd.DataFrame([{key: _label(v) for key, v in point.items()} for point in self.settings])
        figures = pd.DataFrame(
            [{k: v for k, v in o.summary.items() if not isinstance(v, list | dict)} for o in self.outcomes],
            varied.index,
        )
        names = [name for name in dict.fromkeys([*LEADING, *figures]) if name not in varied]
        table = varied.join(
            figures.reindex(columns=names).astype({"secure": "boolean", "violations": "Int64"})
        )
        return table.assign(error=[outcome.error for outcome in self.outcomes])

    @property
    def _from_earlier_version(self) -> int:
        return sum(STEP_MEANS_NOTE in outcome.summary.get("assumptions", ()) for outcome in self.outcomes)

    def plot(self, figure: str = "cost") -> Any:
        """A matplotlib figure of one column of the table against the first key of the grid."""
        from socp_ems.report.sweep_plot import sweep_figure

        return sweep_figure(self.table, list(self.settings[0]), figure)

    def save(self, folder: str | PathLike[str]) -> None:
        """Write sweep.csv and sweep.png."""
        from socp_ems.io.storage.csv_files import write_csv

        write_csv(self.table, Path(folder) / "sweep.csv")
        with replacing(Path(folder) / "sweep.png") as draft:
            self.plot("cost" if self._from_earlier_version else "adjusted_cost").savefig(draft, dpi=110)

    def to_json(self) -> str:
        rows = [
            {"settings": point, "summary": outcome.summary or None, "error": outcome.error or None}
            for point, outcome in zip(self.settings, self.outcomes, strict=True)
        ]
        return json.dumps(rows, indent=2, default=_label)

    def __repr__(self) -> str:
        shown = (
            self.table[[*self.settings[0], *LEADING]].dropna(axis=1, how="all").rename(lambda row: row + 1)
        )
        formats = {
            "cost": "{:,.2f}",
            "stored_change_kwh": "{:z,.1f}",
            "adjusted_cost": "{:,.2f}",
            "vm_min_pu": "{:.4f}",
            "max_loading_percent": "{:.1f}",
            "import_kwh": "{:,.0f}",
        }
        for name in shown.columns.intersection(list(LEADING)):
            texts = shown[name].astype(object).map(formats.get(name, "{}").format, na_action="ignore")
            shown[name] = texts.where(texts.notna(), "-")
        errors = [f"Scenario {n} failed: {o.error}" for n, o in enumerate(self.outcomes, 1) if o.error]
        total = f"{len(self.outcomes)} scenarios: {self.reused} were stored already, {len(errors)} failed."
        if self._from_earlier_version:
            total += (
                f" An earlier version ran {self._from_earlier_version} of them, and judged step means."
                " Use a new folder to run them again."
            )
        notes = dict.fromkeys(
            f"Assumption: {note}" for o in self.outcomes for note in o.summary.get("notes", ())
        )
        return "\n".join(
            [shown.to_string(max_rows=200), *list(notes)[:MAX_ERRORS], *errors[:MAX_ERRORS], total]
        )


def _label(value: Any) -> Any:
    """A number or text, for a table's cell."""
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list | dict):
        return json.dumps(value, default=_label)
    if hasattr(value, "isoformat"):
        return value.isoformat()
    return str(getattr(value, "name", None) or value).partition("\n")[0]
