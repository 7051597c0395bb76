"""The powers that a set of envelopes allows, and the limits' linear model over them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

NEAR = 0.6  # of the worst usage: a limit that the linear model puts below this is not looked at more closely
TURNS = np.exp(-1j * np.pi * np.arange(6) / 6)  # with their opposites, twelve directions of a phasor
SAME_DIRECTION = 0.05  # radians


@dataclass(frozen=True)
class Box:
    """Each coordinate lies from -`down` to `up`. The customers come first, with the kW that they feed.

    A *pattern* names a point in any box: its shares run from -1, the lower end, to 1, the upper.
    """

    up: np.ndarray
    down: np.ndarray

    def at(self, patterns: np.ndarray) -> np.ndarray:
        """Coordinate x column."""
        return patterns * np.where(patterns > 0, self.up[:, None], self.down[:, None])

    def pattern_of(self, points: np.ndarray) -> np.ndarray:
        return points / np.maximum(np.where(points > 0, self.up[:, None], self.down[:, None]), 1e-300)

    @property
    def centre(self) -> np.ndarray:
        return (self.up - self.down) / 2

    @property
    def radius(self) -> np.ndarray:
        return (self.up + self.down) / 2


def corner_for(slopes: np.ndarray) -> np.ndarray:
    """The pattern at which a linear function is greatest."""
    return np.where(slopes > 0, 1.0, -1.0)


@dataclass(frozen=True)
class LinearLimits:
    """Each limit's usage at the point y, where 0 is that at the origin and 1 is the limit.

        a voltage or a meter's power:   Re(slopes y)
        a current or an unbalance:      |size + slopes y| - size

    The second kind is `round`: its phasor may turn any way, so its worst corner changes with the size of the box.
    """

    slopes: np.ndarray  # limit x coordinate, complex
    size: np.ndarray
    round: np.ndarray

    @cached_property
    def _along(self) -> np.ndarray:
        return np.ascontiguousarray(self.slopes.real)

    @cached_property
    def _along_sizes(self) -> np.ndarray:
        return np.abs(self._along)

    @cached_property
    def _round_sizes(self) -> np.ndarray:
        return np.abs(self.slopes[self.round])

    def rows(self, chosen: np.ndarray) -> "LinearLimits":
        return LinearLimits(self.slopes[chosen], self.size[chosen], self.round[chosen])

    def usage(self, point: np.ndarray, turn: np.ndarray) -> np.ndarray:
        """Of each phasor, only its part in the direction `turn` counts."""
        change = self.slopes @ point
        return np.where(self.round, (turn * (self.size + change)).real - self.size, change.real)

    def ceiling(self, box: Box) -> np.ndarray:
        """No point of the box has a higher usage."""
        most = self._straight(box)
        most[self.round] = self._round_sizes @ np.maximum(box.up, box.down)
        return most

    def _straight(self, box: Box) -> np.ndarray:
        return self._along @ box.centre + self._along_sizes @ box.radius

    def nearest(self, box: Box) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The limits that come near the worst usage in the box, the direction in which each does, and its usage.

        A round limit is listed once for each such direction. The AC flow may rank those otherwise than this model.
        """
        straight = self._straight(box)
        floor = NEAR * straight.max(initial=0.0)
        flat = np.flatnonzero(~self.round & (straight >= floor))
        turning = np.flatnonzero(self.round & (self.ceiling(box) >= floor))
        own, turn, reach = self.rows(turning)._furthest(box)
        chosen, turn = np.append(flat, turning[own]), np.append(np.ones(len(flat)), turn)
        usage = np.append(straight[flat], reach)
        kept = (usage >= NEAR * usage.max(initial=0.0)) & (usage > 0)
        return chosen[kept], turn[kept], usage[kept]

    def _furthest(self, box: Box) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A box maps to a polygon of phasors. Returns the row, the direction and the usage of its furthest corners.

        The corner that lies furthest in some direction gives a better direction: its own.
        """
        centre = self.size + self.slopes @ box.centre
        along = (TURNS[:, None] * centre).real
        spread = np.array([np.abs((turn * self.slopes).real) @ box.radius for turn in TURNS])
        reach = np.vstack([spread + along, spread - along])
        best = reach.max(axis=0)
        promising = (reach == best) | (reach - self.size >= NEAR * (best - self.size))
        direction, rows = np.nonzero(promising)
        tried, turn = self.rows(rows), np.append(TURNS, -TURNS)[direction]
        for _ in range(2):
            phasor = centre[rows] + (tried.slopes * tried.corners(turn).T) @ box.radius
            turn = np.exp(-1j * np.angle(phasor))
        sector = np.round(np.angle(phasor) / SAME_DIRECTION)
        distinct = np.unique(np.vstack([rows, sector]), axis=1, return_index=True)[1]
        return rows[distinct], turn[distinct], (np.abs(phasor) - tried.size)[distinct]

    def corners(self, turn: np.ndarray) -> np.ndarray:
        """Coordinate x limit: the patterns that move each phasor furthest in its direction."""
        return corner_for((turn[:, None] * self.slopes).real).T
