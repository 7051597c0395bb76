"""The steps of an MPC plan: whole steps for the next hours, and clock hours beyond them.

Only the first step is carried out. The far ones serve to value stored energy, for which hourly means do.
"""

import numpy as np

from socp_ems.case.case import Case

DETAIL_HOURS = 2.0
LARGE = 1200  # planned devices x steps


def detail_steps(case: Case) -> int:
    """How many whole steps come before the hourly ones. All of the horizon, if it is not graded."""
    timeline, hours = case.signals.timeline, case.settings.detail_hours
    if hours is None and _suits_grading(case):
        hours = DETAIL_HOURS
    if hours is None or timeline.step_seconds >= 3600 or 3600 % timeline.step_seconds:
        return timeline.horizon_steps
    near, per_hour = max(round(3600 * hours / timeline.step_seconds), 1), 3600 // timeline.step_seconds
    # With whole hours left, every plan has the same number of steps.
    return timeline.horizon_steps - per_hour * max((timeline.horizon_steps - near) // per_hour, 0)


def horizon_notes(case: Case) -> list[str]:
    """A sentence, if the horizon is graded."""
    timeline, steps = case.signals.timeline, detail_steps(case)
    if steps == timeline.horizon_steps:
        return []
    return [
        f"MPC plans the next {steps * timeline.step_seconds / 3600:g} hours in whole steps, and the rest in hours. "
        "Set detail_hours to change that."
    ]


def _suits_grading(case: Case) -> bool:
    """An hour's mean hides the peaks that bands and demand charges bill, and the starts of appliances."""
    planned = [device for device in case.devices if not device.by_rule]
    return (
        len(planned) * case.signals.timeline.horizon_steps >= LARGE
        and all(device.allows_long_steps for device in planned)
        and not any(tariff.bands or tariff.demand_charge_per_kw for tariff in case.tariffs.values())
        and not case.settings.uncertainty
    )


def rolling_edges(case: Case, tick: int, detail: int) -> np.ndarray:
    """The ticks between the steps of the plan that is made at `tick`, with `detail` whole steps."""
    timeline = case.signals.timeline
    edges = timeline.horizon(tick, timeline.horizon_steps, timeline.fine_steps)
    near, far = np.split(edges, [timeline.fine_steps + detail + 1])
    starts_hour = np.round(3600 * timeline.hour_of_day[far]) % 3600 < timeline.step_seconds
    return np.append(near, far[starts_hour])
