"""Plays commands through the devices' own physics over a horizon, without a solver."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from socp_ems.devices.base import Command, Device, Outcome, clip
from socp_ems.devices.claims import turning_points
from socp_ems.devices.site import Site
from socp_ems.devices.view import State, Window
from socp_ems.formulations.site_rules import allowed_kw
from socp_ems.system.power_system import PowerSystem

Commands = dict[str, Command]
Plan = dict[str, dict[str, np.ndarray]]  # commands by device, then by name, over steps


def commands_at(plan: Plan, step: int) -> Commands:
    return {name: {key: float(values[step]) for key, values in parts.items()} for name, parts in plan.items()}


def controls_of(system: PowerSystem, outcomes: dict[str, Outcome]) -> np.ndarray:
    return np.array([getattr(outcomes[name], power) for name, power in system.controls], float)


class _Site(Site):
    """A rule tries many sets of commands, of which most are the same for most devices."""

    @cached_property
    def _known(self) -> dict[tuple, Outcome]:
        return {}

    def step(self, device: Device, command: Command) -> Outcome:
        if (key := (device.name, *command.items())) not in self._known:
            self._known[key] = super().step(device, command)
        return self._known[key]


class Present:
    """The devices in one step."""

    def __init__(self, system: PowerSystem, states: dict[str, State], now: Window) -> None:
        self.system, self.now = system, now
        self.site = _Site(system.case.devices, system.case.balances, states, now)

    def _rules(self, given: Commands) -> Commands:
        system, now = self.system, self.now
        return self.site.rules(system.meter_shares(now), -system.fixed_kw(now)[:, 0], given)

    def idle(self) -> Commands:
        """Doing nothing: storage rests, and everything else follows its rule."""
        devices = self.system.case.devices
        ruled = {device.name: {"follow_rule": 1.0} for device in devices if device.by_rule}
        resting = {
            device.name: {"p_kw" if device.electric else "heat_kw": 0.0}
            for device in devices
            if device.category == "storage" and not device.by_rule
        }
        return self._rules(resting) | ruled

    def respond(self, commands: Commands) -> dict[str, Outcome]:
        planned = {name: command for name, command in commands.items() if "follow_rule" not in command}
        if len(planned) < len(self.system.case.devices):
            commands = self._rules(planned)
        outcomes = self.site.respond(commands)
        if self.system.case.tariff.limits_storage:
            for device in self.system.case.electric_devices:
                if device.category == "storage":
                    p_kw = clip(
                        outcomes[device.name].p_kw, *allowed_kw(self.system, device, outcomes, self.now)
                    )
                    outcomes[device.name] = self.site.step(device, commands[device.name] | {"p_kw": p_kw})
        return outcomes

    def controls(self, outcomes: dict[str, Outcome]) -> np.ndarray:
        return controls_of(self.system, outcomes)


@dataclass(frozen=True)
class Course:
    """What the devices did over a horizon."""

    commands: list[Commands]  # by step
    controls: np.ndarray  # control x step
    outcomes: list[tuple[int, dict[str, Outcome]]]  # each with its step, which may have several


def play(
    system: PowerSystem, window: Window, states: dict[str, State], decide: Callable[[int, Present], Commands]
) -> Course:
    """`decide` gives the commands of each step."""
    course = Course([], np.zeros((len(system.controls), len(window))), [])
    views = Present(system, states, window).site.views
    cuts = np.unique([second for d in system.case.devices for second in turning_points(d, views[d.name])])
    for step in range(len(window)):
        now = window.step(step)
        present = Present(system, states, now)
        course.commands.append(decide(step, present))
        for part in _split(now, cuts):
            present = present if part is now else Present(system, states, part)
            outcomes = present.respond(course.commands[-1])
            course.controls[:, step] += present.controls(outcomes) * part.clock.hours / now.clock.hours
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
