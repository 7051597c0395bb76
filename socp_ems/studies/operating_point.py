"""What a case's devices do over a period without any plan, and where its regulators go from step to step."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from socp_ems.case.case import Case
from socp_ems.devices.commands import FORMS_GRID, POSITION
from socp_ems.devices.view import Window
from socp_ems.optimization.playback import play
from socp_ems.system.power_system import PowerSystem
from socp_ems.system.regulators import Rest
from socp_ems.system.response import Commands, DeviceResponse

STEPS_AT_ONCE = 96  # a playback keeps all outcomes, which for a year would fill the memory
AUDITED_READINGS = ("load_share", FORMS_GRID)

Settle = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], Rest]  # of columns, start, low and high


class Idle(NamedTuple):
    """The arrays are by step."""

    controls: dict[tuple[str, str], np.ndarray]  # by device and control
    readings: dict[str, np.ndarray]  # those that an audit needs
    broken: list[tuple[int, str, str, float, float]]  # step, device, limit, value and bound


def idle_devices(case: Case, window: Window) -> Idle:
    """Storage rests, and everything else follows its rule. Positions are left to `RegulatorPaths`."""
    if len(case.devices) == len(case.positioned):
        return Idle({}, {}, [])
    system, states = PowerSystem(case), case.initial_states()
    # Only the holder of an island feels the positions, through the losses.
    held = {} if case.islands else {d.name: {POSITION: states[d.name][POSITION]} for d in case.positioned}

    def decide(step: int, devices: DeviceResponse) -> Commands:
        return devices.idle() | held

    controls, readings = np.zeros((len(system.injections.controls), len(window))), dict[str, np.ndarray]()
    broken: list[tuple[int, str, str, float, float]] = []
    for first in range(0, len(window), STEPS_AT_ONCE):
        steps = slice(first, first + STEPS_AT_ONCE)
        course = play(system, window.in_steps(steps), states, decide)
        controls[:, steps] = course.controls
        states = {name: outcome.state for name, outcome in course.outcomes[-1][1].items()}
        for step, outcomes in course.outcomes:
            for name, outcome in outcomes.items():
                cut_off = {"unserved_kw": (outcome.unserved_kw, 0.0)} if outcome.unserved_kw else {}
                for limit, (value, bound) in (outcome.broken | cut_off).items():
                    broken.append((first + step, name, limit, value, bound))
                for key in outcome.readings.keys() & AUDITED_READINGS:
                    if (column := f"{name}.{key}") not in readings:
                        readings[column] = np.zeros(len(window))
                    readings[column][first + step] = outcome.readings[key]
    return Idle(dict(zip(system.injections.controls, controls, strict=True)), readings, broken)


class Path(NamedTuple):
    """Each is regulator x column."""

    before: np.ndarray  # the positions from which a column starts
    low: np.ndarray  # the range that is within reach from there
    high: np.ndarray
    positions: np.ndarray  # where they come to rest
    hunting: np.ndarray

    def in_columns(self, columns: np.ndarray | slice) -> "Path":
        return Path(*(part[:, columns] for part in self))


class RegulatorPaths:
    """A regulator stays where it is while it is in its band, so each step depends on the one before.

    All steps are nevertheless settled at once, from guessed starts. Those whose start proves wrong are settled again.
    Each round corrects at least the first wrong step, and the result is that of the plant.
    """

    def __init__(self, case: Case) -> None:
        devices = case.positioned
        self.automatic = np.array([d.by_rule and not d.moves_once for d in devices], bool)
        self.initial = np.array([d.initial_state()[POSITION] for d in devices], int)
        self._low, self._high = np.reshape([d.position_range for d in devices], (-1, 2)).T[:, :, None]
        daily = [np.inf if d.max_steps_per_day is None else d.max_steps_per_day for d in devices]
        self._daily = np.where(self.automatic, daily, 0.0)[:, None]

    def reach(self, before: np.ndarray, moves_today: np.ndarray | int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest positions that can follow these."""
        left = np.maximum(self._daily - moves_today, 0)
        low, high = np.maximum(self._low, before - left), np.minimum(self._high, before + left)
        return np.minimum(low, before).astype(int), np.maximum(high, before).astype(int)

    def follow(self, settle: Settle, guess: np.ndarray, begins: np.ndarray, day: np.ndarray) -> Path:
        """Each column starts where the one before it ends. Where a run `begins`, the `guess` is its true start."""
        columns, before = np.arange(len(day)), guess.copy()
        path = Path(before, *self.reach(before), before.copy(), np.zeros(before.shape, bool))
        midnight = np.maximum.accumulate(np.where(begins | (day != np.roll(day, 1)), columns, 0))
        wrong = columns if self.automatic.any() else columns[:0]
        while len(wrong):
            path.positions[:, wrong], path.hunting[:, wrong] = settle(wrong, *path.in_columns(wrong)[:3])
            # A regulator that did not move in a step is expected to stay there from its new start too.
            last_move = np.maximum.accumulate(
                np.where((path.positions != before) | begins, columns, 0), axis=1
            )
            after = np.take_along_axis(path.positions, last_move, axis=1)
            before = np.where(begins, guess, np.roll(after, 1, axis=1))
            earlier_moves = np.cumsum(moves := np.abs(after - before), axis=1) - moves
            starts = (before, *self.reach(before, earlier_moves - earlier_moves[:, midnight]))
            wrong = np.flatnonzero((np.array(starts) != np.array(path[:3])).any(axis=(0, 1)))
            path = Path(*starts, path.positions, path.hunting)
        return path
