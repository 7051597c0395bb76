"""Brings what earlier versions stored up to date. Nothing here is needed for new work."""

from typing import Any

STEP_MEANS_NOTE = (
    "An earlier version made this result. It judged and billed the mean of each step, "
    "and did not count unserved load."
)
LATER_KEYS = (
    "unserved_kwh",
    "unserved_cost",
    "stored_change_kwh",
    "stored_value",
    "adjusted_cost",
    "resolution_minutes",
)
BASELINE_KEYS = ("baseline_cost", "saving", "adjusted_saving", "baseline_violations", "baseline_causes")


def upgraded_summary(summary: dict[str, Any]) -> dict[str, Any]:
    """With the keys that it lacks. Their figures are not known."""
    if "currency" not in summary:
        summary = summary | {"currency": ""} | dict.fromkeys(BASELINE_KEYS)
    if "assumptions" in summary:
        return summary
    return summary | dict.fromkeys(LATER_KEYS) | {"assumptions": [STEP_MEANS_NOTE, *summary.get("notes", [])]}
