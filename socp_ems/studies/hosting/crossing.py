"""Finds the first size at which a limit breaks, for many searches at once.

The *usage* u(s) of a limit is the share of its headroom that the size s takes up. So u(0) = 0, and it breaks above 1.
In an AC flow, a usage is either concave in s, as the rise of a voltage is, or convex, as a current is.

- A concave usage has u(s') <= u(s) s' / s for all s' above s. It cannot break before s / u(s), even if it later falls
  again.
- A convex usage that holds at two sizes holds between them.

So steps from s to s / u(s), for the largest usage u, pass no violation unseen. Once a size breaks a limit, regula
falsi (the Illinois variant) closes in on the crossing.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

RESOLUTION = 5e-5  # of the size
MIN_KW, MAX_KW = 1e-6, 1e8  # sizes beyond these count as none and as unlimited
MAX_FORCED_STEP = 0.02  # of the size. Just below a limit, s / u(s) would creep


class Usage(NamedTuple):
    """For each search at one size."""

    share: np.ndarray  # the largest usage
    row: np.ndarray  # of its limit
    step: np.ndarray
    growth: np.ndarray | float  # the most by which the size may be multiplied next
    # A smaller size to try first, since this one may have passed a violation. NaN where there is no doubt.
    retry: np.ndarray | None = None


class Crossing(NamedTuple):
    """For each search."""

    kw: np.ndarray  # the largest size that was found to keep every limit, as all smaller ones do
    row: np.ndarray  # of the limit that breaks just above it; -1 if none does up to the ceiling
    step: np.ndarray

    def put(self, where: Any, other: Iterable[np.ndarray]) -> None:
        for whole, part in zip(self, other, strict=True):
            whole[where] = part


def uncrossed(kw: np.ndarray) -> Crossing:
    return Crossing(kw.astype(float), np.full(kw.shape, -1), np.zeros(kw.shape, int))


def first_crossing(
    usage: Callable[[np.ndarray, np.ndarray], Usage], first_kw: np.ndarray, ceiling_kw: np.ndarray
) -> Crossing:
    """`usage` takes the numbers of some searches, and a size for each."""
    found, trial = uncrossed(0 * ceiling_kw), np.minimum(first_kw, ceiling_kw)
    low, high = found.kw, np.full(len(trial), np.inf)
    spare_low, spare_high = np.ones(len(trial)), np.zeros(len(trial))  # 1 - u, as regula falsi weighs it
    last_side, going, rounds = np.zeros(len(trial), int), np.flatnonzero(trial > 0), 0
    while len(going):
        seen, rounds = usage(going, size := trial[going]), rounds + 1
        doubtful = np.zeros(len(going), bool) if seen.retry is None else ~np.isnan(seen.retry)
        side = np.select([seen.share > 1, doubtful], [1, 0], -1)
        held, broken, again = going[side < 0], going[side > 0], side == last_side[going]
        spare_high[going[again & (side < 0)]] /= 2
        spare_low[going[again & (side > 0)]] /= 2
        low[held], spare_low[held] = size[side < 0], 1 - seen.share[side < 0]
        high[broken], spare_high[broken] = size[side > 0], 1 - seen.share[side > 0]
        found.row[broken], found.step[broken] = seen.row[side > 0], seen.step[side > 0]
        last_side[going] = side

        forced = min(0.4 * RESOLUTION * 1.6 ** min(rounds, 30), MAX_FORCED_STEP)
        ahead = size * np.maximum(np.minimum(1 / np.maximum(seen.share, 1e-9), seen.growth), 1 + forced)
        between = _between(low[going], high[going], spare_low[going], spare_high[going], rounds)
        trial[going] = np.where(np.isfinite(high[going]), between, np.minimum(ahead, ceiling_kw[going]))
        if seen.retry is not None:
            trial[going[side == 0]] = seen.retry[side == 0]
        is_open = (low < ceiling_kw) & (low < high * (1 - RESOLUTION)) & (high > MIN_KW)
        going = going[is_open[going]]
    return found


def _between(
    low: np.ndarray, high: np.ndarray, spare_low: np.ndarray, spare_high: np.ndarray, rounds: int
) -> np.ndarray:
    """Where the usage jumps, as at a tap change or at the loss of a solution, only halving is sure to get on."""
    with np.errstate(all="ignore"):
        halve = np.isinf(spare_high) | (rounds > 12 and rounds % 2 == 0)
        share = np.where(halve, 0.5, spare_low / (spare_low - spare_high))
        margin = 0.45 * RESOLUTION * high
        return np.clip(low + share * (high - low), low + margin, high - margin)
