"""The capacity where no regulator moves, so that each step stands alone. Arrays are step x candidate.

The step that looks worst is searched first. Any other is searched only if it could break a limit below that size.
"""

import numpy as np

from socp_ems.studies.hosting.crossing import MAX_KW, Crossing, Usage, first_crossing, uncrossed
from socp_ems.studies.hosting.trials import PROBE_KW, Trials

FIRST_KW = 100.0  # a size far beyond the capacity has no power flow, which takes long to find out
GROWTH, GROWTH_AT_KINKS = 10.0, 1.5
LITTLE_USED = 0.05  # below this usage, no kink matters
SHARES_AT_KINKS = (0.25, 0.5, 0.75, 1.0)


def estimates_kw(trials: Trials, candidates: np.ndarray) -> np.ndarray:
    """The size at which the tangent of a usage at zero reaches 1. No concave usage breaks before that."""
    estimates = np.full((len(trials.shape), len(candidates)), np.inf)
    steps, own = np.nonzero((trials.shape > 0)[:, None] & np.isinf(estimates))
    share = trials.usage(candidates[own], steps, np.full(len(steps), PROBE_KW))[0]
    estimates[steps, own] = PROBE_KW / np.clip(share, 1e-12, 1e6) / trials.shape[steps]
    return estimates


class StepsApart:
    def __init__(self, trials: Trials, candidates: np.ndarray) -> None:
        self._trials, self._candidates = trials, candidates
        self._estimates = estimates_kw(trials, candidates)
        network = trials.added.case.network
        # A curve, or a gen that reaches its limit, can make a usage neither convex nor concave.
        self._has_kinks = bool(network.curves or network.limited_gens)

    def _search(
        self, steps: np.ndarray, own: np.ndarray, first_kw: np.ndarray, ceiling_kw: np.ndarray
    ) -> Crossing:
        trials, candidates = self._trials, self._candidates[own]

        def usage(going: np.ndarray, kw: np.ndarray) -> Usage:
            share, rows = trials.usage(candidates[going], steps[going], kw * trials.shape[steps[going]])
            return Usage(
                share,
                rows,
                steps[going],
                np.where(self._has_kinks & (share > LITTLE_USED), GROWTH_AT_KINKS, GROWTH),
            )

        return first_crossing(usage, np.minimum(first_kw, self._estimates[steps, own]), ceiling_kw)

    def _suspects(self, kw: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """Among the chosen steps: the size, up to `kw`, that breaks a limit there, or infinity."""
        trials, broken_kw = self._trials, np.full(chosen.shape, np.inf)
        for share in SHARES_AT_KINKS if self._has_kinks else (1.0,):
            steps, own = np.nonzero(chosen & np.isinf(broken_kw))
            size = share * kw[own]
            breaks = trials.usage(self._candidates[own], steps, size * trials.shape[steps])[0] > 1
            broken_kw[steps[breaks], own[breaks]] = size[breaks]
        return broken_kw

    def rooms(self, ceiling_kw: np.ndarray, skipped: np.ndarray | None = None) -> Crossing:
        """For each step alone: the size that it allows, up to the ceiling of its candidate."""
        chosen = np.isfinite(self._estimates) & (ceiling_kw > 0)
        if skipped is not None:
            chosen[skipped, np.arange(len(skipped))] = False
        concave = chosen & (self._estimates < ceiling_kw)
        ceilings = np.where(concave, ceiling_kw, self._suspects(ceiling_kw, chosen & ~concave))
        found, searched = uncrossed(np.tile(ceiling_kw, (len(chosen), 1))), np.isfinite(ceilings)
        steps, own = np.nonzero(searched)
        found.put(searched, self._search(steps, own, ceilings[searched], ceilings[searched]))
        return found

    def capacity(self) -> Crossing:
        """By candidate."""
        own, worst = np.arange(len(self._candidates)), self._estimates.argmin(axis=0)
        first = self._search(worst, own, FIRST_KW / self._trials.shape[worst], np.full(len(own), MAX_KW))
        others = self.rooms(first.kw, worst)
        step = others.kw.argmin(axis=0)
        lower = others.kw[step, own] < first.kw
        return Crossing(
            *(np.where(lower, other[step, own], part) for other, part in zip(others, first, strict=True))
        )
