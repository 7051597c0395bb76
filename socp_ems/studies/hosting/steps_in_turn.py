"""The capacity where regulators move. Each size is played through time, since a tap stays where it was left.

A voltage climbs with the size until a tap moves, and may break its limit just before. So where two sizes end at
different positions, each is also tried at the positions of the other. If that breaks a limit, a size between them is
tried first.
"""

import numpy as np

from socp_ems.studies.hosting.crossing import MAX_KW, Crossing, Usage, first_crossing, uncrossed
from socp_ems.studies.hosting.steps_apart import FIRST_KW, GROWTH, GROWTH_AT_KINKS, LITTLE_USED, estimates_kw
from socp_ems.studies.hosting.trials import Trials
from socp_ems.studies.operating_point import Path

MIN_GAP = 1e-3  # of the size: no size is tried between two that are nearer than this
SHORT_OF_IT = 0.95  # of the way to a limit, so that the next size is likely to be kept
ALL_DAYS = 7  # of a longer period, only the hardest days are searched


class _Runs:
    """Searches that each play some steps. Arrays are search x step, and positions have the regulator in front."""

    def __init__(
        self, trials: Trials, candidates: np.ndarray, steps: np.ndarray, before: np.ndarray | None = None
    ) -> None:
        """A run starts from the positions `before` it. By default, those are the positions without any addition."""
        self._trials, self._candidates, self._steps = trials, candidates, steps
        self._begins = np.diff(steps, prepend=-2) != 1
        self._before = trials.added.path.before[:, steps] if before is None else before
        self._kw, self._positions = np.zeros(len(steps)), trials.added.path.positions[:, steps]
        self._shares = np.zeros(steps.shape)

    def _used(
        self, going: np.ndarray, kw: np.ndarray, positions: np.ndarray, chosen: np.ndarray
    ) -> np.ndarray:
        """The usage and its row in the chosen steps, and zeros in the others."""
        own, place = np.nonzero(chosen)
        steps, used = self._steps[going[own], place], np.zeros((2, *chosen.shape))
        used[:, own, place] = self._trials.usage(
            self._candidates[going[own]], steps, kw[own] * self._trials.shape[steps], positions[:, own, place]
        )
        return used

    def _follow(self, going: np.ndarray, kw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The positions before each step, and in it."""
        trials, steps = self._trials, self._steps[going]
        owners, power_kw = self._candidates[going].repeat(steps.shape[1]), kw[:, None] * trials.shape[steps]
        guess, begins = self._before[:, going].reshape(-1, steps.size), self._begins[going].ravel()
        path = trials.added.follow(steps.ravel(), trials.kva(owners, power_kw.ravel()), begins, guess)
        return path.before.reshape(-1, *steps.shape), path.positions.reshape(-1, *steps.shape)

    def usage(self, going: np.ndarray, kw: np.ndarray) -> Usage:
        """Each search compares this size with the last one that it kept."""
        trials, steps = self._trials, self._steps[going]
        last_kw, last_shares, last_positions = self._kw[going], self._shares[going], self._positions[:, going]
        before, positions = self._follow(going, kw)
        differs = (trials.shape[steps] > 0) | (positions != trials.added.path.positions[:, steps]).any(axis=0)
        shares, rows = self._used(going, kw, positions, differs)
        worst = (np.arange(len(going)), shares.argmax(axis=1))
        holds, gap_kw = shares[worst] <= 1, kw - last_kw

        moved = (positions != last_positions).any(axis=0) & (holds & (gap_kw > MIN_GAP * kw))[:, None]
        unmoved = np.where(moved, self._used(going, kw, last_positions, moved)[0], shares)
        moved_early = self._used(going, last_kw, positions, moved)[0]
        with np.errstate(all="ignore"):  # how far it is to the limit, from either size, if nothing moves
            slope = np.maximum(unmoved - last_shares, 1e-12) / gap_kw[:, None]
            from_last_kw, ahead_kw = (((1 - own) / slope).min(axis=1) for own in (last_shares, shares))
        halve = (np.isinf(unmoved) | (moved_early > 1)).any(axis=1)
        kept = holds & ~halve & (unmoved <= 1).all(axis=1)
        retry = last_kw + np.where(halve, gap_kw / 2, SHORT_OF_IT * from_last_kw)
        retry = np.where(kept, np.nan, np.maximum(retry, last_kw * (1 + MIN_GAP)))

        own = going[kept]
        self._kw[own], self._shares[own] = kw[kept], shares[kept]
        self._before[:, own], self._positions[:, own] = before[:, kept], positions[:, kept]
        growth = np.where(shares[worst] > LITTLE_USED, GROWTH_AT_KINKS, GROWTH)
        growth = np.fmin(growth, 1 + SHORT_OF_IT * ahead_kw / kw)
        return Usage(shares[worst], rows[worst].astype(int), steps[worst], growth, retry)


def played(trials: Trials, candidates: np.ndarray, kw: np.ndarray) -> tuple[Path, np.ndarray]:
    """The path of the regulators, candidate after candidate, and the usage. That and `kw` are step x candidate."""
    steps, owners = np.tile(np.arange(len(kw)), len(candidates)), candidates.repeat(len(kw))
    path = trials.added.follow(steps, trials.kva(owners, kw.T.ravel()), steps == 0)
    return path, trials.usage(owners, steps, kw.T.ravel(), path.positions)[0].reshape(-1, len(kw)).T


class StepsInTurn:
    def __init__(self, trials: Trials, candidates: np.ndarray) -> None:
        self._trials, self._candidates = trials, candidates
        self._estimates = estimates_kw(trials, candidates)

    def _search(
        self, own: np.ndarray, steps: np.ndarray, ceiling_kw: np.ndarray, before: np.ndarray | None = None
    ) -> Crossing:
        first_kw = np.minimum(
            self._estimates[steps, own[:, None]].min(axis=1) / 2, FIRST_KW / self._trials.shape.max()
        )
        return first_crossing(
            _Runs(self._trials, self._candidates[own], steps, before).usage, first_kw, ceiling_kw
        )

    def rooms(self, ceiling_kw: np.ndarray) -> Crossing:
        """Step x candidate: the size that each step allows, from the positions that it has before it without any."""
        found = uncrossed(np.tile(ceiling_kw, (len(self._estimates), 1)))
        self.narrow(found, np.isfinite(self._estimates) & (ceiling_kw > 0))
        return found

    def narrow(self, rooms: Crossing, chosen: np.ndarray, path: Path | None = None) -> None:
        """Lower the chosen rooms to what holds on this path of `played`."""
        steps, own = np.nonzero(chosen)
        before = None if path is None else path.before[:, own * len(chosen) + steps, None]
        found = self._search(own, steps[:, None], rooms.kw[steps, own], before)
        crossed = found.row >= 0
        rooms.put((steps[crossed], own[crossed]), (part[crossed] for part in found))

    def capacity(self) -> Crossing:
        """By candidate. Each size that the hardest days allow is played through the whole period."""
        trials, day = self._trials, self._trials.added.window.clock.day
        found, own = uncrossed(np.full(len(self._candidates), MAX_KW)), np.arange(len(self._candidates))
        searched = np.isin(day, day[self._estimates.argmin(axis=0)]) | (
            trials.added.hours.sum() <= 24 * ALL_DAYS + 1
        )
        while len(own):
            steps = np.tile(np.flatnonzero(searched), (len(own), 1))
            found.put(own, self._search(own, steps, found.kw[own]))
            if searched.all():
                break
            shares = played(trials, self._candidates[own], np.outer(trials.shape, found.kw[own]))[1]
            own, worst = own[(breaks := shares.max(axis=0) > 1)], shares.argmax(axis=0)[breaks]
            # A day that was searched can still break, if the days before it leave other positions.
            earlier = np.arange(len(day)) <= worst[searched[worst]].max(initial=-1)
            more = searched | np.isin(day, day[worst]) | earlier
            searched = more | (more == searched).all()
        return found
