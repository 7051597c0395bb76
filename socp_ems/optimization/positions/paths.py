"""The cheapest positions of a few devices over a horizon, by dynamic programming.

    J[t](n) = cost[t](n) + min over m of  J[t-1](m) + price . |n - m|

A device that would pass its daily allowance also has the moves that it has made that day in its state.
"""

from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple

import numpy as np

from socp_ems.formulations.travel import Travel


class _Transition(NamedTuple):
    cost: np.ndarray  # from state x to state; infinite where that is not allowed
    origins: np.ndarray  # the few states from which each one can be reached
    from_origins: np.ndarray  # their entries of `cost`


@dataclass(frozen=True)
class _Axis:
    """One device's states."""

    travel: Travel
    device: int
    position: np.ndarray
    used: np.ndarray | None  # the moves of the day so far, if they are counted
    _known: dict[tuple, _Transition] = field(default_factory=dict)

    def transition(self, step: int) -> _Transition:
        """Into this step. Before the first there is one state."""
        travel, day = self.travel, self.travel.day[step]
        key = (
            step == 0,
            day == travel.day[step - 1],
            travel.may_move[self.device, step],
            travel.allowance[self.device, day],
        )
        if key not in self._known:
            cost = self._cost(*key)
            origins = np.argsort(cost, axis=0)[: np.isfinite(cost).sum(axis=0).max()]
            self._known[key] = _Transition(cost, origins, np.take_along_axis(cost, origins, axis=0))
        return self._known[key]

    def _cost(self, is_first: bool, same_day: bool, may_move: bool, allowance: float) -> np.ndarray:
        before = self.travel.start[[self.device]] if is_first else self.position
        moves = np.abs(self.position - before[:, None])
        allowed = may_move | (moves == 0)
        if self.used is not None:
            earlier = self.used[:, None] if same_day and not is_first else 0
            allowed &= (self.used == moves + earlier) & (self.used <= allowance)
        return np.where(allowed, self.travel.price[self.device] * moves, np.inf)


def cheapest_path(
    travel: Travel, devices: list[int], values: list[np.ndarray], cost: np.ndarray
) -> np.ndarray:
    """Device x step. `cost` has an axis for the steps, then one for the `values` of each device's position."""
    counted: set[int] = set()
    while True:
        axes = [
            _axis(travel, device, own, device in counted) for device, own in zip(devices, values, strict=True)
        ]
        places = np.ix_(
            *(np.searchsorted(own, axis.position) for own, axis in zip(values, axes, strict=True))
        )
        positions = travel.resting
        positions[devices] = _solve(axes, np.array([own[places] for own in cost]))
        if not (beyond := set(np.flatnonzero(~travel.allows(positions)).tolist()) - counted):
            return positions[devices]
        counted |= beyond


def _axis(travel: Travel, device: int, values: np.ndarray, counted: bool) -> _Axis:
    if not counted:
        return _Axis(travel, device, values, None)
    allowance = travel.allowance[device]
    used = np.arange(int(allowance[np.isfinite(allowance)].max()) + 1)
    return _Axis(travel, device, np.repeat(values, len(used)), np.tile(used, len(values)))


def _solve(axes: list[_Axis], cost: np.ndarray) -> np.ndarray:
    totals, transitions = [np.zeros([1] * len(axes))], []
    for step in range(len(cost)):
        transitions.append([axis.transition(step) for axis in axes])
        total = totals[-1]
        for own in transitions[-1]:  # moves cost the same together as apart, so the devices take turns
            total = (np.moveaxis(total, 0, -1)[..., own.origins] + own.from_origins).min(axis=-2)
        totals.append(total + cost[step])
    path, onward = [], np.zeros(1)
    for total, matrices in zip(totals[:0:-1], transitions[::-1], strict=True):
        state = np.unravel_index((total + onward).argmin(), total.shape)
        path.append([axis.position[own] for axis, own in zip(axes, state, strict=True)])
        onward = reduce(
            np.add.outer, [matrix.cost[:, own] for matrix, own in zip(matrices, state, strict=True)]
        )
    return np.array(path[::-1]).T
