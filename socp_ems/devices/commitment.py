"""On/off states that last a minimum time."""

from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from socp_ems.devices.backup import Backup
from socp_ems.devices.base import Headroom
from socp_ems.devices.builder import ModelBuilder, Source
from socp_ems.devices.commands import FORMS_GRID, RUNNING, Command
from socp_ems.devices.view import State, View
from socp_ems.modelling.model import Expression

OFF_SHARE = 1e-4  # of max_kw: less than this is the solver's rounding


def keep_for(
    builder: ModelBuilder, state: Expression, before: Expression, minutes: float, bound: Source
) -> Expression:
    """state[t] >= bound[t] + Σ entries[s] over the last `minutes`, where entries >= state - before. Returns those."""
    entries = builder.variable(1.0, low=0.0)

    def binds(view: View, step: np.ndarray, start: np.ndarray) -> np.ndarray:
        return view.clock.seconds[step] - view.clock.seconds[start] < 60 * minutes

    held = builder.given(bound)
    builder.require(entries >= state - before)
    builder.require(
        state >= held + builder.spread(binds, entries, minutes / 60) if minutes else state >= held
    )
    return entries


class Stoppable(Backup):
    """With `can_stop`, its state says whether it is `running`, and the second until which it must stay so."""

    can_stop: bool = False
    """It is on or off. min_kw, reactive power and cost_per_hour then apply only while it is on."""
    start_cost: float = Field(0.0, ge=0)
    """The cost of each start."""
    min_run_minutes: float = Field(0.0, ge=0, le=1440)
    """How long it runs once started."""
    min_stop_minutes: float = Field(0.0, ge=0, le=1440)
    """How long it stays off once stopped."""
    initially_on: bool = False
    """Whether it runs before the first step. Either way it is free to switch then."""

    @model_validator(mode="after")
    def _check_stopping(self) -> Self:
        keys = ("start_cost", "min_run_minutes", "min_stop_minutes", "initially_on")
        if not self.can_stop and (given := [key for key in keys if getattr(self, key)]):
            raise ValueError(f"{given[0]} is for a unit that is switched on and off. Set can_stop")
        return self

    def running_room(self, now: View) -> Headroom:
        """What it can feed while it is on."""
        raise NotImplementedError

    def initial_state(self) -> State:
        return {RUNNING: float(self.initially_on), "held_until": 0.0} if self.can_stop else {}

    def is_news(self, expected: State, measured: State) -> bool:
        return expected.get(RUNNING) != measured.get(RUNNING)

    def measured(self, values: Mapping[str, float], now: View) -> State:
        """If it is not said whether it runs, its power may tell. A switch that was not expected counts from now."""
        if not self.can_stop:
            return super().measured(values, now)
        running = values.get(RUNNING, now.state[RUNNING])
        if running not in (0, 1):
            raise ValueError(f"{RUNNING} is neither true nor false")
        if RUNNING not in values and "p_kw" in values:
            low, high = self.running_room(now).p_kw
            running = 2 * values["p_kw"] > low if low > 0 else running or values["p_kw"] > OFF_SHARE * high
        return self._switched(bool(running), now) | {
            key: values[key] for key in values.keys() & {"held_until"}
        }

    def may_be(self, running: bool, now: View) -> bool:
        """Whether its minimum times let it be on, or off, in this step."""
        if not self.can_stop:
            return running
        return running == bool(now.state[RUNNING]) or now.clock.seconds[0] >= now.state["held_until"]

    def _runs(self, command: Command, now: View) -> bool:
        """A command with any active power asks it to run."""
        least = OFF_SHARE * self.running_room(now).p_kw[1]
        wanted = command.get(RUNNING, 0.0) > 0.5 or command.get("p_kw", 0.0) > least
        return bool(command.get(FORMS_GRID)) or (wanted if self.may_be(wanted, now) else not wanted)

    def _switched(self, running: bool, now: View) -> State:
        if running == bool(now.state[RUNNING]):
            return dict(now.state)
        minutes = self.min_run_minutes if running else self.min_stop_minutes
        return {RUNNING: float(running), "held_until": float(now.clock.seconds[0]) + 60 * minutes}

    def _commit(self, builder: ModelBuilder) -> Expression:
        """Whether it is on. In the steps in which it forms the grid it is, even within a minimum stop."""

        def forms(view: View) -> np.ndarray:
            return view.state.get(FORMS_GRID, np.zeros(len(view.window), bool))

        def held(view: View, running: bool) -> np.ndarray:
            return (view.clock.seconds < view.state["held_until"]) & (bool(view.state[RUNNING]) == running)

        on = builder.on_off()
        builder.track(RUNNING, on)
        builder.command(RUNNING, on)
        builder.require(on >= builder.given(forms))
        was_on = builder.before(on, lambda view: view.state[RUNNING])
        if self.min_run_minutes or self.start_cost:
            starts = keep_for(builder, on, was_on, self.min_run_minutes, lambda view: held(view, True))
            builder.pay_on_bound(self.start_cost, starts)
        if self.min_stop_minutes:
            keep_for(
                builder, 1 - on, 1 - was_on, self.min_stop_minutes,
                lambda view: held(view, False) & (np.cumsum(forms(view)) == 0),
            )  # fmt: skip
        return on


def stoppable_of(devices: Iterable[Any]) -> list[Stoppable]:
    return [device for device in devices if isinstance(device, Stoppable) and device.can_stop]
