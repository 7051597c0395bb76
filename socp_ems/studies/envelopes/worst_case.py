"""The point of a box at which a limit is used most, in the AC flow.

A box of n customers has 2ⁿ corners, and each limit has a worst one of its own. The linear model names that corner
for each limit that comes near. The AC flow then ranks them, and the highest climb along their true slopes. A climb
may end between corners, since a voltage is concave in the power. A small box has all its corners tried as well.
"""

import itertools
from typing import NamedTuple

import numpy as np

from socp_ems.studies.envelopes.box import Box, corner_for
from socp_ems.studies.envelopes.step import Step

MAX_FAMILIES = 40
SAME_FAMILY = 0.02  # of the worst usage: a corner stands for each limit that it brings this near its worst
CLIMB_FROM = 0.85  # of the worst usage
TILT = np.exp(0.3j)  # further starts lie this far to each side of a phasor's worst direction
MAX_CLIMBS, MAX_STRIDES = 12, 6
MIN_GAIN = 2e-5
ALIKE = 0.995  # the cosine between the slopes of two limits, from which the higher stands for both
MAX_UNLIKE = 40
MAX_ENUMERATED = 30_000  # corners x limits


class Points(NamedTuple):
    """Some patterns (coordinate x point), each with a limit and its usage there."""

    patterns: np.ndarray
    limits: np.ndarray
    usage: np.ndarray

    def take(self, chosen: np.ndarray | slice) -> "Points":
        return Points(*(part[..., chosen] for part in self))

    def joined(self, other: "Points") -> "Points":
        return Points(*(np.concatenate(pair, axis=-1) for pair in zip(self, other, strict=True)))

    def distinct(self) -> "Points":
        """The highest first, and each pattern once."""
        ranked = self.take(np.argsort(-self.usage, kind="stable"))
        first: dict[bytes, int] = {}
        for number, pattern in enumerate(ranked.patterns.T):
            first.setdefault(pattern.tobytes(), number)
        return ranked.take(np.array(list(first.values()), int))


class Suspects:
    """The limits that the linear model brings near their bounds, in families that share about one worst corner."""

    def __init__(self, step: Step, box: Box) -> None:
        self.limits, self.turn, usage = step.linear.nearest(box)
        self.linear = step.linear.rows(self.limits)
        self.corners = self.linear.corners(self.turn)
        self.family, self.shortfall = np.zeros(len(usage), int), np.full(len(usage), np.inf)
        heads: list[int] = []
        while (
            len(heads) < MAX_FAMILIES and (left := self.shortfall > SAME_FAMILY * usage.max(initial=0)).any()
        ):
            head = int(np.where(left, usage, -np.inf).argmax())
            shortfall = usage - self.linear.usage(box.at(self.corners[:, [head]])[:, 0], self.turn)
            self.family[shortfall < self.shortfall] = len(heads)
            self.shortfall = np.minimum(self.shortfall, shortfall)
            heads.append(head)
        self.patterns = np.hstack([self.corners[:, heads], step.usual_corners])


def highest(step: Step, box: Box, patterns: np.ndarray) -> Points:
    """Each pattern with the limit that it uses most."""
    return _highest(patterns, step.usage(box.at(patterns)))


def _highest(patterns: np.ndarray, usage: np.ndarray) -> Points:
    return Points(patterns, usage.argmax(axis=0), usage.max(axis=0))


def worst_points(step: Step, box: Box, known: np.ndarray | None = None, thorough: bool = True) -> Points:
    """The worst point of the box first, then others that come near it. `known` patterns are tried too.

    Unless it is `thorough`, only the highest climbs. That is good for an estimate.
    """
    suspects = Suspects(step, box)
    patterns = suspects.patterns if known is None else np.hstack([suspects.patterns, known])
    patterns = np.hstack([patterns, _all_corners(step, box)]) if thorough else patterns
    usage = step.usage(box.at(patterns))
    found = _highest(patterns, usage).distinct()
    if not np.isfinite(found.usage[0]):
        return found
    floor = CLIMB_FROM * found.usage[0]
    if not thorough:
        return found.joined(_climb(step, box, found.take(slice(1)))).distinct()
    expected = usage[suspects.limits, suspects.family] + suspects.shortfall
    own = Points(suspects.corners, np.arange(len(expected)), expected).take(expected >= floor).distinct()
    # The leaders of all families, and then the highest of the rest.
    leaders = own.limits[np.sort(np.unique(suspects.family[own.limits], return_index=True)[1])]
    chosen = np.union1d(leaders, own.limits[:MAX_CLIMBS])
    tilted = np.repeat(leaders[: MAX_CLIMBS // 4], 2)
    turn = np.append(suspects.turn[chosen], suspects.turn[tilted] * np.resize([TILT, 1 / TILT], len(tilted)))
    chosen = np.append(chosen, tilted)
    starts = Points(suspects.linear.rows(chosen).corners(turn), suspects.limits[chosen], expected[chosen])
    # Where the AC flow finds another limit worse than the linear model did, that one climbs too.
    starts = starts.joined(found.take(np.flatnonzero(found.usage >= floor)[: MAX_CLIMBS // 4]))
    found = found.joined(
        _climb(step, box, starts.joined(_best_of_each(step, box, patterns, usage)))
    ).distinct()
    return found.take(found.usage >= min(floor, found.usage[0]))


def _all_corners(step: Step, box: Box) -> np.ndarray:
    """None if they are too many."""
    free = box.radius > 0
    if step.bands or 2 ** int(free.sum()) * len(step.limits) > MAX_ENUMERATED or not len(step.limits):
        return np.zeros((step.size, 0))
    return np.array(list(itertools.product(*((1.0, -1.0) if own else (1.0,) for own in free)))).T


def _best_of_each(step: Step, box: Box, patterns: np.ndarray, usage: np.ndarray) -> Points:
    """Each limit that comes near, at the pattern that uses it most.

    Limits that share a corner in the linear model may part in the AC flow: a current grows where a voltage falls.
    """
    limits = unlike_limits(step, box, usage[:-1].max(axis=1), CLIMB_FROM)
    return Points(patterns[:, usage[limits].argmax(axis=1)], limits, usage[limits].max(axis=1))


def unlike_limits(step: Step, box: Box, usage: np.ndarray, share: float) -> np.ndarray:
    """Those with this share of the highest usage or more, without those that say nearly the same as a higher one."""
    near = np.flatnonzero(usage >= share * usage.max(initial=0.0))
    near = near[np.argsort(-usage[near], kind="stable")]
    # A customer whose envelope is zero still counts, since it may get one.
    sizes = np.maximum(box.up, box.down)
    sizes[: step.customers] += box.radius[: step.customers].mean()
    slopes = step.linear.slopes[near] * sizes
    slopes /= np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1e-300)
    chosen, left = list[int](), np.ones(len(near), bool)
    while left.any() and len(chosen) < MAX_UNLIKE:
        chosen.append(first := int(left.argmax()))
        left &= (slopes @ slopes[first].conj()).real < ALIKE
        left[first] = False
    return near[chosen]


def _climb(step: Step, box: Box, starts: Points) -> Points:
    """Frank and Wolfe's method for each start's limit. Returns all the points that it came to."""
    pairs = np.unique(np.vstack([starts.limits, starts.patterns]), axis=1)
    limits, patterns = pairs[0].astype(int), pairs[1:]
    usage = step.usage(box.at(patterns))
    seen, height = _highest(patterns, usage), usage[limits, np.arange(len(limits))]
    for _ in range(MAX_STRIDES):
        if not (len(limits) and np.isfinite(seen.usage).all()):
            break
        here = box.at(patterns)
        slopes = step.slopes(here, limits)
        promised = (slopes * (box.at(corner_for(slopes)) - here)).sum(axis=0)
        going = (promised > MIN_GAIN) & (height + 2 * promised >= CLIMB_FROM * seen.usage.max())
        if not going.any():
            break
        limits, height, promised, here = limits[going], height[going], promised[going], here[:, going]
        patterns = corner_for(slopes[:, going])
        usage = step.usage(box.at(patterns))
        seen, reached = seen.joined(_highest(patterns, usage)), usage[limits, np.arange(len(limits))]
        # The top of the parabola through both ends may lie between them.
        share = promised / np.maximum(2 * (promised - (reached - height)), promised)
        if (between := share < 0.9).any():
            inner = box.pattern_of(here + share * (box.at(patterns) - here))[:, between]
            usage = step.usage(box.at(inner))
            seen, patterns[:, between] = seen.joined(_highest(inner, usage)), inner
            reached[between] = usage[limits[between], np.arange(inner.shape[1])]
        rose = reached > height + MIN_GAIN
        limits, height, patterns = limits[rose], reached[rose], patterns[:, rose]
    return seen
