"""Plays commands through the devices' own physics over a horizon, without a solver."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from socp_ems.devices.base import Outcome
from socp_ems.devices.view import State, Window
from socp_ems.system.power_system import PowerSystem
from socp_ems.system.response import Commands, DeviceResponse

Plan = dict[str, dict[str, np.ndarray]]  # commands by device, then by name, over steps


def commands_at(plan: Plan, step: int) -> Commands:
    return {name: {key: float(values[step]) for key, values in parts.items()} for name, parts in plan.items()}


@dataclass(frozen=True)
class Course:
    """What the devices did over a horizon."""

    commands: list[Commands]  # by step
    controls: np.ndarray  # control x step
    outcomes: list[tuple[int, dict[str, Outcome]]]  # each with its step, which may have several


def play(
    system: PowerSystem,
    window: Window,
    states: dict[str, State],
    decide: Callable[[int, DeviceResponse], Commands],
) -> Course:
    """`decide` gives the commands of each step."""
    course = Course([], np.zeros((len(system.injections.controls), len(window))), [])
    views = DeviceResponse(system, states, window).site.views
    cuts = np.unique([second for d in system.case.devices for second in d.turning_points(views[d.name])])
    for step in range(len(window)):
        now = window.step(step)
        devices = DeviceResponse(system, states, now)
        course.commands.append(decide(step, devices))
        for part in _split(now, cuts):
            devices = devices if part is now else DeviceResponse(system, states, part)
            outcomes = devices.respond(course.commands[-1])
            course.controls[:, step] += devices.controls(outcomes) * part.clock.hours / now.clock.hours
            course.outcomes.append((step, outcomes))
            states = {name: outcome.state for name, outcome in outcomes.items()}
    return course


def _split(now: Window, cuts: np.ndarray) -> list[Window]:
    """One step, in parts that end at these seconds."""
    clock = now.clock
    start, end = clock.edges
    if not len(inner := cuts[(cuts > start) & (cuts < end)]):
        return [now]
    parts = []
    for first, last in pairwise([start, *inner, end]):
        own = replace(
            clock,
            seconds=np.array([first]),
            hours=np.array([(last - first) / 3600]),
            hour_of_day=clock.hour_of_day + (first - start) / 3600,
            hours_left_today=clock.hours_left_today + (end - last) / 3600,
            into_row=(clock.into_row + int(first - start)) % clock.row_seconds,
        )
        parts.append(replace(now, clock=own, day_ends=now.day_ends & (last == end)))
    return parts
