"""The largest safe box of a given shape, and with it equal shares.

Envelopes are (export, import) x customer, in kW.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from socp_ems.studies.envelopes.step import Step
from socp_ems.studies.envelopes.worst_case import Points, Suspects, highest, worst_points

UNLIMITED_KW = 1e8  # stands for a connection without a stated limit
PRECISION = 2e-4  # of an envelope
SAME_CORNERS = 0.005  # a box that shrinks by less keeps its worst points
KEPT_FROM = 0.85  # of the worst usage
MAX_ROUNDS, MAX_TRIALS, MAX_KEPT = 20, 60, 24


class Fit(NamedTuple):
    """Safe envelopes, and the points that come nearest to a limit, the worst first."""

    kw: np.ndarray
    worst: Points


def equal_shares(step: Step, caps: np.ndarray) -> Fit:
    """Export and import each get the same share of the level that they could have if the other were zero."""
    known = worst_points(step, step.box(0 * caps))
    if known.usage[0] > 1:
        return Fit(0 * caps, known)
    levels, allowed = np.zeros((2, 1)), caps > 0
    for direction, own in enumerate(np.eye(2)[:, :, None] * allowed):
        alone = largest(step, own, caps, known.take(slice(1)), thorough=False)
        # A direction that its caps hold back need not give way until the network asks for less than those.
        if (alone.kw == own * caps).all() and 0 < alone.kw.max() < UNLIMITED_KW:
            alone = largest(step, own, UNLIMITED_KW * allowed, alone.worst, thorough=False)
        levels[direction], known = alone.kw.max(), known.joined(alone.worst.take(slice(1)))
    return largest(step, levels * allowed, caps, known, 1.0)


def largest(
    step: Step,
    shape: np.ndarray,
    caps: np.ndarray,
    known: Points,
    most: float | None = None,
    thorough: bool = True,
) -> Fit:
    """The envelopes min(caps, s shape) with the largest safe s, up to `most`. Zero must be safe.

    Each round scales the box until the worst of the points found so far is at its limit, and then looks for a worse.
    """
    full = float((caps[shape > 0] / shape[shape > 0]).max(initial=0.0))
    if most is None:  # start where the linear model surely holds
        slope = step.linear.ceiling(step.box(shape)) - step.linear.ceiling(step.box(0 * shape))
        scale = min(full, 1 / max(slope.max(initial=0.0), 1e-300))
    else:
        scale, full = min(1.0, full), min(most, full)

    def kw_at(scale: float) -> np.ndarray:
        return np.minimum(caps, scale * shape)

    box = step.box(kw_at(scale))
    pool, searched = highest(step, box, np.hstack([Suspects(step, box).patterns, known.patterns])), np.inf
    for _ in range(MAX_ROUNDS):
        scale, pool = _scaled(step, kw_at, _leading(pool), scale, full)
        if searched * (1 - SAME_CORNERS) <= scale <= searched:
            return Fit(kw_at(scale), pool)
        pool = worst_points(step, step.box(kw_at(scale)), pool.patterns, thorough)
        if pool.usage[0] <= 1:
            return Fit(kw_at(scale), pool)
        searched = full = scale
    return Fit(0 * caps, worst_points(step, step.box(0 * caps)))


def _leading(pool: Points) -> Points:
    """Those that may still be the worst at a somewhat different scale."""
    pool = pool.distinct().take(slice(MAX_KEPT))
    return pool.take(pool.usage >= min(KEPT_FROM * pool.usage[0], pool.usage[0], 1.0))


def _scaled(
    step: Step, kw_at: Callable[[float], np.ndarray], pool: Points, scale: float, most: float
) -> tuple[float, Points]:
    """The largest scale at which these patterns keep the limits, by the secant method. `pool` is that at `scale`."""

    def at(scale: float) -> Points:
        return highest(step, step.box(kw_at(scale)), pool.patterns)

    low, high, safe = 0.0, np.inf, None
    here, last = pool, (0.0, 0.0)
    for trial in range(MAX_TRIALS):
        usage = float(here.usage.max())
        if usage <= 1:
            low, safe = scale, here
        else:
            high = scale
        rise = (usage - last[1]) / (scale - last[0]) if scale != last[0] else 0.0
        crossing = scale + (1 - usage) / rise if 0 < rise < np.inf else np.inf
        if (
            low >= most
            or high - low <= PRECISION * low
            or (trial and usage <= 1 and crossing - low <= PRECISION * low)
        ):
            break
        last, scale = (scale, usage), crossing * (1 - PRECISION / 2)
        if not low < scale < high or (trial > 6 and trial % 2):
            scale = (low + high) / 2 if high < np.inf else 2 * low
        scale = min(scale, most, max(10 * low, last[0]))
        here = at(scale)
    return low, (at(0.0) if safe is None else safe).distinct()
