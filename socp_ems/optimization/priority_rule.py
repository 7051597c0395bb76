"""Schedules without an integer search: in each step, admit the waiting loads in order while the limits hold.

Each admission is checked in the AC flow. A load that does not fit gets what is left if it can modulate, and
otherwise lets the next one pass. Batteries, solar plants and generators then move as in the real-time layer.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from socp_ems.devices.base import ROUNDING_KW, Command, Device, Headroom, Outcome
from socp_ems.devices.claims import Claim
from socp_ems.devices.commands import CURTAILED_KW
from socp_ems.devices.view import State, View
from socp_ems.formulations import soft_limits
from socp_ems.formulations.problem import Problem
from socp_ems.optimization.least_move import secure_controls
from socp_ems.optimization.playback import Course, play
from socp_ems.powerflow.limits import Bounds
from socp_ems.system.response import Commands, DeviceResponse

MIN_KW = 10 * ROUNDING_KW  # less than this is not worth admitting
# The lowest goes first. Ties go to the load that has asked longest, and then by the order of the devices.
ORDERS: dict[str, Callable[[Claim], float]] = {
    "first come, first served": lambda claim: 0.0,
    "least laxity first": lambda claim: claim.latest_start,
    "earliest deadline first": lambda claim: claim.deadline,
    "highest priority first": lambda claim: -claim.device.priority_level,
}


def priority_courses(
    problem: Problem, states: dict[str, State], idle: Course
) -> Iterator[tuple[str, Course]]:
    """Each rule's name and course. The later ones let loads draw on batteries and generators."""
    can_support = any(
        device.category != "load" and not device.by_rule for device in problem.system.case.electric_devices
    )
    for supported in (False, True) if can_support else (False,):
        untried = set(ORDERS)
        for name in ORDERS:
            if name in untried:
                rule = _Rule(problem, name, supported, idle)
                yield name, play(problem.system, problem.window, states, rule.decide)
                if not rule.refused:  # every load was admitted, so no rule can admit more
                    return
                untried -= rule.same_as


@dataclass(frozen=True)
class _Bid:
    claim: Claim
    control: int
    kw: float  # at its full command
    outcome: Outcome


class _Rule:
    def __init__(self, problem: Problem, order: str, supported: bool, idle: Course) -> None:
        self._problem, self._system, self._order, self._supported = problem, problem.system, order, supported
        self._bound = problem.bounds.bound
        if problem.chosen_protection is not None:
            self._bound = self._bound - problem.chosen_protection[1]
        self._asking_since: dict[str, int] = {}
        self._peers: Mapping[str, tuple[Device, State]] = {}
        self.refused = False  # some load had to wait
        self.same_as = set(ORDERS)  # the orders that have agreed with this one wherever it did
        # The controls that later steps cannot avoid. Cycles and minimum runs are booked here as they start.
        self._booked, self._support = idle.controls.copy(), np.zeros(len(idle.controls))
        for device in problem.system.case.electric_devices:
            if device.category == "load" and not (device.by_rule or device.is_essential):
                self._booked[self._control(device.name)] = 0.0

    def _control(self, name: str) -> int:
        return self._system.injections.control_of[name, "p_kw"]

    def _draw_kw(self, device: Device, outcome: Outcome, now: View) -> float:
        """Where limits are judged within the steps, a cycle needs room for its peak."""
        return -outcome.p_kw if self._problem.window.intervals is None else device.peak_draw_kw(outcome, now)

    def decide(self, step: int, devices: DeviceResponse) -> Commands:
        commands, views = devices.idle(), devices.site.views
        wished, self._peers = devices.respond(commands), devices.site.peers
        claims = [
            claim
            for device in self._system.case.electric_devices
            if not device.by_rule
            if (claim := device.claim(commands[device.name], wished[device.name], views[device.name]))
        ]
        commands |= {claim.device.name: claim.held_to(0.0) for claim in claims}
        waiting, rooms = devices.respond(commands), self._rooms(devices)
        if step == 0:  # cycles that were under way before the horizon
            for device in self._system.case.electric_devices:
                if not device.by_rule and (finish := device.finishing_command) is not None:
                    self._book(step, device, finish, waiting[device.name])
        controls = devices.controls(waiting)
        for device in self._system.case.electric_devices:
            name = device.name
            controls[self._control(name)] = -self._draw_kw(device, waiting[name], views[name])
            if device.ports and device.category == "generation":  # it may stop once a heat pump is admitted
                controls[self._control(name)] = min(waiting[name].p_kw, wished[name].p_kw)
        for name in rooms if self._supported else ():
            device, control = self._peers[name][0], self._control(name)
            most_kw = devices.allowed_kw(device, waiting)[1]
            most_kw = min(rooms[name].p_kw[1], most_kw if device.category == "storage" else math.inf)
            self._support[control] = most_kw - controls[control]

        bids, queues = [], self._queues(step, claims, devices, waiting)
        for claim in queues[self._order]:
            name = claim.device.name
            # What a heat pump draws depends on its circuit.
            outcome = wished[name] if claim.device.ports else devices.site.step(claim.device, claim.full)
            bids.append(
                _Bid(claim, self._control(name), self._draw_kw(claim.device, outcome, views[name]), outcome)
            )
        commands |= self._admit(step, controls + self._support, bids)
        if any(commands[claim.device.name] is not claim.full for claim in claims):
            self.refused = True
            self.same_as &= {order for order, queue in queues.items() if queue == queues[self._order]}
        return self._correct(step, devices, commands, rooms)

    def _rooms(self, devices: DeviceResponse) -> dict[str, Headroom]:
        return {
            device.name: room
            for device in self._system.case.electric_devices
            if device.category != "load" and not device.by_rule
            if (room := device.headroom(devices.site.views[device.name])) is not None
        }

    def _queues(
        self, step: int, claims: list[Claim], devices: DeviceResponse, waiting: dict[str, Outcome]
    ) -> dict[str, list[Claim]]:
        """The claims in each order. Heating is due now if waiting would leave a need on its circuit unmet."""
        self._asking_since = {c.device.name: self._asking_since.get(c.device.name, step) for c in claims}
        second, balances = float(devices.now.clock.seconds[0]), self._system.case.balances

        def place(order: str, claim: Claim) -> tuple[float, ...]:
            device = claim.device
            served = [device, *(peer for port in device.ports for peer, _ in balances[port.balance])]
            if claim.deadline == math.inf and any(waiting[peer.name].unmet for peer in served):
                claim = replace(claim, deadline=second, latest_start=second)
            rank = -device.priority_level if device.is_essential else ORDERS[order](claim)
            return not device.is_essential, rank, self._asking_since[device.name]

        return {order: sorted(claims, key=partial(place, order)) for order in ORDERS}

    def _values(self, steps: np.ndarray, controls: np.ndarray) -> np.ndarray:
        """Limit x column, where each column of `controls` has its step. Infinite without a power flow."""
        flow = self._system.power_flow.solve(self._problem.injection.in_steps(steps).demand(controls))
        return np.where(flow.solved, self._system.limits.values(flow), np.inf)

    def _ceiling(self, steps: np.ndarray, controls: np.ndarray) -> np.ndarray:
        """A limit that is broken anyway may not get worse."""
        allowed = np.maximum(self._bound[:, steps], self._values(steps, controls))
        return allowed + soft_limits.BROKEN * self._problem.bounds.tolerance[:, steps]

    def _admit(self, step: int, controls: np.ndarray, bids: list[_Bid]) -> Commands:
        """One power flow tries all leading parts of the queue at once."""
        admitted: Commands = {}
        if not bids:
            return admitted
        ceiling = self._ceiling(np.array([step]), controls[:, None])
        while bids:
            trials = np.repeat(controls[:, None], len(bids) + 1, axis=1)
            for place, bid in enumerate(bids, start=1):
                trials[bid.control, place:] = -bid.kw
            values = self._values(np.full(len(bids) + 1, step), trials)
            for place, bid in enumerate(bids):
                claim, before, after = bid.claim, values[:, [place]], values[:, [place + 1]]
                if not (over := after > ceiling).any() and self._fits_later(step, bid):
                    admitted[claim.device.name], controls[bid.control] = claim.full, -bid.kw
                    continue
                if over.any():  # values are convex in a load, so the chord errs on the safe side
                    share = float(((ceiling - before)[over] / (after[over] - before[over])).min())
                    kw = -controls[bid.control] + share * (bid.kw + controls[bid.control])
                    if kw >= max(claim.least_kw, MIN_KW) and self._fits_later(step, bid):
                        admitted[claim.device.name], controls[bid.control] = claim.held_to(kw), -kw
                break
            bids = self._with_a_chance(step, controls, bids[place + 1 :], ceiling)
        return admitted

    def _with_a_chance(
        self, step: int, controls: np.ndarray, bids: list[_Bid], ceiling: np.ndarray
    ) -> list[_Bid]:
        """Those that would fit alone, at their least power."""
        if not bids:
            return []
        trials = np.repeat(controls[:, None], len(bids), axis=1)
        for place, bid in enumerate(bids):
            trials[bid.control, place] = -min(max(bid.claim.least_kw, MIN_KW), bid.kw)
        fits = np.asarray((self._values(np.full(len(bids), step), trials) <= ceiling).all(axis=0))
        return [bid for bid, fit in zip(bids, fits, strict=True) if fit]

    def _fits_later(self, step: int, bid: _Bid) -> bool:
        """Book the rest of a cycle or of a minimum run, if the later steps have room for it."""
        if not bid.claim.commits:
            return True
        before = self._booked.copy()
        steps = self._book(step, bid.claim.device, bid.claim.held_to(0.0), bid.outcome)
        if not len(steps):
            return True
        without, with_it = (booked[:, steps] + self._support[:, None] for booked in (before, self._booked))
        if (self._values(steps, with_it) <= self._ceiling(steps, without)).all():
            return True
        self._booked = before
        return False

    def _book(self, step: int, device: Device, stop: Command, outcome: Outcome) -> np.ndarray:
        """Book what it draws after `outcome` though told to stop. Returns those steps."""
        window, later = self._problem.window, step + 1
        while later < len(window) and device.is_running(outcome):
            view = View(window.step(later), device.name, outcome.state, self._peers)
            outcome = device.step(stop, view)
            self._booked[self._control(device.name), later] = -self._draw_kw(device, outcome, view)
            later += 1
        return np.arange(step + 1, later)

    def _correct(
        self, step: int, devices: DeviceResponse, commands: Commands, rooms: dict[str, Headroom]
    ) -> Commands:
        """Recharge the batteries, and move them and the generators as little as the limits need."""
        if not rooms:
            return commands
        for device in self._system.case.electric_devices:
            if (
                device.name in rooms
                and (kw := device.recharge_kw(devices.site.views[device.name])) is not None
            ):
                commands[device.name] = {"p_kw": kw}
        planned = devices.controls(devices.respond(commands))
        bounds = Bounds(self._bound[:, [step]], self._problem.bounds.tolerance[:, [step]])
        controls = secure_controls(devices, self._problem.scales, planned, rooms, bounds)
        for (name, power), before, after in zip(
            self._system.injections.controls, planned, controls, strict=True
        ):
            if name in rooms and abs(after - before) > ROUNDING_KW:
                commands[name] = commands[name] | {power: float(after)}
                if power == "p_kw" and CURTAILED_KW in commands[name]:
                    commands[name][CURTAILED_KW] = float(before - after)
        return commands
