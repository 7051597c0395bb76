"""An island in one interval: who takes up what the commands leave of its balance.

The holder does, and then the other grid-forming units. What they cannot take falls to the island's own controller.
It moves the other units, starts or stops generators, makes flexible loads wait, and last sheds load by priority.
What is left passes the island's meter, where it is a violation.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from socp_ems.case.islands import Island
from socp_ems.devices.backup import backups_of, formers_of
from socp_ems.devices.base import ROUNDING_KW, Device, Headroom, Outcome
from socp_ems.devices.commands import BY_RULE, CAP_KW, FORMS_GRID, METER_KW, P_KW, Q_KVAR, RUNNING, Command
from socp_ems.devices.commitment import Stoppable, stoppable_of
from socp_ems.devices.site import Site
from socp_ems.devices.view import Window
from socp_ems.powerflow.limits import METER_TOLERANCE_KW
from socp_ems.system.power_system import PowerSystem
from socp_ems.system.sharing import Units

Commands = dict[str, Command]
Outcomes = dict[str, Outcome]

BALANCED_KVA = 1e-4
ACTS_ABOVE_KVA = METER_TOLERANCE_KW / 2  # for less, no unit is switched and no load is held back
MAX_ROUNDS = 60
BISECTIONS = 40


class Trial(NamedTuple):
    commands: Commands
    outcomes: Outcomes
    lacking: complex  # in kW and kvar

    @property
    def deficit(self) -> float:
        return _deficit(self.lacking)

    @property
    def want(self) -> float:
        """What a further generator could help with."""
        return max(self.lacking.real, 0.0) + abs(self.lacking.imag)


def _deficit(lacking: complex) -> float:
    return max(lacking.real, 0.0) + max(lacking.imag, 0.0)


@dataclass
class Balancing:
    system: PowerSystem
    island: Island
    site: Site
    now: Window
    respond: Callable[[Commands], tuple[Outcomes, complex]]  # the outcomes, and what the island then lacks

    def __post_init__(self) -> None:
        members = [d for d in self.system.islands.members[self.island.holder.name] if not d.by_rule]
        units = [d for d in members if d.category != "load" and not d.ports]
        formers = formers_of(units)
        others = sorted(
            (d for d in units if all(d is not former for former in formers)),
            key=lambda d: (not d.can_curtail, d.category != "storage"),
        )
        self._units, self._formers = [*formers, *others], len(formers)
        self._stoppable = [d for d in stoppable_of(self._units) if d is not self.island.holder]
        loads = sorted((d for d in members if d.category == "load"), key=lambda d: d.priority_level)
        self._flexible = [d for d in loads if not d.is_essential]
        self._sheddable = [d for d in loads if d.is_essential and d.shed_order is not None]

    def balance(self, commands: Commands) -> Trial:
        commands, holder = dict(commands), self.island.holder.name
        commands[holder] = commands[holder] | {FORMS_GRID: 1.0}
        for unit in self._units:  # there is no meter for a PID loop to hold
            commands[unit.name] = {
                key: value for key, value in commands[unit.name].items() if key != METER_KW
            }
        first = self._without_needless_shedding(self._try(commands))
        commands, best = first.commands, self._settle(first)
        for unit in self._stoppable:
            if self._stops_too_early(unit, best):
                commands = commands | {unit.name: {RUNNING: 1.0}}
                best = self._settle(self._try(commands))
            if best.want > ACTS_ABOVE_KVA and self._can_switch(unit, best, True):
                started = commands | {unit.name: {RUNNING: 1.0}}
                trial = self._settle(self._try(started))
                # Its least may be more than the island can take, unless another makes way.
                fits = trial.lacking.real > -ACTS_ABOVE_KVA or any(
                    self._can_switch(other, best, False) for other in self._stoppable
                )
                if fits and trial.want < best.want - BALANCED_KVA:
                    commands, best = started, trial
        for unit in reversed(self._stoppable):
            if best.lacking.real < -ACTS_ABOVE_KVA and self._can_switch(unit, best, False):
                stopped = commands | {unit.name: {P_KW: 0.0}}
                if (trial := self._settle(self._try(stopped))).want <= best.want + ACTS_ABOVE_KVA:
                    commands, best = stopped, trial
        for load in self._flexible:
            name = load.name
            if best.deficit > ACTS_ABOVE_KVA and (
                claim := load.claim(commands[name], best.outcomes[name], self.site.views[name])
            ):
                held = commands | {name: claim.held_to(0.0)}
                if (trial := self._settle(self._try(held))).deficit < best.deficit - ACTS_ABOVE_KVA:
                    commands, best = held, trial
        if best.deficit > ACTS_ABOVE_KVA and self._sheddable:
            best = self._settle(self._try(commands), self._sheddable)
        return best

    def _try(self, commands: Commands) -> Trial:
        return Trial(commands, *self.respond(commands))

    def _can_switch(self, unit: Stoppable, trial: Trial, on: bool) -> bool:
        return bool(trial.outcomes[unit.name].state[RUNNING]) != on and unit.may_be(
            on, self.site.views[unit.name]
        )

    def _stops_too_early(self, unit: Stoppable, trial: Trial) -> bool:
        """Its rule would stop it, though at this rate the batteries would not last through its minimum stop."""
        name, outcomes = unit.name, trial.outcomes
        if (
            RUNNING in trial.commands[name]
            or outcomes[name].state[RUNNING] >= self.site.views[name].state[RUNNING]
        ):
            return False
        stores = [(outcomes[d.name], d.reservoir) for d in backups_of(self._units) if d.reservoir]
        left_kwh = sum(
            (o.state["soc"] - s.soc_min) * s.capacity_kwh * s.discharge_efficiency for o, s in stores
        )
        hours = unit.min_stop_minutes / 60 - float(self.now.clock.hours[0])
        return hours > 0 and left_kwh < hours * sum(outcome.p_kw for outcome, _ in stores)

    def _without_needless_shedding(self, trial: Trial) -> Trial:
        """A plan may shed a little to save a start. But no load is shed while a generator stands by."""
        shed = [load for load in self._sheddable if trial.outcomes[load.name].unserved_kw]
        if not shed or not any(self._can_switch(unit, trial, True) for unit in self._stoppable):
            return trial
        served = {load.name: trial.commands[load.name] | {CAP_KW: math.inf} for load in shed}
        return self._try(trial.commands | served)

    def _room(self, unit: Device, outcome: Outcome) -> Headroom | None:
        view = self.site.views[unit.name]
        if isinstance(unit, Stoppable) and unit.can_stop:
            return unit.running_room(view) if outcome.state[RUNNING] else None
        return unit.headroom(view)

    def _settle(self, first: Trial, loads: list[Device] | None = None) -> Trial:
        """Move the units that run, and shed these `loads`, until the flow shows a balance or nothing can move.

        Each round shares the whole change anew, so that what one round overshoots is given back in the right order.
        """
        if abs(first.lacking) <= BALANCED_KVA:
            return first
        rooms = {u.name: room for u in self._units if (room := self._room(u, first.outcomes[u.name]))}
        units, loads = self._as_units(rooms, first.outcomes), loads or []
        drawn = np.array([self._drawn_kw(load, first.outcomes[load.name]) for load in loads])
        relief = np.array([self._relief_per_kw(load) for load in loads], complex)
        best = trial = first
        fed, shed, gain = units.start, np.zeros(len(loads)), 1.0
        for _ in range(MAX_ROUNDS):
            units = replace(units, beside_kw=self._beside_kw(rooms, trial.outcomes))
            total = fed.sum() + relief @ shed + gain * trial.lacking
            before, shed = np.append(fed, shed), _shedding(units, total, relief, drawn)
            asked = units.share(total - relief @ shed)
            if np.abs(np.append(asked, shed) - before).max() <= BALANCED_KVA / 10:
                break
            commands = first.commands | self._setpoints(rooms, units.start, asked, first)
            for load, drawn_kw, kw in zip(loads, drawn, shed, strict=True):
                if kw:
                    commands[load.name] = commands[load.name] | {CAP_KW: float(drawn_kw - kw)}
            last, trial = trial, self._try(commands)
            if abs((best := min(trial, best, key=lambda t: abs(t.lacking))).lacking) <= BALANCED_KVA:
                break
            fed = self._fed(rooms, trial.outcomes)
            units = _within(units, asked, fed)
            # Above the cap of its volt-watt curve, an inverter's setpoint has no effect.
            gain = 2 * gain if abs(trial.lacking - last.lacking) < 1e-3 * abs(last.lacking) else 1.0
        return best

    def _as_units(self, rooms: dict[str, Headroom], outcomes: Outcomes) -> Units:
        devices = [self.site.peers[name][0] for name in rooms]
        ratings = [
            shared[1] if (shared := device.shared_inverter) else room.kva or math.inf
            for device, room in zip(devices, rooms.values(), strict=True)
        ]
        formers = {unit.name for unit in self._units[: self._formers]}
        # Sun is spilt only once nothing else can take it.
        last = [(device.name not in formers) * (1 + device.can_curtail) for device in devices]
        return Units(
            self._fed(rooms, outcomes),
            np.array([room.p_kw for room in rooms.values()], float).T,
            np.array([room.q_kvar for room in rooms.values()], float).T,
            np.array(ratings),
            self._beside_kw(rooms, outcomes),
            np.argsort(last, kind="stable"),
        )

    @staticmethod
    def _fed(rooms: dict[str, Headroom], outcomes: Outcomes) -> np.ndarray:
        """Without the Q that comes with P at a fixed power factor."""
        own = ((outcomes[name], room.kvar_per_kw) for name, room in rooms.items())
        return np.array([complex(o.p_kw, o.q_kvar - tied * o.p_kw) for o, tied in own])

    def _beside_kw(self, rooms: dict[str, Headroom], outcomes: Outcomes) -> np.ndarray:
        shared = (self.site.peers[name][0].shared_inverter for name in rooms)
        return np.array([outcomes[other[0]].p_kw if other else 0.0 for other in shared])

    def _setpoints(
        self, rooms: dict[str, Headroom], start: np.ndarray, asked: np.ndarray, first: Trial
    ) -> Commands:
        moved = {}
        for name, before, power in zip(rooms, start.tolist(), asked.tolist(), strict=True):
            if power != before:
                kept = {
                    key: value for key, value in first.commands[name].items() if key in (BY_RULE, FORMS_GRID)
                }
                moved[name] = kept | {P_KW: power.real, Q_KVAR: power.imag}
                if any(unit.name == name for unit in self._stoppable):
                    moved[name][RUNNING] = 1.0
        return moved

    def _drawn_kw(self, load: Device, outcome: Outcome) -> float:
        return max(drawn_kw(load, outcome, self.site), 0.0)

    def _relief_per_kw(self, load: Device) -> complex:
        """What the island gains for each kW shed. A class of the net's loads has a Q, and may lie partly outside."""
        injections, meters = self.system.injections, self.system.meters
        links = injections.link_control == injections.control_of[load.name, P_KW]
        inside = meters.link_areas[list(self.island.meters)].sum(axis=0) * links
        return complex(-self.system.feeder.base_kva * inside @ injections.at(self.now).weights[:, 0])


def drawn_kw(load: Device, outcome: Outcome, site: Site) -> float:
    """A class of the net's loads feeds what it takes from them."""
    return (0.0 if load.scaled_loads is None else site.views[load.name].now("base_kw")) - outcome.p_kw


def _shedding(units: Units, total: complex, relief: np.ndarray, drawn: np.ndarray) -> np.ndarray:
    """The least kW of each load, in their order, that leaves the units no deficit."""
    shed = np.zeros(len(drawn))

    def deficit(load: int, kw: float) -> float:
        wanted = total - relief @ shed - relief[load] * kw
        return _deficit(wanted - units.share(wanted).sum())

    for load, most in enumerate(drawn):
        enough = deficit(load, most) + BALANCED_KVA / 100
        if deficit(load, 0.0) > enough:
            low, high = 0.0, most
            for _ in range(BISECTIONS):
                middle = (low + high) / 2
                low, high = (low, middle) if deficit(load, middle) <= enough else (middle, high)
            shed[load] = high
    return shed


def _within(units: Units, asked: np.ndarray, fed: np.ndarray) -> Units:
    """A unit that did not follow, as along a capability curve, is asked for no more than it gave."""

    def narrowed(room: np.ndarray, asked: np.ndarray, fed: np.ndarray) -> np.ndarray:
        beyond = np.array([asked < fed - ROUNDING_KW / 100, asked > fed + ROUNDING_KW / 100])
        return np.sort(np.where(beyond, fed, room), axis=0)

    return replace(
        units,
        p_kw=narrowed(units.p_kw, asked.real, fed.real),
        q_kvar=narrowed(units.q_kvar, asked.imag, fed.imag),
    )
