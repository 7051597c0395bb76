"""Plays a schedule through the intervals of its horizon, to see what the means of its steps hide."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from socp_ems.devices.base import ROUNDING_KW
from socp_ems.devices.commands import CURTAILED_KW, MISSED_KWH
from socp_ems.devices.view import State, View, Window
from socp_ems.formulations.soft_limits import ceiling_of
from socp_ems.optimization.planner import Schedule
from socp_ems.optimization.playback import Plan, commands_at, play
from socp_ems.optimization.robust.planner import HOLD_TO_PLAN_KW, RobustPlanner
from socp_ems.powerflow.limits import Bounds
from socp_ems.system.customer_limits import LIMITED_KW
from socp_ems.system.power_system import PowerSystem
from socp_ems.system.response import DeviceResponse
from socp_ems.system.swings import swing_of

KEPT = 0.3  # tolerances: a limit that is passed by less is kept
NO_FLOW = 1e4  # tolerances, for an interval without a power flow
BISECTIONS = 10
AT_END = 1e-4  # of a device's power: nearer than this to an end of its range is the solver's rounding
CHUNK = 1_000_000  # node x interval entries solved at once


@dataclass(frozen=True)
class Findings:
    commands: Plan
    over: np.ndarray  # limit x step: value - bound in the worst interval
    excess: np.ndarray  # by step: the worst of all limits and intervals, in tolerances
    total: float  # the excess of all limits, summed over time
    missed: bool  # some need of a device is not met
    worse_than_idle: bool  # in some interval it breaks a limit by more than doing nothing would
    strained: np.ndarray  # by step: a customer's limit is broken, or is kept at the cost of a need


class Rehearsal:
    """The devices' own models run the first `played` steps. In the others, they are taken to hold their setpoints."""

    def __init__(
        self,
        system: PowerSystem,
        window: Window,
        states: dict[str, State],
        played: int,
        robust: RobustPlanner | None,
    ) -> None:
        assert window.intervals is not None
        self._system, self._window, self._fine, self._states = system, window, window.intervals, states
        self._step, self._played, self._robust = window.step_of_interval, played, robust
        self._starts = np.searchsorted(self._step, np.arange(len(window)))
        self._injection, self._bounds = system.injections.at(self._fine), system.bounds(self._fine)
        self._ranges = {
            device.name: ends
            for device in system.case.electric_devices
            if not device.by_rule and (ends := device.cap_range_kw(View(self._fine, device.name, {})))
        }

    def bounds(self, values: np.ndarray, over: np.ndarray) -> Bounds:
        """Bounds on the steps' means, whose `values` are known, under which each worst interval just keeps its own."""
        stated, on_meter = self._system.bounds(self._window), self._system.limits.on_meter[:, None]
        balances = self._system.islands.balances(self._window)  # these hold on the means, too
        bound = np.where(np.isnan(values - over) | balances, stated.bound, values - over)
        # The size of a current or a voltage must keep some room to lie in.
        least = stated.bound[~on_meter[:, 0]] - 0.9 * np.abs(stated.bound[~on_meter[:, 0]])
        bound[~on_meter[:, 0]] = np.maximum(bound[~on_meter[:, 0]], least)
        return replace(stated, bound=bound)

    def expected_bounds(self, controls: np.ndarray) -> Bounds:
        """`bounds` for a plan whose controls will be near these."""
        system = self._system
        flow = system.power_flow.solve(system.injections.at(self._window).demand(controls), tolerance=1e-7)
        caps = {name: controls[system.injections.control_of[name, "p_kw"]] for name in self._ranges}
        over = self._values(self._held(controls, caps)) - self._bounds.bound
        values = np.where(flow.solved, system.limits.values(flow), np.nan)
        return self.bounds(values, np.maximum.reduceat(over, self._starts, axis=1))

    def try_out(self, schedule: Schedule) -> tuple[Findings, np.ndarray]:
        """Plants follow the weather, except in the steps where holding them to the plan keeps a limit better.

        Returns also how far they follow it in each step: 1 or 0.
        """
        freedom = np.ones(len(self._window))
        free = self._play(schedule, freedom)
        if not (doubtful := (free.excess > KEPT) & self._reach(schedule)[1]).any():
            return free, freedom
        held = self._play(schedule, 1.0 - doubtful)
        freedom = 1.0 - (doubtful & (held.excess < free.excess - KEPT))
        return held if (freedom == 1.0 - doubtful).all() else self._play(schedule, freedom), freedom

    def lift_caps(self, schedule: Schedule, found: Findings, freedom: np.ndarray) -> Findings:
        """Raise each cap from the planned mean as far as the limits allow."""
        if freedom.all() or self._robust is not None:  # a higher cap would also let more error through
            return found
        low, high, allowed = freedom, np.ones(len(freedom)), np.maximum(found.excess, KEPT / 2)
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            values = self._values(self._held(schedule.controls, self._caps(schedule, middle)))
            keeps = self._worst(self._excess(values)) <= allowed
            low, high = np.where(keeps, middle, low), np.where(keeps, high, middle)
        lifted = self._play(schedule, low)
        if (worse := lifted.excess > np.maximum(found.excess, KEPT) + 1e-6).any():
            lifted = self._play(schedule, np.where(worse, freedom, low))
        return lifted

    def _reach(self, schedule: Schedule) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """For each plant and step: how far the weather takes it beyond its planned mean, if the plan lets it."""
        hours, reach = self._fine.clock.hours, {}
        for name, ends in self._ranges.items():
            planned, reach[name] = schedule.commands[name]["p_kw"], np.zeros(len(self._window))
            for end, extreme in zip(ends, (np.minimum, np.maximum), strict=True):
                mean = np.add.reduceat(end * hours, self._starts) / self._window.clock.hours
                beyond = extreme.reduceat(end, self._starts) - planned
                rounding = AT_END * np.abs(mean) + ROUNDING_KW
                follows = (np.abs(planned - mean) <= rounding) & (np.abs(beyond) > 2 * rounding)
                reach[name] = np.where(follows, beyond, reach[name])
        return reach, np.any([np.zeros(len(self._window)), *reach.values()], axis=0)

    def _caps(self, schedule: Schedule, freedom: np.ndarray) -> dict[str, np.ndarray]:
        reach = self._reach(schedule)[0]
        return {name: schedule.commands[name]["p_kw"] + freedom * kw for name, kw in reach.items()}

    def _held(self, controls: np.ndarray, caps: dict[str, np.ndarray]) -> np.ndarray:
        """Control x interval, with each device at its setpoint, but for the holders of islands."""
        system, fine = self._system, controls[:, self._step]
        for name, swing in swing_of(system.case, self._window.spread(), self._fine).items():
            fine[system.injections.control_of[name, "p_kw"]] += swing
        for name, cap in caps.items():
            fine[system.injections.control_of[name, "p_kw"]] = np.clip(cap[self._step], *self._ranges[name])
        return system.islands.held(self._fine, self._injection, fine)

    def _play(self, schedule: Schedule, freedom: np.ndarray) -> Findings:
        commands, caps = dict(schedule.commands), self._caps(schedule, freedom)
        for name, reach in self._reach(schedule)[0].items():
            planned = commands[name]
            commands[name] = planned | {"p_kw": caps[name]}
            if CURTAILED_KW in planned:  # without a cap it follows the sun, also beyond its forecast
                kept = (planned[CURTAILED_KW] == HOLD_TO_PLAN_KW) & (reach != 0)  # a robust plan's own cap
                caps[name] = np.where(kept, planned["p_kw"], caps[name])
                capped = (reach != 0) & (freedom < 1)
                commands[name] = planned | {
                    "p_kw": np.where(capped, caps[name], planned["p_kw"]),
                    CURTAILED_KW: np.where(capped, HOLD_TO_PLAN_KW, planned[CURTAILED_KW]),
                }
        controls, states = self._held(schedule.controls, caps), self._states
        missed = any(
            parts[MISSED_KWH].sum() > ROUNDING_KW for parts in commands.values() if MISSED_KWH in parts
        )
        limited, broken = np.zeros((2, len(self._window)), bool)
        by_step = [commands_at(commands, step) for step in range(self._played)]
        for interval in np.flatnonzero(self._step < self._played).tolist():
            devices = DeviceResponse(self._system, states, self._fine.step(interval))
            outcomes = devices.respond(by_step[self._step[interval]])
            controls[:, interval] = devices.controls(outcomes)
            states = states | {name: outcome.state for name, outcome in outcomes.items()}
            missed = missed or any(outcome.unmet for outcome in outcomes.values())
            for meter in (outcomes[own.name] for own in self._system.case.customers):
                limited[self._step[interval]] |= meter.readings.get(LIMITED_KW, 0.0) > ROUNDING_KW
                broken[self._step[interval]] |= bool(meter.broken)
        values = self._values(controls)
        if self._robust is not None:
            values += self._robust.rise_in_intervals(replace(schedule, commands=commands), controls)
        excess = self._excess(values)
        total = np.where(excess > KEPT, excess, 0.0).sum(axis=0) @ self._fine.clock.hours
        over = np.maximum.reduceat(values - self._bounds.bound, self._starts, axis=1)
        # Doing nothing is compared only with a plan that was played to its end, without forecast errors.
        comparable = self._played == len(self._window) and self._robust is None
        worse = comparable and (excess > 1).any() and (excess > 1 + self._idle_excess).any()
        return Findings(
            commands,
            over,
            self._worst(excess),
            float(total),
            missed,
            bool(worse),
            broken | (limited & missed),
        )

    @cached_property
    def _idle_excess(self) -> np.ndarray:
        """Limit x interval, in tolerances. Zero where doing nothing keeps the limit."""
        idle = play(self._system, self._fine, self._states, lambda _, devices: devices.idle())
        no_floor = np.full(self._bounds.bound.shape, -np.inf)
        ceiling = ceiling_of(self._system, self._fine, self._values(idle.controls), no_floor)
        return np.maximum(self._excess(ceiling), 0.0)

    def _values(self, controls: np.ndarray) -> np.ndarray:
        """Limit x interval. NaN where the flow has no solution."""
        system, demand = self._system, self._injection.demand(controls)
        parts = np.array_split(
            demand, -(-max(len(demand), system.feeder.width) * demand.shape[1] // CHUNK), axis=1
        )
        flows = (system.power_flow.solve(part, tolerance=1e-8) for part in parts)
        return np.hstack([np.where(flow.solved, system.limits.values(flow), np.nan) for flow in flows])

    def _excess(self, values: np.ndarray) -> np.ndarray:
        excess = self._bounds.excess(values)[self._system.limits.controllable]
        return np.where(np.isnan(excess), NO_FLOW, excess)

    def _worst(self, excess: np.ndarray) -> np.ndarray:
        return np.maximum.reduceat(excess.max(axis=0, initial=0.0), self._starts)
